#include <stdint.h>

#include "lines.h"

#define TIE 1e-6 /* rounding, which differs with the ranks, must not choose a line */
#define UNPLACED(position) ((position) < -1) /* a dof of the patch that is on no line yet */

/* Whether a dof is coupled to one of the places first..last - 1. */
static int touches(int row, int first, int last, const int *position, const int *starts,
                   const int *columns) {
  int found = 0;
  for (int k = starts[row]; k < starts[row + 1]; k++)
    found |= position[columns[k]] >= first && position[columns[k]] < last;
  return found;
}

/* A line never touches itself, so T is a principal part of A there, and positive. */
void find_lines(lines *r, const int *rows, int *position, const int *starts, const int *columns,
                const int *strong_starts, const int *strong_columns, const double *strong_values) {
  const double diagonal = (1 + r->shift) / r->omega, alone = 1 / __builtin_sqrt(diagonal);
  int placed = 0;
  r->count = 0;
  for (int i = 0; i < r->size; i++) position[rows[i]] = -2 - i;
  for (int i = 0; i < r->size; i++) {
    if (!UNPLACED(position[rows[i]])) continue;
    const int first = r->starts[r->count++] = placed;
    double link = 0;
    for (int row = rows[i]; row >= 0;) {
      r->order[placed] = -2 - position[row];
      r->link[placed] = link;
      const double more = (r->extra ? r->extra[r->order[placed]] / r->omega : 0) - link * link;
      r->inverse[placed] = more ? 1 / __builtin_sqrt(diagonal + more) : alone;
      position[row] = placed;
      int next = -1;
      double coupling = 0;
      for (int k = strong_starts[row]; k < strong_starts[row + 1]; k++)
        if (UNPLACED(position[strong_columns[k]]) && strong_values[k] < coupling - TIE)
          next = strong_columns[k], coupling = strong_values[k];
      link = coupling / r->omega * r->inverse[placed];
      const int ends = next < 0 || link * link >= diagonal ||
                       touches(next, first, placed, position, starts, columns);
      row = ends ? -1 : next;
      placed++;
    }
  }
  r->starts[r->count] = placed;
}

void solve_lines(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                 const int *order, const double *inverse, const double *link, const double *weights,
                 double *values, double *work) {
  for (int block = 0; block < blocks; block++) {
    const int64_t start = dof_starts[block], n = dof_starts[block + 1] - start;
    const int64_t count = column_starts[block + 1] - column_starts[block];
    /* The functions take turns, so that no step waits for the one before it. */
    for (int64_t f = 0; f < count; f++) work[f] = 0;
    for (int64_t i = 0, at = start; i < n; i++, at++) {
      const double weight = weights[start + order[at]];
      double *x = values + order[at];
      for (int64_t f = 0; f < count; f++)
        x[f * n] = work[f] = inverse[at] * (weight * x[f * n] - link[at] * work[f]);
    }
    for (int64_t f = 0; f < count; f++) work[f] = 0;
    for (int64_t i = n - 1, at = start + i; i >= 0; i--, at--) {
      const double weight = weights[start + order[at]];
      double *x = values + order[at];
      for (int64_t f = 0; f < count; f++) {
        const double solved = inverse[at] * (x[f * n] - work[f]);
        work[f] = link[at] * solved;
        x[f * n] = weight * solved;
      }
    }
    values += count * n;
  }
}
