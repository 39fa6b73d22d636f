#include <stdint.h>

#include "multiply_single.h"

#define INLINE static inline __attribute__((always_inline))
typedef float octet __attribute__((vector_size(32), may_alias));

INLINE void single_row(int k, const int end, const int *columns, const float *values,
                       const octet *x, octet *y) {
  octet a = {0}, b = {0}, c = {0}, d = {0};
  for (; k + 3 < end; k += 4) {
    a += values[k] * x[columns[k]];
    b += values[k + 1] * x[columns[k + 1]];
    c += values[k + 2] * x[columns[k + 2]];
    d += values[k + 3] * x[columns[k + 3]];
  }
  for (; k < end; k++) a += values[k] * x[columns[k]];
  *y = (a + b) + (c + d);
}

INLINE void single_lanes(int size, int modes, const int *starts, const int *columns,
                         const float *values, const int64_t width, const int lanes,
                         const double *x, double *y, octet *rounded) {
  for (int row = 0; row < size; row++) {
    octet entry = {0};
    for (int lane = 0; lane < lanes; lane++) entry[lane] = x[row * width + lane];
    rounded[row] = entry;
  }
  for (int row = size; row < size + modes; row++)
    single_row(starts[row], starts[row + 1], columns, values, rounded, rounded + row);
  for (int row = 0; row < size; row++) {
    octet sum;
    single_row(starts[row], starts[row + 1], columns, values, rounded, &sum);
    for (int lane = 0; lane < lanes; lane++) y[row * width + lane] = sum[lane];
  }
}

#define SINGLE_CASE(lanes)                                                                    \
  case lanes:                                                                                 \
    single_lanes(size, modes, starts, columns, values, width, lanes, x + lane, y + lane,      \
                 aligned);                                                                    \
    break;

void multiply_relaxed_single(int size, int modes, const int *starts, const int *columns,
                             const float *values, int width, const double *x, double *y,
                             float *work) {
  octet *aligned = (octet *)(((uintptr_t)work + 31) & ~(uintptr_t)31);
  for (int lane = 0; lane < width; lane += 8) {
    switch (width - lane < 8 ? width - lane : 8) {
      SINGLE_CASE(1) SINGLE_CASE(2) SINGLE_CASE(3) SINGLE_CASE(4)
      SINGLE_CASE(5) SINGLE_CASE(6) SINGLE_CASE(7) SINGLE_CASE(8)
    }
  }
}
