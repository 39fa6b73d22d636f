/* Run an FFCx kernel on `count` cells or facets.
 *
 * `inputs` has a row for each array that the kernel reads, the coordinates last: the address of
 * its values, the address of its indices (`width` for each entity), that width, the values for
 * each index, and their offset in `work`. `sides` has four numbers for each entity, or none: the
 * local facets, and their permutations. The tensor has `size` entries, and follows the inputs in
 * `work`, from `tensor_offset` on.
 *
 * With `rows`, each tensor is multiplied by its weight (1 without `weights`) and added to `out` at
 * those rows, `block` values for each. Without, the tensors are stored one after another. */
void integrate(int64_t kernel, int64_t count, int input_count, const int64_t *inputs,
               const int *sides, const double *constants, double *work, int tensor_offset,
               int size, const double *weights, const int *rows, int block, double *out);

/* The same for cells, with a kernel for several at once, and as much more `work`. `affine` is
 * another for parallelepipeds, or 0. */
void integrate_in_lanes(int64_t kernel, int64_t affine, int64_t count, int input_count,
                        const int64_t *inputs, const double *constants, double *work,
                        int tensor_offset, int size, const double *weights, const int *rows,
                        int block, double *out);
