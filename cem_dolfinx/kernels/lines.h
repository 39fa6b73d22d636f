/* Lines of strongly coupled dofs in a matrix A of unit diagonal, as across thin layers.
 *
 * T is A's tridiagonal part on the lines, and (T + shift) / omega = C C^T. */

typedef struct {
  int size, count;
  double omega, shift;
  int *order, *starts;    /* the dofs, line after line, and where each line starts among them */
  double *inverse, *link; /* one over C's diagonal, and the entries left of it */
  const double *extra;    /* if not null: what each dof adds to the diagonal of A, and of T */
} lines;

/* From each of the `rows` in turn, follow the most negative entries of the `strong` matrix.
 * `position` comes in as -1 for all rows of A, and gets the place of these in `order`. */
void find_lines(lines *r, const int *rows, int *position, const int *starts, const int *columns,
                const int *strong_starts, const int *strong_columns, const double *strong_values);

/* x = W (C C^T)^-1 W x for functions stored by block, with lines in each block and the diagonal
 * `weights` W. `work` holds a number for each function. */
void solve_lines(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                 const int *order, const double *inverse, const double *link, const double *weights,
                 double *values, double *work);
