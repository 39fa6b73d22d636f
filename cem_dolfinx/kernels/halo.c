#include "halo.h"

void add_copies(int size, int length, const int *copy_starts, const int *copies, const int *dofs,
                const double *scale, const int *starts, const int *columns, const double *values,
                const int *more_starts, const int *more_columns, const double *more_values,
                int *position, int *sum_starts, int *sum_columns, double *sum_values) {
  int next = sum_starts[0] = 0;
  for (int i = 0; i < length; i++) {
    if (i < size) {
      for (int c = copy_starts[i]; c < copy_starts[i + 1]; c++)
        for (int k = starts[copies[c]]; k < starts[copies[c] + 1]; k++) {
          const int column = dofs[columns[k]];
          if (position[column] >= 0) sum_values[position[column]] += values[k];
          else sum_columns[next] = column, sum_values[next] = values[k], position[column] = next++;
        }
      for (int k = sum_starts[i]; k < next; k++) {
        sum_values[k] *= scale[i] * scale[sum_columns[k]];
        position[sum_columns[k]] = -1;
      }
    }
    for (int k = more_starts[i]; k < more_starts[i + 1]; k++, next++)
      sum_columns[next] = more_columns[k], sum_values[next] = more_values[k];
    sum_starts[i + 1] = next;
  }
}
