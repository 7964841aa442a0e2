// From the sums of the group step to the new change. Each channel counts as an item of the grid.
//
// A thread owns one pixel. Its weight is that of the corners above and to the left of it, by the
// taper. Shared memory holds those corners, and then their sums along each row.
#include "groups.cuh"

constexpr int ROWS = PLAIN_ROWS + SIZE - 1, COLUMNS = PLAIN_COLUMNS + SIZE - 1;
constexpr int THREADS = PLAIN_ROWS * PLAIN_COLUMNS, ALONG_ROWS = ROWS * COLUMNS;

extern __shared__ float shared[];

extern "C" __global__ void group_means(const Grouping p, const Parameters* __restrict__ table,
                                       const Common common, const long long* __restrict__ sums,
                                       const float* __restrict__ values,
                                       const float* __restrict__ change, float* __restrict__ result) {
    const Pixel corner = tile_corner(p, PLAIN_ROWS, PLAIN_COLUMNS), own = plain_pixel(p);
    ROLLED for (int i = threadIdx.x; i < ROWS * COLUMNS; i += THREADS) {
        const int y = corner.y + 1 - SIZE + i / COLUMNS, x = corner.x + 1 - SIZE + i % COLUMNS;
        const bool inside = (unsigned)y < p.height && (unsigned)x < p.width;
        shared[i] = inside ? sums[2 * position(p, own.item, own.z, y, x) + 1] * (1.0f / UNITS) : 0.0f;
    }
    __syncthreads();
    ROLLED for (int i = threadIdx.x; i < ROWS * PLAIN_COLUMNS; i += THREADS) {
        const float* const last = shared + i / PLAIN_COLUMNS * COLUMNS + i % PLAIN_COLUMNS + SIZE - 1;
        float total = 0.0f;
        FOR(k, SIZE) total = fmaf(last[-k], p.taper[k], total);
        shared[ALONG_ROWS + i] = total;
    }
    __syncthreads();
    if (own.y >= p.height || own.x >= p.width) return;
    float weight = 0.0f;
    FOR(k, SIZE) weight = fmaf(shared[ALONG_ROWS + threadIdx.x + (SIZE - 1 - k) * PLAIN_COLUMNS], p.taper[k], weight);

    const Parameters s = parameters_of(p, table, common, own.item / p.channels, own.item % p.channels);
    const long long at = position(p, own.item, own.z, own.y, own.x);
    const float move = fmaf(s.noise_in_values * change[at], weight, sums[2 * at] * (1.0f / UNITS));
    const float found = change[at] - s.step * move / (weight + IDLE_WEIGHT);
    result[at] = fabsf(found) < p.rounding * fabsf(values[at]) ? 0.0f : found;
}
