// Patch norms, for pruning (Tombari and Di Stefano, section 2.2).
//
// A thread owns one pixel and sums its patch straight from global memory: this is done once, and
// the offset loop hundreds of times. The guide has had `pedestal` taken off, so what is stored is
// n(p) - |pedestal|, in a form that loses nothing when the pedestal is large.
#include "grid.cuh"
#include "problem.cuh"

extern "C" __global__ void patch_norms(const Problem p, const Weighting* __restrict__ table,
                                       const Weighting common, const float* __restrict__ guide,
                                       float* __restrict__ norms) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const float pedestal = table ? table[at.item].pedestal : common.pedestal;
    const int rz = p.patch_radius[0], ry = p.patch_radius[1], rx = p.patch_radius[2];

    float excess = 0.0f;  // n^2 - pedestal^2
    for (int channel = 0; channel < p.guide_channels; ++channel) {
        const long long plane = (long long)at.item * p.guide_channels + channel;
        for (int kz = -rz; kz <= rz; ++kz) {
            for (int ky = -ry; ky <= ry; ++ky) {
                const float* row = guide + position(p, plane, at.z + kz, at.y + ky, 0);
                float in_row = 0.0f;
                for (int kx = -rx; kx <= rx; ++kx) {
                    const float g = row[mirrored(at.x + kx, p.width)];
                    in_row += p.taps[2][kx + rx] * g * (g + 2.0f * pedestal);
                }
                excess += p.taps[0][kz + rz] * p.taps[1][ky + ry] * in_row;
            }
        }
    }
    excess /= p.guide_channels;
    const float both = sqrtf(fmaxf(excess + pedestal * pedestal, 0.0f)) + fabsf(pedestal);
    norms[position(p, at.item, at.z, at.y, at.x)] = both > 0.0f ? excess / both : 0.0f;
}
