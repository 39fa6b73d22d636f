/* Principal submatrices of a CSR matrix. Vectors are interlaced, as in multiply.h. */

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
