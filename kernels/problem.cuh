// What every kernel is told about its work, and the pieces of the filter that they share.
//
// Arrays are contiguous float32 with axes (item, channel, z, y, x). An axis fits an int; a
// position in an array needs 64 bits.
#pragma once

// An unrolled loop, so that arrays indexed by it stay in registers.
#define FOR(index, count) _Pragma("unroll") for (int index = 0; index < (count); ++index)
#define ROLLED _Pragma("unroll 1")

constexpr int LANES = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;
constexpr int MAX_PATCH_RADIUS = 32;

// Passed by value. PROBLEM in gpu_nlm/backends/cuda/plan.py has the same layout.
struct Problem {
    int items, depth, height, width;
    int guide_channels, value_channels;
    int patch_radius[3], search_radius[3];
    int spread[3];  // The patch radius where patchwise, else 0.
    int prunes, center_is_max;
    // log2 w = min(gain * (patch sum of squares over all channels) + lift, 0) + fade . offset^2
    float gain, lift, fade[3];
    float prune, pedestal, center, cutoff;
    float taps[3][2 * MAX_PATCH_RADIUS + 1];
};

struct Pixel {
    int item, z, y, x;
};

// Where `index` falls on an axis that is mirrored as often as needed.
__device__ inline int mirrored(int index, int size) {
    if (index >= 0 && index < size) return index;
    if (size == 1) return 0;
    const int period = 2 * size - 2;
    index = abs(index) % period;
    return min(index, period - index);
}

// The start of slice z of a plane, where plane = item * channels + channel.
__device__ inline long long slice_start(const Problem& p, long long plane, int z) {
    return (plane * p.depth + mirrored(z, p.depth)) * p.height * p.width;
}

__device__ inline long long in_slice(const Problem& p, int y, int x) {
    return (long long)mirrored(y, p.height) * p.width + mirrored(x, p.width);
}

__device__ inline long long position(const Problem& p, long long plane, int z, int y, int x) {
    return slice_start(p, plane, z) + in_slice(p, y, x);
}

// The first pixel of this block's tile. Grids have one dimension, as only that one is long enough.
__device__ inline Pixel tile_corner(const Problem& p, int tile_height, int tile_width) {
    const int across = (p.width + tile_width - 1) / tile_width;
    const int down = (p.height + tile_height - 1) / tile_height;
    const int row = blockIdx.x / across, slice = row / down;
    return {slice / p.depth, slice % p.depth, row % down * tile_height,
            (int)(blockIdx.x % across) * tile_width};
}

// The plain kernels give each thread one pixel of a tile this size.
constexpr int PLAIN_ROWS = 8, PLAIN_COLUMNS = 32;

__device__ inline Pixel plain_pixel(const Problem& p) {
    Pixel at = tile_corner(p, PLAIN_ROWS, PLAIN_COLUMNS);
    at.y += threadIdx.x / PLAIN_COLUMNS;
    at.x += threadIdx.x % PLAIN_COLUMNS;
    return at;
}

__device__ inline float fade_at(const Problem& p, int dz, int dy, int dx) {
    return p.fade[0] * (dz * dz) + p.fade[1] * (dy * dy) + p.fade[2] * (dx * dx);
}

// One ex2. Kernels are compiled with -ftz=true, so a weight that underflows is 0.
__device__ inline float weight_of(float squares, float gain, float lift, float fade) {
    return exp2f(fminf(fmaf(squares, gain, lift + fade), fade));
}

// 1 / (Z * the number of patches that cover a pixel), from the weights other than the centre's.
__device__ inline float inverse_total(const Problem& p, float others, float largest) {
    const int covering = (2 * p.spread[0] + 1) * (2 * p.spread[1] + 1) * (2 * p.spread[2] + 1);
    return 1.0f / ((others + fmaxf(p.center_is_max ? largest : 0.0f, p.center)) * covering);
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
                    in_row += p.taps[2][kx + rx] * difference * difference;
                }
                squares += p.taps[0][kz + rz] * p.taps[1][ky + ry] * in_row;
            }
        }
    }
    return squares;
}
