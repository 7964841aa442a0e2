"""From a user's numbers to planes and back, a row at a time while it is in the cache.

Tiles are rows of (item, z, y, x, 1, height, width). `items` lists the item of the pixels for each
item of the planes, and `planes_of` each channel's plane. `table` holds a CHANNEL for each item and
channel. reference/convert.py has the arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from ..actions import LARGEST, STABILISERS
from ..reference.stabilisers import LEAST
from .decorators import inlined
from .rows import add_saturating, floats_at, read_row, write_row
from .scratch import ROW_PIXELS, Limits, View
from .vector import Memory, address, moved

FIELDS = 5
PEDESTAL, UNIT, GAIN, OFFSET, WEIGHT = range(FIELDS)
POISSON, RICIAN, SPECKLE = map(STABILISERS.index, ("poisson", "rician", "speckle"))
ROOT, HALF_PI = math.sqrt(1.5), math.pi / 2


class Row(NamedTuple):
    z: int
    y: int
    x: int
    size: int


@inlined
def start_of(view: View, item: int, channel: int, at: Row) -> int:
    in_item = channel * view.channel + at.z * view.z + at.y * view.y + at.x * view.x
    return view.address + item * view.item + in_item


@inlined
def within(value: float, limits: Limits) -> float:
    if not limits.whole:
        return value
    value = np.rint(value) if value == value else 0.0
    value = value if value > limits.least else limits.least
    return value if value < limits.most else limits.most


@inlined
def scaled(pixel: float, pedestal: float, per_unit: float) -> np.float32:
    value = (pixel - pedestal) * per_unit
    value = value if value < LARGEST else LARGEST
    return np.float32(value if value > -LARGEST else -LARGEST)


@inlined
def stabilised(kind: int, value: float, gain: float, offset: float) -> float:
    if kind == POISSON:
        counts = (value + offset / gain) / gain + 3 / 8
        return 2 * math.sqrt(counts) if counts > 0 else 0.0
    if kind == SPECKLE:
        return math.log(value + offset + LEAST if value + offset > 0 else LEAST) / gain
    return value


@inlined
def unbiased(kind: int, mean: float, gain: float, offset: float) -> float:
    if kind == POISSON:
        mean = mean if mean > ROOT else ROOT
        r = 1 / mean
        counts = mean * mean / 4 - 1 / 8 + r * (ROOT / 4 + r * (r * (5 / 8 * ROOT) - 11 / 8))
        return counts * gain - offset / gain
    if kind == SPECKLE:
        gap = gain * gain / 2 / math.pow(1 + gain * gain / 3, 0.85)
        return (math.exp(mean * gain) - LEAST) * math.exp(gap) - offset
    square = mean * mean if mean * mean > HALF_PI else HALF_PI
    signal = square - 1 - (HALF_PI - 1) * HALF_PI / square
    return math.sqrt(signal) if signal > 0 else 0.0


@inlined
def find_valid(
    valid: Memory, row: Memory, pixels: View, mask: View, item: int, at: Row, numbers: Memory
) -> None:
    """`numbers` are the item's CHANNELs."""
    for i in range(at.size):
        valid[i] = 1
    for channel in range(pixels.channels + mask.channels):
        of_mask = channel >= pixels.channels
        view, own = (mask, channel - pixels.channels) if of_mask else (pixels, channel)
        if numbers[FIELDS * own + WEIGHT] == 0 and view.channels == pixels.channels:
            continue
        read_row(row, start_of(view, item, own, at), view.x, at.size, view.code)
        for i in range(at.size):
            good = row[i] != 0 if of_mask else math.isfinite(row[i])
            valid[i] = good and valid[i] != 0


def load_rows(
    tiles: np.ndarray,
    memory: np.ndarray,
    planes: View,
    items: np.ndarray,
    planes_of: np.ndarray,
    table: np.ndarray,
    stabiliser: int | None,
    colours: np.ndarray | None,
    pixels: View,
    mask: View | None,
) -> None:
    """`colours` has a factor for each opponent plane. With holes there is a `mask`, maybe empty."""
    row, numbers, channels = address(memory), address(table), pixels.channels
    source_of, plane_of, tile = address(items), address(planes_of), address(tiles)
    for index in range(0, tiles.size, 7):
        item = tile[index]
        for y in range(tile[index + 2], tile[index + 2] + tile[index + 5]):
            at = Row(tile[index + 1], y, tile[index + 3], tile[index + 6])
            for channel in range(channels):
                if plane_of[channel] < 0:
                    continue
                source = start_of(pixels, source_of[item], channel, at)
                read_row(row, source, pixels.x, at.size, pixels.code)
                out = floats_at(start_of(planes, item, plane_of[channel], at))
                s = (item * channels + channel) * FIELDS
                pedestal, per_unit = numbers[s + PEDESTAL], 1 / numbers[s + UNIT]
                gain, offset, weight = numbers[s + GAIN], numbers[s + OFFSET], numbers[s + WEIGHT]
                for i in range(at.size):
                    value = scaled(row[i], pedestal, per_unit)
                    if stabiliser is not None:
                        out[i] = weight * stabilised(stabiliser, np.float64(value), gain, offset)
                    else:
                        out[i] = weight * value
            if colours is not None:
                out, step = floats_at(start_of(planes, item, 0, at)), planes.channel // 4
                light, warm, green = colours[0], colours[1], colours[2]
                for i in range(at.size):
                    r, g, b = np.float64(out[i]), out[i + step], out[i + 2 * step]
                    out[i], out[i + step] = light * (r + g + b), warm * (r - b)
                    out[i + 2 * step] = green * (r - 2 * g + b)
            if mask is not None:
                valid = floats_at(start_of(planes, item, planes.channels - 1, at))
                own = moved(numbers, item * channels * FIELDS)
                find_valid(valid, row, pixels, mask, source_of[item], at, own)
                for plane in range(planes.channels - 1):
                    out = floats_at(start_of(planes, item, plane, at))
                    for i in range(at.size):
                        out[i] *= valid[i]


def store_rows(
    tiles: np.ndarray,
    memory: np.ndarray,
    items: np.ndarray,
    planes_of: np.ndarray,
    table: np.ndarray,
    stabiliser: int | None,
    factors: np.ndarray,
    pixels: View,
    changes: tuple[View, ...],
    valid: View | None,
    target: View,
    limits: Limits,
    long_sign: bool | None,
) -> None:
    """The views start at the part's corner. `changes` has the loaded planes too for a stabiliser.

    A channel's change is `factors[item, channel]` times the planes: all three where there are
    three factors, and otherwise its own.
    """
    row, numbers, factor_of = address(memory), address(table), address(factors)
    source_of, plane_of, tile = address(items), address(planes_of), address(tiles)
    added, channels, terms = ROW_PIXELS, pixels.channels, factors.shape[2]
    for index in range(0, tiles.size, 7):
        item = tile[index]
        for y in range(tile[index + 2], tile[index + 2] + tile[index + 5]):
            at = Row(tile[index + 1], y, tile[index + 3], tile[index + 6])
            for channel in range(channels):
                plane, place = plane_of[channel], item * channels + channel
                for i in range(at.size):
                    row[added + i] = 0.0
                for term in range(terms if plane >= 0 else 0):
                    own, factor = term if terms > 1 else plane, factor_of[place * terms + term]
                    for change in changes:
                        floats = floats_at(start_of(change, item, own, at))
                        for i in range(at.size):
                            row[added + i] += factor * floats[i]

                source = start_of(pixels, source_of[item], channel, at)
                read_row(row, source, pixels.x, at.size, pixels.code)
                s = FIELDS * place
                unit = numbers[s + UNIT]
                if stabiliser is not None:
                    gain, offset = numbers[s + GAIN], numbers[s + OFFSET]
                    for i in range(at.size if plane >= 0 else 0):
                        clean = unbiased(stabiliser, row[added + i], gain, offset)
                        given = scaled(row[i], numbers[s + PEDESTAL], 1 / unit)
                        outside = given == 0 and stabiliser == RICIAN
                        row[added + i] = 0.0 if outside else clean - given
                if valid is not None:
                    floats = floats_at(start_of(valid, item, valid.channels - 1, at))
                    for i in range(at.size):
                        row[added + i] = row[added + i] if floats[i] else 0.0

                start = start_of(target, source_of[item], channel, at)
                if long_sign is not None:
                    for i in range(at.size):
                        step = np.rint(row[added + i] * unit)
                        add_saturating(source + i * pixels.x, start + i * target.x, step, long_sign)
                else:
                    for i in range(at.size):
                        row[i] = within(row[i] + row[added + i] * unit, limits)
                    write_row(row, start, target.x, at.size, target.code)
