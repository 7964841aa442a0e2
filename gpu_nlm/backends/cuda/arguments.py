"""The structs that kernels take, laid out as in kernels/. CuPy passes one element by value.

What does not change from one call to the next is remembered, as building it takes longer than a
launch does.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..actions import (
    MAX_PATCH_RADIUS,
    ROUNDING,
    Blur,
    Conversion,
    Filter,
    Radii,
    Smoothed,
    Wiener,
    cosines,
    exponents,
)
from ..interface import Array
from ..motion import LEVELS

_SHAPE: list[Any] = [("items", "i4"), ("depth", "i4"), ("height", "i4"), ("width", "i4")]
SHAPE = np.dtype(_SHAPE)
STRIDES = np.dtype([("bytes", "i8", 5)], align=True)
LOADING = np.dtype(
    [*_SHAPE, ("pixels", STRIDES), ("mask", STRIDES), ("mask_channels", "i4")], align=True
)
STORING = np.dtype(
    [
        *_SHAPE,
        ("planes", SHAPE),
        ("pixels", STRIDES),
        ("target", STRIDES),
        ("corner", "i4", 3),
        ("valid_channels", "i4"),
    ]
)
PROBLEM = np.dtype(
    [
        *_SHAPE,
        ("guide_channels", "i4"),
        ("value_channels", "i4"),
        ("patch_radius", "i4", 3),
        ("search_radius", "i4", 3),
        ("spread", "i4", 3),
        ("center_is_max", "i4"),
        ("cutoff", "f4"),
        ("taps", "f4", (3, 2 * MAX_PATCH_RADIUS + 1)),
    ]
)
WEIGHTING = np.dtype(
    [
        ("gain", "f4"),
        ("lift", "f4"),
        ("fade", "f4", 3),
        ("prune", "f4"),
        ("pedestal", "f4"),
        ("center", "f4"),
    ]
)
BANK = np.dtype(
    [
        ("channels", "i4"),
        ("shifts", "i4"),
        ("starts", "i1", (32, 3)),
        ("basis", "f4", (16, 8)),
        ("taper", "f4", 16),
        ("rounding", "f4"),
    ]
)
SPECTRA = np.dtype([("count", "i4"), ("common", "f4", (3, 16, 16))])
BELL = np.dtype([("axis", "i4"), ("radius", "i4"), ("taps", "f4", 2 * MAX_PATCH_RADIUS + 3)])
NUMBERS = np.dtype([("k", "f4", 3)])
BOTH_NUMBERS = np.dtype([("before", NUMBERS), ("after", NUMBERS)])
SMOOTHING_TAPS = tuple(Blur(1, Smoothed.RADIUS).taps().tolist())
SMOOTHING = np.dtype(
    [
        *_SHAPE,
        ("operand_channels", "i4"),
        ("result_channels", "i4"),
        ("taps", "f4", len(SMOOTHING_TAPS)),
    ]
)
OPERANDS = np.dtype([("channels", "i4", 7), ("origin", "i4", 3)])
LEVELLING = np.dtype(
    [
        *_SHAPE,
        *((name, "i4") for name in ("channels", "by_item")),
        *((name, "i4", 3) for name in ("origin", "extent", "cells")),
        *((name, "f4", 2) for name in ("apart", "rough", "unlike")),
        *((name, "f4") for name in ("quarter", "backdrop_margin")),
    ]
)
DESPIKING = np.dtype([*_SHAPE, ("channels", "i4"), ("together", "i4")])
HALVING = np.dtype([*_SHAPE, ("top", "i4"), ("left", "i4")])
EXTENT = np.dtype([(name, "i4") for name in ("height", "width", "top", "left")])
COMPENSATION = np.dtype(
    [
        *_SHAPE,
        *((name, "i4") for name in ("clip_depth", "first", "reach")),
        *((f"{name}_channels", "i4") for name in ("guide", "value", "valid")),
        ("levels", EXTENT, LEVELS),
    ]
)
SURVEYING = np.dtype(
    [
        *((name, "i4") for name in ("places", "channels", "mask_channels", "tall", "wide")),
        *((name, STRIDES) for name in ("pixels", "mask")),
    ],
    align=True,
)
WALK = np.dtype([("sizes", "i8", 5), ("count", "i8"), ("threads", "i8"), ("strides", STRIDES)])
BYTES = np.dtype([("count", "i4"), ("values", "u1", 3968)])

COMMON_CHANNELS = 4


def _conversion_type(real: str) -> np.dtype:
    channel = [(name, real) for name in ("pedestal", "unit", "per_unit")]
    channel += [(name, "f4") for name in ("gain", "offset", "weight")]
    channel += [("item", "i4"), ("plane", "i4")]
    counts = [(name, "i4") for name in ("channels", "planes", "by_item")]
    return np.dtype(
        [*counts, ("common", np.dtype(channel, align=True), COMMON_CHANNELS)], align=True
    )


CONVERSION = {real: _conversion_type(real) for real in ("float32", "float64")}


class Table(NamedTuple):
    """Parameters as a kernel takes them."""

    common: np.ndarray
    rows: np.ndarray | None
    """To be uploaded. None where `common` holds all."""


def _by_value(one: np.ndarray) -> np.ndarray:
    """Without its fields, which CuPy would have NumPy describe anew at every launch."""
    return one.view(f"V{one.itemsize}")


@functools.lru_cache(1024)
def struct(dtype: np.dtype, *fields: object) -> np.ndarray:
    return _by_value(np.array([fields], dtype))


def some_bytes(values: np.ndarray) -> np.ndarray:
    packed = np.zeros(1, BYTES)
    packed["count"], packed["values"][0, : len(values)] = len(values), values
    return _by_value(packed)


def compensation(fields: tuple[int, ...], levels: list[tuple[int, int, int, int]]) -> np.ndarray:
    return _by_value(np.array([(*fields, levels)], COMPENSATION))


@functools.lru_cache(256)
def problem(nlm: Filter, shape: tuple[int, ...], value_channels: int) -> np.ndarray:
    items, channels, *sides = shape
    taps = np.zeros(PROBLEM["taps"].shape)
    for row, factors in zip(taps, nlm.taps(), strict=True):
        row[: len(factors)] = factors
    radii = nlm.patch_radius, nlm.search_radius, nlm.spread
    fields = items, *sides, channels, value_channels, *radii, nlm.center_is_max, nlm.cutoff, taps
    return _by_value(np.array([fields], PROBLEM))


@functools.lru_cache(256)
def bank(wiener: Wiener, channels: int, origin: Radii) -> np.ndarray:
    starts = np.pad((wiener.offsets() - origin) % wiener.shape, [(0, 32 - wiener.shifts), (0, 0)])
    tables = cosines(wiener.size), wiener.taper(wiener.size)
    basis, taper = (np.pad(table, (0, 16 - wiener.size)) for table in tables)
    fields = channels, wiener.shifts, starts, basis[:, :8], taper, ROUNDING
    return _by_value(np.array([fields], BANK))


@functools.cache
def bell(blur: Blur) -> np.ndarray:
    taps = np.pad(blur.taps(), (0, BELL["taps"].shape[0] - 2 * blur.radius - 1))
    return _by_value(np.array([(blur.axis, blur.radius, taps)], BELL))


def _remembered(pack: Callable[..., Table]) -> Callable[..., Table]:
    """Remembers what `pack(parameters, *more)` gives for small tables of parameters."""

    @functools.lru_cache(512)
    def recall(raw: bytes, dtype: np.dtype, shape: tuple[int, ...], *more: Hashable) -> Table:
        return pack(np.frombuffer(raw, dtype).reshape(shape), *more)

    @functools.wraps(pack)
    def packed(parameters: np.ndarray, *more: Hashable) -> Table:
        if parameters.nbytes > 2**14:
            return pack(parameters, *more)
        return recall(parameters.tobytes(), parameters.dtype, parameters.shape, *more)

    return packed


def _table(floats: np.ndarray, dtype: np.dtype) -> Table:
    rows = np.ascontiguousarray(floats, np.float32).view(dtype)[:, 0]
    return Table(_by_value(rows[:1]), rows if len(rows) > 1 else None)


@_remembered
def weighting(parameters: np.ndarray, nlm: Filter, guide_channels: int) -> Table:
    return _table(exponents(nlm, parameters, guide_channels), WEIGHTING)


@_remembered
def spectra(parameters: np.ndarray) -> Table:
    size, common = parameters.shape[-1], np.zeros(1, SPECTRA)
    inverse = (1 / parameters).astype(np.float32).reshape(-1, size, size)
    common["count"] = len(inverse)
    if len(inverse) > SPECTRA["common"].shape[0]:
        return Table(_by_value(common), inverse)
    common["common"][0, : len(inverse), :size, :size] = inverse
    return Table(_by_value(common), None)


@_remembered
def numbers(parameters: np.ndarray) -> Table:
    return _table(parameters, NUMBERS)


@_remembered
def both_numbers(parameters: np.ndarray) -> Table:
    return _table(parameters, BOTH_NUMBERS)


@_remembered
def conversion(
    parameters: np.ndarray, action: Conversion, items: bytes | None, wide: bool
) -> Table:
    """`items` holds int64s. It is float64 where the pixels are `wide`, or a unit is extreme."""
    count, channels = parameters.shape
    units = parameters["unit"]
    narrow = not wide and units.min() > 1e-30 and units.max() < 1e30
    common = np.zeros(1, CONVERSION["float32" if narrow else "float64"])
    rows = np.zeros((count, channels), common["common"].dtype)
    for name in parameters.dtype.names or ():
        rows[name] = parameters[name]
    rows["per_unit"] = 1 / units
    rows["plane"] = action.planes_of(channels)
    rows["item"] = (np.arange(count) if items is None else np.frombuffer(items, np.int64))[:, None]

    common["channels"], common["planes"] = channels, len(action.channels)
    common["by_item"] = count > 1
    if count > 1 or channels > COMMON_CHANNELS:
        return Table(_by_value(common), rows)
    common["common"][:, :channels] = rows
    return Table(_by_value(common), None)


def real_of(table: Table) -> str:
    """The REAL of a conversion's table."""
    return "float32" if table.common.itemsize == CONVERSION["float32"].itemsize else "float64"


def is_wide(dtype: np.dtype) -> bool:
    """Whether a float32 would lose some of its values."""
    return dtype.itemsize > (4 if dtype.kind == "f" else 2)


def strides_of(array: Array | None) -> tuple[tuple[int, ...]]:
    return ((0,) * 5 if array is None else array.strides,)


def channels_of(array: Array | None) -> int:
    return 0 if array is None else array.shape[1]


def memory_order(array: Array) -> list[int]:
    """Axes from slowest to fastest. Copies keep this order, so the GPU does the transposing."""
    return sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
