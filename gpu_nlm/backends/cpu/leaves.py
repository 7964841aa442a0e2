"""The filter over lists of candidates. A leaf's patches are gathered once for all its pixels."""

import numba
import numpy as np

from .scratch import Weighting


@numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
def squared_distance(a: np.ndarray, b: np.ndarray) -> np.float32:
    total = np.float32(0)
    for k in range(len(a)):
        total += (a[k] - b[k]) * (a[k] - b[k])
    return total


@numba.njit(error_model="numpy")
def gather(
    patch: np.ndarray, extended: np.ndarray, roots: np.ndarray, pedestal: float, y: int, x: int
) -> float:
    """Copy out a patch, scaled so that plain distances are the filter's, and return its norm."""
    k, square = 0, 0.0
    for channel in range(len(extended)):
        for ky in range(roots.shape[0]):
            for kx in range(roots.shape[1]):
                patch[k] = roots[ky, kx] * extended[channel, y + ky, x + kx]
                square += (patch[k] + np.float64(roots[ky, kx]) * pedestal) ** 2
                k += 1
    return np.sqrt(square) - abs(pedestal)


def filter_runs(
    runs: np.ndarray,
    memory: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    change: np.ndarray,
    roots: np.ndarray,
    f: Weighting,
    leaves: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    locality: float,
) -> None:
    """Fill in `change` for each run (0, start, count) of the leaves' pixels."""
    (extended, values, scale), (pixels, homes, starts, candidates) = planes, leaves
    width, size = extended.shape[2] - roots.shape[1] + 1, roots.size * len(extended)
    rows = len(memory) // (size + 2)
    patches, notes = (
        memory[: rows * size].reshape(rows, size),
        memory[rows * size :].reshape(2, rows),
    )
    own, norms, weights, gathered = patches[-1], notes[0], notes[1], -1
    for run in range(len(runs)):
        for index in range(runs[run, 1], runs[run, 1] + runs[run, 2]):
            pixel, leaf = pixels[index], homes[index]
            others = candidates[starts[leaf] : starts[leaf + 1]]
            if leaf != gathered:
                gathered = leaf
                for j, other in enumerate(others):
                    norms[j] = gather(
                        patches[j], extended, roots, f.pedestal, other // width, other % width
                    )
            y, x = pixel // width, pixel % width
            norm = gather(own, extended, roots, f.pedestal, y, x)

            total, largest = 0.0, 0.0
            for j, other in enumerate(others):
                weights[j] = 0
                scales = scale[pixel] * scale[other] if f.scaled else 1.0
                if other == pixel or (f.prunes and abs(norms[j] - norm) * scales > f.prune):
                    continue
                distance = np.float64(squared_distance(own, patches[j])) * scales * scales
                if locality:
                    distance += locality * ((other // width - y) ** 2 + (other % width - x) ** 2)
                exponent = min(f.gain * distance + f.lift, 0.0)
                weights[j] = np.exp2(np.float32(exponent)) if exponent > f.log2_cutoff else 0
                total, largest = total + weights[j], max(largest, weights[j])
            total += max(largest * f.center_is_max, float(f.center))
            for channel in range(len(values)):
                pull = 0.0
                for j, other in enumerate(others):
                    pull += weights[j] * (values[channel, other] - values[channel, pixel])
                change[channel, pixel] = pull / total
