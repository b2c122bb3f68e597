/* Every kernel, for the instruction set that the including file describes:

   KERNELS    the name of the list below
   TARGET     the attribute that lets a function use the instruction set
   LANES      how many floats a vector holds
   TILE_ROWS  how many rows of two vectors fit the registers, with a few to spare
*/

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "The kernels need exact floating point: build them without -ffast-math."
#endif

#include "dense.h"
#include "deskew.h"
#include "image.h"
#include "rotation.h"
#include "series.h"
#include "thin.h"
#include "wire.h"

const Kernel KERNELS[] = {
    {"deskew", 2, 3, deskew},
    {"image_nodes", 6, 6, image_nodes},
    {"project", 3, 0, project},
    {"relu_remainders", 6, 0, relu_remainders},
    {"rotate", 6, 1, rotate},
    {"round", 2, 2, round_to_integers},
    {"series_statistics", 5, 2, series_statistics},
    {"split", 4, 0, split},
    {"thin_times", 3, 0, thin_times},
    {"times_thin", 3, 0, times_thin},
    {NULL, 0, 0, NULL},
};
