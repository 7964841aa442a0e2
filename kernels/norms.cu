// Patch norms, for pruning (Tombari and Di Stefano, section 2.2).
//
// A thread owns one pixel and sums its patch straight from global memory: this is done once, and
// the offset loop hundreds of times. The guide has had `pedestal` taken off, so what is stored is
// n(p) - |pedestal|, in a form that loses nothing when the pedestal is large.
//
// gpu_nlm/backends/cuda/launches.py defines the radii, PATCH_Z/Y/X.
#include "grid.cuh"
#include "problem.cuh"

constexpr int DEEP = 2 * PATCH_Z + 1, TALL = 2 * PATCH_Y + 1, WIDE = 2 * PATCH_X + 1;

extern "C" __global__ void patch_norms(const Problem p, const Weighting* __restrict__ table,
                                       const Weighting common, const float* __restrict__ guide,
                                       float* __restrict__ norms) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const float pedestal = table ? table[at.item].pedestal : common.pedestal;
    int columns[WIDE];
    mirrored_run(at.x - PATCH_X, p.width, columns);

    float excess = 0.0f;  // n^2 - pedestal^2
    ROLLED for (int plane = 0; plane < p.guide_channels * DEEP; ++plane) {
        const long long channel = (long long)at.item * p.guide_channels + plane / DEEP;
        const float* slice = guide + slice_start(p, channel, at.z + plane % DEEP - PATCH_Z);
#pragma unroll(PATCH_Y <= 5 ? TALL : 1)
        for (int ky = 0; ky < TALL; ++ky) {
            const float* row = below(slice, mirrored(at.y + ky - PATCH_Y, p.height), p.width);
            float in_row = 0.0f;
            FOR(kx, WIDE) {
                const float g = row[columns[kx]];
                in_row += p.taps[2][kx] * g * (g + 2.0f * pedestal);
            }
            excess += p.taps[0][plane % DEEP] * p.taps[1][ky] * in_row;
        }
    }
    excess /= p.guide_channels;
    const float both = sqrtf(fmaxf(excess + pedestal * pedestal, 0.0f)) + fabsf(pedestal);
    norms[position(p, at.item, at.z, at.y, at.x)] = both > 0.0f ? excess / both : 0.0f;
}
