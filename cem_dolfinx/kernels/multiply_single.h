/* The patch operator in single precision. */

/* `multiply_relaxed` in single precision, eight vectors at a time. `work` holds 8 floats a row,
 * and 8 more. */
void multiply_relaxed_single(int size, int modes, const int *starts, const int *columns,
                             const float *values, int width, const double *x, double *y,
                             float *work);
