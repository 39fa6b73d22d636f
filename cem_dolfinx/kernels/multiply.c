#include <stddef.h>
#include <stdint.h>

#include "multiply.h"
#include "rows.h"

void multiply(int first, int last, const int *starts, const int *columns, const double *values,
              int width, const double *x, double *y) {
  multiply_rows(first, last, NULL, starts, columns, values, width, x, y);
}
