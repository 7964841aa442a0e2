// Pixels to planes, in one pass: type, strides, pedestal, unit, stabiliser, colours and holes.
//
// A thread owns one pixel and all its channels. Beside what pixels.cuh lists, the launch defines
// PIXEL and MASK, the two arrays' types, and HOLES, 0 or 1.
#include "grid.cuh"
#include "pixels.cuh"

extern "C" __global__ void load_pixels(const Shape p, const Conversion c,
                                       const Channel* __restrict__ table, const Strides strides,
                                       const PIXEL* __restrict__ pixels, const Strides mask_strides,
                                       const MASK* __restrict__ mask, const int mask_channels,
                                       float* __restrict__ planes) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const Written out(planes, c.planes + HOLES, p, at);
    const int item = channel_of(c, table, at.item, 0).item;

    bool valid = true;
    if (HOLES) {
        for (int channel = 0; channel < c.channels; ++channel)
            valid &= isfinite((REAL)element(pixels, strides, item, channel, at));
        for (int channel = 0; channel < mask_channels; ++channel)
            valid &= element(mask, mask_strides, item, channel, at) != 0;
        out.last() = valid;
    }

    float colours[3] = {};
    for (int channel = 0; channel < c.channels; ++channel) {
        const Channel s = channel_of(c, table, at.item, channel);
        if (s.plane < 0) continue;
        const REAL pixel = element(pixels, strides, item, channel, at);
        const float value = valid ? s.weight * stabilised(scaled(pixel, s), s) : 0.0f;
        if (!OPPONENT) out[s.plane] = value;
        FOR(plane, 3 * OPPONENT) colours[plane] += opponent(plane, s.plane) * value;
    }
    for (int channel = 0; OPPONENT && channel < c.channels; ++channel) {
        const Channel s = channel_of(c, table, at.item, channel);
        FOR(plane, 3) if (plane == s.plane) out[plane] = s.colour * colours[plane];
    }
}
