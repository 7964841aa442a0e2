// A change to planes, as a change to pixels, in one pass: the inverses of load.cu, then rounding.
//
// A thread owns one pixel of the target and all its channels. The target is the part of the pixels
// that starts at `corner`, and may be the same memory. Beside what pixels.cuh lists, the launch
// defines PIXEL and RESULT, the two arrays' types.
#include "grid.cuh"
#include "pixels.cuh"

template <class A, class B>
constexpr bool SAME = false;
template <class A>
constexpr bool SAME<A, A> = true;

// In integers, as no float holds every 64-bit value.
template <class Long>
__device__ inline Long saturating_sum(Long pixel, double change) {
    const uint64 sign = SAME<Long, int64> ? 1ULL << 63 : 0, biased = (uint64)pixel ^ sign;
    const uint64 size = (uint64)fmin(rint(fabs(change)), 18446744073709549568.0);
    const uint64 room = change > 0 ? ~biased : biased, step = size < room ? size : room;
    return (Long)((change > 0 ? biased + step : biased - step) ^ sign);
}

template <class Result, class Source>
__device__ inline Result rounded_sum(Source pixel, REAL change) {
    if constexpr (SAME<Result, Source>) {
        if (change == 0) return pixel;  // Even a denormal, which arithmetic would flush.
        if constexpr (SAME<Result, int64> || SAME<Result, uint64>)
            return saturating_sum(pixel, change);
    }
    const REAL sum = (REAL)pixel + change;
    if constexpr (SAME<Result, float16> || SAME<Result, float32> || SAME<Result, float64>) {
        return Result(sum);
    } else {
        constexpr bool SIGNED = Result(-1) < Result(1);
        constexpr uint64 MOST = ~0ULL >> (64 - 8 * sizeof(Result) + SIGNED);
        constexpr REAL END = (REAL)(MOST / 2 + 1) * 2, LOWEST = SIGNED ? -END : 0;
        const REAL whole = sum == sum ? rint(sum) : 0;
        return whole >= END ? Result(MOST) : Result(whole > LOWEST ? whole : LOWEST);
    }
}

// The shape of what is stored, where it starts in the planes, and how the two arrays lie.
struct Storing : Shape {
    Shape planes;
    Strides pixels, target;
    int corner[3];
    int valid_channels;
};

extern "C" __global__ void store_pixels(const Storing part, const Conversion c,
                                        const Channel* __restrict__ table, const PIXEL* pixels,
                                        const float* __restrict__ changes,
                                        const float* __restrict__ planes,
                                        const float* __restrict__ validity, RESULT* target) {
    const Shape& p = part.planes;
    const Pixel own = plain_pixel(part);
    if (own.y >= part.height || own.x >= part.width) return;
    const Pixel at = {own.item, own.z + part.corner[0], own.y + part.corner[1],
                      own.x + part.corner[2]};
    const Read change(changes, c.planes, p, at), loaded(planes, c.planes, p, at);
    const bool valid = !validity || Read(validity, part.valid_channels, p, at).last() != 0.0f;
    const auto found = [&](int plane) {
        return STABILISER == NONE ? change[plane] : change[plane] + loaded[plane];
    };

    float colours[3] = {};
    FOR(plane, 3 * OPPONENT) colours[plane] = found(plane);
    ROLLED for (int channel = 0; channel < c.channels; ++channel) {
        const Channel s = channel_of(c, table, at.item, channel);
        const PIXEL pixel = element(pixels, part.pixels, s.item, channel, at);
        float added = 0.0f;
        if (valid && s.plane >= 0) {
            if (!OPPONENT) added = found(s.plane);
            FOR(plane, 3 * OPPONENT) added += opponent(plane, s.plane) * colours[plane];
            added /= s.weight;
            if (STABILISER != NONE) added = unbiased(added, s) - scaled(pixel, s);
            if (STABILISER == RICIAN && scaled(pixel, s) == 0.0f) added = 0.0f;
        }
        element(target, part.target, s.item, channel, own) =
            rounded_sum<RESULT>(pixel, added * s.unit);
    }
}
