"""The arithmetic between a method's stages. reference/formulas.py explains it.

A formula takes runs, which are rows of (item, start, count), no scratch memory, and arrays with
axes (item, channel, pixel). An operand that is absent has no channels. `k` has each item's
parameters.
"""

import math
from typing import TypeAlias

import numpy as np

from ..actions import KNEE, TO_XYZ
from .decorators import inlined
from .vector import Memory, address

Floats: TypeAlias = np.ndarray
Operands: TypeAlias = tuple[Floats, ...]

ROWS_TO_XYZ, ROWS_TO_BGR = (tuple(map(tuple, m)) for m in (TO_XYZ, np.linalg.inv(TO_XYZ)))


@inlined
def line(planes: Floats, run: np.ndarray, channel: int) -> Memory:
    """A pointer to one channel of a run. -1 is the last."""
    return address(planes[run[0], channel, run[1] :])


def mix(runs: np.ndarray, _: Floats, result: Floats, k: Floats, terms: Operands) -> None:
    for run in runs:
        for channel in range(result.shape[1]):
            out = line(result, run, channel)
            for index in range(3):
                if terms[index].shape[1]:
                    term, share = line(terms[index], run, channel), k[run[0], index]
                    for i in range(run[2]):
                        out[i] = out[i] + share * term[i] if index else share * term[i]


def mask(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        valid = line(a[1], run, -1)
        for channel in range(result.shape[1]):
            values = line(a[0], run, channel) if channel < a[0].shape[1] else valid
            out = line(result, run, channel)
            for i in range(run[2]):
                out[i] = values[i] * valid[i]


def unpad(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        first, least, most = line(a[0], run, 0), k[run[0], 0], k[run[0], 1]
        for channel in range(result.shape[1]):
            masked, out = line(a[0], run, channel), line(result, run, channel)
            for i in range(run[2]):
                out[i] = np.float32(0) if least < first[i] < most else masked[i]


def fill(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        valid, share = line(a[0], run, -1), line(a[1], run, -1)
        for channel in range(result.shape[1]):
            masked, near = line(a[0], run, channel), line(a[1], run, channel)
            out = line(result, run, channel)
            for i in range(run[2]):
                out[i] = masked[i] if valid[i] else near[i] / max(share[i], np.float32(1e-6))


def unmask(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        lost, valid = line(a[0], run, -1), line(a[1], run, -1)
        for channel in range(result.shape[1]):
            change, masked = line(a[0], run, channel), line(a[1], run, channel)
            out = line(result, run, channel)
            for i in range(run[2]):
                share = max(lost[i] + np.float32(1), np.float32(1e-3))
                out[i] = (change[i] - masked[i] * lost[i]) * (valid[i] / share)


@inlined
def stirred(bits: int, place: int) -> int:
    bits = (bits + place + 1) * 0x9E3779B1 & 0xFFFFFFFF
    return (bits ^ bits >> 15) * 0x85EBCA6B & 0xFFFFFFFF


def probe(
    runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands, geometry: np.ndarray
) -> None:
    """`geometry` is the planes' height and width, and then their origin."""
    height, width, scale = geometry[0], geometry[1], a[1]
    for run in runs:
        item = run[0]
        for pixel in range(run[1], run[1] + run[2]):
            row, x = divmod(pixel, width)
            z, y = divmod(row, height)
            size = k[item, 0] / scale[item, 0, pixel] ** 2 if scale.shape[1] else k[item, 0]
            for channel in range(result.shape[1]):
                bits = stirred(stirred(0, channel), z + geometry[2])
                bits = stirred(stirred(bits, y + geometry[3]), x + geometry[4])
                result[item, channel, pixel] = size if bits >> 31 else -size


def risk(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    change, disturbed, probe = a[0], a[1], a[2]
    for run in runs:
        item = run[0]
        for pixel in range(run[1], run[1] + run[2]):
            total = 0.0
            for channel in range(change.shape[1]):
                at = item, channel, pixel
                total += (k[item, 0] * change[at] / probe[at]) ** 2
                total += 2 * (disturbed[at] - change[at]) / probe[at]
            result[item, 0, pixel] = min(total / change.shape[1], 1e4)


def choose(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    last = 4 if a[4].shape[1] else 2
    for run in runs:
        item = run[0]
        for pixel in range(run[1], run[1] + run[2]):
            at = item, 0, pixel
            lowest = min(a[1][at], a[3][at], a[last + 1][at])
            first = math.exp((lowest - a[1][at]) / k[item, 0])
            second = math.exp((lowest - a[3][at]) / k[item, 0])
            third = math.exp((lowest - a[5][at]) / k[item, 0]) if last == 4 else 0.0
            for channel in range(result.shape[1]):
                at = item, channel, pixel
                total = first * a[0][at] + second * a[2][at] + third * a[last][at]
                result[at] = total / (first + second + third)


def variance(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    share = np.float32(1 / a[0].shape[1])
    for run in runs:
        out = line(result, run, 0)
        for channel in range(a[0].shape[1]):
            sigma = line(a[0], run, channel)
            for i in range(run[2]):
                part = share * sigma[i] * sigma[i]
                out[i] = out[i] + part if channel else part


def scale(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        out, variance = line(result, run, 0), line(a[0], run, 0)
        for i in range(run[2]):
            bounded = min(max(variance[i], np.float32(1e-8)), np.float32(1e8))
            out[i] = np.float32(1) / np.sqrt(np.sqrt(bounded))


def spare(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    one = np.float32(1)
    for run in runs:
        scale, floor = line(a[2], run, 0), k[run[0], 0]
        for channel in range(result.shape[1]):
            change, out = line(a[0], run, channel), line(result, run, channel)
            sigma = line(a[1], run, min(channel, a[1].shape[1] - 1))
            for i in range(run[2]):
                own = min((sigma[i] * scale[i] * scale[i]) ** 2, one)
                out[i] = change[i] * (own * (one + floor) / (own + floor))


def rescale(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        out, left = line(result, run, 0), line(a[0], run, -1)
        still, fresh = k[run[0], 0], np.float32(1) - k[run[0], 0]
        for i in range(run[2]):
            out[i] = np.float32(1) / np.sqrt(np.sqrt(still + fresh * left[i]))
        if a[1].shape[1]:
            scale = line(a[1], run, 0)
            for i in range(run[2]):
                out[i] *= scale[i]


def restore(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    one, channels = np.float32(1), result.shape[1] - 1
    for run in runs:
        kept, start, end = line(result, run, -1), k[run[0], 0], k[run[0], 1]
        for channel in range(channels):
            blurred = line(a[1], run, channel)
            for i in range(run[2]):
                part = blurred[i] * blurred[i] / np.float32(channels)
                kept[i] = kept[i] + part if channel else part
        if a[2].shape[1]:
            scale = line(a[2], run, 0)
            for i in range(run[2]):
                kept[i] *= (scale[i] * scale[i]) ** 2
        around, least = line(a[1], run, -1), k[run[0], 2]
        for i in range(run[2]):
            squares = kept[i] / ((one - np.sqrt(around[i])) ** 2 + least)
            kept[i] = min(max((end - squares) / (end - start), np.float32(0)), one)
        for channel in range(channels):
            change, out = line(a[0], run, channel), line(result, run, channel)
            for i in range(run[2]):
                out[i] = kept[i] * change[i]
        left = line(a[0], run, -1)
        for i in range(run[2]):
            kept[i] = one - kept[i] * kept[i] * (one - left[i])


def protect(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        end, slope = k[run[0], 1], np.float32(1) / (k[run[0], 1] - k[run[0], 0])
        for channel in range(result.shape[1]):
            change, blurred = line(a[0], run, channel), line(a[1], run, channel)
            out = line(result, run, channel)
            for i in range(run[2]):
                out[i] = blurred[i] * blurred[i]
            if a[2].shape[1]:
                scale = line(a[2], run, 0)
                for i in range(run[2]):
                    out[i] *= (scale[i] * scale[i]) ** 2
            for i in range(run[2]):
                out[i] = change[i] * min(max((end - out[i]) * slope, np.float32(0)), np.float32(1))


def leftover(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    one, is_scaled = np.float32(1), a[1].shape[1] > 0
    for run in runs:
        out, removed, scale = line(result, run, 0), line(a[0], run, 0), line(a[0], run, 0)
        if is_scaled:
            scale = line(a[1], run, 0)
        per_variance, gain = k[run[0], 0], k[run[0], 1]
        for i in range(run[2]):
            factor = scale[i] if is_scaled else one
            left = max(one - per_variance * removed[i] * (factor * factor) ** 2, np.float32(0))
            out[i] = factor / np.sqrt(np.sqrt(one + gain * left * left))


def recolour(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        for channel in range(result.shape[1]):
            term, share = line(a[min(channel, 1)], run, channel), k[run[0], min(channel, 1)]
            out = line(result, run, channel)
            for i in range(run[2]):
                out[i] = share * term[i]


def decorrelate(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        count, inverse = int(k[run[0], 0]), k[run[0], 1] != 0
        for channel in range(result.shape[1]):
            out, own = line(result, run, channel), line(a[0], run, channel)
            for i in range(run[2]):
                out[i] = own[i] if channel >= count else np.float32(0)
            for other in range(count if channel < count else 0):
                frequency, place = (other, channel) if inverse else (channel, other)
                cosine = math.cos(math.pi * frequency * (place + 0.5) / count)
                factor = np.float32(cosine * math.sqrt((2 if frequency else 1) / count))
                term = line(a[0], run, other)
                for i in range(run[2]):
                    out[i] += factor * term[i]


@inlined
def dot(row: tuple[float, ...], a: float, b: float, c: float) -> float:
    return row[0] * a + row[1] * b + row[2] * c


@inlined
def lab_root(level: float) -> float:
    share = np.rint(8 * level) / 2040
    return share ** (1 / 3) if share > KNEE**3 else share / (3 * KNEE**2) + 4 / 29


@inlined
def lab_cube(root: float) -> float:
    return 255 * (root * root * root if root > KNEE else 3 * KNEE**2 * (root - 4 / 29))


def to_lab(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        blue, green, red = line(a[0], run, 0), line(a[0], run, 1), line(a[0], run, 2)
        first, last = line(result, run, 0), line(result, run, -1)
        for i in range(run[2]):
            y = lab_root(dot(ROWS_TO_XYZ[1], blue[i], green[i], red[i]))
            if k[run[0], 0]:
                x = lab_root(dot(ROWS_TO_XYZ[0], blue[i], green[i], red[i]))
                z = lab_root(dot(ROWS_TO_XYZ[2], blue[i], green[i], red[i]))
                first[i], last[i] = np.rint(128 + 500 * (x - y)), np.rint(128 + 200 * (y - z))
            else:
                first[i] = np.rint(296 * y - 40.8)


def from_lab(runs: np.ndarray, _: Floats, result: Floats, k: Floats, a: Operands) -> None:
    for run in runs:
        item = run[0]
        for pixel in range(run[1], run[1] + run[2]):
            first, second = (item, 0, pixel), (item, 1, pixel)
            middle = (np.rint(a[1][first] + a[2][first]) / 2.55 + 16) / 116
            x = lab_cube(middle + (np.rint(a[3][first] + a[4][first]) - 128) / 500)
            z = lab_cube(middle - (np.rint(a[3][second] + a[4][second]) - 128) / 200)
            for channel in range(result.shape[1]):
                level = dot(ROWS_TO_BGR[channel], x, lab_cube(middle), z) if channel < 3 else 255.0
                result[item, channel, pixel] = level - a[0][item, channel, pixel]
