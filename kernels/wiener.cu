// The Wiener step: cosine transforms of the patches that tile the image, at several shifts.
//
// A block owns a tile of CELLS x CELLS patches of one plane, one patch deep. At one shift, the
// patches that reach into it do not overlap, so they add to its sums with no atomics. They are taken
// BATCH at a time. In each pass a thread owns one line of one patch and transforms it in registers:
// down, in depth if SOLID, and across; it shrinks that last line, and the passes run backwards.
//
// Shared memory: the tile's two sums, then the values' coefficients, then the guide's if SEPARATE.
// If POOLED, a row that is in registers lends its place to its energies, for the rows beside it.
// A row of coefficients has one spare float, which keeps rows out of each other's banks and carries
// the row's sum of squared shares.
//
// gpu_nlm/backends/cuda/launches.py defines SIZE, SOLID, SHARPNESS, POOLED, SEPARATE, SCALED and
// CELLS.
#include "grid.cuh"

// Each channel counts as an item of the Shape.
struct Bank {
    int channels, shifts;
    signed char starts[32][3];  // For each shift, where in a cell its patches start.
    float basis[16][8], taper[16], rounding;
};

// The parameters are 1 / noise, with axes (plane, y, x), and repeat after this many planes.
struct Spectra {
    int count;
    float common[3][16][16];  // Their first SIZE x SIZE, where there is no table.
};

constexpr int THREADS = 256, DEPTH = SOLID ? SIZE : 1, SIDE = CELLS * SIZE;
constexpr int LINES = DEPTH * SIZE, BATCH = THREADS / LINES;
constexpr int ACROSS = CELLS + 1, PATCHES = (SOLID ? 2 : 1) * ACROSS * ACROSS;
constexpr int PITCH = SIZE + 1, SLICE = SIZE * PITCH, TILE = DEPTH * SIDE * SIDE;
constexpr int REMOVED = 0, WEIGHTS = TILE, VALUES = 2 * TILE;
constexpr int GUIDE = SEPARATE ? VALUES + THREADS * PITCH : VALUES;

static_assert(2 <= SIZE && SIZE <= (SIZE % 2 ? 8 : 16), "Bank holds the first half of 16 cosines");
static_assert(sizeof(Bank) + sizeof(Spectra) < 4000, "a kernel's arguments take at most 4 KB");
static_assert(BATCH >= 1, "a patch has more lines than a block has threads");

extern __shared__ float shared[];

// Even cosines are symmetric and odd ones antisymmetric, so each needs only the sums or the
// differences of mirrored pairs. The even half is again such a transform, on every STEP-th row.
template <int N, int STEP = 1>
__device__ inline void forward(const Bank& bank, const float (&in)[N], float (&out)[SIZE]) {
    constexpr int HALF = N % 2 ? N : N / 2;
    float sums[HALF], gaps[HALF];
    FOR(i, HALF) {
        sums[i] = in[i] + in[N - 1 - i];
        gaps[i] = N % 2 ? in[i] : in[i] - in[N - 1 - i];
    }
    FOR(k, HALF) {
        const int u = STEP * (N % 2 ? k : 2 * k + 1);
        out[u] = gaps[0] * bank.basis[u][0];
        FOR(i, HALF - 1) out[u] = fmaf(gaps[i + 1], bank.basis[u][i + 1], out[u]);
    }
    if constexpr (N % 2 == 0) forward<HALF, 2 * STEP>(bank, sums, out);
}

template <int N, int STEP = 1>
__device__ inline void inverse(const Bank& bank, const float (&in)[SIZE], float (&out)[N]) {
    constexpr int HALF = N % 2 ? N : N / 2;
    float even[HALF] = {};
    if constexpr (N % 2 == 0) inverse<HALF, 2 * STEP>(bank, in, even);
    FOR(i, HALF) {
        float odd = 0.0f;
        FOR(k, HALF) {
            const int u = STEP * (N % 2 ? k : 2 * k + 1);
            odd = k ? fmaf(in[u], bank.basis[u][i], odd) : in[u] * bank.basis[u][i];
        }
        if (N % 2 == 0) out[N - 1 - i] = even[i] - odd;
        out[i] = N % 2 ? odd : even[i] + odd;
    }
}

struct Line {
    float at[SIZE];

    __device__ static Line read(int start, int stride) {
        Line line;
        FOR(k, SIZE) line.at[k] = shared[start + k * stride];
        return line;
    }
    __device__ void write(int start, int stride) const {
        FOR(k, SIZE) shared[start + k * stride] = at[k];
    }
    __device__ Line coefficients(const Bank& bank) const {
        Line line;
        forward(bank, at, line.at);
        return line;
    }
    __device__ Line pixels(const Bank& bank) const {
        Line line;
        inverse(bank, at, line.at);
        return line;
    }
};

// With half the energy of the eight coefficients around each. `row` is this line's in shared memory.
__device__ inline Line pooled(const Line& own, int row, int line) {
    Line columns = own, result;
    if (line > 0) FOR(u, SIZE) columns.at[u] += shared[row - PITCH + u];
    if (line < SIZE - 1) FOR(u, SIZE) columns.at[u] += shared[row + PITCH + u];
    FOR(u, SIZE) {
        const float left = u ? columns.at[u - 1] : 0.0f, right = u < SIZE - 1 ? columns.at[u + 1] : 0.0f;
        result.at[u] = 0.5f * (own.at[u] + left + columns.at[u] + right);
    }
    return result;
}

// Leave in `row` what is to be removed of it, and give the sum of the shares kept, squared.
__device__ inline float shrink(Line& row, const Line& energies, bool has_mean) {
    float total = 0.0f;
    FOR(u, SIZE) {
        float ratio = energies.at[u];
        FOR(i, SHARPNESS) ratio *= ratio;
        const float lost = u == 0 && has_mean ? 0.0f : __fdividef(1.0f, 1.0f + ratio);
        total = fmaf(1.0f - lost, 1.0f - lost, total);
        row.at[u] *= lost;
    }
    return total;
}

extern "C" __global__ void __launch_bounds__(THREADS)
    wiener_shrink(const Shape p, const Bank bank, const Line* __restrict__ table,
                  const Spectra spectra, const float* __restrict__ guide,
                  const float* __restrict__ values, const float* __restrict__ scale,
                  float* __restrict__ change) {
    Pixel corner = tile_corner({p.items, (p.depth + DEPTH - 1) / DEPTH, p.height, p.width}, SIDE, SIDE);
    corner.z *= DEPTH;
    const int item = corner.item / bank.channels;

    // This thread's line is number (outer, inner) of patch `slot` in the batch.
    const int slot = threadIdx.x / LINES, outer = threadIdx.x % LINES / SIZE;
    const int inner = threadIdx.x % SIZE, patch = slot * DEPTH * SLICE;
    const int column = patch + outer * SLICE + inner, pillar = patch + outer * PITCH + inner;
    const int row = threadIdx.x * PITCH;

    const bool has_mean = outer + inner == 0;
    const int spectrum = corner.item % spectra.count;
    Line inverse_noise;
    FOR(u, SIZE) {
        inverse_noise.at[u] = table ? table[(long long)spectrum * SIZE + inner].at[u]
                                    : spectra.common[spectrum][inner][u];
    }
    if (has_mean) inverse_noise.at[0] = 0.0f;
    const float own_taper = bank.taper[inner] * (SOLID ? bank.taper[outer] : 1.0f);
    ROLLED for (int i = threadIdx.x; i < 2 * TILE; i += THREADS) shared[i] = 0.0f;

    constexpr int ROUNDS = (PATCHES + BATCH - 1) / BATCH;
    ROLLED for (int turn = 0; turn < bank.shifts * ROUNDS; ++turn) {
        // Where the patch starts, from the tile's corner.
        const int index = turn % ROUNDS * BATCH + slot;
        const signed char* start = bank.starts[turn / ROUNDS];
        const int z = SOLID ? start[0] + (index / (ACROSS * ACROSS) - 1) * SIZE : 0;
        const int y = start[1] + (index / ACROSS % ACROSS - 1) * SIZE;
        const int x = start[2] + (index % ACROSS - 1) * SIZE;
        const bool busy = slot < BATCH && index < PATCHES && min(z, min(y, x)) > -SIZE &&
                          corner.z + z < p.depth && corner.y + y < p.height && corner.x + x < p.width;

        if (busy) {
            const long long top = position(p, corner.item, corner.z + z + outer, 0, corner.x + x + inner);
            int rows[SIZE];
            mirrored_run(corner.y + y, p.height, rows);
            Line own, guiding;
            FOR(k, SIZE) {
                own.at[k] = *below(values + top, rows[k], p.width);
                if (SEPARATE) guiding.at[k] = *below(guide + top, rows[k], p.width);
            }
            own.coefficients(bank).write(VALUES + column, PITCH);
            if (SEPARATE) guiding.coefficients(bank).write(GUIDE + column, PITCH);
        }
        __syncthreads();
        if (SOLID) {
            if (busy) FOR(which, SEPARATE ? 2 : 1) {
                const int first = (which ? GUIDE : VALUES) + pillar;
                Line::read(first, SLICE).coefficients(bank).write(first, SLICE);
            }
            __syncthreads();
        }
        Line own, energies;
        float precision = 1.0f;
        if (busy) {
            if (SCALED) {
                const float middle = scale[position(p, item, corner.z + z + DEPTH / 2,
                                                    corner.y + y + SIZE / 2, corner.x + x + SIZE / 2)];
                precision = middle * middle * middle * middle;
            }
            own = Line::read(VALUES + row, 1).coefficients(bank);
            const Line guiding = SEPARATE ? Line::read(GUIDE + row, 1).coefficients(bank) : own;
            FOR(u, SIZE) energies.at[u] = guiding.at[u] * (guiding.at[u] * (precision * inverse_noise.at[u]));
            if (POOLED) energies.write(VALUES + row, 1);
        }
        if (POOLED) {
            __syncthreads();
            if (busy) energies = pooled(energies, VALUES + row, inner);
            __syncthreads();
        }
        if (busy) {
            shared[VALUES + row + SIZE] = shrink(own, energies, has_mean);
            own.pixels(bank).write(VALUES + row, 1);
        }
        __syncthreads();
        if (SOLID) {
            if (busy) Line::read(VALUES + pillar, SLICE).pixels(bank).write(VALUES + pillar, SLICE);
            if (busy && inner == 0) FOR(k, SIZE - 1) {
                shared[VALUES + pillar + SIZE] += shared[VALUES + pillar + SIZE + (k + 1) * SLICE];
            }
            __syncthreads();
        }
        if (busy && (unsigned)(x + inner) < SIDE && (unsigned)(z + outer) < DEPTH) {
            float total = 0.0f;
            FOR(k, SIZE) total += shared[VALUES + patch + k * PITCH + SIZE];
            const float weight = __fdividef(precision * own_taper, total);
            const Line removed = Line::read(VALUES + column, PITCH).pixels(bank);
            const int top = ((z + outer) * SIDE + y) * SIDE + x + inner;
            FOR(k, SIZE) if ((unsigned)(y + k) < SIDE) {
                const float share = weight * bank.taper[k];
                shared[REMOVED + top + k * SIDE] += share * removed.at[k];
                shared[WEIGHTS + top + k * SIDE] += share;
            }
        }
        __syncthreads();
    }

    ROLLED for (int i = threadIdx.x; i < TILE; i += THREADS) {
        const int z = corner.z + i / (SIDE * SIDE), y = corner.y + i / SIDE % SIDE;
        const int x = corner.x + i % SIDE;
        if (z >= p.depth || y >= p.height || x >= p.width) continue;
        const long long at = position(p, corner.item, z, y, x);
        const float found = -shared[REMOVED + i] / shared[WEIGHTS + i];
        change[at] = fabsf(found) < bank.rounding * fabsf(values[at]) ? 0.0f : found;
    }
}
