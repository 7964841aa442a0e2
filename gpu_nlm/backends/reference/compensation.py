"""Averages each frame with those around it, along the motion. docs/video.md has the idea."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import motion
from ..actions import MotionCompensate
from ..interface import Frames, Place
from ..motion import POOL, REGION, RIM, TILE


class PyramidLevel(NamedTuple):
    """Frames with axes (channel, z, y, x), and where they start in the whole image at that size."""

    frames: np.ndarray
    origin: np.ndarray

    def square(self, z: int, corner: np.ndarray, side: int) -> np.ndarray:
        """Of the mirrored frame."""
        starts = zip(corner - self.origin, self.frames.shape[2:], strict=True)
        rows, columns = (_mirrored(start + np.arange(side), size) for start, size in starts)
        return self.frames[:, z, rows[:, None], columns]

    def halved(self) -> "PyramidLevel":
        frames = self.frames
        for axis, origin in enumerate(self.origin, 2):
            size, phase = frames.shape[axis], origin % 2
            pairs = _mirrored(np.arange(-phase, size + (size + phase) % 2), size)
            frames = (frames.take(pairs[::2], axis) + frames.take(pairs[1::2], axis)) / 2
        return PyramidLevel(frames, self.origin // 2)

    def moved(self, z: int, corner: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """A region, from between the pixels."""
        whole = np.floor(shift).astype(int)
        square = self.square(z, corner + whole - 1, REGION + 3)
        for axis, fraction in enumerate(shift - whole, 1):
            square = sliding_window_view(square, 4, axis) @ _cubic(fraction)
        return square


class SearchTile(NamedTuple):
    levels: list[PyramidLevel]
    """Of the guide, from its full size down."""
    z: int
    corner: np.ndarray
    """Of its region, in the whole image."""
    variances: np.ndarray
    """Of the noise, at each of its pixels."""
    tolerance: float

    @property
    def variance(self) -> float:
        return self.variances[TILE // 2, TILE // 2]


def motion_compensate(
    action: MotionCompensate, parameters: np.ndarray, place: Place, clip: Frames
) -> np.ndarray:
    items, channels, _, height, width = clip.values.shape
    origin = np.array(place.origin[1:])
    counts = [motion.tile_count(*axis) for axis in zip(origin, (height, width), strict=True)]
    result = np.empty((items, channels + 1, len(clip.wanted), TILE * counts[0], TILE * counts[1]))
    for item, (sigma, tolerance, _) in enumerate(np.broadcast_to(parameters, (items, 3))):
        guide, values, valid, scale = (
            a if a is None else PyramidLevel(a[item], origin) for a in clip[:4]
        )
        levels: list[Any] = [guide]
        while len(levels) < motion.LEVELS:
            levels.append(levels[-1].halved())
        for frame, y, x in np.ndindex(len(clip.wanted), *counts):
            corner = (origin // TILE + (y, x)) * TILE
            scales = scale.square(frame, corner, TILE)[0] if scale else np.ones((TILE, TILE))
            tile = SearchTile(
                levels, clip.wanted[frame], corner - RIM, sigma**2 / scales**4, tolerance
            )
            part = np.s_[y * TILE : (y + 1) * TILE, x * TILE : (x + 1) * TILE]
            result[item, :, frame, *part] = _averaged(tile, action.frames, values, valid)
    top, left = origin % TILE
    return result[..., top : top + height, left : left + width].copy()


def _averaged(tile: SearchTile, frames: int, values: Any, valid: PyramidLevel | None) -> np.ndarray:
    """The change, and after it the share of the noise's variance that is left."""
    own = values.square(tile.z, tile.corner, REGION)
    pulls, total, squares = np.zeros((len(own), TILE, TILE)), *np.ones((2, TILE, TILE))
    for z, shift, weights in itertools.islice(_matches(tile, frames), frames):
        if valid:
            weights = weights * valid.square(z, tile.corner + RIM + _nearest(shift), TILE)[-1]
        pulls += weights * (values.moved(z, tile.corner, shift) - own)[:, RIM:-RIM, RIM:-RIM]
        total, squares = total + weights, squares + weights**2
    return np.array([*pulls / total, squares / total**2])


def _matches(tile: SearchTile, reach: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Frames, nearest first, with their motion and weights. A cut acts as the clip's end."""
    guide = tile.levels[0]
    speeds = {1: np.zeros(2), -1: np.zeros(2)}
    for distance, direction in itertools.product(range(1, reach + 1), (1, -1)):
        z = tile.z + direction * distance
        if direction not in speeds or not 0 <= z < guide.frames.shape[1]:
            continue
        shift = _motion(tile, z, speeds[direction] * distance, first=distance == 1)
        here, before = (
            guide.square(frame, tile.corner + _nearest(shift), REGION)
            for frame in (z, z - direction)
        )
        news = min(np.mean((here - before) ** 2) / (2 * tile.variance * motion.FRESH), 1) ** 2
        if news < motion.STALE:
            continue
        weights = _weights(tile, z, shift)
        if weights.mean() < motion.LOST:
            del speeds[direction]
        else:
            speeds[direction] = shift / distance
            yield z, shift, news * weights


def _motion(tile: SearchTile, z: int, predicted: np.ndarray, first: bool) -> np.ndarray:
    """From coarse to fine. Each level looks around the last one's answer, and the prediction."""
    shift = predicted
    for level in reversed(range(motion.LEVELS)):
        size, side = 2**level, motion.COARSE_WINDOW if level else REGION
        widest = motion.FIRST_RADIUS if first else motion.LATER_RADIUS
        radius = widest if level == motion.LEVELS - 1 else 1
        scatter = 2 * tile.variance / (size * size * side)
        last, other = (
            _nearest(guess.clip(-motion.FARTHEST, motion.FARTHEST) / size)
            for guess in (shift, predicted)
        )
        cost, shift = _search(tile, z, level, last, radius, scatter)
        if abs(other - last).max() > radius:
            other_cost, other_shift = _search(tile, z, level, other, radius, scatter)
            if other_cost < cost * (1 + 100 * motion.TIE) + motion.TRUST * scatter:
                shift = other_shift
        shift = shift * size
    return shift


def _search(
    tile: SearchTile, z: int, level: int, centre: np.ndarray, radius: int, scatter: float
) -> tuple[float, np.ndarray]:
    """The least cost, and where it is, to a fraction of a pixel."""
    frames, side = tile.levels[level], motion.COARSE_WINDOW if level else REGION
    corner = (tile.corner + REGION // 2) // 2**level - side // 2
    own = frames.square(tile.z, corner, side)
    around = frames.square(z, corner + centre - radius, side + 2 * radius)
    windows = sliding_window_view(around, (side, side), (1, 2))
    distances = ((windows - own[:, None, None]) ** 2).mean((0, 3, 4))

    steps = abs(np.indices(distances.shape) - radius).sum(0)
    costs = distances * (1 + motion.TIE * np.arange(steps.size).reshape(steps.shape))
    costs += np.where(steps, motion.STAY * scatter * (1 + steps / 10), 0)
    y, x = np.unravel_index(costs.argmin(), costs.shape)
    fractions = _vertex(distances[:, x], y, scatter), _vertex(distances[y], x, scatter)
    return costs[y, x], centre - radius + (y, x) + fractions


def _vertex(distances: np.ndarray, best: int | np.integer, scatter: float) -> float:
    """How far from `best` a parabola through the three nearest distances is lowest."""
    middle = min(max(best, 1), len(distances) - 2)
    before, at, after = distances[middle - 1 : middle + 2]
    curvature = before + after - 2 * at
    slope = (after - before) / 2 + (best - middle) * curvature
    return np.clip(-slope / (max(curvature, 0) + motion.STIFFNESS * scatter), -0.49, 0.49)


def _weights(tile: SearchTile, z: int, shift: np.ndarray) -> np.ndarray:
    guide = tile.levels[0]
    own = guide.square(tile.z, tile.corner, REGION)
    differences = guide.moved(z, tile.corner, shift) - own

    contrast = max(_pooled(own).var((1, 2)).mean() - tile.variance, 0)
    excess = max(np.mean(_pooled(differences) ** 2) / 2 - motion.POOLED_NOISE * tile.variance, 0)
    of_region = (
        excess / (motion.OF_CONTRAST * contrast + motion.POOLED_SLACK * tile.variance)
    ) ** 2

    # Interpolating smooths the other frame's noise, but leaves its mean over a patch as it was.
    noise = 1 + math.prod((_cubic(fraction) ** 2).sum() for fraction in shift % 1)
    squares = _patch_means(differences**2).mean(0) / tile.variances
    means = (_patch_means(differences) ** 2).mean(0) * (2 * RIM + 1) ** 2 / (2 * tile.variances)
    of_patch = np.fmax(squares - noise, 0) / motion.PATCH_SLACK
    of_mean = np.fmax(means - 1, 0) / motion.MEAN_SLACK
    return np.exp(-(of_region + of_patch + of_mean) / tile.tolerance**2)


def _pooled(region: np.ndarray) -> np.ndarray:
    """White noise keeps its variance."""
    return region.reshape(-1, REGION // POOL, POOL, REGION // POOL, POOL).sum((2, 4)) / POOL


def _patch_means(region: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        region = sliding_window_view(region, 2 * RIM + 1, axis).mean(-1)
    return region


def _cubic(fraction: float) -> np.ndarray:
    """Catmull and Rom's taps, for the pixels from one before to two after."""
    f, g = fraction, 1 - fraction
    return np.array([-f * g * g, 2 + f * f * (3 * f - 5), 2 + g * g * (3 * g - 5), -g * f * f]) / 2


def _nearest(shift: np.ndarray) -> np.ndarray:
    return np.floor(shift + 0.5).astype(int)


def _mirrored(indices: np.ndarray, size: int) -> np.ndarray:
    period = max(2 * size - 2, 1)
    return np.minimum(indices % period, -indices % period)
