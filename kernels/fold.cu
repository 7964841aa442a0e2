// The last step of the patchwise filter on a volume.
//
// A block of tiled.cu weighs the patches centred on one slice z, and these cover the slices around
// it. It leaves what it owes slice z + k in part k. Here a thread owns one voxel and collects its
// parts, which needs no atomics and so gives the same bits on every run.
//
// `parts` has axes (item, channel, part, z, y, x).
#include "grid.cuh"
#include "problem.cuh"

extern "C" __global__ void fold_slices(const Problem p, const float* __restrict__ parts,
                                       float* __restrict__ change) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const int spread = p.spread[0];
    for (int channel = 0; channel < p.value_channels; ++channel) {
        const long long plane = (long long)at.item * p.value_channels + channel;
        float sum = 0.0f;
        for (int k = -spread; k <= spread; ++k) {
            // Past the volume's end lies a mirror image, whose parts run the other way.
            const bool flipped = mirrored(mirrored(at.z - k, p.depth) + k, p.depth) != at.z;
            const long long part = plane * (2 * spread + 1) + spread + (flipped ? -k : k);
            sum += parts[position(p, part, at.z - k, at.y, at.x)];
        }
        change[position(p, plane, at.z, at.y, at.x)] = sum;
    }
}
