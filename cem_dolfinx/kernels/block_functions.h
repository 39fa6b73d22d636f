/* Functions that are stored block by block, in single or double precision. */

/* field += P x, and y += P^T load, where the functions are the columns of P. */
void expand(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
            const int *columns, const void *values, int single, const double *x, double *field);
void restrict_to(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                 const int *columns, const void *values, int single, const double *load,
                 double *y);

/* A block-diagonal matrix times such functions. The images are stored like them. `work` holds 16
 * numbers for each dof of the largest block. */
void multiply_functions(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                        const double *functions, const int *starts, const int *columns,
                        const double *values, double *images, double *work);

/* Add to the j-th of some other functions, on its blocks, the combination in column j of `weights`,
 * whose rows have the length `width`. */
void add_combinations(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                      const int *columns, const void *values, int single,
                      const int64_t *sum_starts, const int *sum_columns, double *sums,
                      int64_t width, const double *weights);

/* Add each function's product with each image to a matrix with rows of length `width`. */
void add_products(int blocks, const int64_t *dof_starts, const int64_t *column_starts,
                  const int *columns, const void *values, int single, const int64_t *image_starts,
                  const int *image_columns, const double *images, int64_t width, double *products);
