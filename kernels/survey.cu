// The statistics of small tiles of the pixels. backends/statistics.py names them.
//
// A block is one warp and owns one tile. It takes the channels in turn. Lane l holds the pixels l,
// l + 32 and so on of the 16 x 16, and later those coefficients. Sums are made by shuffles. Shared
// memory holds the tile, and then its transform when that is half done. The launch
// defines PIXEL and MASK, the two arrays' types.
#include "grid.cuh"
#include "pixels.cuh"

constexpr int SIDE = 16, AREA = SIDE * SIDE, EACH = AREA / LANES, GRID = 6, BANDS = GRID * GRID;
constexpr float TIE = 1.0f / (1 << 20);

alignas(double) extern __shared__ float shared[];

struct Surveying {
    int places, channels, mask_channels, tall, wide;
    Strides pixels, mask;
};

struct Spot {
    int z, y, x, step, later, beside;
};

struct Summary {
    double low, span;
    float mean, gap, at_low, at_high, valid, ties, kurtosis, calm, repeats, aperiodic[2];
};

// A Summary ends in padding, which a Tile has after its bands.
struct Tile {
    double low, span;
    float mean, gap, at_low, at_high, valid, ties, kurtosis, calm, repeats, aperiodic[2];
    float power[BANDS], cross[BANDS];
};

struct Tables {
    float along_y[SIDE][SIDE], along_x[SIDE][SIDE], bands_y[SIDE][SIDE], bands_x[SIDE][SIDE];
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
__device__ inline void scale(const double (&values)[EACH], Lane lane, float* tile, Summary& found) {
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
        scaled[k] = !lane.has(k) || !varies ? 0.0f : near ? total / near : 0.5f;
    }
    __syncthreads();
    FOR(k, EACH) tile[lane.at(k)] = scaled[k];
    __syncthreads();
}

__device__ inline void measure_pixels(Lane lane, const float* tile, Summary& found) {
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

__device__ inline void measure_differences(Lane lane, const float* tile, Summary& found) {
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

// Lanes under 16 each take a row, and the others a column.
__device__ inline void measure_lines(Lane lane, const float* tile, Summary& found) {
    const bool is_row = threadIdx.x < SIDE;
    const int line = threadIdx.x % SIDE, pitch = is_row ? SIDE : 1, along = is_row ? 1 : SIDE;
    const int lines = is_row ? lane.tall : lane.wide, length = is_row ? lane.wide : lane.tall;
    const float* own = tile + line * pitch;
    const auto squared_gaps = [&](int apart, int count) {
        float total = 0.0f;
        for (int i = 0; i < count && line < lines; ++i) {
            const float gap = own[i * along + apart] - own[i * along];
            total = fmaf(gap, gap, total);
        }
        return total;
    };
    const auto over_lines = [](float value) {
        FOR(bit, 4) value += __shfl_xor_sync(WHOLE_WARP, value, 1 << bit);
        return value;
    };
    const auto apart = [&](int lag) {
        const float total = over_lines(line >= lag ? squared_gaps(-lag * pitch, length) : 0.0f);
        return total / ((lines - lag) * length) + TIE;
    };

    const bool copied = line > 0 && squared_gaps(-pitch, length) <= TIE * TIE &&
                        squared_gaps(along, length - 1) > TIE * TIE;
    const float distinct = 1.0f - over_lines(copied) / (lines - 1), near = apart(1);
    found.repeats = 1.0f - distinct * __shfl_xor_sync(WHOLE_WARP, distinct, SIDE);
    FOR(index, 2) {
        const int period = index ? 6 : 2;
        const float ratio = apart(period < lines ? period : 1) / near;
        found.aperiodic[index] = fmaxf(ratio, __shfl_xor_sync(WHOLE_WARP, ratio, SIDE));
    }
}

// The mean's is 0.
__device__ inline void transform(Lane lane, const float* tile, float* half_done,
                                 const Tables& tables, float (&coefficients)[EACH]) {
    FOR(k, EACH) {
        const int u = lane.at(k) / SIDE, x = lane.at(k) % SIDE;
        float total = 0.0f;
        FOR(y, SIDE) total = fmaf(tables.along_y[u][y], tile[y * SIDE + x], total);
        half_done[lane.at(k)] = total;
    }
    __syncthreads();
    FOR(k, EACH) {
        const int u = lane.at(k) / SIDE, v = lane.at(k) % SIDE;
        float total = 0.0f;
        FOR(x, SIDE) total = fmaf(tables.along_x[v][x], half_done[u * SIDE + x], total);
        coefficients[k] = lane.at(k) ? total : 0.0f;
    }
}

// Of the products of two channels' coefficients. A lane sums one band, or two.
__device__ inline void measure_bands(Lane lane, const float (&first)[EACH], const float (&second)[EACH],
                                     float* products, const Tables& tables, float* bands) {
    __syncthreads();
    FOR(k, EACH) products[lane.at(k)] = first[k] * second[k];
    __syncthreads();
    ROLLED for (int band = threadIdx.x; band < BANDS; band += LANES) {
        float total = 0.0f;
        ROLLED for (int v = 0; v < SIDE; ++v) {
            const float weight = tables.bands_y[band / GRID][v];
            if (weight == 0.0f) continue;
            FOR(u, SIDE) total = fmaf(weight * tables.bands_x[band % GRID][u], products[v * SIDE + u], total);
        }
        bands[band] = total;
    }
    __syncthreads();
}

__device__ inline void write(const Summary& s, Tile& tile) {
    tile.low = s.low, tile.span = s.span, tile.mean = s.mean, tile.gap = s.gap;
    tile.at_low = s.at_low, tile.at_high = s.at_high, tile.valid = s.valid, tile.ties = s.ties;
    tile.kurtosis = s.kurtosis, tile.calm = s.calm, tile.repeats = s.repeats;
    FOR(k, 2) tile.aperiodic[k] = s.aperiodic[k];
}

extern "C" __global__ void survey_tiles(const Surveying p, const Tables* __restrict__ tables,
                                        const Spot* __restrict__ places,
                                        const PIXEL* __restrict__ pixels,
                                        const MASK* __restrict__ mask, Tile* __restrict__ tiles) {
    const int item = blockIdx.x / p.places;
    const Spot spot = places[blockIdx.x % p.places];
    const Lane lane = {p.tall, p.wide};
    Tile* const own = tiles + (long long)blockIdx.x * p.channels;
    const auto pixel = [&](int k, int other) {
        const int y = lane.at(k) / SIDE * spot.step, x = lane.at(k) % SIDE * spot.step;
        return Pixel{item, spot.z + other * spot.later, spot.y + y, spot.x + other * spot.beside + x};
    };

    float first[EACH], before[EACH];
    ROLLED for (int channel = 0; channel < p.channels; ++channel) {
        // Unrolled, the addresses of all these pixels would stay in registers between channels.
        double* const staged = reinterpret_cast<double*>(shared);
        ROLLED for (int k = 0; k < EACH; ++k) {
            double value = 0;
            if (lane.has(k)) {
                value = (double)element(pixels, p.pixels, item, channel, pixel(k, 0));
                if (spot.later || spot.beside)
                    value -= (double)element(pixels, p.pixels, item, channel, pixel(k, 1));
                FOR(other, 2) if (p.mask_channels) {
                    const int own_channel = min(channel, p.mask_channels - 1);
                    if (element(mask, p.mask, item, own_channel, pixel(k, other)) == 0)
                        value = __uint_as_float(0x7fc00000);
                }
            }
            staged[lane.at(k)] = value;
        }
        double values[EACH];
        FOR(k, EACH) values[k] = staged[lane.at(k)];
        __syncthreads();
        Summary found;
        scale(values, lane, shared, found);
        measure_pixels(lane, shared, found);
        measure_differences(lane, shared, found);
        measure_lines(lane, shared, found);
        if (!found.span) found = {found.low, 0, 0, 0, 0, 0, found.valid};
        if (threadIdx.x == 0) write(found, own[channel]);

        float now[EACH];
        transform(lane, shared, shared + AREA, *tables, now);
        measure_bands(lane, now, now, shared, *tables, own[channel].power);
        if (channel) measure_bands(lane, before, now, shared, *tables, own[channel - 1].cross);
        FOR(k, EACH) first[k] = channel ? first[k] : now[k], before[k] = now[k];
    }
    measure_bands(lane, before, first, shared, *tables, own[p.channels - 1].cross);
}
