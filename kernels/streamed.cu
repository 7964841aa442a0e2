// The filter for what tiled.cu cannot hold on the chip: many channels, or a very wide window.
//
// A block owns 32 x 32 pixels, less the rim that only feeds the patch sums, and a thread ROWS of
// them in one column. Offsets are taken CHUNK at a time, with one dx and neighbouring dy, so that a
// thread's candidates overlap and each is loaded once. The channels stream past while the squares
// for all those offsets stay in registers. Those then become weights, once for all channels, and
// the channels stream past again to be pulled. The sums for the change lie in global memory.
//
// Shared memory: 32 x 32 floats, through which a sum down a patch gets the rows of other warps.
//
// gpu_nlm/backends/cuda/launches.py defines SWEEP and BOX, as for tiled.cu, and PATCH_Y/X and CHUNK.
#include "grid.cuh"
#include "problem.cuh"
#include "patch_sums.cuh"

constexpr int SIDE = LANES, ROWS = 4, THREADS = SIDE * SIDE / ROWS, REACH = ROWS + CHUNK - 1;
constexpr bool SPREADS = SWEEP == PATCHWISE;
constexpr int RIM_Y = SPREADS ? 2 * PATCH_Y : PATCH_Y, RIM_X = SPREADS ? 2 * PATCH_X : PATCH_X;

static_assert(SIDE > 2 * RIM_Y && SIDE > 2 * RIM_X, "the patch is too large for a block");

extern __shared__ float shared[];

// Some pixels of a column, mirrored into the image.
template <int COUNT>
struct Column {
    int z, rows[COUNT], x;

    __device__ Column(const Shape& p, int z, int y, int x) : z(z), x(mirrored(x, p.width)) {
        mirrored_run(y, p.height, rows);
    }
    __device__ void read(const Shape& p, const float* planes, long long plane, int dz,
                         float (&pixels)[COUNT]) const {
        const float* top = planes + slice_start(p, plane, z + dz) + x;
        FOR(k, COUNT) pixels[k] = top[(long long)rows[k] * p.width];
    }
};

template <bool FLAT>
__device__ inline void sum_patches(const Problem& p, float (&mine)[1][ROWS]) {
    block_patch_sums<PATCH_Y, PATCH_X, FLAT>(shared, p.taps[1], p.taps[2], mine);
}

using Chunk = float[CHUNK][1][ROWS];

__device__ inline void find_squares(const Problem& p, const float* guide, int item,
                                    const Column<ROWS>& own, const Column<REACH>& moved,
                                    Chunk& squares) {
    const int rz = p.patch_radius[0], slices = 2 * rz + 1;
    FOR(j, CHUNK) FOR(row, ROWS) squares[j][0][row] = 0.0f;
    ROLLED for (int k = 0; k < slices; ++k) {
        const float root = BOX ? 1.0f : sqrtf(p.taps[0][k]);
        ROLLED for (int channel = 0; channel < p.guide_channels; ++channel) {
            float mine[ROWS], theirs[REACH];
            own.read(p, guide, (long long)item * p.guide_channels + channel, k - rz, mine);
            moved.read(p, guide, (long long)item * p.guide_channels + channel, k - rz, theirs);
            FOR(j, CHUNK) FOR(row, ROWS) {
                const float difference = (theirs[j + row] - mine[row]) * root;
                squares[j][0][row] = fmaf(difference, factor_for(difference), squares[j][0][row]);
            }
        }
    }
}

// `result` is as for tiled.cu.
extern "C" __global__ void __launch_bounds__(THREADS)
    streamed_sweep(const Problem p, const Weighting* __restrict__ table, const Weighting common,
                   const float* __restrict__ guide, const float* __restrict__ values,
                   const float* __restrict__ norms, const float* __restrict__ scale,
                   const float* __restrict__ totals, float* __restrict__ result) {
    const Pixel corner = tile_corner(p, SIDE - 2 * RIM_Y, SIDE - 2 * RIM_X);
    if (is_unwanted(p, corner.z)) return;
    const int top = threadIdx.x / LANES * ROWS, lane = threadIdx.x % LANES, item = corner.item;
    const int y = corner.y - RIM_Y + top, x = corner.x - RIM_X + lane;
    const Column<ROWS> own(p, corner.z, y, x);
    Weighting w = table ? table[item] : common;
    if (BOX) w.gain *= p.taps[0][0] * p.taps[1][0] * p.taps[2][0];

    const int spread = SPREADS ? p.patch_radius[0] : 0, parts = 2 * spread + 1;
    const int planes = SWEEP == TOTALS ? 1 : p.value_channels * parts;
    const auto for_each_result = [&](int plane, auto visit) {
        float* first = result + slice_start(p, (long long)item * planes + plane, corner.z) + x;
        FOR(row, ROWS) {
            const bool kept = top + row >= RIM_Y && top + row < SIDE - RIM_Y && y + row < p.height;
            if (kept && lane >= RIM_X && lane < SIDE - RIM_X && x < p.width)
                visit(row, first[(long long)(y + row) * p.width]);
        }
    };
    ROLLED for (int plane = 0; plane < planes; ++plane)
        for_each_result(plane, [](int, float& sum) { sum = 0.0f; });

    float own_norms[ROWS] = {}, own_scale[ROWS] = {}, inverse[ROWS] = {};
    float others[ROWS] = {}, largest[ROWS] = {};
    if (norms) own.read(p, norms, item, 0, own_norms);
    if (scale) own.read(p, scale, item, 0, own_scale);
    if (SPREADS) own.read(p, totals, item, 0, inverse);

    const int sz = p.search_radius[0], sy = p.search_radius[1], sx = p.search_radius[2];
    const int count_x = 2 * sx + 1, count_y = (2 * sy + CHUNK) / CHUNK;
    ROLLED for (int turn = 0; turn < (2 * sz + 1) * count_y * count_x; ++turn) {
        const int dz = turn / count_x / count_y - sz, dx = turn % count_x - sx;
        const int first_dy = turn / count_x % count_y * CHUNK - sy;
        const Column<REACH> moved(p, corner.z + dz, y + first_dy, x + dx);
        Chunk shares;
        find_squares(p, guide, item, own, moved, shares);

        float their_norms[REACH] = {}, their_scale[REACH] = {};
        if (norms) moved.read(p, norms, item, 0, their_norms);
        if (scale) moved.read(p, scale, item, 0, their_scale);
        FOR(j, CHUNK) {
            const int dy = first_dy + j;
            const bool candidate = dy <= sy && (dz || dy || dx);
            sum_patches<BOX>(p, shares[j]);
            FOR(row, ROWS) {
                const float scales = scale ? own_scale[row] * their_scale[j + row] : 1.0f;
                const float squares = shares[j][0][row] * scales * scales;
                const float apart = fabsf(their_norms[j + row] - own_norms[row]) * scales;
                float weight = weight_of(squares, w.gain, w.lift, fade_at(w, dz, dy, dx));
                if (!candidate || apart > w.prune || weight < p.cutoff) weight = 0.0f;
                others[row] += weight;
                largest[row] = fmaxf(largest[row], weight);
                shares[j][0][row] = SPREADS ? weight * inverse[row] : weight;
            }
            if (SPREADS) sum_patches<true>(p, shares[j]);
        }

        ROLLED for (int plane = 0; SWEEP != TOTALS && plane < planes; ++plane) {
            const long long channel = (long long)item * p.value_channels + plane / parts;
            float mine[ROWS], theirs[REACH], pulls[ROWS] = {};
            own.read(p, values, channel, plane % parts - spread, mine);
            moved.read(p, values, channel, plane % parts - spread, theirs);
            FOR(j, CHUNK) FOR(row, ROWS) {
                pulls[row] = fmaf(shares[j][0][row], theirs[j + row] - mine[row], pulls[row]);
            }
            for_each_result(plane, [&](int row, float& sum) { sum += pulls[row]; });
        }
    }

    FOR(row, ROWS) inverse[row] = inverse_total(p, w, others[row], largest[row]);
    ROLLED for (int plane = 0; !SPREADS && plane < planes; ++plane) {
        for_each_result(plane, [&](int row, float& sum) {
            sum = SWEEP == TOTALS ? inverse[row] : sum * inverse[row];
        });
    }
}
