"""The presets: for a noise level on the papers' scale of 0 to 255, a method."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..backends.actions import WHOLE_IMAGE, Radii
from ..backends.groups import GROUP_PARAMETERS, Groups
from ..noise.table import correlated, varies
from .chains import CHAINS
from .measurements import Measurements
from .shrinking import SHRINKING
from .tuned import TABLES

PerItem: TypeAlias = float | np.ndarray
"""A number, or an array with one for each item."""


@dataclass(frozen=True)
class Refinement:
    """The stages that follow the filter in "high" and "best". docs/settings.md describes them."""

    first: PerItem
    """The share of h that the filter before them takes."""
    threshold: PerItem
    threshold_tilt: PerItem
    pilot: PerItem
    wiener: PerItem
    wiener_tilt: PerItem
    guide: PerItem
    kept: PerItem
    last_h: PerItem
    last_falloff: PerItem

    def harder(self, factor: PerItem) -> "Refinement":
        names = ("threshold", "wiener", "last_h")
        return replace(self, **{name: getattr(self, name) * factor for name in names})


class Chain(NamedTuple):
    """The sizes of a cosine estimate, any group steps, and the pass of the filter after them."""

    shifts: int
    groups: tuple[Groups, ...]
    search_radius: int
    aggregation: str = "patchwise"


@dataclass(frozen=True)
class GroupStage:
    """A group step. backends/groups.py explains the numbers."""

    action: Groups
    numbers: np.ndarray
    """By item, for the brightness and for colours: its parameters after the variance."""


@dataclass(frozen=True)
class Shrinkage:
    """A cosine estimate, which the filter then refines. docs/settings.md describes the stages."""

    shifts: int
    threshold: PerItem
    """In variances of the noise, for a coefficient's energy with that of its neighbours."""
    chroma: np.ndarray
    """A factor on it for colour differences."""
    tilt: PerItem
    """How much harder the finer waves are shrunk, as in a Refinement."""
    floor: np.ndarray
    """The share of the noise's variance that every frequency is taken to have."""
    blotches: np.ndarray
    """The share of the coarse noise in the brightness that colours are taken to have."""
    kept: PerItem
    """The share of what was removed that the filter is given back."""
    groups: tuple[GroupStage, ...] = ()
    """Any stages between the two."""
    leftover: PerItem = 0.0
    """How many times more the filter allows for where the estimate has removed nothing."""


@dataclass(frozen=True)
class Method:
    """Every setting of the filter. h and its like are multiples of sigma, in any units."""

    patch_radius: Radii
    search_radius: Radii
    h: PerItem
    prune: PerItem = math.inf
    aggregation: str = "patchwise"
    center_weight: str = "max"
    patch_sigma: float = math.inf
    subtract_noise: bool = True
    falloff: PerItem = math.inf
    """The width of the Gaussian that fades distant candidates, as a share of search_radius."""
    iterations: int = 1
    step: float | None = None
    search: str = "window"
    overlap: PerItem = 0.0
    locality: PerItem = 0.0
    adapt: str | None = None
    refinement: Refinement | None = None
    last_groups: GroupStage | None = None
    """After the refinement."""
    shrinkage: Shrinkage | None = None
    least_center: PerItem = 0.0
    """The least that a centre weight of "max" can be, so that a patch with no match is spared."""
    frames: int = 0
    """How many others each frame is averaged with along the motion, before the filter."""
    tolerance: PerItem = 1.0
    """A factor on how far patches in those frames may differ."""
    strength: float = 1.0
    """Under 1, the share of the change that is made. Over 1, a factor on h, prune and the rest."""
    chroma_strength: float = 1.0
    remove_outliers: bool = False

    @property
    def does_nothing(self) -> bool:
        """But for removing outliers."""
        return (
            not self.strength or not np.any(self.h) or not any((*self.search_radius, self.frames))
        )


# How settings grow with the noise's correlation. Chosen on blurred noise, and for the part that
# needs correlated channels too, on the real camera pairs.
H_GROWTH, SHARED_H_GROWTH, PRUNE_GROWTH = 0.5, 2.2, 3.0

ITERATED_H = 0.5
"""h / sigma when iterating, with no noise subtracted. Near the best for the papers' windows."""

SPARSE_ITERATED_H = 0.6
"""The same where fewer candidates count: in a window that fades, or in a tree's leaf."""

DOUBTFUL_CENTER = 0.15
"""`least_center` where texture may well have passed for noise."""

DOUBTFUL_SIGMA = 0.41
"""There, the share of a loud and correlated noise's sigma that is taken to be texture."""

FRAMES = 2
"""The search radius in time."""

AVERAGED_FRAMES = {"fast": 4, "balanced": 6, "high": 8, "best": 10}
"""The frames that these presets take instead, unless the caller defines the window."""

HEAVY = {"fast": 30.0, "balanced": 30.0, "high": 1000.0, "best": 1000.0}
"""White noise is heavy over this sigma, where the picture's own range is 255."""

SHRINKING_SHAPES = {
    "fast": Chain(4, (), 2, "pixelwise"),
    "balanced": Chain(8, (), 5),
    "high": Chain(8, (Groups(8, 16, 6, 7, 3, 0.002),), 5),
    "best": Chain(16, (Groups(8, 32, 5, 15, 3, 0.002),), 5),
}
"""Under correlated or heavy noise."""
PUT_BACK = 0.1
"""There, the share of what was removed that a group step is given back."""

CHAIN_SHAPES = {
    "fast": dict.fromkeys(("gray", "colour"), Chain(2, (), 1, "pixelwise")),
    "balanced": {"gray": Chain(8, (), 2), "colour": Chain(8, (), 3)},
    "high": {
        "gray": Chain(8, (Groups(8, 16, 7, 7, 3, 0.002),), 2),
        "colour": Chain(8, (Groups(8, 16, 8, 7, 3, 0.002),), 2),
    },
    "best": {
        "gray": Chain(
            16,
            (
                Groups(12, 16, 8, 15, 4),
                Groups(8, 32, 6, 15, 1, 0.002),
                Groups(6, 32, 4, 15, 3, 0.002),
            ),
            6,
        ),
        "colour": Chain(
            16,
            (
                Groups(12, 16, 9, 15, 4),
                Groups(8, 32, 7, 15, 1, 0.002),
                Groups(6, 32, 5, 15, 3, 0.002),
            ),
            5,
        ),
    },
}
"""Under white noise, on flat images."""

IN_SLICES = Groups(6, 32, 3, 11, 1, 0.002)
"""What "best" adds to a refinement, as on a volume. It gains less as the noise grows."""

FAINT = (4.0, 9.0)
"""Likewise, from where correlated noise is faint to where it is loud."""

DROWNING = (17.0, 25.0)
"""And where it grows so loud that little fine detail is left to spare."""

FINE = 0.05
"""From this correlation on, noise is an instrument's fine grain and not white."""

BROAD = 0.3
"""Noise with more correlation than this gets a larger patch and window."""

# Buades, Coll and Morel 2011, Table 1: up to this sigma, patch_radius, search_radius and h.
IPOL_GRAY = [
    (15, 1, 10, 0.4),
    (30, 2, 10, 0.4),
    (45, 3, 17, 0.35),
    (75, 4, 17, 0.35),
    (100, 5, 17, 0.3),
]
IPOL_COLOUR = [(25, 1, 10, 0.55), (55, 2, 17, 0.4), (100, 3, 17, 0.35)]


def look_up(preset: str, measured: Measurements, channels: int, third_axis: str | None) -> Method:
    """For items that have the same `radii`. `channels` are those compared."""
    numbers = _numbers(preset, measured, channels == 1, third_axis)
    if preset in TABLES:
        method = _for_correlated(from_row(preset, numbers, third_axis), measured)
        method = replace(method, least_center=DOUBTFUL_CENTER * measured.noise["doubt"])
        if third_axis:
            # The tables for stacks are for gray. More channels make distances steadier.
            method = replace(method, h=method.h * min(channels, 3) ** -0.25)
        return method

    shape = _radii(numbers["patch"], numbers["search"], third_axis)
    if preset in ("ipol", "bnlm"):
        prune = _tombari(measured.scaling.level) if preset == "bnlm" else math.inf
        return Method(*shape, numbers["h"], prune)
    method = Method(*shape, 0.9, aggregation="pixelwise", patch_sigma=2.0, subtract_noise=False)
    if preset == "texture":
        return replace(method, h=SPARSE_ITERATED_H, iterations=14, search="tree", overlap=0.25)
    return method


def uses_chain(preset: str, measured: Measurements, shrinking: np.ndarray) -> np.ndarray:
    """By item of flat images, whether the noise is white and the preset's chain takes it.

    Those with no groups have a small window, so they leave what they are `shrinking` to the wider
    pass of `with_shrinkage`.
    """
    if preset not in CHAIN_SHAPES:
        return np.zeros(len(measured), bool)
    is_white = ~correlated(measured.noise) & (measured.noise["sigma"] > 0)
    return is_white if CHAIN_SHAPES[preset]["gray"].groups else is_white & ~shrinking


def with_chain(preset: str, measured: Measurements, channels: int) -> Method:
    """For items that `uses_chain` holds for."""
    kind = "colour" if channels == 3 else "gray"
    table = CHAINS[preset][kind]
    level = np.log(measured.scaling.level)
    row = {n: np.interp(level, np.log(table["level"]), numbers) for n, numbers in table.items()}
    return from_chain_row(CHAIN_SHAPES[preset][kind], row)


def from_chain_row(chain: Chain, row: dict[str, np.ndarray]) -> Method:
    """A stage's names end in its number. Colours take the brightness's where they have none."""
    shifts, actions, window, aggregation = chain
    stages = []
    for number, action in enumerate(actions, 1):
        names = [f"{name} {number}" for name in GROUP_PARAMETERS[1:]]
        columns = [[row.get(kind + name, row[name]) for name in names] for kind in ("", "chroma ")]
        stages.append(GroupStage(action, np.moveaxis(np.array(columns), -1, 0)))
    none = np.zeros_like(row["h"])
    shrinkage = Shrinkage(
        shifts,
        row["threshold"],
        row.get("chroma", none + 1),
        row["tilt"],
        floor=none,
        blotches=none,
        kept=none,
        groups=tuple(stages),
        leftover=row["leftover"],
    )
    return Method(
        *_radii(1, window, None),
        row["h"],
        aggregation=aggregation,
        subtract_noise=False,
        falloff=row["falloff"],
        least_center=row["center"],
        shrinkage=shrinkage,
    )


def last_groups(measured: Measurements) -> GroupStage:
    return _alike_for_colours(
        IN_SLICES, 0.05, 0, 0.1, np.interp(measured.scaling.level, (20, 50), (0.8, 0.2)), 0
    )


def _alike_for_colours(action: Groups, *numbers: PerItem) -> GroupStage:
    return GroupStage(action, np.stack([np.stack(np.broadcast_arrays(*numbers), -1)] * 2, 1))


def shrinks(preset: str, measured: Measurements, mapped: bool) -> np.ndarray:
    """By item, whether the preset starts from a cosine estimate: for correlated or heavy noise.

    Under lighter white noise the filter alone is as good, and better on text and patterns.
    """
    if preset not in SHRINKING:
        return np.zeros(len(measured), bool)
    # Its patches are too large for a region of white noise beside a quiet one.
    heavy = (_loudness(measured) > HEAVY[preset]) & ~(varies(measured.noise) | mapped)
    return (correlated(measured.noise) | heavy) & (measured.noise["sigma"] > 0)


def _loudness(measured: Measurements) -> np.ndarray:
    """The level, where the picture's own range counts as 255 if that was measured and is less."""
    return np.asarray(
        measured.scaling.level
        * (
            measured.scaling.data_range
            / np.where(measured.noise["spread"], measured.noise["spread"], np.inf)
        ).clip(1)
    )


def with_shrinkage(preset: str, measured: Measurements, third_axis: str | None) -> Method:
    """For items that `shrinks` holds for. Its settings blend the rows of a table.

    Faint correlated noise is what a camera or a scanner has left after smoothing, which it does
    most where the picture is flat and the noise was measured. So that is filtered harder.
    """
    broad, loud = (
        np.interp(measured.noise["correlation"], (0, BROAD), (0, 1)),
        np.interp(_loudness(measured), FAINT, (0, 1)),
    )
    fine = np.interp(measured.noise["correlation"], (0, FINE), (0, 1))
    shares = {
        "white": (1 - broad) * (1 - fine),
        "fine": (1 - broad) * fine,
        "faint": broad * (1 - loud),
        "loud": broad * loud,
    }
    table = SHRINKING[preset]
    numbers: dict[str, Any] = {
        name: sum(shares[row] * table[row][name] for row in table) for name in table["white"]
    }
    harder = 1 + broad * np.interp(_loudness(measured), DROWNING, (0, 0.25))
    gentler = 1 - DOUBTFUL_SIGMA * measured.noise["doubt"] * shares["loud"]
    numbers["threshold"] *= harder * gentler**2
    numbers["h"] *= harder * gentler
    shifts, actions, window, aggregation = SHRINKING_SHAPES[preset]
    groups = []
    for action in actions:
        ridge, step = numbers.pop("ridge") * gentler**2, numbers.pop("step")
        groups.append(_alike_for_colours(action, ridge, PUT_BACK, PUT_BACK, step, 0))
    h, center, falloff = (numbers.pop(name) for name in ("h", "center", "falloff"))
    if third_axis:  # It brings candidates of its own.
        window = (window + 1) // 2
    return Method(
        *_radii(1, window, third_axis),
        h,
        aggregation=aggregation,
        subtract_noise=False,
        falloff=falloff,
        least_center=center,
        shrinkage=Shrinkage(shifts, **numbers, groups=tuple(groups)),
    )


def radii(
    preset: str, measured: Measurements, gray: np.ndarray, third_axis: str | None
) -> dict[str, np.ndarray]:
    """For each item, numbers that settle its two radii."""
    patch, search = np.empty((2, len(measured)), np.int64)
    for is_gray in set(gray.tolist()):
        numbers = _numbers(preset, measured.of_items(gray == is_gray), is_gray, third_axis)
        patch[gray == is_gray], search[gray == is_gray] = numbers["patch"], numbers["search"]
    return {"patch_radius": patch, "search_radius": search}


def from_row(preset: str, row: dict[str, PerItem], third_axis: str | None) -> Method:
    """One of our own presets, from a row of its table."""
    numbers = {name: value for name, value in row.items() if name != "level"}
    shape = _radii(numbers.pop("patch"), numbers.pop("search"), third_axis)
    h, prune, falloff = numbers.pop("h"), numbers.pop("prune", math.inf), numbers.pop("falloff")
    if preset == "fast":
        # One sweep, not two. Without patches to vote, "max" would blur pixels that have no match.
        return Method(*shape, h, prune, "pixelwise", "one", falloff=falloff)
    refinement = Refinement(**numbers) if preset in ("high", "best") else None
    return Method(*shape, h, prune, falloff=falloff, refinement=refinement)


def _numbers(
    preset: str, measured: Measurements, gray: bool, third_axis: str | None
) -> dict[str, PerItem]:
    """The preset's row for each item."""
    if preset == "classic":
        return {"patch": 3, "search": 10}
    if preset == "texture":
        return {"patch": 4, "search": WHOLE_IMAGE}
    if preset not in TABLES:
        levels, patch, search, h = np.array(IPOL_GRAY if gray else IPOL_COLOUR).T
        row = np.searchsorted(levels[:-1], measured.scaling.level)
        return {"patch": patch[row], "search": search[row], "h": h[row]}

    numbers = _interpolated(
        preset, third_axis or ("gray" if gray else "colour"), measured.scaling.level
    )
    if preset != "fast" and not third_axis:
        # Near candidates share the pixel's noise, so the window has to reach further.
        broad = measured.noise["correlation"] > BROAD
        numbers["patch"] = np.maximum(numbers["patch"], np.where(broad, 2, 0))
        numbers["search"] = np.maximum(numbers["search"], np.where(broad, 7, 0))
    return numbers


def _for_correlated(method: Method, measured: Measurements) -> Method:
    """A patch of correlated noise has few free samples, so distances and norms scatter more."""
    h = 1 + measured.noise["correlation"] * (
        H_GROWTH + SHARED_H_GROWTH * measured.noise["channel_correlation"]
    )
    prune = 1 + measured.noise["correlation"] * PRUNE_GROWTH
    if later := method.refinement:
        later = replace(later, last_h=later.last_h * h)
    return replace(method, h=method.h * h, prune=method.prune * prune, refinement=later)


def _radii(patches: PerItem, searches: PerItem, third_axis: str | None) -> tuple[Radii, Radii]:
    patch, search = int(np.ravel(patches)[0]), int(np.ravel(searches)[0])
    if third_axis == "volume":
        # The papers' radii are for flat images. These hold about as many samples in a volume.
        patch, search = (patch, search) if search <= 5 else (1 + (patch > 3), 4 + (search > 10))
        return (patch, patch, patch), (search, search, search)
    return (0, patch, patch), (FRAMES if third_axis else 0, search, search)


@functools.cache
def _table(preset: str, kind: str) -> np.ndarray:
    return np.array([list(row.values()) for row in TABLES[preset][kind]], float)


def _interpolated(preset: str, kind: str, level: np.ndarray) -> dict[str, PerItem]:
    """Radii change at a row, which is then listed twice. All else varies smoothly with level."""
    table = _table(preset, kind)
    level = level.clip(table[0, 0], table[-1, 0])
    above = np.maximum(np.searchsorted(table[:, 0], level), 1)
    low, high = table[above - 1].T, table[above].T
    share = np.log(level / low[0]) / np.log(high[0] / low[0])
    return dict(zip(TABLES[preset][kind][0], low + share * (high - low), strict=True))


def _tombari(level: np.ndarray) -> np.ndarray:
    """prune / sigma from Tombari and Di Stefano's Table 1.

    It is interpolated between their rows, but not across the step to 7x7 patches above sigma 30.
    Outside their range, the nearest row's ratio holds.
    """
    small, large = (
        np.interp(level, list(rows), [prune / sigma for sigma, prune in rows.items()])
        for rows in ({5: 4, 10: 6.6, 15: 10, 20: 10, 25: 10, 30: 13}, {35: 8, 40: 8})
    )
    return np.where(level <= 30, small, large)
