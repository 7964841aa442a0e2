// Averages each frame with those around it, along the motion. reference/compensation.py defines it.
//
// A block owns one tile of one frame, and walks outwards through the frames by itself, so the
// motion never leaves the chip. Every choice is made from sums that all its threads share, and
// none diverges. While searching, a warp takes one place at a time and its lanes the window's
// columns. While weighing, a thread owns ROWS pixels in one column of the region.
//
// Shared memory: the region's 32 x 32 floats, which sums pass through, and a search's distances.
// The sums for the change lie in the result.
//
// gpu_nlm/backends/cuda/launches.py defines the numbers in backends/motion.py.
#include "grid.cuh"
#include "patch_sums.cuh"

constexpr int ROWS = 4, WARPS = REGION / ROWS, THREADS = WARPS * LANES, PATCH = 2 * RIM + 1;
static_assert(REGION == LANES && POOL == 2 * ROWS && LANES % COARSE_WINDOW == 0, "the layout");

extern __shared__ float shared[];

// A level's size, and where it starts in the whole image at that size.
struct Extent {
    int height, width, top, left;
};

// The shape is the result's.
struct Compensation : Shape {
    int clip_depth, first, reach;
    int guide_channels, value_channels, valid_channels;
    Extent levels[LEVELS];
};

struct Parameters {
    float sigma, tolerance, unused;
};

struct Shift {
    float y, x;
};

// One item's frames.
struct Frames {
    const float* first;
    int channels, depth;
    Extent e;

    __device__ Frames(const float* planes, int item, int channels, int depth, Extent e)
        : first(planes), channels(channels), depth(depth), e(e) {
        if (planes) first += (long long)item * channels * depth * e.height * e.width;
    }
    // y and x are in the whole image.
    __device__ const float* column(int channel, int z, int x) const {
        return first + ((long long)channel * depth + z) * e.height * e.width +
               mirrored(x - e.left, e.width);
    }
    __device__ long long row(int y) const {
        return (long long)mirrored(y - e.top, e.height) * e.width;
    }
};

struct Tile {
    int z, y, x;  // Its region's corner, in the whole image.
    float variance;

    __device__ int own_y() const { return y + (int)(threadIdx.x / LANES) * ROWS; }
    __device__ int own_x() const { return x + (int)(threadIdx.x % LANES); }
};

using Mine = float[1][ROWS];

__device__ inline int nearest(float shift) { return (int)floorf(shift + 0.5f); }

__device__ inline float warp_sum(float value) {
    return over_warp(value, [](float a, float b) { return a + b; });
}

__device__ inline float block_sum(float value) {
    value = warp_sum(value);
    __syncthreads();
    if (threadIdx.x % LANES == 0) shared[threadIdx.x / LANES] = value;
    __syncthreads();
    float total = 0.0f;
    FOR(warp, WARPS) total += shared[warp];
    return total;
}

// Whether a thread's pixel is in the tile, and not in its rim.
__device__ inline bool is_kept() {
    const int top = threadIdx.x / LANES * ROWS, lane = threadIdx.x % LANES;
    return top >= RIM && top < RIM + TILE && lane >= RIM && lane < RIM + TILE;
}
static_assert(RIM % ROWS == 0, "a thread's pixels are all kept, or none is");

__device__ inline float vertex(const float* line, int apart, int best, int count, float scatter) {
    const int middle = min(max(best, 1), count - 2);
    const float before = line[(middle - 1) * apart], after = line[(middle + 1) * apart];
    const float curvature = before + after - 2.0f * line[middle * apart];
    const float slope = (after - before) / 2 + (best - middle) * curvature;
    const float stiff = fmaxf(curvature, 0.0f) + STIFFNESS * scatter;
    return fminf(fmaxf(-slope / stiff, -0.49f), 0.49f);
}

struct Found : Shift {
    float cost;
};

__device__ inline Found search(const Frames& f, Tile t, int z, int level, int y, int x, int radius,
                               float scatter) {
    const int side = level ? COARSE_WINDOW : REGION, count = 2 * radius + 1;
    const int lane = threadIdx.x % LANES, rows = side * side / LANES;
    const int top = ((t.y + REGION / 2) >> level) - side / 2 + lane / side * rows;
    const int left = ((t.x + REGION / 2) >> level) - side / 2 + lane % side;
    __syncthreads();
    ROLLED for (int i = threadIdx.x / LANES; i < count * count; i += WARPS) {
        const int dy = y + i / count - radius, dx = x + i % count - radius;
        float total = 0.0f;
        ROLLED for (int channel = 0; channel < f.channels; ++channel) {
            const float *own = f.column(channel, t.z, left), *theirs = f.column(channel, z, left + dx);
            ROLLED for (int row = top - f.e.top; row < top - f.e.top + rows; row += 8) {
                int here[8], there[8];
                mirrored_run(row, f.e.height, here);
                mirrored_run(row + dy, f.e.height, there);
                FOR(k, 8) {
                    const float gap = theirs[(long long)there[k] * f.e.width] -
                                      own[(long long)here[k] * f.e.width];
                    total = fmaf(gap, gap, total);
                }
            }
        }
        total = warp_sum(total / (side * side * f.channels));
        if (lane == 0) shared[i] = total;
    }
    __syncthreads();

    float least = 3e38f;
    int best = count * count / 2;
    ROLLED for (int i = lane; i < count * count; i += LANES) {
        const int steps = abs(i / count - radius) + abs(i % count - radius);
        const float stay = steps ? STAY * scatter * (1.0f + steps / 10.0f) : 0.0f;
        const float cost = shared[i] * (1.0f + TIE * i) + stay;
        if (cost < least) least = cost, best = i;
    }
    const float cost = over_warp(least, [](float a, float b) { return fminf(a, b); });
    best = over_warp(least == cost ? best : count * count, [](int a, int b) { return min(a, b); });
    const int along_y = best / count, along_x = best % count;
    return {{y - radius + along_y + vertex(shared + along_x, count, along_y, count, scatter),
             x - radius + along_x + vertex(shared + along_y * count, 1, along_x, count, scatter)},
            cost};
}

template <class Level>
__device__ inline Shift find_motion(Level frames_on, Tile t, int z, Shift predicted, bool first) {
    Shift shift = predicted;
    ROLLED for (int level = LEVELS - 1; level >= 0; --level) {
        const int size = 1 << level, side = level ? COARSE_WINDOW : REGION;
        const int radius = level < LEVELS - 1 ? 1 : first ? FIRST_RADIUS : LATER_RADIUS;
        const float scatter = 2.0f * t.variance / (size * size * side);
        const auto centre = [&](float guess) {
            return nearest(fminf(fmaxf(guess, -FARTHEST), FARTHEST) / size);
        };
        const int last_y = centre(shift.y), last_x = centre(shift.x);
        const int other_y = centre(predicted.y), other_x = centre(predicted.x);
        const bool both = max(abs(other_y - last_y), abs(other_x - last_x)) > radius;
        float bar = 0.0f;
        ROLLED for (int other = 0; other <= both; ++other) {
            const Found found = search(frames_on(level), t, z, level, other ? other_y : last_y,
                                       other ? other_x : last_x, radius, scatter);
            if (!other || found.cost < bar) shift = {found.y * size, found.x * size};
            bar = found.cost * (1.0f + 100 * TIE) + TRUST * scatter;
        }
    }
    return shift;
}

__device__ inline float find_news(const Frames& f, Tile t, int z, int before, Shift shift) {
    const int y = t.own_y() + nearest(shift.y), x = t.own_x() + nearest(shift.x);
    float total = 0.0f;
    ROLLED for (int channel = 0; channel < f.channels; ++channel) FOR(k, ROWS) {
        const long long row = f.row(y + k);
        const float gap = f.column(channel, z, x)[row] - f.column(channel, before, x)[row];
        total = fmaf(gap, gap, total);
    }
    const float mean = block_sum(total / (REGION * REGION * f.channels));
    const float news = fminf(mean / (2.0f * t.variance * FRESH), 1.0f);
    return news * news;
}

// Catmull and Rom's taps, for the pixels from one before to two after.
struct Cubic {
    int whole;
    float taps[4], noise_kept = 0.0f;

    __device__ explicit Cubic(float shift) : whole((int)floorf(shift)) {
        const float f = shift - whole, g = 1.0f - f;
        taps[0] = -0.5f * f * g * g, taps[1] = 1.0f + f * f * (1.5f * f - 2.5f);
        taps[3] = -0.5f * g * f * f, taps[2] = 1.0f + g * g * (1.5f * g - 2.5f);
        FOR(k, 4) noise_kept += taps[k] * taps[k];
    }
};

// The moved region less the tile's own.
__device__ inline void find_gaps(const Frames& f, Tile t, int channel, int z, const Cubic& along_y,
                                 const Cubic& along_x, Mine& own, Mine& gaps) {
    float lines[ROWS + 3] = {};
    FOR(k, 4) {
        const float* column = f.column(channel, z, t.own_x() + along_x.whole + k - 1);
        FOR(row, ROWS + 3) {
            const float pixel = column[f.row(t.own_y() + along_y.whole + row - 1)];
            lines[row] = fmaf(along_x.taps[k], pixel, lines[row]);
        }
    }
    FOR(row, ROWS) {
        own[0][row] = f.column(channel, t.z, t.own_x())[f.row(t.own_y() + row)];
        gaps[0][row] = 0.0f;
        FOR(k, 4) gaps[0][row] = fmaf(along_y.taps[k], lines[row + k], gaps[0][row]);
        gaps[0][row] -= own[0][row];
    }
}

// Over the cells' sums, scaled so that white noise keeps its variance.
struct Moments {
    float mean, variance;

    __device__ explicit Moments(const Mine& mine) {
        constexpr int CELLS = REGION / POOL;
        const int lane = threadIdx.x % LANES;
        float part = 0.0f;
        FOR(row, ROWS) part += mine[0][row];
        FOR(bit, 3) part += __shfl_xor_sync(WHOLE_WARP, part, 1 << bit);
        __syncthreads();
        if (lane % POOL == 0) shared[threadIdx.x / POOL] = part;
        __syncthreads();
        const int cell = lane % (CELLS * CELLS), upper = cell / CELLS * 2 * CELLS + cell % CELLS;
        const float pooled = (shared[upper] + shared[upper + CELLS]) / POOL;
        mean = warp_sum(pooled) / LANES;
        variance = warp_sum((pooled - mean) * (pooled - mean)) / LANES;
    }
};

// It gives their mean. `inverse` is 1 over each pixel's variance.
__device__ inline float find_weights(const Frames& f, Tile t, int z, const Cubic& along_y,
                                     const Cubic& along_x, const Mine& inverse, float tolerance,
                                     Mine& weights) {
    Mine squares = {}, means = {};
    float contrast = 0.0f, pooled = 0.0f;
    ROLLED for (int channel = 0; channel < f.channels; ++channel) {
        Mine own, gaps;
        find_gaps(f, t, channel, z, along_y, along_x, own, gaps);
        const Moments of_gaps(gaps);
        pooled += (of_gaps.mean * of_gaps.mean + of_gaps.variance) / f.channels;
        contrast += Moments(own).variance / f.channels;
        FOR(row, ROWS) squares[0][row] = fmaf(gaps[0][row], gaps[0][row], squares[0][row]);
        block_patch_sums<RIM, RIM, true>(shared, nullptr, nullptr, gaps);
        FOR(row, ROWS) means[0][row] = fmaf(gaps[0][row], gaps[0][row], means[0][row]);
    }
    block_patch_sums<RIM, RIM, true>(shared, nullptr, nullptr, squares);
    const float slack = OF_CONTRAST * fmaxf(contrast - t.variance, 0.0f) + POOLED_SLACK * t.variance;
    const float excess = fmaxf(pooled / 2 - POOLED_NOISE * t.variance, 0.0f) / slack;
    const float noise = 1.0f + along_y.noise_kept * along_x.noise_kept;
    float total = 0.0f;
    FOR(row, ROWS) {
        const float share = inverse[0][row] / (PATCH * PATCH * f.channels);
        const float of_patch = fmaxf(squares[0][row] * share - noise, 0.0f) / PATCH_SLACK;
        const float of_mean = fmaxf(means[0][row] * share / 2 - 1.0f, 0.0f) / MEAN_SLACK;
        weights[0][row] = expf(-(excess * excess + of_patch + of_mean) / (tolerance * tolerance));
        if (is_kept()) total += weights[0][row];
    }
    return block_sum(total) / (TILE * TILE);
}

extern "C" __global__ void __launch_bounds__(THREADS, 1)
    compensate_tiles(const Compensation p, const Parameters* __restrict__ table, const Parameters common,
                 const float* __restrict__ guide, const float* __restrict__ half,
                 const float* __restrict__ quarter, const float* __restrict__ eighth,
                 const float* __restrict__ values, const float* __restrict__ valid,
                 const float* __restrict__ scale, float* __restrict__ result) {
    const Extent e = p.levels[0];
    const Shape padded = {p.items, p.depth, e.height + e.top % TILE, e.width + e.left % TILE};
    const Pixel corner = tile_corner(padded, TILE, TILE);
    const Parameters s = table ? table[corner.item] : common;
    Tile t = {p.first + corner.z, e.top / TILE * TILE + corner.y - RIM,
              e.left / TILE * TILE + corner.x - RIM, 0.0f};

    const auto frames_on = [&](int level) {
        const float* planes = level == 0 ? guide : level == 1 ? half : level == 2 ? quarter : eighth;
        Extent extent = e;
        FOR(k, LEVELS) if (k == level) extent = p.levels[k];
        return Frames(planes, corner.item, p.guide_channels, p.clip_depth, extent);
    };
    const Frames averaged(values, corner.item, p.value_channels, p.clip_depth, e);
    const Frames masks(valid, corner.item, p.valid_channels, p.clip_depth, e);
    const Frames scales(scale, corner.item, 1, p.depth, e);
    const auto inverse_at = [&](int y, int x) {
        const float k = scale ? scales.column(0, corner.z, x)[scales.row(y)] : 1.0f;
        return k * k * (k * k) / (s.sigma * s.sigma);
    };
    const auto for_each_result = [&](int channel, auto visit) {
        const int y = t.own_y() - e.top, x = t.own_x() - e.left;
        const long long plane = (long long)corner.item * (p.value_channels + 1) + channel;
        float* frame = result + slice_start(p, plane, corner.z);
        FOR(row, ROWS) {
            if (is_kept() && (unsigned)(y + row) < (unsigned)e.height && (unsigned)x < (unsigned)e.width)
                visit(row, frame[(long long)(y + row) * e.width + x]);
        }
    };

    Mine inverse;
    float totals[ROWS], squares[ROWS];
    FOR(row, ROWS) {
        inverse[0][row] = inverse_at(t.own_y() + row, t.own_x());
        totals[row] = squares[row] = 1.0f;
    }
    t.variance = 1.0f / inverse_at(t.y + REGION / 2, t.x + REGION / 2);
    ROLLED for (int channel = 0; channel < p.value_channels; ++channel)
        for_each_result(channel, [](int, float& sum) { sum = 0.0f; });

    Shift forward = {}, backward = {};  // Pixels a frame.
    int taken = 0, lost = 0;
    ROLLED for (int turn = 0; turn < 2 * p.reach && taken < p.reach; ++turn) {
        const int distance = turn / 2 + 1, back = turn & 1, direction = 1 - 2 * back;
        const int z = t.z + direction * distance;
        if (lost >> back & 1 || z < 0 || z >= p.clip_depth) continue;
        const Shift speed = back ? backward : forward;
        const Shift predicted = {speed.y * distance, speed.x * distance};
        const Shift shift = find_motion(frames_on, t, z, predicted, distance == 1);
        const float news = find_news(frames_on(0), t, z, z - direction, shift);
        if (news < STALE) continue;

        const Cubic along_y(shift.y), along_x(shift.x);
        Mine weights;
        if (find_weights(frames_on(0), t, z, along_y, along_x, inverse, s.tolerance, weights) < LOST) {
            lost |= 1 << back;
            continue;
        }
        const Shift found = {shift.y / distance, shift.x / distance};
        forward = back ? forward : found, backward = back ? found : backward;
        ++taken;
        FOR(row, ROWS) {
            float& weight = weights[0][row];
            weight *= news;
            if (valid) {
                const float* column = masks.column(masks.channels - 1, z, t.own_x() + nearest(shift.x));
                weight *= column[masks.row(t.own_y() + row + nearest(shift.y))];
            }
            totals[row] += weight, squares[row] += weight * weight;
        }
        ROLLED for (int channel = 0; channel < p.value_channels; ++channel) {
            Mine own, gaps;
            find_gaps(averaged, t, channel, z, along_y, along_x, own, gaps);
            for_each_result(channel, [&](int row, float& sum) { sum += weights[0][row] * gaps[0][row]; });
        }
    }

    ROLLED for (int channel = 0; channel < p.value_channels; ++channel)
        for_each_result(channel, [&](int row, float& sum) { sum /= totals[row]; });
    for_each_result(p.value_channels, [&](int row, float& left) {
        left = squares[row] / (totals[row] * totals[row]);
    });
}
