#include <stdint.h>

#include "band.h"

int negative_pivots(int size, int width, double *band) {
  int negative = 0;
  for (int i = 0; i < size; i++, band += width) {
    const int reach = width < size - i ? width : size - i;
    const double pivot = band[0] != 0 ? band[0] : 1e-30;
    negative += pivot < 0;
    for (int k = 1; k < reach; k++) {
      const double factor = band[k] / pivot;
      double *below = band + (int64_t)k * width - k;
#pragma omp simd
      for (int j = k; j < reach; j++) below[j] -= factor * band[j];
    }
  }
  return negative;
}
