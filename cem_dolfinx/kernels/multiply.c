#include <stdint.h>
#include <string.h>

#include "multiply.h"
#include "rows.h"

void multiply(int first, int last, const int *starts, const int *columns, const double *values,
              int width, const double *x, double *y) {
  multiply_rows(first, last, NULL, starts, columns, values, width, x, y);
}

void multiply_relaxed(int size, int modes, const int *starts, const int *columns,
                      const double *values, int width, const double *x, double *y, double *work) {
  const int64_t length = (int64_t)size * width;
  memcpy(work, x, length * sizeof(double));
  multiply(size, size + modes, starts, columns, values, width, work, work + length);
  multiply(0, size, starts, columns, values, width, work, y);
}
