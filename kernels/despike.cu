// Replaces lone pixels that lie far from all around them. backends/reference/outliers.py defines it.
//
// A thread owns one pixel and all its channels. Its neighbours are those of the threads beside it,
// so the cache serves them. Channels that are replaced together are judged in a first round.
#include "grid.cuh"

struct Despiking : Shape {
    int channels, together;
};

// An item's parameters: the least distance, and the contrast.
struct Limits {
    float k[3];
};

struct Verdict {
    float share, mean;
};

__device__ inline Verdict judge(const Despiking& p, const float* values, Pixel at, int channel,
                                float least, float contrast) {
    const float* slice = values + slice_start(p, (long long)at.item * p.channels + channel, at.z);
    float around[8], highest = -3e38f, high = -3e38f, lowest = 3e38f, low = 3e38f, total = 0.0f;
    FOR(k, 8) {
        const int place = k + k / 4;
        around[k] = slice[in_slice(p, at.y + place / 3 - 1, at.x + place % 3 - 1)];
        high = fmaxf(high, fminf(highest, around[k])), highest = fmaxf(highest, around[k]);
        low = fminf(low, fmaxf(lowest, around[k])), lowest = fminf(lowest, around[k]);
    }
    FOR(k, 8) total += fminf(fmaxf(around[k], low), high);
    const float own = slice[in_slice(p, at.y, at.x)];
    const float excess = fmaxf(own - high, low - own) / (least + contrast * (high - low));
    return {fminf(fmaxf(4.0f * (excess - 1.0f), 0.0f), 1.0f), 0.125f * total};
}

extern "C" __global__ void despike_pixels(const Despiking p, const Limits* __restrict__ table,
                                          const Limits common, const float* __restrict__ values,
                                          const float* __restrict__ scale,
                                          float* __restrict__ result) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const Limits s = table ? table[at.item] : common;
    const float factor = scale ? Read(scale, 1, p, at)[0] : 1.0f;
    const float least = s.k[0] / (factor * factor), contrast = s.k[1];
    const Read own(values, p.channels, p, at);
    const Written out(result, p.channels, p, at);

    float together = 0.0f;
    ROLLED for (int channel = 0; p.together && channel < p.channels; ++channel)
        together = fmaxf(together, judge(p, values, at, channel, least, contrast).share);
    ROLLED for (int channel = 0; channel < p.channels; ++channel) {
        const Verdict verdict = judge(p, values, at, channel, least, contrast);
        const float share = fmaxf(verdict.share, together);
        out[channel] = (1.0f - share) * own[channel] + share * verdict.mean;
    }
}
