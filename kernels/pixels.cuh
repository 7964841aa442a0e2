// A user's pixels, of any type and with any strides, and what load.cu and store.cu do to them.
//
// Include grid.cuh first. gpu_nlm/backends/cuda/launches.py defines:
//   REAL         float, or double where a float would lose some of the pixels or their unit
//   STABILISER   NONE, POISSON, RICIAN or SPECKLE
//   OPPONENT     0 or 1
#pragma once

using int8 = signed char;
using uint8 = unsigned char;
using int16 = short;
using uint16 = unsigned short;
using int32 = int;
using uint32 = unsigned;
using int64 = long long;
using uint64 = unsigned long long;
using float32 = float;
using float64 = double;

// Converted by hand, as cuda_fp16.h would take longer to compile than the kernel does.
struct float16 {
    uint16 bits;

    float16() = default;

    __device__ explicit float16(float value) {
        const unsigned wide = __float_as_uint(value), size = wide & 0x7fffffff;
        const unsigned to_even = size + 0xfff + (size >> 13 & 1);
        if (size > 0x7f800000) bits = 0x7e00;                           // NaN
        else if (size >= 0x477ff000) bits = 0x7c00;                     // 65520 or more
        else if (size >= 0x38800000) bits = (to_even >> 13) - (112 << 10);
        else bits = (uint16)rintf(fabsf(value) * 16777216.0f);          // Subnormal
        bits |= wide >> 16 & 0x8000;
    }

    __device__ operator float() const {
        const unsigned size = bits & 0x7fff, exponent = size >> 10;
        float value = size / 16777216.0f;
        if (exponent) value = __uint_as_float((size << 13) + ((exponent == 31 ? 224 : 112) << 23));
        return bits & 0x8000 ? -value : value;
    }
};

// In bytes, for item, channel, z, y and x.
struct Strides {
    long long bytes[5];
};

template <class T>
__device__ inline T& element(T* data, const Strides& s, int item, int channel, Pixel at) {
    const long long in_item = channel * s.bytes[1] + at.z * s.bytes[2] + at.y * s.bytes[3];
    return *(T*)((char*)data + item * s.bytes[0] + in_item + at.x * s.bytes[4]);
}

// One channel's parameters. `plane` is -1 where it is left alone.
struct Channel {
    REAL pedestal, unit, per_unit;
    float gain, offset, weight;
    int item, plane;
};

// The table has a row of Channels for each item where `by_item`, and otherwise one for all. It is
// null where that one is in `common`.
struct Conversion {
    int channels, planes, by_item;
    Channel common[4];
};

__device__ inline Channel channel_of(const Conversion& c, const Channel* table, int item,
                                     int channel) {
    Channel found = table ? table[(long long)item * c.by_item * c.channels + channel]
                          : c.common[channel];
    if (!c.by_item) found.item += item;
    return found;
}

// NaN, infinity and absurd values become so large that they match no patch but their like.
__device__ inline float scaled(REAL pixel, const Channel& s) {
    constexpr float LARGEST = 1LL << 50;
    return fmaxf(fminf((float)((pixel - s.pedestal) * s.per_unit), LARGEST), -LARGEST);
}

// Row `plane` of the matrix of opponent colours, at column `channel`.
__device__ inline float opponent(int plane, int channel) {
    if (plane == 0) return 0.57735027f;
    if (plane == 1) return 0.70710678f * (1 - channel);
    return channel == 1 ? -0.81649658f : 0.40824829f;
}

// backends/reference/stabilisers.py explains these.
enum Stabiliser { NONE, POISSON, RICIAN, SPECKLE };
constexpr float LEAST = 1e-5f, HALF_PI = 1.57079633f;

__device__ inline float stabilised(float value, const Channel& s) {
    if (STABILISER == POISSON)
        return 2.0f * sqrtf(fmaxf((value + s.offset / s.gain) / s.gain + 0.375f, 0.0f));
    if (STABILISER == SPECKLE) return logf(fmaxf(value + s.offset, 0.0f) + LEAST) / s.gain;
    return value;
}

__device__ inline float unbiased(float mean, const Channel& s) {
    if (STABILISER == POISSON) {
        constexpr float ROOT = 1.22474487f;
        mean = fmaxf(mean, ROOT);
        const float r = 1.0f / mean;
        const float correction = r * (ROOT / 4 + r * (r * (0.625f * ROOT) - 1.375f));
        return (mean * mean / 4 - 0.125f + correction) * s.gain - s.offset / s.gain;
    }
    if (STABILISER == SPECKLE) {
        const float variance = s.gain * s.gain;
        const float gap = variance / 2 / powf(1.0f + variance / 3, 0.85f);
        return (expf(mean * s.gain) - LEAST) * expf(gap) - s.offset;
    }
    const float square = fmaxf(mean * mean, HALF_PI);
    return sqrtf(fmaxf(square - 1.0f - (HALF_PI - 1.0f) * HALF_PI / square, 0.0f));
}
