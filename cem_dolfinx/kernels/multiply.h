/* Products with a CSR matrix. Several vectors are interlaced: x[row * width + lane]. */

/* y = (rows first..last of the matrix) x */
void multiply(int first, int last, const int *starts, const int *columns, const double *values,
              int width, const double *x, double *y);
