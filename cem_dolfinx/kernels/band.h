/* The inertia of a band matrix. */

/* Eliminate a symmetric band matrix, band[i * width + k] = A[i][i + k], without pivoting. */
int negative_pivots(int size, int width, double *band);
