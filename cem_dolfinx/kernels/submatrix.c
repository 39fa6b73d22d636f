#include <stdint.h>
#include <string.h>

#include "rows.h"
#include "submatrix.h"

int inner_dofs(int count, const int *dofs, const int *needed, int *scratch, int *rows, int *places) {
  int found = 0;
  for (int i = 0; i < count; i++) scratch[dofs[i]]--;
  for (int i = 0; i < count; i++) {
    const int dof = dofs[i];
    if (scratch[dof] == -1 - needed[dof]) rows[scratch[dof] = found++] = dof;
    places[i] = scratch[dof] < 0 ? -1 : scratch[dof];
  }
  for (int i = 0; i < count; i++) scratch[dofs[i]] = -1;
  return found;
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
