// What the two kernels of the group step share. backends/reference/groups.py defines the step.
//
// Many groups add to a pixel, from any block. So their sums are integers, in units of 2^-24, and
// the order cannot change a bit. They have the axes (item, channel, z, y, x, 2): what is removed,
// and the weight of the members whose top left corner lies there.
//
// gpu_nlm/backends/cuda/launches.py defines SIZE and the constants of backends/groups.py.
#pragma once
#include "grid.cuh"

constexpr float UNITS = 1 << 24;

struct Grouping : Shape {
    int channels, compared, stride;
    int first[2], references[2];  // On y and x: where the first reference starts, and their number.
    int by_item;
    float far, rounding, taper[12];
};

struct Parameters {
    float variance, ridge, noise_in_guide, noise_in_values, step, caution;
};

struct Common {
    Parameters of_channel[4];
};

__device__ inline Parameters parameters_of(const Grouping& p, const Parameters* table,
                                           const Common& common, int item, int channel) {
    if (table) return table[(long long)(p.by_item ? item : 0) * p.channels + channel];
    // Indexed by a variable, the kernel's argument would be copied to local memory.
    Parameters found = common.of_channel[0];
    FOR(k, 4) if (k == channel) found = common.of_channel[k];
    return found;
}
