// Frames at half their size, for the search in compensation.cu. A thread owns one pixel of the result.
#include "grid.cuh"

// The source, with each frame as an item. The first cell starts `top` and `left` before it.
struct Halving : Shape {
    int top, left;
};

extern "C" __global__ void halve_frames(const Shape p, const Halving from,
                                        const float* __restrict__ whole, float* __restrict__ half) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const auto pixel = [&](int dy, int dx) {
        return whole[position(from, at.item, 0, 2 * at.y - from.top + dy, 2 * at.x - from.left + dx)];
    };
    Written(half, 1, p, at)[0] = (pixel(0, 0) + pixel(1, 0) + (pixel(0, 1) + pixel(1, 1))) * 0.25f;
}
