#include <stdint.h>

#include "coarse_matrix.h"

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
