/* Products with a CSR matrix. Several vectors are interlaced: x[row * width + lane]. */

/* y = (rows first..last of the matrix) x */
void multiply(int first, int last, const int *starts, const int *columns, const double *values,
              int width, const double *x, double *y);

/* y = (A + Q Q^T) x for the matrix [[A, Q], [Q^T, 0]]. `work` holds size + modes rows. */
void multiply_relaxed(int size, int modes, const int *starts, const int *columns,
                      const double *values, int width, const double *x, double *y, double *work);
