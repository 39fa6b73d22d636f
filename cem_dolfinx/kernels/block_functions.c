#include <stdint.h>

#include "block_functions.h"
#include "multiply.h"

/* Four functions are taken at a time, one from each quarter of a block's. So the memory has four
 * long streams to fetch, which is nearly twice as fast as the short ones of neighbours. Where a
 * quarter has run out, the first one's function stands in. */
#define QUARTER ((terms + 3) / 4)
#define TERM(k) (t + (k) * QUARTER)
#define FOUR_FUNCTIONS(type)                                                                  \
  const type *f[4];                                                                           \
  for (int k = 0; k < 4; k++)                                                                 \
    f[k] = (const type *)values + first + (TERM(k) < terms ? TERM(k) : t) * n;

#define TEST_FOUR(type)                                                                       \
  {                                                                                           \
    FOUR_FUNCTIONS(type)                                                                      \
    _Pragma("omp simd reduction(+ : s0, s1, s2, s3)") for (int64_t i = 0; i < n; i++)         \
      s0 += f[0][i] * b[i], s1 += f[1][i] * b[i], s2 += f[2][i] * b[i], s3 += f[3][i] * b[i]; \
  }

void restrict_to(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                 const int *columns, const void *values, int single, const double *load,
                 double *y) {
  int64_t first = 0;
  for (int block = 0; block < blocks; block++) {
    const int64_t n = dof_starts[block + 1] - dof_starts[block];
    const int64_t terms = column_starts[block + 1] - column_starts[block];
    const int *rows = columns + column_starts[block];
    const double *b = load + dof_starts[block];
    for (int64_t t = 0; t < QUARTER; t++) {
      double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
      if (single) TEST_FOUR(float)
      else TEST_FOUR(double)
      const double sums[4] = {s0, s1, s2, s3};
      for (int k = 0; k < 4 && TERM(k) < terms; k++) y[rows[TERM(k)]] += sums[k];
    }
    first += terms * n;
  }
}

/* Up to eight functions are interlaced, so that each entry of the matrix is read once for them. */
void multiply_functions(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                        const double *functions, const int *starts, const int *columns,
                        const double *values, double *images, double *work) {
  for (int block = 0; block < blocks; block++) {
    const int64_t start = dof_starts[block], n = dof_starts[block + 1] - start;
    for (int64_t left = column_starts[block + 1] - column_starts[block]; left > 0; left -= 8) {
      const int count = left < 8 ? left : 8, width = count > 4 ? 8 : count > 2 ? 4 : count;
      double *product = work + n * width;
      for (int64_t i = 0; i < n; i++)
        for (int lane = 0; lane < width; lane++)
          work[i * width + lane] = lane < count ? functions[lane * n + i] : 0;
      multiply(start, start + n, starts, columns, values, width, work - start * width, product);
      for (int lane = 0; lane < count; lane++)
        for (int64_t i = 0; i < n; i++) images[lane * n + i] = product[i * width + lane];
      functions += count * n;
      images += count * n;
    }
  }
}

#define ADD_FOUR(type)                                                                        \
  {                                                                                           \
    FOUR_FUNCTIONS(type)                                                                      \
    _Pragma("omp simd") for (int64_t i = 0; i < n; i++)                                       \
      sum[i] += (w[0] * f[0][i] + w[1] * f[1][i]) + (w[2] * f[2][i] + w[3] * f[3][i]);        \
  }

void expand(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
            const int *columns, const void *values, int single, const double *x, double *field) {
  int64_t first = 0;
  for (int block = 0; block < blocks; block++) {
    const int64_t n = dof_starts[block + 1] - dof_starts[block];
    const int64_t terms = column_starts[block + 1] - column_starts[block];
    const int *rows = columns + column_starts[block];
    double w[4], *sum = field + dof_starts[block];
    for (int64_t t = 0; t < QUARTER; t++) {
      for (int k = 0; k < 4; k++) w[k] = TERM(k) < terms ? x[rows[TERM(k)]] : 0;
      if (single) ADD_FOUR(float)
      else ADD_FOUR(double)
    }
    first += terms * n;
  }
}

void add_combinations(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                      const int *columns, const void *values, int single,
                      const int64_t *sum_starts, const int *sum_columns, double *sums,
                      int64_t width, const double *weights) {
  int64_t first = 0;
  for (int block = 0; block < blocks; block++) {
    const int64_t n = dof_starts[block + 1] - dof_starts[block];
    const int64_t terms = column_starts[block + 1] - column_starts[block];
    const int64_t count = sum_starts[block + 1] - sum_starts[block];
    const int *rows = columns + column_starts[block], *places = sum_columns + sum_starts[block];
    for (int64_t t = 0; t < QUARTER; t++)
      for (int64_t j = 0; j < count; j++) {
        double w[4], *sum = sums + j * n;
        for (int k = 0; k < 4; k++)
          w[k] = TERM(k) < terms ? weights[rows[TERM(k)] * width + places[j]] : 0;
        if (single) ADD_FOUR(float)
        else ADD_FOUR(double)
      }
    first += terms * n;
    sums += count * n;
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
