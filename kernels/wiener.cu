// The Wiener step on every SIZE x SIZE patch, as a bank of separable filters.
//
// A block owns 32 x 32 patches of one plane, named by their top left corners, and writes the
// (33 - SIZE)^2 pixels that only those patches cover. For each horizontal frequency it filters the
// tile across, into shared memory. A thread then holds a column of ROWS patches in registers, and
// takes all vertical frequencies there. The first pass finds the patches' weights. The second
// filters back what is to be removed: down in registers, and across by shuffle.
//
// Shared memory: guide and values, SIDE x SIDE each, then both filtered across, SIDE x 32 each,
// then the spectrum. gpu_nlm/backends/cuda/launches.py defines SIZE, SHARPNESS and SCALED.
#include "grid.cuh"

// Each channel counts as an item of the Shape.
struct Bank {
    int channels;
    float basis[16][16], rounding;
};

// An item's strengths: 1 / noise is the product of two of these.
struct Spectrum {
    float inverse[16];
};

constexpr int WARPS = 4, THREADS = WARPS * LANES, ROWS = LANES / WARPS;
constexpr int EDGE = SIZE - 1, SIDE = LANES + EDGE, KEPT = LANES - EDGE, REACH = ROWS + EDGE;
constexpr int ACROSS = 2 * SIDE * SIDE, SPECTRUM = ACROSS + 2 * SIDE * LANES;

static_assert(2 <= SIZE && SIZE <= 16, "Bank holds 16 frequencies");
static_assert(WARPS * REACH <= 2 * SIDE, "the warps' sums are added where the filtered tiles were");

extern __shared__ float shared[];

__device__ inline float dot(const float* line, const float* taps) {
    float total = 0.0f;
    FOR(k, SIZE) total = fmaf(line[k], taps[k], total);
    return total;
}

// Leave frequency v of the first PLANES in shared memory, and fetch this thread's columns.
template <int PLANES>
__device__ inline void filter_across(const Bank& bank, int v, float (&columns)[PLANES][REACH]) {
    const int warp = threadIdx.x / LANES, lane = threadIdx.x % LANES;
    __syncthreads();
    for (int row = warp; row < PLANES * SIDE; row += WARPS)
        shared[ACROSS + row * LANES + lane] = dot(shared + row * SIDE + lane, bank.basis[v]);
    __syncthreads();
    FOR(plane, PLANES) FOR(row, REACH) {
        columns[plane][row] = shared[ACROSS + (plane * SIDE + warp * ROWS + row) * LANES + lane];
    }
}

// The share of coefficient (u, v) that is removed, given a column of the guide filtered across.
__device__ inline float lost(const Bank& bank, int u, int v, const float* column, float scale) {
    const float coefficient = dot(column, bank.basis[u]) * scale;
    float ratio = coefficient * coefficient * (shared[SPECTRUM + u] * shared[SPECTRUM + v]);
    FOR(i, SHARPNESS) ratio *= ratio;
    return 1.0f / (1.0f + ratio);
}

// Add up what the warps owe to the rows that they share. A thread gets ROWS rows of its column.
__device__ inline void gather(const float (&owed)[REACH], float (&sums)[ROWS]) {
    const int warp = threadIdx.x / LANES, lane = threadIdx.x % LANES;
    __syncthreads();
    FOR(row, REACH) shared[ACROSS + (warp * REACH + row) * LANES + lane] = owed[row];
    __syncthreads();
    FOR(row, ROWS) {
        sums[row] = 0.0f;
        FOR(from, WARPS) {
            const int theirs = (warp - from) * ROWS + row;
            if (theirs >= 0 && theirs < REACH)
                sums[row] += shared[ACROSS + (from * REACH + theirs) * LANES + lane];
        }
    }
}

extern "C" __global__ void __launch_bounds__(THREADS)
    wiener_shrink(const Shape p, const Bank bank, const Spectrum* __restrict__ table,
                  const Spectrum common, const float* __restrict__ guide,
                  const float* __restrict__ values, const float* __restrict__ scale,
                  float* __restrict__ change) {
    const Pixel corner = tile_corner(p, KEPT, KEPT);
    const int item = corner.item / bank.channels;
    if (threadIdx.x == 0) {
        FOR(k, SIZE) shared[SPECTRUM + k] = table ? table[item].inverse[k] : common.inverse[k];
    }
    for (int i = threadIdx.x; i < SIDE * SIDE; i += THREADS) {
        const int y = corner.y - EDGE + i / SIDE, x = corner.x - EDGE + i % SIDE;
        const long long at = position(p, corner.item, corner.z, y, x);
        shared[i] = guide[at];
        shared[SIDE * SIDE + i] = values[at];
    }

    float weights[ROWS], scales[ROWS];
    FOR(row, ROWS) {
        const int y = corner.y - EDGE + SIZE / 2 + threadIdx.x / LANES * ROWS + row;
        const int x = corner.x - EDGE + SIZE / 2 + threadIdx.x % LANES;
        const float at_middle = SCALED ? scale[position(p, item, corner.z, y, x)] : 1.0f;
        scales[row] = at_middle * at_middle;
        weights[row] = 1.0f;
    }
    ROLLED for (int v = 0; v < SIZE; ++v) {
        float columns[1][REACH];
        filter_across(bank, v, columns);
        ROLLED for (int u = v == 0; u < SIZE; ++u) FOR(row, ROWS) {
            const float kept = 1.0f - lost(bank, u, v, columns[0] + row, scales[row]);
            weights[row] = fmaf(kept, kept, weights[row]);
        }
    }
    FOR(row, ROWS) weights[row] = 1.0f / weights[row];

    float removed[REACH] = {};
    ROLLED for (int v = 0; v < SIZE; ++v) {
        float columns[2][REACH], down[REACH] = {};
        filter_across(bank, v, columns);
        ROLLED for (int u = v == 0; u < SIZE; ++u) FOR(row, ROWS) {
            const float share = lost(bank, u, v, columns[0] + row, scales[row]);
            const float part = weights[row] * share * dot(columns[1] + row, bank.basis[u]);
            FOR(k, SIZE) down[row + k] = fmaf(part, bank.basis[u][k], down[row + k]);
        }
        FOR(row, REACH) FOR(k, SIZE) {
            removed[row] += __shfl_up_sync(WHOLE_WARP, down[row], k) * bank.basis[v][k];
        }
    }

    float covering[REACH] = {};
    FOR(row, ROWS) {
        float across = 0.0f;
        FOR(k, SIZE) across += __shfl_up_sync(WHOLE_WARP, weights[row], k);
        FOR(k, SIZE) covering[row + k] += across;
    }
    float sums[ROWS], totals[ROWS];
    gather(removed, sums);
    gather(covering, totals);

    const int column = threadIdx.x % LANES, x = corner.x - EDGE + column;
    FOR(k, ROWS) {
        const int row = threadIdx.x / LANES * ROWS + k, y = corner.y - EDGE + row;
        if (row < EDGE || column < EDGE || y >= p.height || x >= p.width) continue;
        const float found = -sums[k] / totals[k];
        const float least = bank.rounding * fabsf(shared[(SIDE + row) * SIDE + column]);
        change[position(p, corner.item, corner.z, y, x)] = fabsf(found) < least ? 0.0f : found;
    }
}
