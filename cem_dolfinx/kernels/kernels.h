/* The hot loops. Matrices are CSR. Several vectors are interlaced: x[row * width + lane]. */

/* y = (rows first..last of the matrix) x */
void multiply(int first, int last, const int *starts, const int *columns, const double *values,
              int width, const double *x, double *y);

/* y = (A + Q Q^T) x for the matrix [[A, Q], [Q^T, 0]]. `work` holds size + modes rows. */
void multiply_relaxed(int size, int modes, const int *starts, const int *columns,
                      const double *values, int width, const double *x, double *y, double *work);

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

/* Products with functions stored block by block, in single or double precision. */
void expand(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
            const int *columns, const void *values, int single, const double *x, double *field);
void restrict_to(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                 const int *columns, const void *values, int single, const double *load,
                 double *y);

/* A block-diagonal matrix times such functions. The images are stored like them. */
void multiply_functions(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                        const double *functions, const int *starts, const int *columns,
                        const double *values, double *images);

/* Add each function's product with each image to a matrix with rows of length `width`. */
void add_products(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                  const int *columns, const void *values, int single, const int64_t *image_starts,
                  const int *image_columns, const double *images, int64_t width, double *products);

/* Add a square block at the sorted `indices` of a dense matrix, or of a CSR pattern. */
void add_to_dense(int count, const int *indices, const double *block, int64_t size,
                  double *matrix);
void add_to_sparse(int count, const int *indices, const double *block, const int64_t *starts,
                   const int *columns, double *values);

/* Eliminate a symmetric band matrix, band[i * width + k] = A[i][i + k], without pivoting. */
int negative_pivots(int size, int width, double *band);

/* `multiply_relaxed` in single precision, eight vectors at a time. `work` holds 8 floats a row,
 * and 8 more. */
void multiply_relaxed_single(int size, int modes, const int *starts, const int *columns,
                             const float *values, int width, const double *x, double *y,
                             float *work);
