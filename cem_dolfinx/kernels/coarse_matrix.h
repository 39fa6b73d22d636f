/* Assembly of the coarse matrix. */

/* Add a square block at the sorted `indices` of a dense matrix, or of a CSR pattern. */
void add_to_dense(int count, const int *indices, const double *block, int64_t size,
                  double *matrix);
void add_to_sparse(int count, const int *indices, const double *block, const int64_t *starts,
                   const int *columns, double *values);
