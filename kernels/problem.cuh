// What the filter's kernels are told about their work, and the pieces of it that they share.
//
// Include grid.cuh first.
#pragma once

// Only OpenCV's drop-ins define these. `Filter` in backends/actions.py explains them.
#ifndef ABSOLUTE
#define ABSOLUTE 0
#define MIDDLE_ONLY 0
#endif

// Pixelwise is one sweep. Patchwise is two, as Z comes first.
enum Sweep { PIXELWISE, TOTALS, PATCHWISE };

struct Problem : Shape {
    int guide_channels, value_channels;
    int patch_radius[3], search_radius[3];
    int spread[3];  // The patch radius where patchwise, else 0.
    int center_is_max;
    float cutoff;
    float taps[3][2 * MAX_PATCH_RADIUS + 1];
};

// An item's parameters.
// log2 w = min(gain * (patch sum of squares over all channels) + lift, 0) + fade . offset^2
struct Weighting {
    float gain, lift, fade[3];
    float prune, pedestal, center;
};

__device__ inline float fade_at(const Weighting& w, int dz, int dy, int dx) {
    return w.fade[0] * (dz * dz) + w.fade[1] * (dy * dy) + w.fade[2] * (dx * dx);
}

// One ex2. Kernels are compiled with -ftz=true, so a weight that underflows is 0.
__device__ inline float weight_of(float squares, float gain, float lift, float fade) {
    if (!ABSOLUTE) return exp2f(fminf(fmaf(squares, gain, lift + fade), fade));
    const float exponent = fminf(fmaf(squares, gain, lift), 0.0f), ln2 = 0.69314718f;
    return exp2f(fade - ln2 * exponent * exponent);
}

// What a difference is multiplied by, to give its part of the distance.
__device__ inline float factor_for(float difference) {
    return ABSOLUTE ? copysignf(1.0f, difference) : difference;
}

__device__ inline bool is_unwanted(const Shape& p, int z) { return MIDDLE_ONLY && z != p.depth / 2; }

// 1 / (Z * the number of patches that cover a pixel), from the weights other than the centre's.
__device__ inline float inverse_total(const Problem& p, const Weighting& w, float others,
                                      float largest) {
    const int covering = (2 * p.spread[0] + 1) * (2 * p.spread[1] + 1) * (2 * p.spread[2] + 1);
    return 1.0f / ((others + fmaxf(p.center_is_max ? largest : 0.0f, w.center)) * covering);
}

// The squared differences between two patches, summed over channels, straight from global memory.
__device__ inline float patch_squares(const Problem& p, const float* guide, Pixel at, int dz,
                                      int dy, int dx) {
    const int rz = p.patch_radius[0], ry = p.patch_radius[1], rx = p.patch_radius[2];
    float squares = 0.0f;
    for (int channel = 0; channel < p.guide_channels; ++channel) {
        const long long plane = (long long)at.item * p.guide_channels + channel;
        for (int kz = -rz; kz <= rz; ++kz) {
            for (int ky = -ry; ky <= ry; ++ky) {
                const float* own = guide + position(p, plane, at.z + kz, at.y + ky, 0);
                const float* other = guide + position(p, plane, at.z + kz + dz, at.y + ky + dy, 0);
                float in_row = 0.0f;
                for (int kx = -rx; kx <= rx; ++kx) {
                    const float difference = other[mirrored(at.x + kx + dx, p.width)] -
                                             own[mirrored(at.x + kx, p.width)];
                    in_row += p.taps[2][kx + rx] * difference * factor_for(difference);
                }
                squares += p.taps[0][kz + rz] * p.taps[1][ky + ry] * in_row;
            }
        }
    }
    return squares;
}
