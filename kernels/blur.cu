// A Gaussian blur along one axis.
//
// A thread owns one pixel of one channel, and each channel counts as an item of the Shape. The
// neighbours that it reads are mostly those of the threads beside it, so the cache serves them.
#include "grid.cuh"

struct Bell {
    int axis, radius;
    float taps[2 * MAX_PATCH_RADIUS + 3];
};

extern "C" __global__ void blur_axis(const Shape p, const Bell bell,
                                     const float* __restrict__ values, float* __restrict__ result) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    float sum = 0.0f;
    for (int k = -bell.radius; k <= bell.radius; ++k) {
        const int dz = bell.axis == 0 ? k : 0, dy = bell.axis == 1 ? k : 0;
        const int dx = bell.axis == 2 ? k : 0;
        const float value = values[position(p, at.item, at.z + dz, at.y + dy, at.x + dx)];
        sum = fmaf(bell.taps[k + bell.radius], value, sum);
    }
    result[position(p, at.item, at.z, at.y, at.x)] = sum;
}
