/* The ReLU nodes of `RemainderLayer`, and the projection that they read. */

#include "arrays.h"
#include "product.h"

#define DENSE_ROWS (4 * TILE_ROWS)

/* A panel's biases, and the lines that its nodes lose. */
typedef struct {
    float biases[PANEL], slopes[PANEL], offsets[PANEL];
} Lines;

INLINE void keep_remainders(float *values, const Lines *lines) {
    UNROLLED for (int i = 0; i < PANEL; i += LANES) {
        Floats p = load(values + i) + load(lines->biases + i);
        store(values + i, relu(p) - load(lines->offsets + i) - p * load(lines->slopes + i));
    }
}

/* `lists` are the biases, slopes and offsets. Without them, this is the product alone. */
FUNCTION Status fill_dense(const Array *x, const Array *weight, const Array *out,
                           const Array *lists) {
    REQUIRE(has_type(x, 'f', 2) && has_type(out, 'f', 2) && out->shape[0] == x->shape[0]);
    Size rows = x->shape[0], depth = x->shape[1], nodes = out->shape[1];
    REQUIRE(is_matrix(weight, 'f', depth, nodes));
    for (int i = 0; lists && i < 3; i++) REQUIRE(is_list(&lists[i], 'f', nodes));

    Scratch scratch = {0};
    float *panel = zeros(&scratch, depth * PANEL, sizeof(float));
    _Alignas(CACHE_LINE) float tile[DENSE_ROWS][PANEL] = {0};
    Lines lines = {0};
    for (Size left = 0; left < nodes && !scratch.has_failed; left += PANEL) {
        Size width = smaller(PANEL, nodes - left);
        for (Size k = 0; k < depth; k++) {
            copy_panel_row(panel + k * PANEL, float_row(weight, k) + left, width);
        }
        if (lists) {
            copy_panel_row(lines.biases, float_row(&lists[0], left), width);
            copy_panel_row(lines.slopes, float_row(&lists[1], left), width);
            copy_panel_row(lines.offsets, float_row(&lists[2], left), width);
        }
        for (Size top = 0; top < rows; top += DENSE_ROWS) {
            Size height = smaller(DENSE_ROWS, rows - top);
            for (Size row = 0; row < height; row++) {
                prefetch_panel_row(float_row(out, top + row) + left, width);
            }
            multiply_floats((FloatProduct){
                .out = tile[0], .out_step = PANEL,
                .left = float_row(x, top), .left_step = x->step,
                .right = panel, .right_step = PANEL,
                .rows = height, .depth = depth, .width = rounded_up(width, 2 * LANES),
            });
            for (Size row = 0; row < height; row++) {
                if (lists) keep_remainders(tile[row], &lines);
                copy_panel_row(float_row(out, top + row) + left, tile[row], width);
            }
        }
    }
    return release(&scratch);
}

/* Arrays: x, weights, and out = x @ weights. */
FUNCTION Status project(const Array *arrays, const double *numbers) {
    (void)numbers;
    return fill_dense(&arrays[0], &arrays[1], &arrays[2], NULL);
}

/* Arrays: x, weights, out, biases, slopes and offsets. */
FUNCTION Status relu_remainders(const Array *arrays, const double *numbers) {
    (void)numbers;
    return fill_dense(&arrays[0], &arrays[1], &arrays[2], &arrays[3]);
}
