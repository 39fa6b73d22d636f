/* The patch operator B = A + Q Q^T, preconditioned by symmetric relaxation along lines.
 *
 * With the lines of lines.h, D = C C^T, and the rest L and U of A, the operator that CG sees is
 * C^T (D + L)^-1 B (D + U)^-1 C. By Eisenstat's identity, it costs no more than a product with B.
 * Vectors are interlaced, as in multiply.h. */

typedef struct {
  lines lines;
  int modes, single;
  /* L with Q beside it and Q^T below it; and U. Each has `room` entries of `columns` and `values`: a
   * multiple of four, with three to spare for each row. Values are floats if `single`. */
  int room, *lower_starts, *upper_starts, *columns;
  void *values;
  void *work; /* 96 bytes for each dof and each mode, and 192 more */
} relaxation;

/* Fill the arrays for the `rows` of [[A, Q], [Q^T, 0]]: dofs, then modes. The other
 * arguments are those of `find_lines`, but `position` is -1 again afterwards. */
void prepare_relaxation(relaxation *r, const int *rows, int *position, const int *starts,
                        const int *columns, const double *values, const int *strong_starts,
                        const int *strong_columns, const double *strong_values);

/* Loads and solutions of B are in the patch's order, and CG's vectors in that of the lines. */
enum { RELAXED_PRODUCT, RELAXED_LOAD, RELAXED_GUESS, RELAXED_SOLUTION };
void relax(const relaxation *r, int width, int task, const double *x, double *y);
