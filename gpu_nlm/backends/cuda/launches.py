"""Chooses kernels and grids. Everything here is a pure function of action and device."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .. import motion
from ..actions import Conversion, Filter, Radii, Smoothed, Wiener
from ..statistics import SIDE
from . import tiles
from .sources import OPTIONS
from .tiles import LANES, Device, Sweep, Tile

PLAIN_TILE = (8, 32)

WIENER_FLOATS = 14 * 1024
"""The most shared memory that a block takes, where the device allows it."""


class Launch(NamedTuple):
    """One kernel launch."""

    file: str
    kernel: str
    arguments: tuple[str, ...] = ()
    """For the filter's kernels, the names of those after the Problem. The last is written."""
    options: tuple[str, ...] = OPTIONS
    tile: tuple[int, int] = PLAIN_TILE
    threads: int = math.prod(PLAIN_TILE)
    shared_bytes: int = 0

    def blocks(self, items: int, depth: int, height: int, width: int) -> int:
        rows, columns = self.tile
        return items * depth * -(-height // rows) * -(-width // columns)

    def channels(self, nlm: Filter, value_channels: int) -> int:
        """How many channels the array that it writes has."""
        per_value = {"change": 1, "parts": 2 * nlm.spread[0] + 1}.get(self.arguments[-1])
        return per_value * value_channels if per_value else 1


STRENGTHS = ("table", "common")
FOLD = Launch("fold.cu", "fold_slices", ("parts", "change"))
BLUR = Launch("blur.cu", "blur_axis")
DESPIKE = Launch("despike.cu", "despike_pixels")
LEVELS = Launch("levels.cu", "map_levels")
WRITE_BYTES = Launch("write_bytes.cu", "write_bytes")
HALVE = Launch("halve.cu", "halve_frames")


class Reads(NamedTuple):
    """What the filter is given."""

    guide_channels: int
    separate_channels: int = 0
    """The values', or 0 where they are the guide."""
    scaled: bool = False

    @classmethod
    def of(cls, channels: tuple[int, ...], shared: bool) -> "Reads":
        guide, values, scale = channels
        return cls(guide, 0 if shared else values, scale > 0)


def options_for(**defines: object) -> tuple[str, ...]:
    numbers = {name: int(v) if isinstance(v, bool) else v for name, v in defines.items()}
    return (*OPTIONS, *(f"-D{name}={value}" for name, value in numbers.items()))


def _converting(conversion: Conversion, real: str, **defines: object) -> tuple[str, ...]:
    stabiliser = (conversion.stabiliser or "none").upper()
    return options_for(REAL=real, STABILISER=stabiliser, OPPONENT=conversion.opponent, **defines)


@functools.lru_cache(256)
def for_load(
    conversion: Conversion, real: str, pixel: np.dtype, holes: bool, mask: np.dtype | None
) -> Launch:
    options = _converting(conversion, real, PIXEL=pixel.name, MASK=_mask_type(mask), HOLES=holes)
    return Launch("load.cu", "load_pixels", options=options)


def _mask_type(mask: np.dtype | None) -> str:
    """A mask is only compared with 0, so all those of one byte are alike."""
    return "uint8" if mask is None or mask.itemsize == 1 else mask.name


@functools.cache
def for_survey(pixel: np.dtype, mask: np.dtype | None) -> Launch:
    """A block for each item of the shape that it is launched with."""
    options = _converting(Conversion(()), "float64", PIXEL=pixel.name, MASK=_mask_type(mask))
    return Launch("survey.cu", "survey_tiles", (), options, (1, 1), LANES, 2 * 4 * SIDE * SIDE)


@functools.cache
def for_extremes(pixel: np.dtype, real: str) -> Launch:
    """Likewise."""
    options = _converting(Conversion(()), real, PIXEL=pixel.name)
    return Launch("extremes.cu", "find_extremes", (), options, (1, 1))


@functools.lru_cache(256)
def for_store(conversion: Conversion, real: str, pixel: np.dtype, result: np.dtype) -> Launch:
    options = _converting(conversion, real, PIXEL=pixel.name, RESULT=result.name)
    return Launch("store.cu", "store_pixels", options=options)


@functools.cache
def for_formula(name: str) -> Launch:
    return Launch("formulas.cu", "apply_formula", options=options_for(FORMULA=name))


@functools.cache
def for_smoothed(action: Smoothed) -> Launch:
    before, after, (rows, columns) = action.before, action.after, PLAIN_TILE
    options = options_for(
        BEFORE=before.name,
        AFTER=after.name,
        CHANNELS=before.channels,
        RADIUS=action.RADIUS,
        TAKES_BOTH=len(after.roles) == 3,
    )
    floats = (2 * rows + 2 * action.RADIUS) * (columns + 2 * action.RADIUS) + rows * columns
    shared = 4 * before.channels * floats
    return Launch("smoothed.cu", "smoothed_formula", options=options, shared_bytes=shared)


@functools.lru_cache(256)
def for_filter(nlm: Filter, reads: Reads, device: Device) -> tuple[Launch, ...]:
    """The launches for a whole batch."""
    steps = _for_sweeps(nlm, reads, device)
    if not (nlm.absolute or nlm.middle_only):
        return steps
    rare = options_for(ABSOLUTE=nlm.absolute, MIDDLE_ONLY=nlm.middle_only)[len(OPTIONS) :]
    return tuple(step._replace(options=step.options + rare) for step in steps)


def _for_sweeps(nlm: Filter, reads: Reads, device: Device) -> tuple[Launch, ...]:
    steps = _for_norms(nlm)
    read = (*STRENGTHS, "guide", "values", "norms", "scale", "totals")

    def tiled(kind: str, result: str) -> Launch | None:
        sweep = Sweep(
            kind,
            nlm.patch_radius,
            nlm.search_radius,
            reads.guide_channels,
            value_channels=0 if kind == "TOTALS" else reads.separate_channels,
            box=nlm.is_box,
            prunes=nlm.prunes,
            scaled=reads.scaled,
            cuts_off=nlm.cutoff > 0,
            center_is_max=nlm.center_is_max and kind != "PATCHWISE",
        )
        return _for_sweep(sweep, (*read, result), device)

    if not nlm.patchwise and (single := tiled("PIXELWISE", "change")):
        return (*steps, single)

    plain = Launch("direct.cu", "direct_totals", (*STRENGTHS, "guide", "norms", "scale", "totals"))
    steps.append(tiled("TOTALS", "totals") or plain)
    if nlm.patchwise and (second := tiled("PATCHWISE", "parts" if nlm.spread[0] else "change")):
        return (*steps, second, FOLD) if nlm.spread[0] else (*steps, second)

    shared = 4 * (PLAIN_TILE[0] + 2 * nlm.spread[1]) * (PLAIN_TILE[1] + 2 * nlm.spread[2])
    return (*steps, Launch("direct.cu", "direct_pulls", (*read, "change"), shared_bytes=shared))


def for_leaves(nlm: Filter) -> tuple[Launch, ...]:
    planes = ("guide", "values", "norms", "scale")
    lists = ("pixels", "homes", "starts", "candidates", "locality")
    last = Launch("leaves.cu", "filter_leaves", ("common", *planes, *lists, "change"))
    return *_for_norms(nlm), last


@functools.cache
def for_compensation() -> Launch:
    numbers = {name: value for name, value in vars(motion).items() if name.isupper()}
    options = options_for(**{n: f"{v}f" if isinstance(v, float) else v for n, v in numbers.items()})
    area, tile = motion.REGION**2, (motion.TILE, motion.TILE)
    return Launch("compensation.cu", "compensate_tiles", (), options, tile, area // 4, 4 * area)


@functools.cache
def for_wiener(wiener: Wiener, separate: bool, scaled: bool, device: Device) -> Launch:
    """Each channel counts as an item of its own. kernels/wiener.cu explains the sizes."""
    threads, size = 256, wiener.size
    coefficients = threads * (size + 1) * (2 if separate else 1)
    floats = min(WIENER_FLOATS, device.shared_per_block // 4)
    cells = math.isqrt((floats - coefficients) // (2 * wiener.depth)) // size
    if size == 16:  # Then the patches that reach into a tile are one batch, and no thread idles.
        cells = min(cells, 3)
    options = options_for(
        SIZE=size,
        SOLID=wiener.solid,
        SHARPNESS=wiener.sharpness,
        POOLED=wiener.pooled,
        SEPARATE=separate,
        SCALED=scaled,
        CELLS=cells,
    )
    side = cells * size
    shared = 4 * (2 * wiener.depth * side * side + coefficients)
    return Launch("wiener.cu", "wiener_shrink", (), options, (side, side), threads, shared)


def _tiled(sweep: Sweep, tile: Tile, arguments: tuple[str, ...]) -> Launch:
    options = options_for(
        SWEEP=sweep.kind,
        **_radii("PATCH", sweep.patch),
        **_radii("SEARCH", sweep.search),
        GUIDE_CHANNELS=sweep.guide_channels,
        VALUE_CHANNELS=sweep.value_channels,
        BOX=sweep.box,
        PRUNES=sweep.prunes,
        SCALED=sweep.scaled,
        CUTS_OFF=sweep.cuts_off,
        CENTER_IS_MAX=sweep.center_is_max,
        ROWS=tile.rows,
        COLUMNS=tile.columns,
        WARPS=tile.warps,
    )
    kept = (tile.rows, LANES * tile.columns - 2 * tiles.margins(sweep)[1])
    shared = tiles.shared_bytes(sweep, *tile)
    return Launch("tiled.cu", "tiled_sweep", arguments, options, kept, tile.warps * LANES, shared)


def _streamed(sweep: Sweep, kept: tuple[int, int], arguments: tuple[str, ...]) -> Launch:
    window = 2 * sweep.search[1] + 1
    chunk = math.ceil(window / math.ceil(window / tiles.STREAMED_CHUNK))
    _, patch_y, patch_x = sweep.patch
    options = options_for(
        SWEEP=sweep.kind, BOX=sweep.box, PATCH_Y=patch_y, PATCH_X=patch_x, CHUNK=chunk
    )
    area = tiles.STREAMED_SIDE**2
    return Launch("streamed.cu", "streamed_sweep", arguments, options, kept, area // 4, 4 * area)


def _for_sweep(sweep: Sweep, arguments: tuple[str, ...], device: Device) -> Launch | None:
    """None where only direct.cu will do."""
    tile = tiles.best_tile(sweep, device)
    if tile and not tiles.streaming_is_cheaper(sweep, tile):
        return _tiled(sweep, tile, arguments)
    kept = tiles.streamed_tile(sweep)
    return kept and _streamed(sweep, kept, arguments)


def _for_norms(nlm: Filter) -> list[Launch]:
    options = options_for(**_radii("PATCH", nlm.patch_radius))
    norms = Launch("norms.cu", "patch_norms", (*STRENGTHS, "guide", "norms"), options)
    return [norms] if nlm.prunes else []


def _radii(name: str, radii: Radii) -> dict[str, int]:
    return {f"{name}_{axis}": radius for axis, radius in zip("ZYX", radii, strict=True)}
