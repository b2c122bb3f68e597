/* The one matrix product that all kernels use, in float and in double. */

#ifndef PRODUCT_H
#define PRODUCT_H

#include "vectors.h"

/* A product's width is a multiple of two vectors. This is one, under every instruction set. */
#define PANEL 32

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
