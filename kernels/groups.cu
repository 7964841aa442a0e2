// Finds and solves the groups of similar patches. A block owns one reference patch.
//
// It stages the search window and costs its candidates, and the first warp chooses the members.
// Then the channels are taken in turn: gather, centre, invert, multiply, and add to the sums.
//
// Shared memory: the members and the taper, and then either the window with its costs or the matrices. A
// matrix's rows have one spare float, which keeps them out of each other's banks.
//
// The launch also defines MEMBERS and RADIUS.
#include "groups.cuh"

constexpr int THREADS = 4 * MEMBERS, WARPS = THREADS / LANES, AREA = SIZE * SIZE;
constexpr int SIDE = 2 * RADIUS + 1, PLACES = SIDE * SIDE, SPAN = SIDE + SIZE - 1;
constexpr int LONG_ROW = AREA + 1, ROW = MEMBERS + 1;

constexpr int SHARES = 0, CORNERS = MEMBERS, WEIGHTS = 2 * MEMBERS, PARTS = 3 * MEMBERS, TAPER = PARTS + WARPS;
constexpr int REST = TAPER + SIZE;
constexpr int WINDOW = REST, COSTS = WINDOW + SPAN * SPAN;
constexpr int GUIDES = REST, VALUES = GUIDES + MEMBERS * LONG_ROW, GRAM = VALUES + MEMBERS * LONG_ROW;
constexpr int FACTOR = GRAM + MEMBERS * ROW, PIVOTS = FACTOR + MEMBERS * ROW;

// Of a square matrix, a thread owns one column of EACH rows.
constexpr int EACH = MEMBERS * MEMBERS / THREADS;

extern __shared__ float shared[];

__device__ inline float sum(float value) {
    return over_warp(value, [](float a, float b) { return a + b; });
}

__device__ inline int own_column() { return threadIdx.x % MEMBERS; }
__device__ inline int own_row(int k) { return threadIdx.x / MEMBERS * EACH + k; }

__device__ inline void find_costs(const Grouping& p, int top, int left, float gain) {
    // A thread takes STRIP candidates, one under the other, which share most of their pixels.
    constexpr int STRIP = RADIUS > 7 ? 4 : 2, STRIPS = (SIDE + STRIP - 1) / STRIP;
    ROLLED for (int task = threadIdx.x; task < STRIPS * SIDE; task += THREADS) {
        const int first = task / SIDE * STRIP, column = task % SIDE;
        float squares[STRIP] = {};
        ROLLED for (int x = 0; x < SIZE; ++x) {
            float pixels[SIZE + STRIP - 1];
            FOR(y, SIZE + STRIP - 1) pixels[y] = shared[WINDOW + min(first + y, SPAN - 1) * SPAN + column + x];
            FOR(y, SIZE) {
                const float own = shared[WINDOW + (RADIUS + y) * SPAN + RADIUS + x];
                FOR(k, STRIP) squares[k] = fmaf(pixels[y + k] - own, pixels[y + k] - own, squares[k]);
            }
        }
        FOR(k, STRIP) if (first + k < SIDE) {
            const int dy = first + k - RADIUS, dx = column - RADIUS;
            const float nearness = 1.41421356f * RADIUS - sqrtf(dy * dy + dx * dx);
            const float cost = fmaf(squares[k], gain, LEAST_COST + p.far * nearness);
            const bool inside = (unsigned)(top + dy) <= p.height - SIZE && (unsigned)(left + dx) <= p.width - SIZE;
            shared[COSTS + (first + k) * SIDE + column] = !inside ? MOST_COST : dy || dx ? fminf(cost, MOST_COST) : 0.0f;
        }
    }
}

// By one warp. A limit that just enough candidates are under is found by halving its range.
__device__ inline void choose() {
    constexpr int MINE = (PLACES + LANES - 1) / LANES;
    const int lane = threadIdx.x;
    float costs[MINE];
    FOR(k, MINE) costs[k] = k * LANES + lane < PLACES ? shared[COSTS + k * LANES + lane] : MOST_COST;
    const auto count_under = [&](float limit) {
        int count = 0;
        FOR(k, MINE) count += costs[k] < limit;
        return count;
    };

    // The bits of positive floats are in the same order as they are.
    unsigned low = __float_as_uint(0.5f * LEAST_COST), high = __float_as_uint(2.0f * MOST_COST);
    while (high - low > 1) {
        const unsigned middle = (low + high) / 2;
        const int count = over_warp(count_under(__uint_as_float(middle)), [](int a, int b) { return a + b; });
        if (count <= MEMBERS) low = middle;
        if (count >= MEMBERS) high = middle;
    }
    float limit = MOST_COST;
    FOR(k, MINE) if (costs[k] >= __uint_as_float(low)) limit = fminf(limit, costs[k]);
    limit = over_warp(limit, [](float a, float b) { return fminf(a, b); });

    const int mine = count_under(limit);
    int end = mine;
    FOR(bit, 5) {
        const int before = __shfl_up_sync(WHOLE_WARP, end, 1 << bit);
        if (lane >= 1 << bit) end += before;
    }
    const int found = __shfl_sync(WHOLE_WARP, end, LANES - 1);
    int member = end - mine;
    FOR(k, MINE) if (costs[k] < limit) {
        shared[SHARES + member] = fminf((limit - costs[k]) / (SOFT * limit), 1.0f);
        shared[CORNERS + member++] = k * LANES + lane;
    }
    if (found <= lane && lane < MEMBERS) shared[SHARES + lane] = 0.0f, shared[CORNERS + lane] = PLACES / 2;
}

// Of a member's pixel, from the reference's top left corner.
__device__ inline long long offset_of(const Grouping& p, int member, int pixel) {
    const int place = shared[CORNERS + member];
    return (long long)(place / SIDE - RADIUS + pixel / SIZE) * p.width + place % SIDE - RADIUS + pixel % SIZE;
}

__device__ inline void centre(float total) {
    ROLLED for (int task = threadIdx.x; task < 2 * AREA; task += THREADS) {
        float* const column = shared + (task < AREA ? GUIDES + task : VALUES + task - AREA);
        float mean = 0.0f;
        FOR(i, MEMBERS) mean = fmaf(shared[SHARES + i] * shared[SHARES + i], column[i * LONG_ROW], mean);
        mean = mean / total;
        FOR(i, MEMBERS) column[i * LONG_ROW] = (column[i * LONG_ROW] - mean) * shared[SHARES + i];
    }
}

// Leaves the inverse of gram / ridge + I in GRAM, and gives the ridge that it has raised.
//
// Elimination gives a triangular F and pivots D, and the inverse is F' F / D. As with Cholesky's
// method, the errors grow only with the root of the condition number.
__device__ inline float invert(float ridge) {
    const int column = own_column();
    float own[EACH] = {}, factor[EACH];
    ROLLED for (int pixel = 0; pixel < AREA; ++pixel) {
        const float other = shared[GUIDES + column * LONG_ROW + pixel];
        FOR(k, EACH) own[k] = fmaf(shared[GUIDES + own_row(k) * LONG_ROW + pixel], other, own[k]);
    }
    FOR(k, EACH) if (own_row(k) == column) shared[WEIGHTS + column] = own[k];
    __syncthreads();
    ridge += sum(threadIdx.x % LANES < MEMBERS ? shared[WEIGHTS + column] : 0.0f) * (1.0f / CONDITION);
    FOR(k, EACH) {
        factor[k] = own_row(k) == column;
        own[k] = own[k] / ridge + factor[k];
    }

    ROLLED for (int pivot = 0; pivot < MEMBERS; ++pivot) {
        FOR(k, EACH) if (own_row(k) == pivot) {
            shared[GRAM + pivot * ROW + column] = own[k];
            shared[FACTOR + pivot * ROW + column] = factor[k];
        }
        __syncthreads();
        const float* const row = shared + GRAM + pivot * ROW;
        const float per_pivot = 1.0f / row[pivot], of_gram = row[column] * per_pivot;
        const float of_factor = shared[FACTOR + pivot * ROW + column] * per_pivot;
        if (threadIdx.x == 0) shared[PIVOTS + pivot] = per_pivot;
        // The matrix is symmetric, so its row serves as its column. Rows that are done are not kept.
        FOR(k, EACH) {
            own[k] = fmaf(-row[own_row(k)], of_gram, own[k]);
            factor[k] = fmaf(-row[own_row(k)], of_factor, factor[k]);
        }
    }
    __syncthreads();
    FOR(k, EACH) own[k] = 0.0f;
    ROLLED for (int pivot = column; pivot < MEMBERS; ++pivot) {
        const float* const row = shared + FACTOR + pivot * ROW;
        const float other = row[column] * shared[PIVOTS + pivot];
        FOR(k, EACH) own[k] = fmaf(row[own_row(k)], other, own[k]);
    }
    FOR(k, EACH) shared[GRAM + own_row(k) * ROW + column] = own[k];
    __syncthreads();
    return ridge;
}

__device__ inline void add(long long* target, float value) {
    const long long units = __float2ll_rn(fminf(fmaxf(value * UNITS, -0x1p54f), 0x1p54f));
    atomicAdd((unsigned long long*)target, (unsigned long long)units);
}

__device__ inline void add_members(const Grouping& p, long long* sums, float total, float trust) {
    if (threadIdx.x < MEMBERS) {
        const int member = threadIdx.x;
        const float share = shared[SHARES + member];
        float squares = 1.0f - share * share;
        ROLLED for (int i = 0; i < MEMBERS; ++i) {
            const float mix = (i == member) - shared[GRAM + i * ROW + member] + shared[SHARES + i] * (share / total);
            squares = fmaf(mix, mix, squares);
        }
        const float weight = shared[WEIGHTS + member] = trust * share / squares;
        add(sums + 2 * offset_of(p, member, 0) + 1, weight * share);
    }
    __syncthreads();
    // A thread takes one pixel of SOME members.
    constexpr int SOME = 8;
    ROLLED for (int task = threadIdx.x; task < AREA * (MEMBERS / SOME); task += THREADS) {
        const int pixel = task % AREA, first = task / AREA * SOME;
        float removed[SOME] = {};
        ROLLED for (int i = 0; i < MEMBERS; ++i) {
            const float value = shared[VALUES + i * LONG_ROW + pixel];
            FOR(k, SOME) removed[k] = fmaf(shared[GRAM + i * ROW + first + k], value, removed[k]);
        }
        const float taper = shared[TAPER + pixel / SIZE] * shared[TAPER + pixel % SIZE];
        FOR(k, SOME) {
            const float weight = taper * shared[WEIGHTS + first + k];
            add(sums + 2 * offset_of(p, first + k, pixel), weight * removed[k]);
        }
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, 1)
    solve_groups(const Grouping p, const Parameters* __restrict__ table, const Common common,
                 const float* __restrict__ guide, const float* __restrict__ pilot,
                 const float* __restrict__ values, const float* __restrict__ change,
                 const float* __restrict__ scale, long long* __restrict__ sums) {
    const Pixel index = tile_corner({p.items, p.depth, p.references[0], p.references[1]}, 1, 1);
    const int top = min(max(p.first[0] + index.y * p.stride, 0), p.height - SIZE);
    const int left = min(max(p.first[1] + index.x * p.stride, 0), p.width - SIZE);
    const long long first_plane = (long long)index.item * p.channels;
    const float middle = scale ? scale[position(p, index.item, index.z, top + SIZE / 2, left + SIZE / 2)] : 1.0f;
    const float precision = middle * middle * (middle * middle);

    if (threadIdx.x == 0) FOR(k, SIZE) shared[TAPER + k] = p.taper[k];
    ROLLED for (int i = threadIdx.x; i < SPAN * SPAN; i += THREADS) {
        float estimate = 0.0f;
        ROLLED for (int channel = 0; channel < p.compared; ++channel) {
            const long long at =
                position(p, first_plane + channel, index.z, top - RADIUS + i / SPAN, left - RADIUS + i % SPAN);
            estimate = estimate + guide[at] + pilot[at];
        }
        shared[WINDOW + i] = estimate;
    }
    __syncthreads();
    const float variance = parameters_of(p, table, common, index.item, 0).variance;
    find_costs(p, top, left, precision / (variance * p.compared * AREA));
    __syncthreads();
    if (threadIdx.x < LANES) choose();
    __syncthreads();
    const float share = threadIdx.x % LANES < MEMBERS ? shared[SHARES + own_column()] : 0.0f;
    const float total = sum(share * share);

    ROLLED for (int channel = 0; channel < p.channels; ++channel) {
        const Parameters s = parameters_of(p, table, common, index.item, channel);
        const long long corner = position(p, first_plane + channel, index.z, top, left);
        float lost = 0.0f;
        ROLLED for (int i = threadIdx.x; i < MEMBERS * AREA; i += THREADS) {
            const int member = i / AREA, own = member * LONG_ROW + i % AREA;
            const long long at = corner + offset_of(p, member, i % AREA);
            const float part = shared[SHARES + member] * pilot[at];
            shared[GUIDES + own] = fmaf(1.0f - s.noise_in_guide, pilot[at], guide[at]);
            shared[VALUES + own] = fmaf(1.0f - s.noise_in_values, change[at], values[at]);
            lost = fmaf(part, part, lost);
        }
        lost = sum(lost);
        if (threadIdx.x % LANES == 0) shared[PARTS + threadIdx.x / LANES] = lost;
        __syncthreads();
        centre(total);
        lost = 0.0f;
        FOR(warp, WARPS) lost += shared[PARTS + warp];
        __syncthreads();

        const float noise = AREA * s.variance / precision;
        lost = fminf(lost / (total * noise), MOST_REMOVED);
        const float ridge = noise * s.ridge * expf(s.caution * (USUAL_REMOVED - lost));
        const float trust = ridge / invert(ridge);
        add_members(p, sums + 2 * corner, total, trust * trust * (trust * trust));
        __syncthreads();
    }
}
