/* The compiler's vector types, and the few operations on them that C lacks. */

#ifndef VECTORS_H
#define VECTORS_H

#include <stdint.h>

#include "kernels.h"

#define FUNCTION static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 16")

/* They may lie at any address that their values could. */
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef double Doubles __attribute__((vector_size(4 * LANES), aligned(8), may_alias));
typedef int32_t Mask __attribute__((vector_size(4 * LANES)));

INLINE Floats load(const float *from) { return *(const Floats *)from; }

INLINE void store(float *to, Floats values) { *(Floats *)to = values; }

/* The values where the mask is set, and zero elsewhere. */
INLINE Floats where(Mask mask, Floats values) { return (Floats)(mask & (Mask)values); }

/* These two keep a NaN of their first argument, as torch does. */
INLINE Floats larger(Floats a, Floats b) {
    Mask is_less = a < b;
    return (Floats)((is_less & (Mask)b) | (~is_less & (Mask)a));
}

INLINE Floats relu(Floats values) { return where(~(values < 0), values); }

#if LANES == 16
#define FIRST_HALVES 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define SECOND_HALVES 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#elif LANES == 8
#define FIRST_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define SECOND_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#else
#define FIRST_HALVES 0, 4, 1, 5
#define SECOND_HALVES 2, 6, 3, 7
#endif

#if defined(__clang__)
#define INTERLEAVED(a, b, lanes) __builtin_shufflevector(a, b, lanes)
#else
#define INTERLEAVED(a, b, lanes) __builtin_shuffle(a, b, (Mask){lanes})
#endif

/* Interleaving the halves of a square, once for each bit of its side, transposes it. */
INLINE void transpose(Floats square[LANES]) {
    UNROLLED for (int bit = 1; bit < LANES; bit *= 2) {
        Floats next[LANES];
        UNROLLED for (int i = 0; i < LANES / 2; i++) {
            next[2 * i] = INTERLEAVED(square[i], square[i + LANES / 2], FIRST_HALVES);
            next[2 * i + 1] = INTERLEAVED(square[i], square[i + LANES / 2], SECOND_HALVES);
        }
        UNROLLED for (int i = 0; i < LANES; i++) square[i] = next[i];
    }
}

INLINE float sum_of(Floats values) {
    UNROLLED for (int bit = 1; bit < LANES; bit *= 2) {
        Floats first = INTERLEAVED(values, values, FIRST_HALVES);
        values = first + INTERLEAVED(values, values, SECOND_HALVES);
    }
    return values[0];
}

#endif
