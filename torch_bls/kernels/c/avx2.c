#include "kernels.h"

#if defined(__x86_64__)
#define KERNELS avx2_kernels
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 8
#define TILE_ROWS 6
#include "all.h"
#endif
