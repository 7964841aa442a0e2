// The pixelwise filter over the leaves of a cluster tree (Brox et al. 2008, section II).
//
// A thread owns one pixel of one flat image. Pixels come sorted by leaf, so the lanes of a warp
// mostly walk the same list and read the same candidate's patch, which the cache serves once.
#include "grid.cuh"
#include "problem.cuh"

extern "C" __global__ void filter_leaves(const Problem p, const Weighting w,
                                         const float* __restrict__ guide,
                                         const float* __restrict__ values,
                                         const float* __restrict__ norms,
                                         const float* __restrict__ scale,
                                         const int* __restrict__ pixels,
                                         const int* __restrict__ homes,
                                         const long long* __restrict__ starts,
                                         const int* __restrict__ candidates, const float locality,
                                         float* __restrict__ change) {
    const Pixel slot = plain_pixel(p);
    if (slot.y >= p.height || slot.x >= p.width) return;
    const int index = slot.y * p.width + slot.x, pixel = pixels[index], leaf = homes[index];
    const Pixel at = {0, 0, pixel / p.width, pixel % p.width};
    const long long plane = (long long)p.height * p.width;

    // Four channels at a time, so that their sums stay in registers.
    for (int first = 0; first < p.value_channels; first += 4) {
        float others = 0.0f, largest = 0.0f, pulls[4] = {};
        for (long long i = starts[leaf]; i < starts[leaf + 1]; ++i) {
            const int other = candidates[i];
            if (other == pixel) continue;
            const float scales = scale ? scale[pixel] * scale[other] : 1.0f;
            if (norms && fabsf(norms[other] - norms[pixel]) * scales > w.prune) continue;
            const int dy = other / p.width - at.y, dx = other % p.width - at.x;
            const float apart = locality * ((float)dy * dy + (float)dx * dx);
            const float squares = patch_squares(p, guide, at, 0, dy, dx) * scales * scales + apart;
            const float weight = weight_of(squares, w.gain, w.lift, 0.0f);
            others += weight;
            largest = fmaxf(largest, weight);
            FOR(k, 4) if (first + k < p.value_channels) {
                const float* channel = values + (first + k) * plane;
                pulls[k] += weight * (channel[other] - channel[pixel]);
            }
        }
        FOR(k, 4) if (first + k < p.value_channels) {
            change[(first + k) * plane + pixel] = pulls[k] * inverse_total(p, w, others, largest);
        }
    }
}
