/* The sweeps of relaxation.c, which includes this once for each precision. It defines REAL, the
 * vector type LANES of COUNT numbers, and NAMED. */

INLINE LANES NAMED(row)(const relaxation *r, const int *starts, int row, const LANES *x) {
  const int *columns = r->columns, end = starts[row + 1];
  const REAL *values = r->values;
  LANES a = {0}, b = {0}, c = {0}, d = {0};
  for (int k = starts[row]; k < end; k += 4) {
    a += values[k] * x[columns[k]];
    b += values[k + 1] * x[columns[k + 1]];
    c += values[k + 2] * x[columns[k + 2]];
    d += values[k + 3] * x[columns[k + 3]];
  }
  return (a + b) + (c + d);
}

/* x = C^-T y on one line */
INLINE void NAMED(up_the_line)(const relaxation *r, int first, int end, const LANES *y, LANES *x) {
  x[end - 1] = (REAL)r->lines.inverse[end - 1] * y[end - 1];
  for (int i = end - 2; i >= first; i--)
    x[i] = (REAL)r->lines.inverse[i] * (y[i] - (REAL)r->lines.link[i + 1] * x[i + 1]);
}

/* t = (D + U)^-1 C x. `w` comes in as x and leaves as C^T t, and `rest` is x - (1 - omega) w. */
static void NAMED(backward)(const relaxation *given, LANES *w, LANES *t, LANES *rest) {
  const relaxation copy = *given, *r = &copy; /* no store can change it, so it stays in registers */
  const REAL kept = 1 - r->lines.omega;
  for (int line = r->lines.count - 1; line >= 0; line--) {
    const int first = r->lines.starts[line], end = r->lines.starts[line + 1];
    LANES e = {0};
    for (int i = first; i < end; i++) {
      const LANES sum = NAMED(row)(r, r->upper_starts, i, t);
      e = (REAL)r->lines.inverse[i] * (sum - (REAL)r->lines.link[i] * e);
      const LANES x = w[i];
      w[i] = x - e;
      rest[i] = x - kept * w[i];
    }
    NAMED(up_the_line)(r, first, end, w, t);
  }
}

/* rest += C^-1 (factor s - L s'), where s' = C^-T (rest - w) takes the place of s line by line. */
static void NAMED(forward)(const relaxation *given, REAL factor, const LANES *w, LANES *s,
                           LANES *rest) {
  const relaxation copy = *given, *r = &copy;
  for (int line = 0; line < r->lines.count; line++) {
    const int first = r->lines.starts[line], end = r->lines.starts[line + 1];
    LANES e = {0};
    for (int i = first; i < end; i++) {
      const LANES sum = NAMED(row)(r, r->lower_starts, i, s);
      e = (REAL)r->lines.inverse[i] * (factor * s[i] - (REAL)r->lines.link[i] * e - sum);
      rest[i] += e;
      s[i] = rest[i] - w[i];
    }
    NAMED(up_the_line)(r, first, end, s, s);
  }
}

/* w = C^-1 (D + U) t */
static void NAMED(undo_backward)(const relaxation *r, const LANES *t, LANES *w) {
  LANES e = {0};
  for (int i = 0; i < r->lines.size; i++) {
    const LANES sum = NAMED(row)(r, r->upper_starts, i, t);
    e = (REAL)r->lines.inverse[i] * (sum - (REAL)r->lines.link[i] * e);
    w[i] = e + t[i] / (REAL)r->lines.inverse[i];
    if (i + 1 < r->lines.size) w[i] += (REAL)r->lines.link[i + 1] * t[i + 1];
  }
}

/* A constant number of lanes lets the compiler convert them together. */
#define EACH_WIDTH(body)                                                          \
  switch (lanes) {                                                                \
    case 1: body(1) break;                                                        \
    case 2: body(2) break;                                                        \
    case 3: body(3) break;                                                        \
    case 4: body(4) break;                                                        \
    case 5: body((COUNT > 5 ? 5 : COUNT)) break;                                  \
    case 6: body((COUNT > 6 ? 6 : COUNT)) break;                                  \
    case 7: body((COUNT > 7 ? 7 : COUNT)) break;                                  \
    default: body(COUNT)                                                          \
  }
#define READ(n)                                                                   \
  for (int i = 0; i < size; i++) {                                                \
    LANES entry = {0};                                                            \
    for (int lane = 0; lane < n; lane++) entry[lane] = x[(order ? order[i] : i) * width + lane]; \
    to[i] = entry;                                                                \
  }
#define WRITE(n)                                                                  \
  for (int i = 0; i < size; i++)                                                  \
    for (int lane = 0; lane < n; lane++) y[(order ? order[i] : i) * width + lane] = from[i][lane];

static void NAMED(read)(int size, const int *order, int64_t width, int lanes, const double *x,
                        LANES *to) {
  EACH_WIDTH(READ)
}

static void NAMED(write)(int size, const int *order, int64_t width, int lanes, const LANES *from,
                         double *y) {
  EACH_WIDTH(WRITE)
}

static void NAMED(relax)(const relaxation *r, int width, int task, const double *x, double *y) {
  const int size = r->lines.size, length = size + r->modes;
  LANES *t = (LANES *)(((uintptr_t)r->work + 31) & ~(uintptr_t)31), *w = t + length + 1;
  LANES *rest = w + length;
  t[length] = (LANES){0}; /* what the padding of a row multiplies */
  for (int lane = 0; lane < width; lane += COUNT, x += COUNT, y += COUNT) {
    const int lanes = width - lane < COUNT ? width - lane : COUNT;
    if (task == RELAXED_PRODUCT || task == RELAXED_SOLUTION) {
      NAMED(read)(size, NULL, width, lanes, x, w);
      NAMED(backward)(r, w, t, rest);
    } else {
      NAMED(read)(size, r->lines.order, width, lanes, x, t);
    }
    if (task == RELAXED_PRODUCT) {
      for (int i = size; i < length; i++)
        t[i] = -NAMED(row)(r, r->lower_starts, i, t);
      NAMED(forward)(r, -r->lines.shift, w, t, rest);
    } else if (task == RELAXED_LOAD) {
      memset(t + size, 0, (r->modes + 1 + 2 * (size_t)length) * sizeof(LANES));
      NAMED(forward)(r, 1, w, t, rest);
    } else if (task == RELAXED_GUESS) {
      NAMED(undo_backward)(r, t, rest);
    }
    if (task == RELAXED_SOLUTION) NAMED(write)(size, r->lines.order, width, lanes, t, y);
    else NAMED(write)(size, NULL, width, lanes, rest, y);
  }
}
