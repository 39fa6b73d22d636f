#include <stdint.h>
#include <string.h>

#include "lines.h"
#include "relaxation.h"

#define INLINE static inline __attribute__((always_inline))

#define PAD(type, next)                                                                 \
  for (int n = 0; n < 3; n++) places[next + n] = length, ((type *)parts)[next + n] = 0; \
  next = (next + 3) & ~3;

/* Each entry is written to both parts, and kept in the one that it belongs to. Zeros then fill
 * each part of the row up to a multiple of four entries. */
#define SPLIT_ROW(type)                                                  \
  {                                                                      \
    for (int k = starts[row]; k < end_of_row; k++) {                     \
      const int column = position[columns[k]];                           \
      const type value = values[k];                                      \
      places[lower] = places[upper] = column;                            \
      ((type *)parts)[lower] = ((type *)parts)[upper] = value;           \
      lower += ((unsigned)column < (unsigned)first) | (column >= size);  \
      upper += (unsigned)(column - end) < (unsigned)(size - end);        \
    }                                                                    \
    PAD(type, lower)                                                     \
    PAD(type, upper)                                                     \
  }

void prepare_relaxation(relaxation *r, const int *rows, int *position, const int *starts,
                        const int *columns, const double *values, const int *strong_starts,
                        const int *strong_columns, const double *strong_values) {
  const int size = r->lines.size, length = size + r->modes;
  find_lines(&r->lines, rows, position, starts, columns, strong_starts, strong_columns,
             strong_values);
  for (int i = size; i < length; i++) position[rows[i]] = i;
  int *places = r->columns;
  void *parts = r->values;
  int64_t lower = r->lower_starts[0] = 0, upper = r->upper_starts[0] = r->room;
  for (int i = 0, line = 0; i < length; i++) {
    line += i < size && i == r->lines.starts[line + 1];
    const int first = i < size ? r->lines.starts[line] : size;
    const int end = i < size ? r->lines.starts[line + 1] : size;
    const int row = rows[i < size ? r->lines.order[i] : i], end_of_row = starts[row + 1];
    if (r->single) SPLIT_ROW(float)
    else SPLIT_ROW(double)
    r->lower_starts[i + 1] = lower;
    r->upper_starts[i + 1] = upper;
  }
  for (int i = 0; i < length; i++) position[rows[i]] = -1;
}

typedef float octet __attribute__((vector_size(32), may_alias));
#define REAL float
#define LANES octet
#define COUNT 8
#define NAMED(name) name##_single
#include "sweeps.h"
#undef REAL
#undef LANES
#undef COUNT
#undef NAMED

typedef double quartet __attribute__((vector_size(32), may_alias));
#define REAL double
#define LANES quartet
#define COUNT 4
#define NAMED(name) name##_double
#include "sweeps.h"

void relax(const relaxation *r, int width, int task, const double *x, double *y) {
  (r->single ? relax_single : relax_double)(r, width, task, x, y);
}
