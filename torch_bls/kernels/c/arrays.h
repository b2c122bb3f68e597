/* Checking a kernel's arguments, and its working memory. */

#ifndef ARRAYS_H
#define ARRAYS_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define CACHE_LINE 64
#define LARGEST_COUNT (1 << 24) /* of a kernel's options, so that no product of sizes overflows */

#define REQUIRE(condition) \
    if (!(condition)) return BAD_ARGUMENTS

static inline Size smaller(Size a, Size b) { return a < b ? a : b; }

static inline Size rounded_up(Size size, Size unit) { return (size + unit - 1) / unit * unit; }

static inline bool is_count(double number) { return number >= 1 && number <= LARGEST_COUNT; }

static inline bool has_type(const Array *array, char type, int axes) {
    return array->type == type && array->axes == axes;
}

static inline bool is_list(const Array *array, char type, Size length) {
    return has_type(array, type, 1) && array->shape[0] == length && array->step == 1;
}

static inline bool is_matrix(const Array *array, char type, Size rows, Size columns) {
    return has_type(array, type, 2) && array->shape[0] == rows && array->shape[1] == columns;
}

static inline float *float_row(const Array *array, Size row) {
    return (float *)array->data + row * array->step;
}

static inline double *double_row(const Array *array, Size row) {
    return (double *)array->data + row * array->step;
}

/* Buffers that are freed together. Each is an allocation of its own, for the sanitiser's sake. */
typedef struct {
    void *buffers[16];
    int count;
    bool has_failed;
} Scratch;

static inline void *zeros(Scratch *scratch, Size count, size_t value_size) {
    void *buffer = NULL;
    size_t bytes = (size_t)count * value_size;
    if (posix_memalign(&buffer, CACHE_LINE, bytes ? bytes : 1) != 0) {
        scratch->has_failed = true;
        return NULL;
    }
    scratch->buffers[scratch->count++] = buffer;
    return memset(buffer, 0, bytes);
}

static inline Status release(Scratch *scratch) {
    while (scratch->count) free(scratch->buffers[--scratch->count]);
    return scratch->has_failed ? NO_MEMORY : DONE;
}

#endif
