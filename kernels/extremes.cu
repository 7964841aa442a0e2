// The least and the greatest of an array's values, with any strides. Both are NaN if any value is.
//
// The launch lists the axes from slowest to fastest in memory, and the grid's threads step through
// them together. Each warp writes its own two values, and the host looks through those. The launch
// defines PIXEL, the array's type.
#include "grid.cuh"
#include "pixels.cuh"

struct Walk {
    long long sizes[5], count, threads;
    Strides strides;
};

struct Ends {
    double least, most;
};

__device__ inline REAL lower(REAL a, REAL b) { return a < b || a != a ? a : b; }

extern "C" __global__ void find_extremes(const Walk walk, const PIXEL* __restrict__ pixels,
                                         Ends* __restrict__ ends) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    REAL least = *pixels, negated_most = -least;
    for (long long index = thread; index < walk.count; index += walk.threads) {
        long long rest = index, offset = 0;
        FOR(k, 5) {
            const long long size = walk.sizes[4 - k], outer = rest < size ? 0 : rest / size;
            offset += (rest - outer * size) * walk.strides.bytes[4 - k];
            rest = outer;
        }
        const REAL value = *(const PIXEL*)((const char*)pixels + offset);
        least = lower(least, value), negated_most = lower(negated_most, -value);
    }
    least = over_warp(least, lower), negated_most = over_warp(negated_most, lower);
    if (threadIdx.x % LANES == 0) ends[thread / LANES] = {least, -negated_most};
}
