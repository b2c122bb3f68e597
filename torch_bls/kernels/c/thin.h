/* Products in double precision of a thin matrix and a large one, of integers or of floats.
   The large one is converted a tile at a time, in the first-level cache. */

#include "arrays.h"
#include "product.h"

#define THIN_HEIGHT 48
#define THIN_WIDTH (2 * PANEL)

typedef double ThinRow[THIN_WIDTH];

static bool is_convertible(const Array *a) {
    return has_type(a, 'b', 2) || has_type(a, 'h', 2) || has_type(a, 'f', 2);
}

#define CONVERT_ROW(Type)                                                  \
    {                                                                      \
        const Type *values = (const Type *)a->data + row * a->step + left; \
        if (has_more) {                                                    \
            for (size_t i = 0; i < THIN_WIDTH; i += CACHE_LINE / sizeof(Type)) \
                __builtin_prefetch(values + 2 * THIN_WIDTH + i);           \
            for (int i = 0; i < THIN_WIDTH; i++) to[i] = values[i];        \
        } else {                                                           \
            for (Size i = 0; i < THIN_WIDTH; i++) to[i] = i < width ? values[i] : 0; \
        }                                                                  \
    }

/* Columns past the last are zero. */
FUNCTION void convert_tile(ThinRow *restrict tile, const Array *a, Size top, Size height,
                           Size left) {
    Size width = a->shape[1] - left;
    bool has_more = width >= 3 * THIN_WIDTH;
    for (Size row = top; row < top + height; row++) {
        double *restrict to = tile[row - top];
        if (a->type == 'b') CONVERT_ROW(int8_t)
        if (a->type == 'h') CONVERT_ROW(int16_t)
        if (a->type == 'f') CONVERT_ROW(float)
    }
}

/* Arrays: A; thin, whose width is a multiple of 16; and out, to which A @ thin is added. */
FUNCTION Status times_thin(const Array *arrays, const double *numbers) {
    (void)numbers;
    const Array *a = &arrays[0], *thin = &arrays[1], *out = &arrays[2];
    REQUIRE(is_convertible(a) && has_type(thin, 'd', 2));
    Size rows = a->shape[0], columns = a->shape[1], width = thin->shape[1];
    REQUIRE(width % (PANEL / 2) == 0 && thin->shape[0] == columns);
    REQUIRE(is_matrix(out, 'd', rows, width));

    _Alignas(CACHE_LINE) ThinRow tile[THIN_HEIGHT];
    for (Size top = 0; top < rows; top += THIN_HEIGHT) {
        Size height = smaller(THIN_HEIGHT, rows - top);
        for (Size left = 0; left < columns; left += THIN_WIDTH) {
            convert_tile(tile, a, top, height, left);
            multiply_doubles((DoubleProduct){
                .out = double_row(out, top), .out_step = out->step, .adds = true,
                .left = tile[0], .left_step = THIN_WIDTH,
                .right = double_row(thin, left), .right_step = thin->step,
                .rows = height, .depth = smaller(THIN_WIDTH, columns - left), .width = width,
            });
        }
    }
    return DONE;
}

/* Arrays: thin; A; and out, to which thin @ A is added. That is (panels, rows, THIN_WIDTH), with
   A's columns cut into panels, so that each is added to in one piece of memory. */
FUNCTION Status thin_times(const Array *arrays, const double *numbers) {
    (void)numbers;
    const Array *thin = &arrays[0], *a = &arrays[1], *out = &arrays[2];
    REQUIRE(is_convertible(a) && has_type(out, 'd', 3) && out->shape[2] == THIN_WIDTH);
    Size rows = a->shape[0], columns = a->shape[1], count = out->shape[1];
    REQUIRE(is_matrix(thin, 'd', count, rows));
    REQUIRE(out->shape[0] * THIN_WIDTH == rounded_up(columns, THIN_WIDTH));

    Scratch scratch = {0};
    double *factors = zeros(&scratch, count * THIN_HEIGHT, sizeof(double));
    _Alignas(CACHE_LINE) ThinRow tile[THIN_HEIGHT];
    for (Size top = 0; top < rows && !scratch.has_failed; top += THIN_HEIGHT) {
        Size height = smaller(THIN_HEIGHT, rows - top);
        for (Size i = 0; i < count; i++) {
            memcpy(factors + i * THIN_HEIGHT, double_row(thin, i) + top, height * sizeof(double));
        }
        for (Size left = 0; left < columns; left += THIN_WIDTH) {
            convert_tile(tile, a, top, height, left);
            multiply_doubles((DoubleProduct){
                .out = double_row(out, left / THIN_WIDTH), .out_step = THIN_WIDTH, .adds = true,
                .left = factors, .left_step = THIN_HEIGHT,
                .right = tile[0], .right_step = THIN_WIDTH,
                .rows = count, .depth = height, .width = THIN_WIDTH,
            });
        }
    }
    return release(&scratch);
}
