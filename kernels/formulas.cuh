// The arithmetic between a method's stages, on one pixel and all its channels.
//
// backends/reference/formulas.py explains each function.
#pragma once
#include "grid.cuh"

// An item's parameters.
struct Numbers {
    float k[3];
};

// How many channels the operands and then the result have, and where the planes lie in the image.
struct Operands {
    int channels[7];
    int origin[3];
};

struct Given : Numbers {
    Read a, b, c, d, e, f;
    Pixel place;
};

__device__ inline void mix(const Given& g, Written out) {
    ROLLED for (int i = 0; i < out.count; ++i)
        out[i] = g.k[0] * g.a[i] + (g.b ? g.k[1] * g.b[i] : 0.0f) + (g.c ? g.k[2] * g.c[i] : 0.0f);
}

__device__ inline void mask(const Given& g, Written out) {
    const Read values = g.a;
    const float valid = out.last() = g.b.last();
    ROLLED for (int i = 0; i < values.count; ++i) out[i] = values[i] * valid;
}

__device__ inline void unpad(const Given& g, Written out) {
    const bool is_padding = g.k[0] < g.a[0] && g.a[0] < g.k[1];
    ROLLED for (int i = 0; i < out.count; ++i) out[i] = is_padding ? 0.0f : g.a[i];
}

__device__ inline void fill(const Given& g, Written out) {
    const Read masked = g.a, near = g.b;
    const bool valid = masked.last() != 0.0f;
    ROLLED for (int i = 0; i < out.count; ++i)
        out[i] = valid ? masked[i] : near[i] / fmaxf(near.last(), 1e-6f);
}

__device__ inline void unmask(const Given& g, Written out) {
    const Read change = g.a, masked = g.b;
    const float factor = masked.last() / fmaxf(change.last() + 1.0f, 1e-3f);
    ROLLED for (int i = 0; i < out.count; ++i) out[i] = (change[i] - masked[i] * change.last()) * factor;
}

__device__ inline unsigned stirred(unsigned bits, int place) {
    bits = (bits + place + 1) * 0x9E3779B1u;
    return (bits ^ bits >> 15) * 0x85EBCA6Bu;
}

__device__ inline void probe(const Given& g, Written out) {
    const Read scale = g.b;
    const float size = scale ? g.k[0] / (scale[0] * scale[0]) : g.k[0];
    ROLLED for (int i = 0; i < out.count; ++i) {
        const unsigned in_slice = stirred(stirred(0, i), g.place.z);
        out[i] = stirred(stirred(in_slice, g.place.y), g.place.x) >> 31 ? size : -size;
    }
}

__device__ inline void risk(const Given& g, Written out) {
    const Read change = g.a, disturbed = g.b, probe = g.c;
    float sum = 0.0f;
    ROLLED for (int i = 0; i < change.count; ++i) {
        const float in_sigmas = g.k[0] * change[i] / probe[i];
        sum += in_sigmas * in_sigmas + 2.0f * (disturbed[i] - change[i]) / probe[i];
    }
    out[0] = fminf(sum / change.count, 1e4f);
}

__device__ inline void choose(const Given& g, Written out) {
    const float lowest = fminf(fminf(g.b[0], g.d[0]), g.f ? g.f[0] : g.d[0]);
    const auto weight = [&](Read risk) { return risk ? expf((lowest - risk[0]) / g.k[0]) : 0.0f; };
    const float first = weight(g.b), second = weight(g.d), third = weight(g.f);
    ROLLED for (int i = 0; i < out.count; ++i) {
        const float sum = first * g.a[i] + second * g.c[i] + (g.e ? third * g.e[i] : 0.0f);
        out[i] = sum / (first + second + third);
    }
}

__device__ inline void variance(const Given& g, Written out) {
    float sum = 0.0f;
    ROLLED for (int i = 0; i < g.a.count; ++i) sum += g.a[i] * g.a[i];
    out[0] = sum / g.a.count;
}

__device__ inline void scale(const Given& g, Written out) {
    out[0] = 1.0f / sqrtf(sqrtf(fminf(fmaxf(g.a[0], 1e-8f), 1e8f)));
}

__device__ inline void spare(const Given& g, Written out) {
    const Read change = g.a, sigma = g.b, scale = g.c;
    ROLLED for (int i = 0; i < out.count; ++i) {
        const float ratio = sigma[min(i, sigma.count - 1)] * scale[0] * scale[0];
        const float own = fminf(ratio * ratio, 1.0f);
        out[i] = change[i] * (own * (1.0f + g.k[0]) / (own + g.k[0]));
    }
}

__device__ inline void rescale(const Given& g, Written out) {
    out[0] = (g.b ? g.b[0] : 1.0f) / sqrtf(sqrtf(g.k[0] + (1.0f - g.k[0]) * g.a.last()));
}

__device__ inline void restore(const Given& g, Written out) {
    const Read compensated = g.a, blurred = g.b;
    const float precision = g.c ? g.c[0] * g.c[0] * (g.c[0] * g.c[0]) : 1.0f;
    float squares = 0.0f;
    ROLLED for (int i = 0; i < out.count - 1; ++i) squares += blurred[i] * blurred[i];
    const float others = 1.0f - sqrtf(blurred.last());
    squares *= precision / ((out.count - 1) * (others * others + g.k[2]));
    const float kept = fminf(fmaxf((g.k[1] - squares) / (g.k[1] - g.k[0]), 0.0f), 1.0f);
    ROLLED for (int i = 0; i < out.count - 1; ++i) out[i] = kept * compensated[i];
    out.last() = 1.0f - kept * kept * (1.0f - compensated.last());
}

__device__ inline void protect(const Given& g, Written out) {
    const Read change = g.a, blurred = g.b;
    const float precision = g.c ? g.c[0] * g.c[0] * (g.c[0] * g.c[0]) : 1.0f;
    ROLLED for (int i = 0; i < out.count; ++i) {
        const float kept = (g.k[1] - blurred[i] * blurred[i] * precision) / (g.k[1] - g.k[0]);
        out[i] = change[i] * fminf(fmaxf(kept, 0.0f), 1.0f);
    }
}

__device__ inline void leftover(const Given& g, Written out) {
    const float factor = g.b ? g.b[0] : 1.0f;
    const float left = fmaxf(1.0f - g.k[0] * g.a[0] * (factor * factor) * (factor * factor), 0.0f);
    out[0] = factor / sqrtf(sqrtf(1.0f + g.k[1] * left * left));
}

__device__ inline void recolour(const Given& g, Written out) {
    ROLLED for (int i = 0; i < out.count; ++i) out[i] = i ? g.k[1] * g.b[i] : g.k[0] * g.a[i];
}

__device__ inline void decorrelate(const Given& g, Written out) {
    const int count = (int)g.k[0];
    ROLLED for (int i = count; i < out.count; ++i) out[i] = g.a[i];
    ROLLED for (int i = 0; i < count; ++i) {
        float sum = 0.0f;
        ROLLED for (int j = 0; j < count; ++j) {
            const int frequency = g.k[1] != 0.0f ? j : i, place = i + j - frequency;
            // The fast cosine is accurate only within half a turn of 0.
            const int steps = (frequency * (2 * place + 1) + 2 * count) % (4 * count) - 2 * count;
            sum += __cosf(1.57079633f * steps / count) * (frequency ? 1.41421356f : 1.0f) * g.a[j];
        }
        out[i] = sum / sqrtf(g.k[0]);
    }
}

constexpr float KNEE = 6.0f / 29.0f, SLOPE = 3.0f * KNEE * KNEE;

__device__ inline void to_lab(const Given& g, Written out) {
    constexpr float TO_XYZ[3][3] = {
        {0.18982783f, 0.37621941f, 0.43395276f},
        {0.07216900f, 0.71516000f, 0.21267100f},
        {0.87276557f, 0.10947652f, 0.01775791f}};
    float roots[3];
    FOR(i, 3) {
        const float level = TO_XYZ[i][0] * g.a[0] + TO_XYZ[i][1] * g.a[1] + TO_XYZ[i][2] * g.a[2];
        const float share = rintf(8.0f * level) / 2040.0f;
        roots[i] = share > KNEE * KNEE * KNEE ? cbrtf(share) : share / SLOPE + 4.0f / 29.0f;
    }
    if (g.k[0] != 0.0f) {
        out[0] = rintf(128.0f + 500.0f * (roots[0] - roots[1]));
        out[1] = rintf(128.0f + 200.0f * (roots[1] - roots[2]));
    } else {
        out[0] = rintf(296.0f * roots[1] - 40.8f);
    }
}

__device__ inline float lab_cube(float root) {
    return 255.0f * (root > KNEE ? root * root * root : SLOPE * (root - 4.0f / 29.0f));
}

__device__ inline void from_lab(const Given& g, Written out) {
    constexpr float TO_BGR[3][3] = {
        {0.05288968f, -0.20404134f, 1.15115166f},
        {-0.92123418f, 1.87599000f, 0.04524418f},
        {3.07993494f, -1.53715152f, -0.54278342f}};
    const float middle = (rintf(g.b[0] + g.c[0]) / 2.55f + 16.0f) / 116.0f, y = lab_cube(middle);
    const float x = lab_cube(middle + (rintf(g.d[0] + g.e[0]) - 128.0f) / 500.0f);
    const float z = lab_cube(middle - (rintf(g.d[1] + g.e[1]) - 128.0f) / 200.0f);
    FOR(i, 3) out[i] = TO_BGR[i][0] * x + TO_BGR[i][1] * y + TO_BGR[i][2] * z - g.a[i];
    if (out.count > 3) out[3] = 255.0f - g.a[3];
}
