/* A secret rotation of many vectors. PANEL of them at a time go through all its blocks, in a strip
   that stays in the cache and has a slot for each coordinate. */

#include "arrays.h"
#include "product.h"

#define ROWS_AHEAD 16 /* that are fetched early, since the processor cannot foresee them */

typedef float Slot[PANEL];

/* The vectors are the columns `first` to `first + count`. */
FUNCTION void read_columns(Slot *strip, const Array *x, Size first, Size count) {
    Size size = x->shape[0];
    for (Size i = 0; i < size; i++) {
        prefetch_panel_row(float_row(x, smaller(i + ROWS_AHEAD, size - 1)) + first, count);
        copy_panel_row(strip[i], float_row(x, i) + first, count);
    }
}

FUNCTION void write_columns(const Array *out, Slot *strip, const int32_t *exits, Size first,
                            Size count) {
    Size size = out->shape[0];
    for (Size i = 0; i < size; i++) {
        prefetch_panel_row(float_row(out, smaller(i + ROWS_AHEAD, size - 1)) + first, count);
        copy_panel_row(float_row(out, i) + first, strip[exits[i]], count);
    }
}

/* The vectors are rows. Whole squares are transposed in registers, and the rest value by value. */
FUNCTION void read_rows(Slot *strip, const Array *x, Size first, Size count) {
    Size size = x->shape[1];
    for (Size top = 0; top < count; top += LANES) {
        Size height = smaller(LANES, count - top);
        Size i = 0;
        for (; height == LANES && i + LANES <= size; i += LANES) {
            Floats square[LANES];
            UNROLLED for (int j = 0; j < LANES; j++) {
                square[j] = load(float_row(x, first + top + j) + i);
            }
            transpose(square);
            UNROLLED for (int j = 0; j < LANES; j++) store(strip[i + j] + top, square[j]);
        }
        for (; i < size; i++) {
            for (Size j = top; j < top + height; j++) strip[i][j] = float_row(x, first + j)[i];
        }
    }
}

FUNCTION void write_rows(const Array *out, Slot *strip, const int32_t *exits, Size first,
                         Size count) {
    Size size = out->shape[1];
    for (Size top = 0; top < count; top += LANES) {
        Size height = smaller(LANES, count - top);
        Size i = 0;
        for (; height == LANES && i + LANES <= size; i += LANES) {
            Floats square[LANES];
            UNROLLED for (int j = 0; j < LANES; j++) square[j] = load(strip[exits[i + j]] + top);
            transpose(square);
            UNROLLED for (int j = 0; j < LANES; j++) {
                store(float_row(out, first + top + j) + i, square[j]);
            }
        }
        for (; i < size; i++) {
            for (Size j = top; j < top + height; j++) {
                float_row(out, first + j)[i] = strip[exits[i]][j];
            }
        }
    }
}

typedef struct {
    Size count;
    const int32_t *sides;
    const int32_t *slots;  /* that each block reads, and then writes */
    const float *matrices; /* one after another */
    Slot *before, *after;  /* room for the largest block's slots */
} Blocks;

FUNCTION void apply_blocks(Slot *strip, Blocks blocks) {
    const int32_t *slots = blocks.slots;
    const float *matrix = blocks.matrices;
    for (Size block = 0; block < blocks.count; block++) {
        Size side = blocks.sides[block];
        for (Size i = 0; i < side; i++) copy_panel_row(blocks.before[i], strip[slots[i]], PANEL);
        multiply_floats((FloatProduct){
            .out = blocks.after[0], .out_step = PANEL,
            .left = matrix, .left_step = side,
            .right = blocks.before[0], .right_step = PANEL,
            .rows = side, .depth = side, .width = PANEL,
        });
        for (Size i = 0; i < side; i++) copy_panel_row(strip[slots[i]], blocks.after[i], PANEL);
        slots += side;
        matrix += side * side;
    }
}

static bool are_slots(const Array *list, Size length, Size size) {
    if (!is_list(list, 'i', length)) return false;
    const int32_t *slots = list->data;
    for (Size i = 0; i < length; i++) {
        if (slots[i] < 0 || slots[i] >= size) return false;
    }
    return true;
}

/* Arrays: x; out, which may be x; the blocks' sides, slots and matrices; and the slot in which
   each coordinate ends. Numbers: whether the vectors are the rows of x, and not its columns. */
FUNCTION Status rotate(const Array *arrays, const double *numbers) {
    const Array *x = &arrays[0], *out = &arrays[1];
    bool by_rows = numbers[0] != 0;
    REQUIRE(has_type(x, 'f', 2) && is_matrix(out, 'f', x->shape[0], x->shape[1]));
    Size size = x->shape[by_rows];
    Size vectors = x->shape[!by_rows];

    Blocks blocks = {.count = arrays[2].shape[0], .sides = arrays[2].data};
    REQUIRE(are_slots(&arrays[2], blocks.count, smaller(size, UINT16_MAX) + 1));
    Size slots = 0, entries = 0, largest = 0;
    for (Size block = 0; block < blocks.count; block++) {
        Size side = blocks.sides[block];
        slots += side;
        entries += side * side;
        if (side > largest) largest = side;
    }
    REQUIRE(are_slots(&arrays[3], slots, size) && is_list(&arrays[4], 'f', entries));
    REQUIRE(are_slots(&arrays[5], size, size));
    blocks.slots = arrays[3].data;
    blocks.matrices = arrays[4].data;
    const int32_t *exits = arrays[5].data;

    Scratch scratch = {0};
    Slot *strip = zeros(&scratch, size, sizeof(Slot));
    blocks.before = zeros(&scratch, largest, sizeof(Slot));
    blocks.after = zeros(&scratch, largest, sizeof(Slot));
    for (Size first = 0; first < vectors && !scratch.has_failed; first += PANEL) {
        Size count = smaller(PANEL, vectors - first);
        (by_rows ? read_rows : read_columns)(strip, x, first, count);
        apply_blocks(strip, blocks);
        (by_rows ? write_rows : write_columns)(out, strip, exits, first, count);
    }
    return release(&scratch);
}
