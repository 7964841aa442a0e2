// The general filter: any radii and any number of channels, read straight from global memory.
//
// It takes patches too large for the others, and is written to be plain rather than fast. A thread
// owns one pixel. `direct_totals` finds Z; `direct_pulls` then weighs every offset again, a block
// sharing the weights of its tile and spread so that each is found once and not once per patch.
//
// Shared memory: (PLAIN_ROWS + 2 spread_y) x (PLAIN_COLUMNS + 2 spread_x) floats.
#include "grid.cuh"
#include "problem.cuh"

extern __shared__ float shared[];

// `norms` is null without pruning, and `scale` where the noise is the same all over.
struct Compared {
    const float *guide, *norms, *scale;
};

__device__ float weight_at(const Problem& p, const Weighting& w, Compared c, Pixel at, int dz,
                           int dy, int dx) {
    const long long own = position(p, at.item, at.z, at.y, at.x);
    const long long other = position(p, at.item, at.z + dz, at.y + dy, at.x + dx);
    const float scales = c.scale ? c.scale[own] * c.scale[other] : 1.0f;
    if (c.norms && fabsf(c.norms[own] - c.norms[other]) * scales > w.prune) return 0.0f;
    const float squares = patch_squares(p, c.guide, at, dz, dy, dx) * scales * scales;
    const float weight = weight_of(squares, w.gain, w.lift, fade_at(w, dz, dy, dx));
    return weight < p.cutoff ? 0.0f : weight;
}

template <class Visit>
__device__ void for_each_offset(const Problem& p, Visit visit) {
    for (int dz = -p.search_radius[0]; dz <= p.search_radius[0]; ++dz)
        for (int dy = -p.search_radius[1]; dy <= p.search_radius[1]; ++dy)
            for (int dx = -p.search_radius[2]; dx <= p.search_radius[2]; ++dx)
                if (dz || dy || dx) visit(dz, dy, dx);
}

extern "C" __global__ void direct_totals(const Problem p, const Weighting* __restrict__ table,
                                         const Weighting common, const float* __restrict__ guide,
                                         const float* __restrict__ norms,
                                         const float* __restrict__ scale,
                                         float* __restrict__ totals) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width || is_unwanted(p, at.z)) return;
    const Weighting w = table ? table[at.item] : common;
    float others = 0.0f, largest = 0.0f;
    for_each_offset(p, [&](int dz, int dy, int dx) {
        const float weight = weight_at(p, w, {guide, norms, scale}, at, dz, dy, dx);
        others += weight;
        largest = fmaxf(largest, weight);
    });
    totals[position(p, at.item, at.z, at.y, at.x)] = inverse_total(p, w, others, largest);
}

extern "C" __global__ void direct_pulls(const Problem p, const Weighting* __restrict__ table,
                                        const Weighting common, const float* __restrict__ guide,
                                        const float* __restrict__ values,
                                        const float* __restrict__ norms,
                                        const float* __restrict__ scale,
                                        const float* __restrict__ totals,
                                        float* __restrict__ change) {
    const Pixel corner = tile_corner(p, PLAIN_ROWS, PLAIN_COLUMNS), at = plain_pixel(p);
    if (is_unwanted(p, at.z)) return;
    const Weighting w = table ? table[at.item] : common;
    const int sz = p.spread[0], sy = p.spread[1], sx = p.spread[2];
    const int rows = PLAIN_ROWS + 2 * sy, pitch = PLAIN_COLUMNS + 2 * sx;
    // Threads past the image's edge own no channels, but still weigh and wait with the others.
    const int channels = at.y < p.height && at.x < p.width ? p.value_channels : 0;
    const long long first_plane = (long long)at.item * p.value_channels;

    for (int channel = 0; channel < channels; ++channel)
        change[position(p, first_plane + channel, at.z, at.y, at.x)] = 0.0f;

    for_each_offset(p, [&](int dz, int dy, int dx) {
        for (int i = threadIdx.x; i < rows * pitch; i += blockDim.x) {
            float shares = 0.0f;
            for (int kz = -sz; kz <= sz; ++kz) {
                const Pixel q = {at.item, at.z + kz, corner.y - sy + i / pitch,
                                 corner.x - sx + i % pitch};
                shares += weight_at(p, w, {guide, norms, scale}, q, dz, dy, dx) *
                          totals[position(p, q.item, q.z, q.y, q.x)];
            }
            shared[i] = shares;
        }
        __syncthreads();

        float share = 0.0f;
        for (int ky = 0; ky <= 2 * sy; ++ky)
            for (int kx = 0; kx <= 2 * sx; ++kx)
                share += shared[(at.y - corner.y + ky) * pitch + at.x - corner.x + kx];
        for (int channel = 0; channel < channels; ++channel) {
            const long long own = position(p, first_plane + channel, at.z, at.y, at.x);
            const long long other =
                position(p, first_plane + channel, at.z + dz, at.y + dy, at.x + dx);
            change[own] += share * (values[other] - values[own]);
        }
        __syncthreads();
    });
}
