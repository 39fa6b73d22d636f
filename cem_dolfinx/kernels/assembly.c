/* Assembly that reads each coefficient where it lies, so that nothing is packed. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "assembly.h"

typedef void (*tabulate)(double *, const double *, const double *, const double *, const int *,
                         const uint8_t *, void *);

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
    if (!rows) continue;
    const double weight = weights ? weights[entity] : 1.0;
    const int *row = rows + entity * width;
    if (block == 1)
      for (int i = 0; i < width; i++) out[row[i]] += weight * tensor[i];
    else
      for (int i = 0; i < width; i++)
        for (int k = 0; k < block; k++)
          out[(int64_t)row[i] * block + k] += weight * tensor[i * block + k];
  }
}
