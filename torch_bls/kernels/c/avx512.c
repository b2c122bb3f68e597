#include "kernels.h"

#if defined(__x86_64__)
#define KERNELS avx512_kernels
#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx2,fma")))
#define LANES 16
#define TILE_ROWS 8
#include "all.h"
#endif
