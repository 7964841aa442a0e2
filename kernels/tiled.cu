// The filter with its whole offset loop on the chip.
//
// A block owns a tile of ROWS x (32 COLUMNS) pixels, less the columns at each side that only feed
// the patch sums. It copies the tile and its halo to shared memory once. Every warp then holds the
// same tile in registers, ROWS x COLUMNS pixels a thread, and takes every WARPS-th offset; the
// warps' sums are added at the end. Splitting the offsets rather than the pixels keeps the tile
// small, so wide windows still fit and small images still fill the device.
//
// The offset loop reads shared memory and shuffles. It has no barrier, no atomic and no global
// access. In a volume it runs once for each dz, on slices copied in afresh.
//
// Shared memory holds the guide, then the values if they are separate, the norms and the scale.
// Within a row, columns are dealt out to COLUMNS runs, so a warp always reads 32 adjacent words.
//
// gpu_nlm/backends/cuda/launches.py defines these, and keeps a thread's arrays in its registers:
//   SWEEP                          PIXELWISE, or TOTALS and then PATCHWISE
//   PATCH_Z/Y/X, SEARCH_Z/Y/X      the radii
//   GUIDE_CHANNELS                 the guide's channels
//   VALUE_CHANNELS                 0 where the values are the guide, or are not needed
//   BOX, PRUNES, SCALED, CUTS_OFF, CENTER_IS_MAX    0 or 1
//   ROWS, COLUMNS, WARPS           the tile
#include "grid.cuh"
#include "problem.cuh"
#include "patch_sums.cuh"

constexpr bool SPREADS = SWEEP == PATCHWISE;
constexpr int SPREAD_Z = SPREADS ? PATCH_Z : 0;
constexpr int SPREAD_Y = SPREADS ? PATCH_Y : 0;
constexpr int SPREAD_X = SPREADS ? PATCH_X : 0;

constexpr int THREADS = WARPS * LANES;
constexpr int SPAN = LANES * COLUMNS;
constexpr int EDGE = PATCH_X + SPREAD_X;
constexpr int WEIGHT_ROWS = ROWS + 2 * SPREAD_Y;
constexpr int GUIDE_ROWS = WEIGHT_ROWS + 2 * PATCH_Y;

// A plane is one slice of one channel. A thread adds to every slice that its patches cover.
constexpr int GUIDE_SLICES = 2 * PATCH_Z + 1, GUIDE_PLANES = GUIDE_CHANNELS * GUIDE_SLICES;
constexpr int PULL_SLICES = 2 * SPREAD_Z + 1;
constexpr int PULL_CHANNELS =
    SWEEP == TOTALS ? 0 : VALUE_CHANNELS ? VALUE_CHANNELS : GUIDE_CHANNELS;
constexpr int PULL_PLANES = PULL_CHANNELS * PULL_SLICES;
constexpr int VALUE_PLANES = VALUE_CHANNELS * PULL_SLICES;

constexpr int RUN = (SPAN + 2 * SEARCH_X + COLUMNS - 1) / COLUMNS, PITCH = RUN * COLUMNS;
constexpr int SLOTS = (PITCH + LANES - 1) / LANES;
constexpr int WINDOW_WIDTH = 2 * SEARCH_X + 1, WINDOW = (2 * SEARCH_Y + 1) * WINDOW_WIDTH;
constexpr int GATHERED = (ROWS * SPAN + THREADS - 1) / THREADS;

static_assert(SPAN > 2 * EDGE, "the patch is too wide for a warp");
static_assert(SWEEP != TOTALS || VALUE_CHANNELS == 0, "Z does not depend on the values");

extern __shared__ float shared[];

__device__ inline int dealt(int column) {
    return (unsigned)column % COLUMNS * RUN + (unsigned)column / COLUMNS;
}

// Where in shared memory this thread's pixels lie, once moved by an offset.
struct Cursor {
    int columns[COLUMNS];
    __device__ Cursor(int dy, int dx) {
        const int row = (SEARCH_Y + dy) * PITCH + threadIdx.x % LANES;
        FOR(c, COLUMNS) columns[c] = row + dealt(SEARCH_X + dx + c);
    }
};

// CHANNELS x SLICES planes in shared memory, each of HEIGHT rows and the window's margin.
template <int START, int CHANNELS, int SLICES, int HEIGHT>
struct Stage {
    static constexpr int PLANE = (HEIGHT + 2 * SEARCH_Y) * PITCH;
    static constexpr int END = START + CHANNELS * SLICES * PLANE;

    // A warp copies neighbouring rows. It asks for AT_ONCE of them before it waits for any: fewer
    // in a volume, where slices are copied in while the registers are full.
    static constexpr int LINES = HEIGHT + 2 * SEARCH_Y, OF_A_WARP = (LINES + WARPS - 1) / WARPS;
    static constexpr int MOST = SEARCH_Z ? 2 : 6, TURNS = (OF_A_WARP + MOST - 1) / MOST;
    static constexpr int AT_ONCE = (OF_A_WARP + TURNS - 1) / TURNS;

    __device__ static void fill(const Problem& p, const float* source, Pixel corner, int dz,
                                const int (&columns)[SLOTS]) {
        const int top = corner.y - (HEIGHT - ROWS) / 2 - SEARCH_Y, lane = threadIdx.x % LANES;
        FOR(turn, TURNS) {
            const int first = (threadIdx.x / LANES * TURNS + turn) * AT_ONCE;
            int rows[AT_ONCE];
            mirrored_run(top + first, p.height, rows);
            FOR(channel, CHANNELS) FOR(k, SLICES) {
                const long long plane = (long long)corner.item * CHANNELS + channel;
                const float* slice = source + slice_start(p, plane, corner.z + dz + k - SLICES / 2);
                float held[AT_ONCE][SLOTS];
                FOR(row, AT_ONCE) FOR(slot, SLOTS) {
                    held[row][slot] = (slice + (long long)rows[row] * p.width)[columns[slot]];
                }
                const int target = START + (channel * SLICES + k) * PLANE + first * PITCH + lane;
                FOR(row, AT_ONCE) FOR(slot, SLOTS) {
                    if (first + row < LINES && slot * LANES + lane < PITCH)
                        shared[target + row * PITCH + slot * LANES] = held[row][slot];
                }
            }
        }
    }

    __device__ static float at(const Cursor& cursor, int plane, int c, int row) {
        return shared[cursor.columns[c] + START + plane * PLANE + row * PITCH];
    }
};

using Guide = Stage<0, GUIDE_CHANNELS, GUIDE_SLICES, GUIDE_ROWS>;
using Values = Stage<Guide::END, VALUE_CHANNELS, PULL_SLICES, ROWS>;
using Norms = Stage<Values::END, PRUNES, 1, WEIGHT_ROWS>;
using Scale = Stage<Norms::END, SCALED, 1, WEIGHT_ROWS>;

// What a thread keeps in registers. C++ has no empty arrays; the spare planes are never touched.
struct Thread {
    float guide[GUIDE_PLANES][COLUMNS][GUIDE_ROWS];
    float values[VALUE_PLANES + 1][COLUMNS][ROWS];
    float norms[COLUMNS][WEIGHT_ROWS], scale[COLUMNS][WEIGHT_ROWS];
    float inverse_totals[COLUMNS][WEIGHT_ROWS];
    float others[COLUMNS][ROWS], largest[COLUMNS][ROWS];
    float pulls[PULL_PLANES + 1][COLUMNS][ROWS];
};

__device__ inline void start(Thread& t, const Problem& p, const float* totals, Pixel corner) {
    const Cursor own(0, 0);
    int rows[WEIGHT_ROWS];
    if (SPREADS) mirrored_run(corner.y - SPREAD_Y, p.height, rows);
    FOR(c, COLUMNS) {
        const int x = corner.x - EDGE + (int)(threadIdx.x % LANES) * COLUMNS + c;
        const long long top = position(p, corner.item, corner.z, 0, x);
        FOR(plane, GUIDE_PLANES) FOR(row, GUIDE_ROWS) {
            t.guide[plane][c][row] = Guide::at(own, plane, c, row);
        }
        FOR(row, WEIGHT_ROWS) {
            if (PRUNES) t.norms[c][row] = Norms::at(own, 0, c, row);
            if (SCALED) t.scale[c][row] = Scale::at(own, 0, c, row);
            if (SPREADS) t.inverse_totals[c][row] = totals[top + (long long)rows[row] * p.width];
        }
        FOR(row, ROWS) {
            FOR(plane, VALUE_PLANES) t.values[plane][c][row] = Values::at(own, plane, c, row);
            FOR(plane, PULL_PLANES) t.pulls[plane][c][row] = 0.0f;
            t.others[c][row] = t.largest[c][row] = 0.0f;
        }
    }
}

// One offset: distances, weights, pruning, and what they add to Z and to the change.
__device__ inline void visit(Thread& t, const Problem& p, const Weighting& w, int dz, int dy,
                             int dx) {
    const Cursor moved(dy, dx);

    float differences[GUIDE_PLANES][COLUMNS][GUIDE_ROWS], squares[COLUMNS][GUIDE_ROWS];
    FOR(row, GUIDE_ROWS) FOR(c, COLUMNS) FOR(plane, GUIDE_PLANES) {
        const float d = Guide::at(moved, plane, c, row) - t.guide[plane][c][row];
        const float tapped = BOX || PATCH_Z == 0 ? d : d * p.taps[0][plane % GUIDE_SLICES];
        if (ABSOLUTE) squares[c][row] = plane == 0 ? fabsf(d) : fabsf(d) + squares[c][row];
        else squares[c][row] = plane == 0 ? tapped * d : fmaf(tapped, d, squares[c][row]);
        differences[plane][c][row] = d;
    }

    float weights[COLUMNS][WEIGHT_ROWS];
    patch_sums<PATCH_Y, PATCH_X, BOX>(squares, p.taps[1], p.taps[2], weights);
    const float fade = fade_at(w, dz, dy, dx);
    FOR(row, WEIGHT_ROWS) FOR(c, COLUMNS) {
        float distance = weights[c][row];
        float apart = PRUNES ? Norms::at(moved, 0, c, row) - t.norms[c][row] : 0.0f;
        if (SCALED) {
            const float scales = Scale::at(moved, 0, c, row) * t.scale[c][row];
            distance *= scales * scales;
            apart *= scales;
        }
        float weight = weight_of(distance, w.gain, w.lift, fade);
        if (PRUNES && fabsf(apart) > w.prune) weight = 0.0f;
        if (CUTS_OFF && weight < p.cutoff) weight = 0.0f;
        weights[c][row] = SPREADS ? weight * t.inverse_totals[c][row] : weight;
    }

    // Patchwise, a candidate's share is summed over the patches that cover the pixel.
    float shares[COLUMNS][ROWS];
    patch_sums<SPREAD_Y, SPREAD_X, true>(weights, nullptr, nullptr, shares);
    FOR(row, ROWS) FOR(c, COLUMNS) {
        t.others[c][row] += shares[c][row];
        if (CENTER_IS_MAX) t.largest[c][row] = fmaxf(t.largest[c][row], shares[c][row]);
        FOR(plane, PULL_PLANES) {
            const int in_guide =
                plane / PULL_SLICES * GUIDE_SLICES + plane % PULL_SLICES + PATCH_Z - SPREAD_Z;
            const float difference =
                VALUE_CHANNELS ? Values::at(moved, plane, c, row) - t.values[plane][c][row]
                               : differences[in_guide][c][row + SPREAD_Y + PATCH_Y];
            t.pulls[plane][c][row] = fmaf(shares[c][row], difference, t.pulls[plane][c][row]);
        }
    }
}

// Sum a quantity over the warps, or take its MAXIMUM. Thread i gets slots i, i + THREADS, ...
template <bool MAXIMUM>
__device__ inline void gather(const float (&mine)[COLUMNS][ROWS], float (&all)[GATHERED]) {
    const int warp = threadIdx.x / LANES, lane = threadIdx.x % LANES;
    __syncthreads();
    FOR(row, ROWS) FOR(c, COLUMNS) {
        shared[(warp * ROWS + row) * SPAN + c * LANES + lane] = mine[c][row];
    }
    __syncthreads();
    FOR(i, GATHERED) {
        const int slot = i * THREADS + threadIdx.x;
        all[i] = 0.0f;
        if (slot >= ROWS * SPAN) continue;
        FOR(from, WARPS) {
            const float part = shared[from * ROWS * SPAN + slot];
            all[i] = MAXIMUM ? fmaxf(all[i], part) : all[i] + part;
        }
    }
}

__device__ inline void write(const Problem& p, const float (&gathered)[GATHERED], float* target,
                             long long plane, Pixel corner) {
    float* slice = target + slice_start(p, plane, corner.z);
    FOR(i, GATHERED) {
        const int slot = i * THREADS + threadIdx.x;
        const int row = slot / SPAN, column = slot % LANES * COLUMNS + slot % SPAN / LANES;
        const int y = corner.y + row, x = corner.x + column - EDGE;
        if (row < ROWS && column >= EDGE && column < SPAN - EDGE && y < p.height && x < p.width)
            slice[(long long)y * p.width + x] = gathered[i];
    }
}

// `result` takes 1 / Z after TOTALS, and otherwise the change: in parts, for fold.cu, where a
// patchwise patch covers several slices.
extern "C" __global__ void __launch_bounds__(THREADS)
    tiled_sweep(const Problem p, const Weighting* __restrict__ table, const Weighting common,
                const float* __restrict__ guide, const float* __restrict__ values,
                const float* __restrict__ norms, const float* __restrict__ scale,
                const float* __restrict__ totals, float* __restrict__ result) {
    const Pixel corner = tile_corner(p, ROWS, SPAN - 2 * EDGE);
    if (is_unwanted(p, corner.z)) return;
    Weighting w = table ? table[corner.item] : common;
    if (BOX) w.gain *= p.taps[0][0] * p.taps[1][0] * p.taps[2][0];
    const auto fill = [&](int dz) {
        int columns[SLOTS];  // Those of the image that this lane copies, in every row.
        FOR(slot, SLOTS) {
            const unsigned at = slot * LANES + threadIdx.x % LANES;
            const int column = at % RUN * COLUMNS + at / RUN;
            columns[slot] = mirrored(corner.x - EDGE - SEARCH_X + column, p.width);
        }
        Guide::fill(p, guide, corner, dz, columns);
        if (VALUE_CHANNELS) Values::fill(p, values, corner, dz, columns);
        if (SCALED) Scale::fill(p, scale, corner, dz, columns);
        if (PRUNES) Norms::fill(p, norms, corner, dz, columns);
        __syncthreads();
    };

    // The shuffle tells the compiler that all lanes of a warp agree, and so never diverge below.
    const unsigned warp = __shfl_sync(WHOLE_WARP, threadIdx.x / LANES, 0);
    Thread t;
    fill(0);
    start(t, p, totals, corner);

    ROLLED for (int step = 0; step <= 2 * SEARCH_Z; ++step) {
        const int dz = step <= SEARCH_Z ? step : SEARCH_Z - step;
        if (dz) {
            __syncthreads();
            fill(dz);
        }
        const unsigned skipped = dz == 0;  // The centre is no candidate.
        ROLLED for (unsigned i = warp; i < WINDOW - skipped; i += WARPS) {
            const unsigned offset = i + (i >= WINDOW / 2 ? skipped : 0);
            visit(t, p, w, dz, (int)(offset / WINDOW_WIDTH) - SEARCH_Y,
                  (int)(offset % WINDOW_WIDTH) - SEARCH_X);
        }
    }

    float inverse[GATHERED];
    if (!SPREADS) {
        float largest[GATHERED] = {};
        gather<false>(t.others, inverse);
        if (CENTER_IS_MAX) gather<true>(t.largest, largest);
        FOR(i, GATHERED) inverse[i] = inverse_total(p, w, inverse[i], largest[i]);
    }
    if (SWEEP == TOTALS) write(p, inverse, result, corner.item, corner);
    FOR(plane, PULL_PLANES) {
        float pulls[GATHERED];
        gather<false>(t.pulls[plane], pulls);
        if (!SPREADS) FOR(i, GATHERED) pulls[i] *= inverse[i];
        write(p, pulls, result, (long long)corner.item * PULL_PLANES + plane, corner);
    }
}
