/* Row i of the result is the sum of the rows `copies[copy_starts[i]..copy_starts[i + 1]]` of a CSR
 * matrix, with column j renamed `dofs[j]`, and then row i of a second one.
 * Rows from `size` on come from the second alone. The first's entries are multiplied
 * by `scale` of their row and column. `position` is -1 for each dof, before and after. */
void add_copies(int size, int length, const int *copy_starts, const int *copies, const int *dofs,
                const double *scale, const int *starts, const int *columns, const double *values,
                const int *more_starts, const int *more_columns, const double *more_values,
                int *position, int *sum_starts, int *sum_columns, double *sum_values);
