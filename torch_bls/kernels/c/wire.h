/* Taking a chunk's strong directions out of it, and rounding the rest to integers. */

#include <math.h>

#include "arrays.h"
#include "product.h"

#define SPLIT_ROWS (3 * TILE_ROWS) /* that stay in the cache from the first product to the last */
#define SPLIT_DEPTH 128            /* columns whose directions stay in the first-level cache */

/* Copies a padded row back. Its figures are its largest size and its sum of squares. */
FUNCTION void keep_row(float *row, const float *padded, Size columns, double *figures) {
    Floats largest = {0};
    double squares = 0;
    for (Size low = 0; low < columns; low += PANEL * 8) {
        Floats partial = {0};
        for (Size i = low; i < smaller(columns, low + PANEL * 8); i += LANES) {
            Floats values = load(padded + i);
            largest = larger(largest, (Floats)((Mask)values & INT32_MAX));
            partial += values * values;
        }
        squares += sum_of(partial);
    }
    figures[0] = isnan(squares) ? NAN : 0; /* `largest` has passed over any NaN */
    for (int lane = 0; lane < LANES; lane++) {
        if (largest[lane] > figures[0]) figures[0] = largest[lane];
    }
    figures[1] = squares;
    memcpy(row, padded, columns * sizeof(float));
}

/* Arrays: the chunk, which is left with the rest; at most PANEL orthonormal directions as rows;
   the amounts of them in each row; and each row's figures. */
FUNCTION Status split(const Array *arrays, const double *numbers) {
    (void)numbers;
    const Array *chunk = &arrays[0], *directions = &arrays[1];
    const Array *amounts = &arrays[2], *figures = &arrays[3];
    REQUIRE(has_type(chunk, 'f', 2));
    Size rows = chunk->shape[0], columns = chunk->shape[1], rank = directions->shape[0];
    REQUIRE(rank <= PANEL && is_matrix(directions, 'f', rank, columns));
    REQUIRE(is_matrix(amounts, 'f', rows, rank) && is_matrix(figures, 'd', rows, 2));

    Size width = rounded_up(columns, PANEL);
    Size step = width + LANES; /* rows a power of two apart would share their places in the cache */
    Scratch scratch = {0};
    float *strip = zeros(&scratch, SPLIT_ROWS * step, sizeof(float));
    float *found = zeros(&scratch, SPLIT_ROWS * PANEL, sizeof(float));
    float *by_column = zeros(&scratch, width * PANEL, sizeof(float));
    float *negated = zeros(&scratch, width * PANEL, sizeof(float)); /* (panels, PANEL, PANEL) */
    if (scratch.has_failed) return release(&scratch);
    for (Size i = 0; i < columns; i++) {
        for (Size k = 0; k < rank; k++) {
            float value = float_row(directions, k)[i];
            by_column[i * PANEL + k] = value;
            negated[(i / PANEL * PANEL + k) * PANEL + i % PANEL] = -value;
        }
    }

    for (Size top = 0; top < rows; top += SPLIT_ROWS) {
        Size height = smaller(SPLIT_ROWS, rows - top);
        for (Size row = 0; row < height; row++) {
            memcpy(strip + row * step, float_row(chunk, top + row), columns * sizeof(float));
        }
        for (Size low = 0; low < width; low += SPLIT_DEPTH) {
            multiply_floats((FloatProduct){
                .out = found, .out_step = PANEL, .adds = low > 0,
                .left = strip + low, .left_step = step,
                .right = by_column + low * PANEL, .right_step = PANEL,
                .rows = height, .depth = smaller(SPLIT_DEPTH, width - low),
                .width = rounded_up(rank, 2 * LANES),
            });
        }
        for (Size low = 0; low < width; low += PANEL) {
            multiply_floats((FloatProduct){
                .out = strip + low, .out_step = step, .adds = true,
                .left = found, .left_step = PANEL,
                .right = negated + low * PANEL, .right_step = PANEL,
                .rows = height, .depth = rank, .width = PANEL,
            });
        }
        for (Size row = 0; row < height; row++) {
            memcpy(float_row(amounts, top + row), found + row * PANEL, rank * sizeof(float));
            keep_row(float_row(chunk, top + row), strip + row * step, columns,
                     double_row(figures, top + row));
        }
    }
    return release(&scratch);
}

INLINE int32_t nearest(float value, float limit) {
    const float no_fraction = 0x1.8p23f; /* floats of this size are whole numbers */
    value = value < limit ? value : limit;
    value = value > -limit ? value : -limit;
    return (int32_t)((value + no_fraction) - no_fraction);
}

/* Arrays: floats, and integers of 8 or 16 bits. Numbers: a factor, and the largest integer. */
FUNCTION Status round_to_integers(const Array *arrays, const double *numbers) {
    const Array *floats = &arrays[0], *out = &arrays[1];
    REQUIRE(has_type(floats, 'f', 2) && (out->type == 'b' || out->type == 'h'));
    Size rows = floats->shape[0], columns = floats->shape[1];
    REQUIRE(is_matrix(out, out->type, rows, columns));
    REQUIRE(numbers[1] >= 0 && numbers[1] <= (out->type == 'b' ? INT8_MAX : INT16_MAX));
    float factor = (float)numbers[0], limit = (float)numbers[1];

    for (Size row = 0; row < rows; row++) {
        const float *values = float_row(floats, row);
        if (out->type == 'b') {
            int8_t *integers = (int8_t *)out->data + row * out->step;
            for (Size i = 0; i < columns; i++) integers[i] = nearest(values[i] * factor, limit);
        } else {
            int16_t *integers = (int16_t *)out->data + row * out->step;
            for (Size i = 0; i < columns; i++) integers[i] = nearest(values[i] * factor, limit);
        }
    }
    return DONE;
}
