// Where planes keep their pixels, and which of them a block or a thread owns.
//
// Planes are contiguous float32 with axes (item, channel, z, y, x). An axis fits an int; a
// position in an array needs 64 bits.
//
// gpu_nlm/backends/cuda/arguments.py lays out every struct that a kernel takes. Parameters come
// twice: `table` points at a row for each item, or is null where `common` serves them all.
#pragma once

// An unrolled loop, so that arrays indexed by it stay in registers.
#define FOR(index, count) _Pragma("unroll") for (int index = 0; index < (count); ++index)
#define ROLLED _Pragma("unroll 1")

constexpr int LANES = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;
constexpr int MAX_PATCH_RADIUS = 32;

struct Shape {
    int items, depth, height, width;
};

struct Pixel {
    int item, z, y, x;
};

__device__ inline int reflected(int index, int size) {
    if (size == 1) return 0;
    const int period = 2 * size - 2;
    index = abs(index) % period;
    return min(index, period - index);
}

// Where `index` falls on an axis that is mirrored as often as needed.
__device__ inline int mirrored(int index, int size) {
    return (unsigned)index < (unsigned)size ? index : reflected(index, size);
}

// The same for COUNT indices in a row. Most runs lie inside, and need no more than this one test.
template <int COUNT>
__device__ inline void mirrored_run(int first, int size, int (&indices)[COUNT]) {
    FOR(k, COUNT) indices[k] = first + k;
    if (first < 0 || first + COUNT > size) FOR(k, COUNT) indices[k] = reflected(first + k, size);
}

// The start of slice z of a plane, where plane = item * channels + channel.
__device__ inline long long slice_start(const Shape& p, long long plane, int z) {
    return (plane * p.depth + mirrored(z, p.depth)) * p.height * p.width;
}

__device__ inline long long in_slice(const Shape& p, int y, int x) {
    return (long long)mirrored(y, p.height) * p.width + mirrored(x, p.width);
}

__device__ inline long long position(const Shape& p, long long plane, int z, int y, int x) {
    return slice_start(p, plane, z) + in_slice(p, y, x);
}

// The pixel `row` rows under `top`. Counted in bytes, its address takes one instruction. A plane
// with a second row is narrow enough for that: see MOST_PIXELS in gpu_nlm/run/blocks.py.
__device__ inline const float* below(const float* top, int row, int width) {
    const unsigned pitch = sizeof(float) * width;
    return (const float*)((const char*)top + (unsigned long long)(unsigned)row * pitch);
}

// The first pixel of this block's tile. Grids have one dimension, as only that one is long enough.
__device__ inline Pixel tile_corner(const Shape& p, int tile_height, int tile_width) {
    const int tiles_x = (p.width + tile_width - 1) / tile_width;
    const int tiles_y = (p.height + tile_height - 1) / tile_height;
    const int row = blockIdx.x / tiles_x, slice = row / tiles_y;
    return {slice / p.depth, slice % p.depth, row % tiles_y * tile_height,
            (int)(blockIdx.x % tiles_x) * tile_width};
}

// All lanes' values, combined. Every lane gets the same result.
template <class T, class Combine>
__device__ inline T over_warp(T value, Combine combine) {
    FOR(bit, 5) value = combine(value, __shfl_xor_sync(WHOLE_WARP, value, 1 << bit));
    return value;
}

// The plain kernels give each thread one pixel of a tile this size.
constexpr int PLAIN_ROWS = 8, PLAIN_COLUMNS = 32;

__device__ inline Pixel plain_pixel(const Shape& p) {
    Pixel at = tile_corner(p, PLAIN_ROWS, PLAIN_COLUMNS);
    at.y += threadIdx.x / PLAIN_COLUMNS;
    at.x += threadIdx.x % PLAIN_COLUMNS;
    return at;
}

// The channels of one pixel, which lies inside the planes. False where there are no planes.
template <class Float>
struct Channels {
    Float* first;
    long long step;
    int count;

    __device__ Channels(Float* planes, int count, const Shape& p, Pixel at)
        : first(planes), step((long long)p.depth * p.height * p.width), count(count) {
        const long long row = (long long)at.z * p.height + at.y;
        if (planes) first += (long long)at.item * count * step + row * p.width + at.x;
    }
    __device__ Channels(Float* first, long long step, int count) : first(first), step(step), count(count) {}
    __device__ explicit operator bool() const { return first != nullptr; }
    __device__ Float& operator[](int channel) const { return first[channel * step]; }
    __device__ Float& last() const { return (*this)[count - 1]; }
};

using Read = Channels<const float>;
using Written = Channels<float>;
