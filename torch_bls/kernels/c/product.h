/* The one matrix product that all kernels use, in float and in double. */

#ifndef PRODUCT_H
#define PRODUCT_H

#include <string.h>

#include "vectors.h"

/* A product's width is a multiple of two vectors. This is one, under every instruction set. */
#define PANEL 32

INLINE void copy_panel_row(float *to, const float *from, Size width) {
    if (width < PANEL) {
        memcpy(to, from, width * sizeof(float));
        return;
    }
    UNROLLED for (int i = 0; i < PANEL; i += LANES) store(to + i, load(from + i));
}

INLINE void prefetch_panel_row(const float *values, Size width) {
    __builtin_prefetch(values);
    __builtin_prefetch(values + width / 2);
    __builtin_prefetch(values + width - 1);
}

#define Number float
#define Vector Floats
#define Product FloatProduct
#define multiply_tile multiply_float_tile
#define multiply multiply_floats
#include "product_template.h"

#define Number double
#define Vector Doubles
#define Product DoubleProduct
#define multiply_tile multiply_double_tile
#define multiply multiply_doubles
#include "product_template.h"

#endif
