// Sums over a patch, for a grid of pixels that a warp holds in its registers.
//
// A thread holds HIGH x WIDE pixels, and the next lane holds the WIDE to their right. Sums
// down stay within the thread; sums across fetch the neighbours by shuffle. Nothing is ever
// subtracted, so a hot pixel leaves no rounding error outside its own patches.
#pragma once

// Include grid.cuh first.

// out[i] = sum over k of taps[k] * in[i + k], or the plain sum where FLAT.
template <int RADIUS, bool FLAT, int COUNT>
__device__ inline void line_sums(const float (&in)[COUNT + 2 * RADIUS], const float* taps,
                                 float (&out)[COUNT]) {
    constexpr int SIZE = 2 * RADIUS + 1;
    if constexpr (!FLAT) {
        FOR(i, COUNT) {
            out[i] = taps[0] * in[i];
            FOR(k, SIZE - 1) out[i] = fmaf(taps[k + 1], in[i + k + 1], out[i]);
        }
    } else {
        // Each run of SIZE boxes overlaps in a core. The sums grow outwards from it, to the left
        // and to the right, which takes under three additions a box at any radius.
        FOR(run, (COUNT + SIZE - 1) / SIZE) {
            const int first = run * SIZE;
            const int last = first + SIZE <= COUNT ? first + SIZE - 1 : COUNT - 1;
            float left = in[first + SIZE - 1];
            FOR(k, SIZE) {
                const int i = first + SIZE - 1 - k;
                if (k > 0) left += in[i];
                if (i <= last) out[i] = left;
            }
            float right = 0.0f;
            FOR(k, SIZE - 1) {
                const int i = first + 1 + k;
                if (i > last) continue;
                right = k == 0 ? in[i + SIZE - 1] : right + in[i + SIZE - 1];
                out[i] += right;
            }
        }
    }
}

// The lanes at the warp's ends have no neighbours, so the outer RADIUS_X columns are not valid.
template <int RADIUS_Y, int RADIUS_X, bool FLAT, int WIDE, int HIGH>
__device__ inline void patch_sums(const float (&in)[WIDE][HIGH + 2 * RADIUS_Y],
                                  const float* taps_y, const float* taps_x,
                                  float (&out)[WIDE][HIGH]) {
    FOR(c, WIDE) line_sums<RADIUS_Y, FLAT>(in[c], taps_y, out[c]);
    FOR(row, HIGH) {
        float line[WIDE + 2 * RADIUS_X], sums[WIDE];
        FOR(c, WIDE) line[RADIUS_X + c] = out[c][row];
        FOR(k, RADIUS_X) {
            const int lanes = k / WIDE + 1, c = k % WIDE;
            line[RADIUS_X - 1 - k] = __shfl_up_sync(WHOLE_WARP, out[WIDE - 1 - c][row], lanes);
            line[RADIUS_X + WIDE + k] = __shfl_down_sync(WHOLE_WARP, out[c][row], lanes);
        }
        line_sums<RADIUS_X, FLAT>(line, taps_x, sums);
        FOR(c, WIDE) out[c][row] = sums[c];
    }
}

// The same for a block of 32 x 32 pixels, where a thread holds HIGH of one column and the next warp
// those below. Rows pass through 32 x 32 floats of shared memory. Sums in the rim mean nothing.
template <int RADIUS_Y, int RADIUS_X, bool FLAT, int HIGH>
__device__ inline void block_patch_sums(float* rows, const float* taps_y, const float* taps_x,
                                        float (&mine)[1][HIGH]) {
    const int top = threadIdx.x / LANES * HIGH, lane = threadIdx.x % LANES;
    float column[1][HIGH + 2 * RADIUS_Y];
    __syncthreads();
    FOR(row, HIGH) rows[(top + row) * LANES + lane] = mine[0][row];
    __syncthreads();
    FOR(k, HIGH + 2 * RADIUS_Y) {
        const int row = k - RADIUS_Y;
        const bool own = row >= 0 && row < HIGH;
        column[0][k] = own ? mine[0][row] : rows[(top + row + LANES) % LANES * LANES + lane];
    }
    patch_sums<RADIUS_Y, RADIUS_X, FLAT>(column, taps_y, taps_x, mine);
}
