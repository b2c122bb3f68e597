/* `ConvFeatureLayer`, from an image to its nodes. A vector holds the responses of neighbouring
   filters at one place, and only one line of places exists at a time. */

#include <math.h>

#include "arrays.h"
#include "product.h"

/* The places from `first` up to `end` are the only ones with any weight in a cell. */
typedef struct {
    Size first, end;
    const float *weights;
} Cell;

typedef struct {
    Size channels, height, width; /* of an image */
    Size kernel, stride, filters;
    Size padded_height, padded_width;
    Size lines, places; /* where the filters are applied: down, and across */
    Size cells;         /* along a side */
    bool both_signs, has_contrast;
    float least_variance, threshold, root_offset;

    Cell *down, *across;
    float *weights; /* (groups of GROUP filters, kernel, kernel, channels, GROUP) */
    float *biases;
    float *padded;    /* (padded_height, padded_width, channels) */
    float *gains;     /* of the patch that begins at each padded pixel */
    float *moments;   /* of each pixel, and then of each column of a patch: sums, and squares */
    float *responses; /* (places, GROUP) */
    float *means;     /* (cells, cells, signs, GROUP) */
    float *bands;     /* (cells, padded_width, channels) */
} ImageLayer;

#define GROUP (2 * LANES)

FUNCTION void find_cells(Cell *cells, const Array *weights) {
    for (Size i = 0; i < weights->shape[0]; i++) {
        Cell cell = {0, weights->shape[1], float_row(weights, i)};
        while (cell.first < cell.end && cell.weights[cell.first] == 0) cell.first++;
        while (cell.first < cell.end && cell.weights[cell.end - 1] == 0) cell.end--;
        cells[i] = cell;
    }
}

FUNCTION void arrange_filters(const ImageLayer *l, const Array *weight, const Array *bias) {
    Size area = l->kernel * l->kernel, patch = area * l->channels;
    for (Size filter = 0; filter < l->filters; filter++) {
        float *lane = l->weights + filter / GROUP * patch * GROUP + filter % GROUP;
        for (Size i = 0; i < patch; i++) {
            lane[(i % area * l->channels + i / area) * GROUP] = float_row(weight, filter)[i];
        }
        l->biases[filter] = *float_row(bias, filter);
    }
}

/* The border's pixels are repeated, and the channels put last. */
FUNCTION void pad(const ImageLayer *l, const float *image) {
    Size reach = l->kernel / 2, channels = l->channels, width = l->width;
    for (Size line = 0; line < l->padded_height; line++) {
        Size source = line < reach ? 0 : smaller(line - reach, l->height - 1);
        for (Size channel = 0; channel < channels; channel++) {
            const float *from = image + (channel * l->height + source) * width;
            float *to = l->padded + line * l->padded_width * channels + channel;
            for (Size i = 0; i < reach; i++) {
                to[i * channels] = from[0];
                to[(reach + width + i) * channels] = from[width - 1];
            }
            for (Size i = 0; i < width; i++) to[(reach + i) * channels] = from[i];
        }
    }
}

/* Each value becomes the sum of itself and the next `count - 1` that lie `step` apart. */
INLINE void add_neighbours(float *values, Size length, Size count, Size step) {
    for (Size i = 0; i < length; i += LANES) {
        Floats sum = load(values + i);
        for (Size k = 1; k < count; k++) sum += load(values + i + k * step);
        store(values + i, sum);
    }
}

INLINE Size moments_length(const ImageLayer *l) {
    return l->padded_height * l->padded_width + l->kernel + LANES;
}

/* One over the contrast of the patch that begins at each pixel. */
FUNCTION void find_gains(const ImageLayer *l) {
    Size pixels = l->padded_height * l->padded_width, channels = l->channels;
    Size starts = (l->padded_height - l->kernel + 1) * l->padded_width;
    float *restrict sums = l->moments;
    float *restrict squares = l->moments + moments_length(l);
    memset(l->moments, 0, 2 * moments_length(l) * sizeof(float));
    float level = l->padded[0]; /* taken away, so that a high one costs no precision */
    for (Size channel = 0; channel < channels; channel++) {
        for (Size i = 0; i < pixels; i++) {
            float value = l->padded[i * channels + channel] - level;
            sums[i] += value;
            squares[i] += value * value;
        }
    }
    add_neighbours(sums, starts, l->kernel, l->padded_width);
    add_neighbours(squares, starts, l->kernel, l->padded_width);
    add_neighbours(sums, starts, l->kernel, 1);
    add_neighbours(squares, starts, l->kernel, 1);

    float share = 1.0f / (l->kernel * l->kernel * channels), least = l->least_variance;
    float *restrict gains = l->gains;
    for (Size i = 0; i < starts; i++) {
        float mean = sums[i] * share;
        float variance = squares[i] * share - mean * mean;
        gains[i] = 1 / sqrtf((variance < 0 ? 0 : variance) + least);
    }
}

/* Adds what stands out of one line's responses, above and below, to the cells that hold it. */
FUNCTION void pool_line(const ImageLayer *l, Size line, const float *biases) {
    const float *gains = l->gains + line * l->stride * l->padded_width;
    for (Size x = 0; x < l->cells; x++) {
        Cell cell = l->across[x];
        Floats sums[2][2] = {0}; /* by sign, and by vector */
        for (Size place = cell.first; place < cell.end; place++) {
            UNROLLED for (int half = 0; half < 2; half++) {
                Floats response = load(l->responses + place * GROUP + half * LANES);
                response = response * gains[place * l->stride] + load(biases + half * LANES);
                sums[0][half] += relu(response - l->threshold) * cell.weights[place];
                sums[1][half] += relu(-l->threshold - response) * cell.weights[place];
            }
        }
        for (Size y = 0; y < l->cells; y++) {
            float weight = l->down[y].weights[line];
            if (weight == 0) continue;
            Floats *means = (Floats *)(l->means + (y * l->cells + x) * 2 * GROUP);
            UNROLLED for (int i = 0; i < 4; i++) means[i] += sums[i / 2][i % 2] * weight;
        }
    }
}

/* A window is two cells by two. The nodes are (signs, filters, windows). */
FUNCTION void write_filter_nodes(const ImageLayer *l, Size first_filter, float *nodes) {
    Size side = l->cells - 1, windows = side * side;
    Size right = 2 * GROUP, below = l->cells * right;
    Size filters = smaller(GROUP, l->filters - first_filter);
    for (Size window = 0; window < windows; window++) {
        const float *cell = l->means + window / side * below + window % side * right;
        float roots[2 * GROUP];
        for (int i = 0; i < 2 * GROUP; i++) {
            float sum = cell[i] + cell[i + right] + cell[i + below] + cell[i + below + right];
            roots[i] = sqrtf(sum / 4 + l->root_offset);
        }
        for (int sign = 0; sign < 1 + l->both_signs; sign++) {
            float *to = nodes + (sign * l->filters + first_filter) * windows + window;
            for (Size i = 0; i < filters; i++) to[i * windows] = roots[sign * GROUP + i];
        }
    }
}

FUNCTION void find_filter_nodes(const ImageLayer *l, float *nodes) {
    Size line_step = l->padded_width * l->channels, run = l->kernel * l->channels;
    for (Size first = 0; first < l->filters; first += GROUP) {
        memset(l->means, 0, l->cells * l->cells * 2 * GROUP * sizeof(float));
        for (Size line = 0; line < l->lines; line++) {
            multiply_floats((FloatProduct){
                .out = l->responses, .out_step = GROUP,
                .left = l->padded + line * l->stride * line_step,
                .left_step = l->stride * l->channels,
                .right = l->weights + first * l->kernel * run, .right_step = GROUP,
                .rows = l->places, .depth = run, .width = GROUP,
                .further_runs = l->kernel - 1, .run_step = line_step,
            });
            pool_line(l, line, l->biases + first);
        }
        write_filter_nodes(l, first, nodes);
    }
}

/* (channels, windows): the mean of the pixels at the patches' centres. */
FUNCTION void find_colour_nodes(const ImageLayer *l, float *nodes) {
    Size line_step = l->padded_width * l->channels, reach = l->kernel / 2, side = l->cells - 1;
    memset(l->bands, 0, l->cells * line_step * sizeof(float));
    memset(nodes, 0, l->channels * side * side * sizeof(float));
    for (Size y = 0; y < l->cells; y++) {
        float *restrict band = l->bands + y * line_step;
        for (Size line = l->down[y].first; line < l->down[y].end; line++) {
            const float *pixels = l->padded + (reach + line * l->stride) * line_step;
            float weight = l->down[y].weights[line];
            for (Size i = 0; i < line_step; i++) band[i] += pixels[i] * weight;
        }
    }
    for (Size channel = 0; channel < l->channels; channel++) {
        for (Size y = 0; y < side; y++) {
            const float *band = l->bands + y * line_step + reach * l->channels + channel;
            float *to = nodes + (channel * side + y) * side;
            for (Size x = 0; x < l->cells; x++) {
                float mean = 0;
                for (Size place = l->across[x].first; place < l->across[x].end; place++) {
                    const float *pixel = band + place * l->stride * l->channels;
                    mean += (pixel[0] + pixel[line_step]) * l->across[x].weights[place];
                }
                if (x > 0) to[x - 1] += mean / 4;
                if (x < side) to[x] += mean / 4;
            }
        }
    }
}

/* Arrays: images; the filters' weights and biases; each cell's weights on the places, down and
   across; and the nodes. Numbers: the stride; whether both signs count; whether contrast does; the
   least variance; the threshold; and the offset under the root. */
FUNCTION Status image_nodes(const Array *arrays, const double *numbers) {
    const Array *images = &arrays[0], *weight = &arrays[1], *bias = &arrays[2];
    const Array *down = &arrays[3], *across = &arrays[4], *nodes = &arrays[5];
    REQUIRE(has_type(images, 'f', 4) && has_type(weight, 'f', 4) && is_count(numbers[0]));
    ImageLayer l = {
        .channels = images->shape[1], .height = images->shape[2], .width = images->shape[3],
        .filters = weight->shape[0], .kernel = weight->shape[2], .cells = down->shape[0],
        .stride = (Size)numbers[0], .both_signs = numbers[1] != 0, .has_contrast = numbers[2] != 0,
        .least_variance = numbers[3], .threshold = numbers[4], .root_offset = numbers[5],
    };
    REQUIRE(l.channels > 0 && l.height > 0 && l.width > 0 && l.kernel > 0 && l.cells > 1);
    REQUIRE(weight->shape[1] == l.channels && weight->shape[3] == l.kernel);
    l.padded_height = l.height + l.kernel / 2 * 2;
    l.padded_width = l.width + l.kernel / 2 * 2;
    l.lines = (l.padded_height - l.kernel) / l.stride + 1;
    l.places = (l.padded_width - l.kernel) / l.stride + 1;
    Size windows = (l.cells - 1) * (l.cells - 1);
    Size filter_nodes = (1 + l.both_signs) * l.filters * windows;
    Size colour_nodes = l.has_contrast * l.channels * windows;
    REQUIRE(is_list(bias, 'f', l.filters));
    REQUIRE(is_matrix(down, 'f', l.cells, l.lines) && is_matrix(across, 'f', l.cells, l.places));
    REQUIRE(is_matrix(nodes, 'f', images->shape[0], filter_nodes + colour_nodes));

    Size pixels = l.padded_height * l.padded_width, lanes = rounded_up(l.filters, GROUP);
    Scratch scratch = {0};
    l.down = zeros(&scratch, l.cells, sizeof(Cell));
    l.across = zeros(&scratch, l.cells, sizeof(Cell));
    l.weights = zeros(&scratch, lanes * l.kernel * l.kernel * l.channels, sizeof(float));
    l.biases = zeros(&scratch, lanes, sizeof(float));
    l.padded = zeros(&scratch, pixels * l.channels, sizeof(float));
    l.gains = zeros(&scratch, pixels, sizeof(float));
    l.moments = zeros(&scratch, 2 * moments_length(&l), sizeof(float));
    l.responses = zeros(&scratch, l.places * GROUP, sizeof(float));
    l.means = zeros(&scratch, l.cells * l.cells * 2 * GROUP, sizeof(float));
    l.bands = zeros(&scratch, l.cells * l.padded_width * l.channels, sizeof(float));
    if (scratch.has_failed) return release(&scratch);
    find_cells(l.down, down);
    find_cells(l.across, across);
    arrange_filters(&l, weight, bias);
    for (Size i = 0; i < pixels; i++) l.gains[i] = 1;

    for (Size row = 0; row < images->shape[0]; row++) {
        pad(&l, float_row(images, row));
        if (l.has_contrast) {
            find_gains(&l);
            find_colour_nodes(&l, float_row(nodes, row) + filter_nodes);
        }
        find_filter_nodes(&l, float_row(nodes, row));
    }
    return release(&scratch);
}
