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

/* `type` is a constant wherever this is inlined. */
INLINE double value_at(const Array *a, char type, Size place) {
    if (type == 'b') return ((const int8_t *)a->data)[place];
    if (type == 'h') return ((const int16_t *)a->data)[place];
    return ((const float *)a->data)[place];
}

/* Columns past the last are zero. */
INLINE void convert_as(ThinRow *restrict tile, const Array *a, char type, Size top, Size height,
                       Size left) {
    Size width = a->shape[1] - left;
    Size bytes = type == 'b' ? 1 : type == 'h' ? 2 : 4;
    for (Size row = 0; row < height; row++) {
        Size first = (top + row) * a->step + left;
        if (width < 3 * THIN_WIDTH) {
            for (Size i = 0; i < THIN_WIDTH; i++) {
                tile[row][i] = i < width ? value_at(a, type, first + i) : 0;
            }
            continue;
        }
        const char *ahead = (const char *)a->data + (first + 2 * THIN_WIDTH) * bytes;
        for (Size i = 0; i < THIN_WIDTH * bytes; i += CACHE_LINE) __builtin_prefetch(ahead + i);
        for (Size i = 0; i < THIN_WIDTH; i++) tile[row][i] = value_at(a, type, first + i);
    }
}

FUNCTION void convert_tile(ThinRow *restrict tile, const Array *a, Size top, Size height,
                           Size left) {
    if (a->type == 'b') convert_as(tile, a, 'b', top, height, left);
    if (a->type == 'h') convert_as(tile, a, 'h', top, height, left);
    if (a->type == 'f') convert_as(tile, a, 'f', top, height, left);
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
