/* Principal submatrices of a CSR matrix. Vectors are interlaced, as in multiply.h. */

/* Of a list of copies, the dofs that have all their `needed` copies in it, in order of appearance;
 * returns their number. `places` gets each copy's index in `rows`, or -1. `scratch` is -1 for all
 * dofs, before and after. */
int inner_dofs(int count, const int *dofs, const int *needed, int *scratch, int *rows, int *places);

/* The principal submatrix on `rows`, in single or double precision. `position` maps a row to its
 * place there, or to -1. */
void extract(int size, const int *rows, const int *position, const int *starts,
             const int *columns, const double *values, int *sub_starts, int *sub_columns,
             void *sub_values, int single);

/* Solve by CG with the principal submatrix S on `rows`, and those rows b of `loads`. `products`
 * gets x^T S x, x^T O x for the other matrix O, and x^T b. `padded` is as large as `loads` and zero,
 * before and after. `work` is four times as large as x. Returns whether CG converged. */
int solve_on_rows(const int *starts, const int *columns, const double *values,
                  const int *other_starts, const int *other_columns, const double *other_values,
                  int width, const double *loads, double rtol, double *padded, double *work,
                  int size, const int *rows, double *x, double *products);
