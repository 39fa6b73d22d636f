/* One value for each of several cells. It may lie anywhere in an array of doubles. */
#define LANES 4
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
