"""From a user's numbers to planes and back, a row at a time while it is in the cache.

Tiles are rows of (item, z, y, x, 1, height, width). `items` lists the item of the pixels for each
item of the planes, and `planes_of` each channel's plane. `table` holds a CHANNEL for each item and
channel. reference/convert.py has the arithmetic.
"""

import math

import numpy as np

from ..actions import LARGEST, STABILISERS
from ..reference.stabilisers import LEAST
from .decorators import inlined
from .rows import add_saturating, floats_at, read_row, write_row
from .scratch import ROW_PIXELS, Limits, View
from .vector import address

PEDESTAL, UNIT, GAIN, OFFSET, WEIGHT, COLOUR = range(6)
NONE, POISSON, SPECKLE = map(STABILISERS.index, (None, "poisson", "speckle"))
ROOT, HALF_PI = math.sqrt(1.5), math.pi / 2


@inlined
def start_of(view: View, item: int, channel: int, z: int, y: int, x: int) -> int:
    in_item = channel * view.channel + z * view.z + y * view.y + x * view.x
    return view.address + item * view.item + in_item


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
        return math.log(value + LEAST if value > 0 else LEAST) / gain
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
        return (math.exp(mean * gain) - LEAST) * math.exp(gap)
    square = mean * mean if mean * mean > HALF_PI else HALF_PI
    signal = square - 1 - (HALF_PI - 1) * HALF_PI / square
    return math.sqrt(signal) if signal > 0 else 0.0


def load_rows(
    tiles: np.ndarray,
    memory: np.ndarray,
    planes: View,
    items: np.ndarray,
    planes_of: np.ndarray,
    table: np.ndarray,
    stabiliser: int,
    colours: np.ndarray,
    pixels: View,
    mask: View,
    holes: bool,
) -> None:
    """`colours` has three factors for each item, or none where the colours stay as they are."""
    row, numbers, channels = address(memory), address(table), pixels.channels
    for index in range(len(tiles)):
        item, z, x, size = tiles[index, 0], tiles[index, 1], tiles[index, 3], tiles[index, 6]
        for y in range(tiles[index, 2], tiles[index, 2] + tiles[index, 5]):
            valid = floats_at(start_of(planes, item, planes.channels - 1, z, y, x))
            for channel in range(channels + mask.channels):
                view = pixels if channel < channels else mask
                own = channel if channel < channels else channel - channels
                read_row(row, start_of(view, items[item], own, z, y, x), view.x, size, view.code)
                for i in range(size if holes else 0):
                    good = math.isfinite(row[i]) if channel < channels else row[i] != 0
                    valid[i] = good and (channel == 0 or valid[i] != 0)
                if channel < channels and planes_of[channel] >= 0:
                    out = floats_at(start_of(planes, item, planes_of[channel], z, y, x))
                    s = (item * channels + channel) * 6
                    pedestal, per_unit = numbers[s + PEDESTAL], 1 / numbers[s + UNIT]
                    for i in range(size):
                        out[i] = scaled(row[i], pedestal, per_unit)
                    gain, offset, weight = (
                        numbers[s + GAIN],
                        numbers[s + OFFSET],
                        numbers[s + WEIGHT],
                    )
                    for i in range(size if stabiliser != NONE or weight != 1 else 0):
                        out[i] = weight * stabilised(stabiliser, np.float64(out[i]), gain, offset)
            if colours.shape[1]:
                out, step = floats_at(start_of(planes, item, 0, z, y, x)), planes.channel // 4
                light, warm, green = colours[item, 0], colours[item, 1], colours[item, 2]
                for i in range(size):
                    r, g, b = np.float64(out[i]), out[i + step], out[i + 2 * step]
                    out[i], out[i + step] = light * (r + g + b), warm * (r - b)
                    out[i + 2 * step] = green * (r - 2 * g + b)
            for plane in range(planes.channels - 1 if holes else 0):
                out = floats_at(start_of(planes, item, plane, z, y, x))
                for i in range(size):
                    out[i] *= valid[i]


def store_rows(
    tiles: np.ndarray,
    memory: np.ndarray,
    items: np.ndarray,
    planes_of: np.ndarray,
    table: np.ndarray,
    stabiliser: int,
    factors: np.ndarray,
    views: tuple[View, ...],
    limits: Limits,
) -> None:
    """The views are those that Store reads and then the target, each from the part's corner.

    A channel's change is `factors[item, channel]` times the planes: all three where there are
    three factors, and otherwise its own.
    """
    row, numbers, (pixels, change, loaded, valid, target) = address(memory), address(table), views
    added, channels, terms = ROW_PIXELS, pixels.channels, factors.shape[2]
    for index in range(len(tiles)):
        item, z, x, size = tiles[index, 0], tiles[index, 1], tiles[index, 3], tiles[index, 6]
        for y in range(tiles[index, 2], tiles[index, 2] + tiles[index, 5]):
            for channel in range(channels):
                plane, s = planes_of[channel], (item * channels + channel) * 6
                for i in range(size):
                    row[added + i] = 0.0
                for term in range(terms if plane >= 0 else 0):
                    own, factor = term if terms > 1 else plane, factors[item, channel, term]
                    for part in range(1 if stabiliser == NONE else 2):
                        floats = floats_at(start_of(loaded if part else change, item, own, z, y, x))
                        for i in range(size):
                            row[added + i] += factor * floats[i]

                source = start_of(pixels, items[item], channel, z, y, x)
                read_row(row, source, pixels.x, size, pixels.code)
                unit, gain, offset = numbers[s + UNIT], numbers[s + GAIN], numbers[s + OFFSET]
                for i in range(size if stabiliser != NONE and plane >= 0 else 0):
                    clean = unbiased(stabiliser, row[added + i], gain, offset)
                    row[added + i] = clean - scaled(row[i], numbers[s + PEDESTAL], 1 / unit)
                floats = floats_at(start_of(valid, item, valid.channels - 1, z, y, x))
                for i in range(size if valid.channels else 0):
                    row[added + i] = row[added + i] if floats[i] else 0.0

                start = start_of(target, items[item], channel, z, y, x)
                if limits.long:
                    for i in range(size):
                        step, signed = np.rint(row[added + i] * unit), limits.least < 0
                        add_saturating(source + i * pixels.x, start + i * target.x, step, signed)
                    continue
                for i in range(size):
                    value = row[i] + row[added + i] * unit
                    if limits.whole:
                        value = np.rint(value) if value == value else 0.0
                        value = value if value > limits.least else limits.least
                        value = value if value < limits.most else limits.most
                    row[i] = value
                write_row(row, start, target.x, size, target.code)
