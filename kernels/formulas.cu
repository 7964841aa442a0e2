// One formula in one pass. A thread owns one pixel, and the launch defines FORMULA as its name.
#include "formulas.cuh"

extern "C" __global__ void apply_formula(const Shape p, const Operands o,
                                         const Numbers* __restrict__ table, const Numbers common,
                                         const float* __restrict__ a, const float* __restrict__ b,
                                         const float* __restrict__ c, const float* __restrict__ d,
                                         const float* __restrict__ e, const float* __restrict__ f,
                                         float* __restrict__ result) {
    const Pixel at = plain_pixel(p);
    if (at.y >= p.height || at.x >= p.width) return;
    const auto read = [&](const float* planes, int i) { return Read(planes, o.channels[i], p, at); };
    const Pixel place = {at.item, at.z + o.origin[0], at.y + o.origin[1], at.x + o.origin[2]};
    const Given given = {table ? table[at.item] : common, read(a, 0), read(b, 1), read(c, 2),
                         read(d, 3), read(e, 4), read(f, 5), place};
    FORMULA(given, Written(result, o.channels[6], p, at));
}
