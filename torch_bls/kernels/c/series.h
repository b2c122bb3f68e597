/* One bank of `SeriesConvLayer`. A vector holds one filter's responses at neighbouring steps, and
   only one team's responses exist at a time. */

#include "arrays.h"
#include "vectors.h"

#define TAPS 9
#define TEAM 8

/* The weights of each step, and then what is summed of each filter. */
enum { WHOLE, EARLY, LATE, AFTER_A_STEP, WINDOWS };
enum { STAYS = AFTER_A_STEP, WINS, STRENGTH, STATISTICS };

typedef struct {
    Size channels, dilation;
    Size length; /* the steps, rounded up to whole vectors */
    Size padded_length;
    float tie;
    float *padded;    /* (channels, padded_length) */
    float *windows;   /* (WINDOWS, length) */
    float *responses; /* (TEAM, length), after a vector that stands for the steps before */
    float *to_win;    /* at each step, what a response must be above */
    float *strengths; /* and what a win there adds to the strength */
} Bank;

/* Returns zero, or NaN if the team met a value that is not finite. Comparisons would hide that. */
FUNCTION float respond(const Bank *b, const float *weights, Size weights_step) {
    Floats faults = {0};
    for (Size t = 0; t < b->length; t += LANES) {
        Floats sums[TEAM] = {0};
        for (Size channel = 0; channel < b->channels; channel++) {
            const float *values = b->padded + channel * b->padded_length + t;
            for (int tap = 0; tap < TAPS; tap++) {
                Floats read = load(values + tap * b->dilation);
                UNROLLED for (int i = 0; i < TEAM; i++) {
                    sums[i] += read * weights[i * weights_step + channel * TAPS + tap];
                }
            }
        }
        Floats best = sums[0];
        UNROLLED for (int i = 0; i < TEAM; i++) {
            best = larger(best, sums[i]);
            store(b->responses + LANES + i * b->length + t, sums[i]);
        }
        store(b->to_win + t, best - b->tie);
        store(b->strengths + t, relu(best) * load(b->windows + WHOLE * b->length + t));
        faults += best * 0;
    }
    return sum_of(faults);
}

FUNCTION void sum_up(const Bank *b, int member, float cut, float *out, Size out_step) {
    const float *responses = b->responses + LANES + member * b->length;
    Floats sums[STATISTICS] = {0};
    for (Size t = 0; t < b->length; t += LANES) {
        const float *windows = b->windows + t;
        Floats response = load(responses + t);
        Mask is_above = response > cut;
        Mask stays = is_above & (load(responses + t - 1) > cut);
        Mask wins = response > load(b->to_win + t);
        sums[WHOLE] += where(is_above, load(windows + WHOLE * b->length));
        sums[EARLY] += where(is_above, load(windows + EARLY * b->length));
        sums[LATE] += where(is_above, load(windows + LATE * b->length));
        sums[STAYS] += where(stays, load(windows + AFTER_A_STEP * b->length));
        sums[WINS] += where(wins, load(windows + WHOLE * b->length));
        sums[STRENGTH] += where(wins, load(b->strengths + t));
    }
    UNROLLED for (int i = 0; i < STATISTICS; i++) out[i * out_step] = sum_of(sums[i]);
}

/* Arrays: series of (rows, channels, steps); the filters' weights and cuts; windows of
   (rows, WINDOWS, steps), in which the first step is after none; and out, of
   (rows, STATISTICS, filters). Numbers: the dilation, and how close a tie is. */
FUNCTION Status series_statistics(const Array *arrays, const double *numbers) {
    const Array *series = &arrays[0], *weight = &arrays[1], *cut = &arrays[2];
    const Array *windows = &arrays[3], *out = &arrays[4];
    REQUIRE(has_type(series, 'f', 3) && has_type(windows, 'f', 3) && has_type(out, 'f', 3));
    Size rows = series->shape[0], steps = series->shape[2], filters = weight->shape[0];
    REQUIRE(is_count(numbers[0]) && filters % TEAM == 0 && is_list(cut, 'f', filters));
    REQUIRE(is_matrix(weight, 'f', filters, series->shape[1] * TAPS));
    REQUIRE(windows->shape[0] == rows && windows->shape[1] == WINDOWS);
    REQUIRE(windows->shape[2] == steps);
    REQUIRE(out->shape[0] == rows && out->shape[1] == STATISTICS && out->shape[2] == filters);

    Bank b = {.channels = series->shape[1], .tie = numbers[1], .length = rounded_up(steps, LANES)};
    b.dilation = smaller((Size)numbers[0], b.length); /* any wider reads the same zeros */
    Size reach = b.dilation * (TAPS / 2);
    b.padded_length = b.length + 2 * reach;
    Scratch scratch = {0};
    b.padded = zeros(&scratch, b.channels * b.padded_length, sizeof(float));
    b.windows = zeros(&scratch, WINDOWS * b.length, sizeof(float));
    b.responses = zeros(&scratch, LANES + TEAM * b.length, sizeof(float));
    b.to_win = zeros(&scratch, b.length, sizeof(float));
    b.strengths = zeros(&scratch, b.length, sizeof(float));

    for (Size row = 0; row < rows && !scratch.has_failed; row++) {
        for (Size i = 0; i < b.channels; i++) {
            const float *from = float_row(series, row) + i * steps;
            memcpy(b.padded + i * b.padded_length + reach, from, steps * sizeof(float));
        }
        for (Size i = 0; i < WINDOWS; i++) {
            const float *from = float_row(windows, row) + i * steps;
            memcpy(b.windows + i * b.length, from, steps * sizeof(float));
        }
        for (Size first = 0; first < filters; first += TEAM) {
            float fault = respond(&b, float_row(weight, first), weight->step);
            for (int i = 0; i < TEAM; i++) {
                float *statistics = float_row(out, row) + first + i;
                sum_up(&b, i, *float_row(cut, first + i), statistics, filters);
                statistics[STRENGTH * filters] += fault;
            }
        }
    }
    return release(&scratch);
}
