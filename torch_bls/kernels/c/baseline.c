/* For what every processor of its family has: NEON on aarch64, and SSE2 on x86-64. */

#define KERNELS baseline_kernels
#define TARGET
#define LANES 4
#if defined(__aarch64__)
#define TILE_ROWS 8
#else
#define TILE_ROWS 6
#endif
#include "all.h"
