/* Rows of a CSR matrix times interlaced vectors, for other kernels to inline. */
#include <stdint.h>

/* Right-hand sides go through SIMD registers in fours, and a rest of two as a pair. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
#define INLINE static inline __attribute__((always_inline))
#define MOST_LANES 16

typedef struct {
  quad quads[MOST_LANES / 4];
  pair two;
  double one;
} lane_sums;

INLINE void add_entry(lane_sums *sums, const int lanes, double value, const double *x) {
  for (int q = 0; q < lanes / 4; q++) sums->quads[q] += value * *(const quad *)(x + 4 * q);
  if (lanes & 2) sums->two += value * *(const pair *)(x + (lanes & ~3));
  if (lanes & 1) sums->one += value * x[lanes - 1];
}

/* One row times `lanes` vectors. Separate partial sums keep the multiply-add units busy. */
INLINE void multiply_row(int k, const int end, const int *columns, const double *values,
                         const int64_t width, const int lanes, const double *x, double *y) {
  lane_sums a = {0}, b = {0}, c = {0};
  if (lanes < MOST_LANES)
    for (; k + 2 < end; k += 3) {
      add_entry(&a, lanes, values[k], x + columns[k] * width);
      add_entry(&b, lanes, values[k + 1], x + columns[k + 1] * width);
      add_entry(&c, lanes, values[k + 2], x + columns[k + 2] * width);
    }
  for (; k < end; k++) add_entry(&a, lanes, values[k], x + columns[k] * width);
  for (int q = 0; q < lanes / 4; q++) *(quad *)(y + 4 * q) = a.quads[q] + b.quads[q] + c.quads[q];
  if (lanes & 2) *(pair *)(y + (lanes & ~3)) = a.two + b.two + c.two;
  if (lanes & 1) y[lanes - 1] = a.one + b.one + c.one;
}

/* A constant number of lanes lets the compiler keep the sums in registers. */
#define ROWS(stride, lanes)                                                                   \
  for (int n = first; n < last; n++) {                                                        \
    const int row = rows ? rows[n] : n;                                                       \
    multiply_row(starts[row], starts[row + 1], columns, values, stride, lanes, x + lane,      \
                 y + (int64_t)(n - first) * stride + lane);                                   \
  }
#define CASE(lanes)                                                                           \
  case lanes:                                                                                 \
    if (width == lanes) ROWS(lanes, lanes)                                                    \
    else ROWS(width, lanes)                                                                   \
    lane += lanes;                                                                            \
    break;

INLINE void multiply_rows(int first, int last, const int *rows, const int *starts,
                          const int *columns, const double *values, int width, const double *x,
                          double *y) {
  for (int lane = 0; lane < width;) {
    const int left = width - lane;
    switch (left >= MOST_LANES ? MOST_LANES : left > 8 ? 8 : left) {
      CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) CASE(MOST_LANES)
    }
  }
}
