// A map of sigma from a coarse grid of cells. backends/reference/levels.py has the arithmetic.
//
// A thread owns one pixel. It reads the pixels around it only where two regions meet.
#include "grid.cuh"

struct Cell {
    float own, least, most, backdrop;
};

// The planes' shape, and where they lie in the image that the cells cover.
struct Levelling : Shape {
    int channels, by_item;
    int origin[3], extent[3], cells[3];
    float apart[2], rough[2], unlike[2], quarter, backdrop_margin;
};

__device__ inline float ramp(float value, float from, float to) {
    return fminf(fmaxf((value - from) / (to - from), 0.0f), 1.0f);
}

struct Roughness {
    float whole, calmest;
};

__device__ inline Roughness roughness_at(const Levelling& p, const float* noisy, Pixel at) {
    float quarters[2][2] = {};
    for (int channel = 0; channel < p.channels; ++channel) {
        const long long plane = (long long)at.item * p.channels + channel;
        const float* slice = noisy + slice_start(p, plane, at.z);
        float above[6] = {};
        FOR(row, 7) {
            float left = slice[in_slice(p, at.y + row - 3, at.x - 3)];
            FOR(k, 6) {
                const float right = slice[in_slice(p, at.y + row - 3, at.x + k - 2)];
                const float mixed = right - left - above[k];
                if (row) quarters[row / 4][k / 3] += mixed * mixed;
                above[k] = right - left;
                left = right;
            }
        }
    }
    float calmest = quarters[0][0], whole = 0.0f;
    FOR(k, 4) calmest = fminf(calmest, quarters[k / 2][k % 2]), whole += quarters[k / 2][k % 2];
    return {whole / (4 * 36 * p.channels), calmest / (36 * p.channels)};
}

// From 0 to 1, how well the variance of the 7 x 7 pixels agrees with their roughness.
__device__ inline float plainness(const Levelling& p, const float* noisy, Pixel at, float roughness) {
    float variance = 0.0f;
    for (int channel = 0; channel < p.channels; ++channel) {
        const long long plane = (long long)at.item * p.channels + channel;
        const float* slice = noisy + slice_start(p, plane, at.z);
        const float middle = slice[in_slice(p, at.y, at.x)];
        float total = 0.0f, squares = 0.0f;
        ROLLED for (int row = -3; row <= 3; ++row) FOR(k, 7) {
            const float value = slice[in_slice(p, at.y + row, at.x + k - 3)] - middle;
            total += value, squares += value * value;
        }
        variance += (squares - total * total / 49) / (48 * p.channels);
    }
    const float ratio = fmaxf(variance, roughness) / fmaxf(fminf(variance, roughness), 1e-12f);
    return 1.0f - ramp(ratio, p.unlike[0], p.unlike[1]);
}

// 0 for the lower variance and 1 for the higher.
__device__ inline float side(const Levelling& p, Roughness r, float lower, float higher,
                             float backdrop) {
    const float roughness = fminf(r.whole, p.quarter * r.calmest + 2.0f * lower);
    const float share = (roughness - lower) / fmaxf(higher - lower, 1e-12f);
    return ramp(share - p.backdrop_margin * backdrop, p.rough[0], p.rough[1]);
}

extern "C" __global__ void map_levels(const Levelling p, const Cell* __restrict__ grid,
                                      const float* __restrict__ noisy, float* __restrict__ sigma) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const int place[3] = {at.z, at.y, at.x};
    long long index = at.item * p.by_item;
    FOR(axis, 3) {
        const long long in_image = (long long)place[axis] + p.origin[axis];
        index = index * p.cells[axis] + in_image * p.cells[axis] / p.extent[axis];
    }
    const Cell cell = grid[index];

    float variance = cell.own;
    const float may_rise = ramp(cell.most / fmaxf(cell.own, 1e-12f), p.apart[0], p.apart[1]);
    const float may_fall = ramp(cell.own / fmaxf(cell.least, 1e-12f), p.apart[0], p.apart[1]);
    if (may_rise + may_fall > 0.0f) {
        const Roughness roughness = roughness_at(p, noisy, at);
        const float plain = cell.backdrop ? plainness(p, noisy, at, roughness.whole) : 1.0f;
        const float up = plain * side(p, roughness, cell.own, cell.most, cell.backdrop);
        const float down = 1.0f - plain * side(p, roughness, cell.least, cell.own, cell.backdrop);
        variance += may_rise * up * fminf(up * up * cell.most + 4.0f * cell.own, cell.most - cell.own);
        variance -= may_fall * down * (cell.own - cell.least);
    }
    Written(sigma, 1, p, at)[0] = sqrtf(fmaxf(variance, 0.0f));
}
