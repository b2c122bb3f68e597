/* product.h includes this once for each type of number. */

/* out = left @ right, of (rows, depth) and (depth, width). A step leads from a row to the next. */
typedef struct {
    Number *out;
    const Number *left;
    const Number *right;
    Size out_step, left_step, right_step;
    Size rows, depth, width;
    bool adds; /* to what `out` holds */
    /* A row of `left` may go on elsewhere, as a patch does in the next line of its image. */
    Size further_runs, run_step;
} Product;

/* `height` is a constant wherever this is inlined, so the sums stay in registers. */
INLINE void multiply_tile(const Product *p, Size top, Size column, int height) {
    Vector sums[TILE_ROWS][2] = {0};
    const Number *right = p->right + column;
    Size line = 0;
    for (Size run = 0; run <= p->further_runs; run++) {
        const Number *left = p->left + top * p->left_step + run * p->run_step;
        for (Size k = 0; k < p->depth; k++, line++) {
            const Vector *pair = (const Vector *)(right + line * p->right_step);
            UNROLLED for (int row = 0; row < height; row++) {
                Number factor = left[row * p->left_step + k];
                sums[row][0] += factor * pair[0];
                sums[row][1] += factor * pair[1];
            }
        }
    }
    UNROLLED for (int row = 0; row < height; row++) {
        Vector *out = (Vector *)(p->out + (top + row) * p->out_step + column);
        if (p->adds) {
            sums[row][0] += out[0];
            sums[row][1] += out[1];
        }
        out[0] = sums[row][0];
        out[1] = sums[row][1];
    }
}

FUNCTION __attribute__((noinline)) void multiply(Product p) {
    Size tile_width = 2 * sizeof(Vector) / sizeof(Number);
    for (Size column = 0; column < p.width; column += tile_width) {
        Size top = 0;
        for (; top + TILE_ROWS <= p.rows; top += TILE_ROWS) {
            multiply_tile(&p, top, column, TILE_ROWS);
        }
        for (; top + 4 <= p.rows; top += 4) multiply_tile(&p, top, column, 4);
        for (; top + 2 <= p.rows; top += 2) multiply_tile(&p, top, column, 2);
        for (; top < p.rows; top++) multiply_tile(&p, top, column, 1);
    }
}

#undef Number
#undef Vector
#undef Product
#undef multiply_tile
#undef multiply
