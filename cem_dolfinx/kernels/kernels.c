/* The hot loops; kernels.h documents them. */
#include <stdint.h>
#include <string.h>

#include "kernels.h"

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

void extract(int size, const int *rows, const int *position, const int *starts,
             const int *columns, const double *values, int *sub_starts, int *sub_columns,
             void *sub_values, int single) {
  int next = 0;
  sub_starts[0] = 0;
  for (int i = 0; i < size; i++) {
    const int end = starts[rows[i] + 1];
    for (int k = starts[rows[i]]; k < end; k++) {
      const int column = position[columns[k]];
      sub_columns[next] = column;
      if (single) ((float *)sub_values)[next] = values[k];
      else ((double *)sub_values)[next] = values[k];
      next += column >= 0;
    }
    sub_starts[i + 1] = next;
  }
}

static double dot(int64_t length, const double *x, const double *y) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < length; i++) sum += x[i] * y[i];
  return sum;
}

/* y = (the principal submatrix on `rows`) x. `padded` must be zero on all other rows. */
static void multiply_on_rows(int size, const int *rows, const int *starts, const int *columns,
                             const double *values, int width, const double *x, double *padded,
                             double *y) {
  if (width == 1)
    for (int i = 0; i < size; i++) padded[rows[i]] = x[i];
  else
    for (int64_t i = 0; i < size; i++)
      memcpy(padded + (int64_t)rows[i] * width, x + i * width, width * sizeof(double));
  multiply_rows(0, size, rows, starts, columns, values, width, padded, y);
}

/* product = x^T y */
static void gram(int size, int width, const double *x, const double *y, double *restrict product) {
  if (width == 1) {
    *product = dot(size, x, y);
    return;
  }
  memset(product, 0, width * width * sizeof(double));
  for (int i = 0; i < size; i++, x += width, y += width)
    for (int a = 0; a < width; a++)
      for (int b = 0; b < width; b++) product[a * width + b] += x[a] * y[b];
}

int solve_on_rows(const int *starts, const int *columns, const double *values,
                  const int *other_starts, const int *other_columns, const double *other_values,
                  int width, const double *loads, double rtol, double *padded, double *work,
                  int size, const int *rows, double *x, double *products) {
  const int64_t length = (int64_t)size * width;
  double *load = work, *r = load + length, *direction = r + length, *image = direction + length;
  for (int64_t i = 0; i < size; i++)
    for (int lane = 0; lane < width; lane++)
      load[i * width + lane] = loads[(int64_t)rows[i] * width + lane];
  memset(x, 0, length * sizeof(double));
  memcpy(r, load, length * sizeof(double));
  memcpy(direction, load, length * sizeof(double));
  double square = dot(length, r, r);
  const double goal = rtol * rtol * square;
  for (int64_t left = 20 * (int64_t)size + 100; left && square > goal; left--) {
    multiply_on_rows(size, rows, starts, columns, values, width, direction, padded, image);
    const double step = square / dot(length, direction, image), before = square;
    if (!(step > 0)) break;
    for (int64_t i = 0; i < length; i++) r[i] -= step * image[i];
    square = dot(length, r, r);
    const double turn = square / before;
    for (int64_t i = 0; i < length; i++) {
      x[i] += step * direction[i];
      direction[i] = r[i] + turn * direction[i];
    }
  }
  for (int64_t i = 0; i < length; i++) image[i] = load[i] - r[i];
  gram(size, width, x, image, products);
  multiply_on_rows(size, rows, other_starts, other_columns, other_values, width, x, padded, image);
  gram(size, width, x, image, products + width * width);
  gram(size, width, x, load, products + 2 * width * width);
  for (int64_t i = 0; i < size; i++)
    for (int lane = 0; lane < width; lane++) padded[(int64_t)rows[i] * width + lane] = 0;
  return square <= goal;
}

/* Run `body` for each stored function of each block, with its values in `f`. */
#define EACH_FUNCTION(type, body)                                                      \
  {                                                                                    \
    const type *f = values;                                                            \
    for (int block = 0; block < blocks; block++) {                                     \
      const int64_t start = dof_starts[block], n = dof_starts[block + 1] - start;      \
      for (int64_t c = column_starts[block]; c < column_starts[block + 1]; c++, f += n) \
        body                                                                           \
    }                                                                                  \
  }
#define ADD_MULTIPLE                                                                   \
  {                                                                                    \
    const double weight = x[columns[c]];                                               \
    _Pragma("omp simd") for (int64_t i = 0; i < n; i++) field[start + i] += weight * f[i]; \
  }
#define TEST_LOAD                                                                      \
  {                                                                                    \
    double sums[16] = {0};                                                             \
    int64_t i = 0;                                                                     \
    for (; i + 16 <= n; i += 16)                                                       \
      _Pragma("omp simd") for (int j = 0; j < 16; j++) sums[j] += load[start + i + j] * f[i + j]; \
    double sum = 0;                                                                    \
    for (; i < n; i++) sum += load[start + i] * f[i];                                  \
    _Pragma("omp simd reduction(+ : sum)") for (int j = 0; j < 16; j++) sum += sums[j]; \
    y[columns[c]] += sum;                                                              \
  }

void expand(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
            const int *columns, const void *values, int single, const double *x, double *field) {
  if (single) EACH_FUNCTION(float, ADD_MULTIPLE)
  else EACH_FUNCTION(double, ADD_MULTIPLE)
}

void restrict_to(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                 const int *columns, const void *values, int single, const double *load,
                 double *y) {
  if (single) EACH_FUNCTION(float, TEST_LOAD)
  else EACH_FUNCTION(double, TEST_LOAD)
}

void multiply_functions(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                        const double *functions, const int *starts, const int *columns,
                        const double *values, double *images) {
  for (int block = 0; block < blocks; block++) {
    const int64_t start = dof_starts[block], n = dof_starts[block + 1] - start;
    for (int64_t c = column_starts[block]; c < column_starts[block + 1]; c++) {
      multiply(start, start + n, starts, columns, values, 1, functions - start, images);
      functions += n;
      images += n;
    }
  }
}

/* Two tests meet four images at a time, so that each value that is loaded serves several sums. */
#define TWO_BY_FOUR(type)                                                                     \
  {                                                                                           \
    const type *f = (const type *)values + first + t * n, *g = f + (t + 1 < tests ? n : 0);   \
    _Pragma("omp simd reduction(+ : f0, f1, f2, f3, g0, g1, g2, g3)")                         \
    for (int64_t i = 0; i < n; i++) {                                                         \
      f0 += f[i] * z[0][i], f1 += f[i] * z[1][i], f2 += f[i] * z[2][i], f3 += f[i] * z[3][i]; \
      g0 += g[i] * z[0][i], g1 += g[i] * z[1][i], g2 += g[i] * z[2][i], g3 += g[i] * z[3][i]; \
    }                                                                                         \
  }

void add_products(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                  const int *columns, const void *values, int single, const int64_t *image_starts,
                  const int *image_columns, const double *images, int64_t width, double *products) {
  int64_t first = 0;
  for (int block = 0; block < blocks; block++) {
    const int64_t n = dof_starts[block + 1] - dof_starts[block];
    const int64_t tests = column_starts[block + 1] - column_starts[block];
    const int64_t count = image_starts[block + 1] - image_starts[block];
    const int *rows = columns + column_starts[block], *places = image_columns + image_starts[block];
    for (int64_t t = 0; t < tests; t += 2)
      for (int64_t j = 0; j < count; j += 4) {
        const double *z[4];
        for (int k = 0; k < 4; k++) z[k] = images + (j + k < count ? j + k : j) * n;
        double f0 = 0, f1 = 0, f2 = 0, f3 = 0, g0 = 0, g1 = 0, g2 = 0, g3 = 0;
        if (single) TWO_BY_FOUR(float)
        else TWO_BY_FOUR(double)
        const double sums[2][4] = {{f0, f1, f2, f3}, {g0, g1, g2, g3}};
        for (int a = 0; a < 2 && t + a < tests; a++)
          for (int k = 0; k < 4 && j + k < count; k++)
            products[rows[t + a] * width + places[j + k]] += sums[a][k];
      }
    first += tests * n;
    images += count * n;
  }
}

void add_to_dense(int count, const int *indices, const double *block, int64_t size,
                  double *matrix) {
  for (int i = 0; i < count; i++, block += count)
    for (int j = 0; j < count; j++) matrix[indices[i] * size + indices[j]] += block[j];
}

void add_to_sparse(int count, const int *indices, const double *block, const int64_t *starts,
                   const int *columns, double *values) {
  for (int i = 0; i < count; i++, block += count) {
    int64_t k = starts[indices[i]];
    for (int j = 0; j < count; j++, k++) {
      while (columns[k] != indices[j]) k++;
      values[k] += block[j];
    }
  }
}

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
