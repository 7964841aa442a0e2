// The statistics of small tiles of the pixels. backends/statistics.py names them.
//
// A block is one warp and owns one tile. It takes the channels in turn, and then their mean. Lane
// l holds the pixels l, l + 32 and so on of the 16 x 16, and sums are made by shuffles. The launch
// defines PIXEL and MASK, the two arrays' types.
#include "grid.cuh"
#include "pixels.cuh"

constexpr int SIDE = 16, AREA = SIDE * SIDE, EACH = AREA / LANES, BANDS = 8;
constexpr float TIE = 1.0f / (1 << 20);

extern __shared__ float shared[];

struct Surveying {
    int places, channels, mask_channels, tall, wide;
    Strides pixels, mask;
};

struct Spot {
    int z, y, x, step, apart;
};

struct Tile {
    double low, span;
    float mean, gap, at_low, at_high, valid, ties, kurtosis, calm, bands[BANDS];
};

struct Tables {
    float down[SIDE][SIDE], across[SIDE][SIDE], bands[BANDS][AREA];
};

__device__ inline float sum(float value) {
    return over_warp(value, [](float a, float b) { return a + b; });
}

template <class T>
__device__ inline T least(T value) {
    return over_warp(value, [](T a, T b) { return a < b ? a : b; });
}

// The pixels of a lane, and whether they lie in a tile that may be smaller than 16 x 16.
struct Lane {
    int tall, wide;

    __device__ int at(int k) const { return threadIdx.x + k * LANES; }
    __device__ bool has(int k, int margin = 0) const {
        return at(k) / SIDE < tall - margin && at(k) % SIDE < wide - margin;
    }
};

// Leaves the tile in `tile`, from 0 to 1, with its holes filled and zeros beyond its size.
__device__ inline void scale(const double (&values)[EACH], Lane lane, float* tile, Tile& found) {
    const double infinity = __uint_as_float(0x7f800000);
    double low = infinity, high = -infinity;
    float count = 0.0f;
    FOR(k, EACH) if (lane.has(k) && isfinite(values[k])) {
        low = values[k] < low ? values[k] : low;
        high = values[k] > high ? values[k] : high;
        count += 1.0f;
    }
    low = least(low), high = -least(-high), count = sum(count);
    const bool varies = high - low > 1e-300 && high - low < 1e300;
    found.low = count ? low : 0, found.span = varies ? high - low : 0;
    found.valid = count / (lane.tall * lane.wide);

    // -1 marks what is no valid pixel.
    float scaled[EACH];
    FOR(k, EACH) {
        const bool valid = varies && lane.has(k) && isfinite(values[k]);
        tile[lane.at(k)] = scaled[k] = valid ? (float)((values[k] - low) / (high - low)) : -1.0f;
    }
    __syncthreads();
    FOR(k, EACH) if (scaled[k] < 0.0f) {
        float total = 0.0f, near = 0.0f;
        for (int side = 1; side < 9; side += 2) {
            const int y = lane.at(k) / SIDE + side / 3 - 1, x = lane.at(k) % SIDE + side % 3 - 1;
            if (y < 0 || y >= SIDE || x < 0 || x >= SIDE || tile[y * SIDE + x] < 0.0f) continue;
            total += tile[y * SIDE + x], near += 1.0f;
        }
        scaled[k] = !lane.has(k) ? 0.0f : near ? total / near : 0.5f;
    }
    __syncthreads();
    FOR(k, EACH) tile[lane.at(k)] = scaled[k];
    __syncthreads();
}

__device__ inline void measure_pixels(Lane lane, const float* tile, Tile& found) {
    float total = 0.0f, gap = 1.0f, at_low = 0.0f, at_high = 0.0f;
    FOR(k, EACH) if (lane.has(k)) {
        const float value = tile[lane.at(k)];
        total += value, at_low += value <= TIE, at_high += value >= 1.0f - TIE;
        if (value > TIE) gap = fminf(gap, value);
    }
    const float share = 1.0f / (lane.tall * lane.wide);
    found.mean = sum(total) * share, found.gap = least(gap);
    found.at_low = sum(at_low) * share, found.at_high = sum(at_high) * share;
}

__device__ inline float mixed_square(const float* at) {
    const float difference = at[SIDE + 1] - at[SIDE] - (at[1] - at[0]);
    return 0.25f * difference * difference;
}

__device__ inline void measure_differences(Lane lane, const float* tile, Tile& found) {
    float second = 0.0f, fourth = 0.0f, ties = 0.0f;
    FOR(k, EACH) if (lane.has(k, 1)) {
        const float square = mixed_square(tile + lane.at(k));
        second += square, fourth += square * square, ties += square <= TIE * TIE;
    }
    const float share = 1.0f / ((lane.tall - 1) * (lane.wide - 1));
    second = sum(second) * share + TIE * TIE;
    found.ties = sum(ties) * share, found.kurtosis = sum(fourth) * share / (second * second);

    const int rows = min(lane.tall, 4) - 1, columns = min(lane.wide, 4) - 1;
    const int top = threadIdx.x / 4 * 4, left = threadIdx.x % 4 * 4;
    float block = 1e30f;
    if (top + rows < lane.tall && left + columns < lane.wide) {
        block = 0.0f;
        for (int y = top; y < top + rows; ++y)
            for (int x = left; x < left + columns; ++x) block += mixed_square(tile + y * SIDE + x);
    }
    found.calm = least(block) / (rows * columns);
}

__device__ inline void measure_bands(Lane lane, const float* tile, float* half_done,
                                     const Tables& tables, Tile& found) {
    FOR(k, EACH) {
        const int u = lane.at(k) / SIDE, x = lane.at(k) % SIDE;
        float total = 0.0f;
        FOR(y, SIDE) total = fmaf(tables.down[u][y], tile[y * SIDE + x], total);
        half_done[lane.at(k)] = total;
    }
    __syncthreads();
    float power[EACH];
    FOR(k, EACH) {
        const int u = lane.at(k) / SIDE, v = lane.at(k) % SIDE;
        float total = 0.0f;
        FOR(x, SIDE) total = fmaf(tables.across[v][x], half_done[u * SIDE + x], total);
        power[k] = total * total;
    }
    FOR(band, BANDS) {
        float total = 0.0f;
        FOR(k, EACH) total = fmaf(tables.bands[band][lane.at(k)], power[k], total);
        found.bands[band] = sum(total);
    }
}

extern "C" __global__ void survey_tiles(const Surveying p, const Tables* __restrict__ tables,
                                        const Spot* __restrict__ places,
                                        const PIXEL* __restrict__ pixels,
                                        const MASK* __restrict__ mask, Tile* __restrict__ tiles) {
    const int item = blockIdx.x / p.places, columns = p.channels > 1 ? p.channels + 1 : 1;
    const Spot spot = places[blockIdx.x % p.places];
    const Lane lane = {p.tall, p.wide};
    const auto pixel = [&](int k, int later = 0) {
        const int y = lane.at(k) / SIDE, x = lane.at(k) % SIDE;
        return Pixel{item, spot.z + later, spot.y + y * spot.step, spot.x + x * spot.step};
    };

    double masked[EACH] = {}, mean[EACH] = {};  // `masked` is 0, or NaN.
    for (int channel = 0; channel < p.mask_channels; ++channel) FOR(k, EACH) if (lane.has(k)) {
        if (element(mask, p.mask, item, channel, pixel(k)) == 0 ||
            element(mask, p.mask, item, channel, pixel(k, spot.apart)) == 0)
            masked[k] = __uint_as_float(0x7fc00000);
    }

    ROLLED for (int column = 0; column < columns; ++column) {
        double values[EACH];
        FOR(k, EACH) {
            values[k] = mean[k];
            if (column < p.channels && lane.has(k)) {
                values[k] = (double)element(pixels, p.pixels, item, column, pixel(k)) + masked[k];
                if (spot.apart)
                    values[k] -= (double)element(pixels, p.pixels, item, column, pixel(k, spot.apart));
            }
            mean[k] += values[k] / p.channels;
        }
        Tile found;
        scale(values, lane, shared, found);
        measure_pixels(lane, shared, found);
        measure_differences(lane, shared, found);
        measure_bands(lane, shared, shared + AREA, *tables, found);
        if (!found.span) found = {found.low, 0, 0, 0, 0, 0, found.valid};
        if (threadIdx.x == 0) tiles[(long long)blockIdx.x * columns + column] = found;
    }
}
