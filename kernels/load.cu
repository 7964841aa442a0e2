// Pixels to planes, in one pass: type, strides, pedestal, unit, stabiliser, colours and holes.
//
// A thread owns one pixel and all its channels. Beside what pixels.cuh lists, the launch defines
// PIXEL and MASK, the two arrays' types, and HOLES, 0 or 1.
#include "grid.cuh"
#include "pixels.cuh"

// The planes' shape, and how the two arrays lie.
struct Loading : Shape {
    Strides pixels, mask;
    int mask_channels;
};

extern "C" __global__ void load_pixels(const Loading p, const Conversion c,
                                       const Channel* __restrict__ table,
                                       const PIXEL* __restrict__ pixels,
                                       const MASK* __restrict__ mask, float* __restrict__ planes) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const Written out(planes, c.planes + HOLES, p, at);
    const int item = channel_of(c, table, at.item, 0).item;

    bool valid = true;
    if (HOLES) {
        ROLLED for (int channel = 0; channel < c.channels; ++channel) {
            if (channel_of(c, table, at.item, channel).weight == 0.0f) continue;
            valid &= isfinite((REAL)element(pixels, p.pixels, item, channel, at));
            if (p.mask_channels)
                valid &= element(mask, p.mask, item, min(channel, p.mask_channels - 1), at) != 0;
        }
        out.last() = valid;
    }

    float colours[3] = {};
    ROLLED for (int channel = 0; channel < c.channels; ++channel) {
        const Channel s = channel_of(c, table, at.item, channel);
        if (s.plane < 0) continue;
        const REAL pixel = element(pixels, p.pixels, item, channel, at);
        const float value = valid ? s.weight * stabilised(scaled(pixel, s), s) : 0.0f;
        if (!OPPONENT) out[s.plane] = value;
        FOR(plane, 3 * OPPONENT) colours[plane] += opponent(plane, s.plane) * value;
    }
    FOR(plane, 3 * OPPONENT) out[plane] = colours[plane];
}
