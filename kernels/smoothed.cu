// A formula, a blur on y and x, and a second formula, in one pass.
//
// A block works out the first formula for its tile and a margin, into shared memory. It blurs that
// along y and then along x, and each thread gives the second formula its own pixel.
//
// The launch defines BEFORE and AFTER as the formulas' names, CHANNELS as those between them,
// RADIUS, and TAKES_BOTH where the second formula reads the unblurred values first.
#include "formulas.cuh"

constexpr int THREADS = PLAIN_ROWS * PLAIN_COLUMNS, TAPS = 2 * RADIUS + 1;
constexpr int COLUMNS = PLAIN_COLUMNS + 2 * RADIUS, AREA = (PLAIN_ROWS + 2 * RADIUS) * COLUMNS;
constexpr int HALF_AREA = PLAIN_ROWS * COLUMNS, HALF_DONE = CHANNELS * AREA;

struct Smoothing : Shape {
    int operand_channels, result_channels;
    float taps[5];
};

struct BothNumbers {
    Numbers before, after;
};

extern __shared__ float shared[];

// Without the 1, the compiler aims at full occupancy on sm_80, and spills for it.
extern "C" __global__ void __launch_bounds__(THREADS, 1)
    smoothed_formula(const Smoothing p, const BothNumbers* __restrict__ table, const BothNumbers common,
                     const float* __restrict__ first, const float* __restrict__ second,
                     const float* __restrict__ scale, float* __restrict__ result) {
    const Pixel corner = tile_corner(p, PLAIN_ROWS, PLAIN_COLUMNS), own = plain_pixel(p);
    const BothNumbers k = table ? table[corner.item] : common;
    const Read none(nullptr, 0, 0);
    const Read a(first, p.operand_channels, p, {corner.item, corner.z, 0, 0});

    ROLLED for (int i = threadIdx.x; i < AREA; i += THREADS) {
        const long long at = in_slice(p, corner.y - RADIUS + i / COLUMNS, corner.x - RADIUS + i % COLUMNS);
        const Read here(a.first + at, a.step, a.count);
        const Read beside(second ? second + (here.first - first) : nullptr, a.step, a.count);
        BEFORE({k.before, here, beside, none, none, none, none}, Written(shared + i, AREA, CHANNELS));
    }
    __syncthreads();
    ROLLED for (int i = threadIdx.x; i < HALF_AREA; i += THREADS) FOR(channel, CHANNELS) {
        float sum = 0.0f;
        FOR(tap, TAPS) sum = fmaf(p.taps[tap], shared[channel * AREA + i + tap * COLUMNS], sum);
        shared[HALF_DONE + channel * HALF_AREA + i] = sum;
    }
    __syncthreads();
    if (own.y >= p.height || own.x >= p.width) return;

    const int place = threadIdx.x / PLAIN_COLUMNS * COLUMNS + threadIdx.x % PLAIN_COLUMNS;
    float* const blurred = shared + HALF_DONE + CHANNELS * HALF_AREA + threadIdx.x;
    FOR(channel, CHANNELS) {
        float sum = 0.0f;
        FOR(tap, TAPS) sum = fmaf(p.taps[tap], shared[HALF_DONE + channel * HALF_AREA + place + tap], sum);
        blurred[channel * THREADS] = sum;
    }
    const Read plain(shared + place + RADIUS * (COLUMNS + 1), AREA, CHANNELS), smooth(blurred, THREADS, CHANNELS);
    const Read factor(scale, 1, p, own);
    const Written out(result, p.result_channels, p, own);
    if (TAKES_BOTH) AFTER({k.after, plain, smooth, factor, none, none, none}, out);
    else AFTER({k.after, smooth, factor, none, none, none, none}, out);
}
