/* Assembly that reads each coefficient where it lies, so that nothing is packed. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "assembly.h"
#include "lanes.h"

typedef void (*tabulate)(double *, const double *, const double *, const double *, const int *,
                         const uint8_t *, void *);
typedef void (*tabulate_lanes)(lanes *, const lanes *, const lanes *, const double *);

static inline void gather(const int64_t *input, int64_t entity, double *restrict work) {
  const double *values = (const double *)(intptr_t)input[0];
  const int64_t width = input[2], block = input[3];
  const int *indices = (const int *)(intptr_t)input[1] + entity * width;
  work += input[4];
  if (block == 1)
    for (int i = 0; i < width; i++) work[i] = values[indices[i]];
  else if (block == 3)
    for (int i = 0; i < width; i++)
      memcpy(work + 3 * i, values + 3 * (int64_t)indices[i], 3 * sizeof(double));
  else
    for (int i = 0; i < width; i++)
      memcpy(work + block * i, values + block * indices[i], block * sizeof(double));
}

static inline void gather_lanes(const int64_t *input, int width, int block, const int64_t *cells,
                                lanes *restrict work) {
  const double *values = (const double *)(intptr_t)input[0];
  const int *indices[LANES];
  for (int lane = 0; lane < LANES; lane++)
    indices[lane] = (const int *)(intptr_t)input[1] + cells[lane] * width;
  work += input[4];
  for (int i = 0; i < width; i++) {
    const double *at[LANES];
    for (int lane = 0; lane < LANES; lane++) at[lane] = values + (int64_t)block * indices[lane][i];
    for (int k = 0; k < block; k++) *work++ = (lanes){at[0][k], at[1][k], at[2][k], at[3][k]};
  }
}

static inline void add(const double *tensor, int stride, double weight, const int *row, int width,
                       int block, double *restrict out) {
  if (block == 1)
    for (int i = 0; i < width; i++) out[row[i]] += weight * tensor[i * stride];
  else
    for (int i = 0; i < width; i++)
      for (int k = 0; k < block; k++)
        out[(int64_t)row[i] * block + k] += weight * tensor[(i * block + k) * stride];
}

void integrate(int64_t kernel, int64_t count, int input_count, const int64_t *inputs,
               const int *sides, const double *constants, double *work, int tensor_offset,
               int size, const double *weights, const int *rows, int block, double *out) {
  const tabulate run = (tabulate)(intptr_t)kernel;
  const double *coordinates = work + inputs[5 * input_count - 1];
  const int width = size / block;
  for (int64_t entity = 0; entity < count; entity++) {
    for (int n = 0; n < input_count; n++) gather(inputs + 5 * n, entity, work);
    const int *side = sides ? sides + 4 * entity : NULL;
    const uint8_t permutations[2] = {side ? side[2] : 0, side ? side[3] : 0};
    double *tensor = rows ? work + tensor_offset : out + entity * size;
    memset(tensor, 0, size * sizeof(double));
    run(tensor, work, constants, coordinates, side, permutations, NULL);
    if (rows) add(tensor, 1, weights ? weights[entity] : 1.0, rows + entity * width, width, block, out);
  }
}

/* Whether each corner is the sum of its edges from the first, as far as rounding can tell. */
static inline int are_affine(const lanes *x, int corners) {
  int all = 1;
  for (int axis = 0; axis < 3; axis++, x++) {
    lanes gap = {0}, size = {0};
    for (int i = 1; i < corners; i++) {
      const lanes edge = x[3 * (i & -i)] - x[0], bend = x[3 * i] - x[3 * (i & (i - 1))] - edge;
      size += edge * edge;
      gap += bend * bend;
    }
    for (int lane = 0; lane < LANES; lane++) all &= gap[lane] <= 1e-26 * size[lane];
  }
  return all;
}

void integrate_in_lanes(int64_t kernel, int64_t affine, int64_t count, int input_count,
                        const int64_t *inputs, const double *constants, double *work,
                        int tensor_offset, int size, const double *weights, const int *rows,
                        int block, double *out) {
  lanes *given = (lanes *)work, *tensors = given + tensor_offset;
  const int first_corner = inputs[5 * input_count - 1], width = size / block;
  for (int64_t first = 0; first < count; first += LANES) {
    int64_t cells[LANES]; /* the last one fills the spare lanes */
    for (int lane = 0; lane < LANES; lane++) cells[lane] = first + lane < count ? first + lane : count - 1;
    for (const int64_t *input = inputs; input < inputs + 5 * input_count; input += 5)
      if (input[3] == 1) gather_lanes(input, input[2], 1, cells, given); /* to be unrolled */
      else if (input[3] == 3) gather_lanes(input, input[2], 3, cells, given);
      else gather_lanes(input, input[2], input[3], cells, given);
    const lanes *corners = given + first_corner;
    const int is_affine =
        affine && (tensor_offset - first_corner == 24 ? are_affine(corners, 8) : are_affine(corners, 4));
    memset(tensors, 0, size * sizeof(lanes));
    ((tabulate_lanes)(intptr_t)(is_affine ? affine : kernel))(tensors, given, corners, constants);
    for (int64_t cell = first; cell < first + LANES && cell < count; cell++) {
      const double *tensor = (const double *)tensors + (cell - first);
      if (rows)
        add(tensor, LANES, weights ? weights[cell] : 1.0, rows + cell * width, width, block, out);
      else
        for (int i = 0; i < size; i++) out[cell * size + i] = tensor[i * LANES];
    }
  }
}
