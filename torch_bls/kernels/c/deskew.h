/* `deskewed` of nn/deskew.py. */

#include <math.h>

#include "arrays.h"
#include "vectors.h"

typedef struct {
    Size channels, height, width;
    double least_ink, least_variance, most_slant;
    float *ink;     /* room for one line */
    float *sums;    /* of each column's ink, and then of its ink times y */
    float *grounds; /* of each channel */
} Deskewing;

/* On sides that run from -1 to 1. */
typedef struct {
    double slant, mean_x, mean_y;
} Pose;

INLINE double pixel_centre(Size pixel, Size count) { return (2.0 * pixel + 1) / count - 1; }

FUNCTION Pose pose_of(const Deskewing *d, const float *image) {
    Size width = d->width, pixels = d->height * width;
    for (Size channel = 0; channel < d->channels; channel++) {
        const float *plane = image + channel * pixels;
        float corners = plane[0] + plane[width - 1] + plane[pixels - width] + plane[pixels - 1];
        d->grounds[channel] = corners / 4;
    }

    float *restrict ink = d->ink;
    float *restrict plain = d->sums;
    float *restrict times_y = d->sums + width;
    float *restrict times_yy = d->sums + 2 * width;
    memset(d->sums, 0, 3 * width * sizeof(float));
    for (Size line = 0; line < d->height; line++) {
        for (Size i = 0; i < width; i++) ink[i] = (float)d->least_ink;
        for (Size channel = 0; channel < d->channels; channel++) {
            const float *values = image + channel * pixels + line * width;
            float ground = d->grounds[channel];
            for (Size i = 0; i < width; i++) ink[i] += fabsf(values[i] - ground);
        }
        float y = (float)pixel_centre(line, d->height);
        for (Size i = 0; i < width; i++) {
            plain[i] += ink[i];
            times_y[i] += ink[i] * y;
            times_yy[i] += ink[i] * y * y;
        }
    }

    double total = 0, x = 0, y = 0, xy = 0, yy = 0;
    for (Size i = 0; i < width; i++) {
        total += plain[i];
        x += plain[i] * pixel_centre(i, width);
        y += times_y[i];
        xy += times_y[i] * pixel_centre(i, width);
        yy += times_yy[i];
    }
    Pose pose = {.mean_x = x / total, .mean_y = y / total};
    double covariance = xy / total - pose.mean_x * pose.mean_y;
    double variance = yy / total - pose.mean_y * pose.mean_y + d->least_variance;
    pose.slant = fmax(-d->most_slant, fmin(d->most_slant, covariance / variance));
    return pose;
}

/* A shift in pixels, as whole ones and a fraction. A NaN stays in the fraction. */
INLINE float fraction_of(double shift, Size count, Size *whole) {
    double floored = floor(shift);
    bool is_usual = fabs(floored) <= 4.0 * count;
    *whole = is_usual ? (Size)floored : 0;
    return (float)(shift - floored);
}

INLINE Size inside(Size place, Size count) { return place < 0 ? 0 : smaller(place, count - 1); }

/* All of a line moves by the same amount. Beyond the border, the border's values go on. */
FUNCTION void move_pixels(const Deskewing *d, Pose pose, const float *image, float *out) {
    Size height = d->height, width = d->width, down, across;
    float lower_share = fraction_of(pose.mean_y * height / 2, height, &down);
    float *restrict blend = d->ink;
    for (Size line = 0; line < height; line++) {
        double shift = pose.slant * pixel_centre(line, height) + pose.mean_x;
        float right_share = fraction_of(shift * width / 2, width, &across);
        for (Size channel = 0; channel < d->channels; channel++) {
            const float *upper = image + (channel * height + inside(line + down, height)) * width;
            const float *lower =
                image + (channel * height + inside(line + down + 1, height)) * width;
            for (Size i = 0; i < width; i++) {
                blend[i] = upper[i] + (lower[i] - upper[i]) * lower_share;
            }
            float *restrict to = out + (channel * height + line) * width;
            Size begin = inside(-across, width + 1);
            Size end = inside(width - 1 - across, width + 1);
            for (Size i = 0; i < begin; i++) to[i] = blend[0];
            for (Size i = begin; i < end; i++) {
                float left = blend[i + across];
                to[i] = left + (blend[i + across + 1] - left) * right_share;
            }
            for (Size i = end; i < width; i++) to[i] = blend[width - 1];
        }
    }
}

/* Arrays: images, and out. Numbers: the least ink, the least variance, and the most slant. */
FUNCTION Status deskew(const Array *arrays, const double *numbers) {
    const Array *images = &arrays[0], *out = &arrays[1];
    REQUIRE(has_type(images, 'f', 4) && has_type(out, 'f', 4));
    REQUIRE(memcmp(images->shape, out->shape, sizeof images->shape) == 0);
    Deskewing d = {
        .channels = images->shape[1], .height = images->shape[2], .width = images->shape[3],
        .least_ink = numbers[0], .least_variance = numbers[1], .most_slant = numbers[2],
    };
    REQUIRE(d.height > 0 && d.width > 0);

    Scratch scratch = {0};
    d.ink = zeros(&scratch, d.width, sizeof(float));
    d.sums = zeros(&scratch, 3 * d.width, sizeof(float));
    d.grounds = zeros(&scratch, d.channels, sizeof(float));
    for (Size row = 0; row < images->shape[0] && !scratch.has_failed; row++) {
        const float *image = float_row(images, row);
        move_pixels(&d, pose_of(&d, image), image, float_row(out, row));
    }
    return release(&scratch);
}
