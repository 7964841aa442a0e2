"""Decides which frames of a clip are surveyed: every few, and any that looks unlike the last."""

from typing import NamedTuple

import numpy as np

from ..arrays.memory import to_host
from ..backends.interface import Array
from ..noise.constants import TUNED
from ..noise.table import varies
from ..plan.measurements import Measurements

EVERY = 24
"""Frames."""
ROWS, COLUMNS = 24, 192
"""Of the 2 x 2 blocks that are looked at in each frame."""
UNLIKE = 1.1
"""A ratio of roughnesses, or of brightnesses, that is more than chance."""
MOVED, SOONEST = 0.1, 4
"""A level map moves with the picture. It is out of date once that share of the picture's variance
has changed, which is asked every so many frames."""


class Appearance(NamedTuple):
    levels: np.ndarray
    """Each item's roughness in its calmer blocks, and its brightness. NaN is like nothing."""
    thumbnail: np.ndarray

    def is_like(self, other: "Appearance") -> bool:
        lower, higher = np.sort([self.levels, other.levels], 0)
        return bool((higher <= UNLIKE * lower).all())

    @np.errstate(all="ignore")
    def has_moved_from(self, other: "Appearance") -> bool:
        change = self.thumbnail - other.thumbnail
        return not np.vdot(change, change) < MOVED * change.size * self.thumbnail.var()


class Cuts:
    """Ask `reusable` for each frame. Where that gives None, survey it, and tell `surveyed`."""

    def __init__(self) -> None:
        self._last: Measurements | None = None
        self._then = self._now = Appearance(np.zeros(0), np.zeros(0))
        self._age = 0
        self._settled = False

    def reusable(self, frame: Array) -> Measurements | None:
        """The last survey's measurements, if they still serve. The frame is planar."""
        self._now, self._age = _appearance(frame), self._age + 1
        is_alike = self._last is not None and self._now.is_like(self._then)
        # The survey at a cut had no like frame before it, so the next frame gets one too.
        was_settled, self._settled = self._settled, is_alike
        if not (self._last and is_alike and was_settled):
            return None
        has_old_map = self._age % SOONEST == 0 and varies(self._last.noise).any()
        if self._age >= EVERY or (has_old_map and self._now.has_moved_from(self._then)):
            return None
        return self._last

    def surveyed(self, measured: Measurements) -> None:
        """A survey that differs from the one before, as after a codec it may, is not reused."""
        if self._last is not None and len(self._last) == len(measured):
            lower, higher = np.sort([self._last.noise["sigma"], measured.noise["sigma"]], 0)
            self._settled &= bool((higher <= TUNED.new_level * lower).all())
        self._last, self._then, self._age = measured, self._now, 0


@np.errstate(all="ignore")
def _appearance(frame: Array) -> Appearance:
    height, width = frame.shape[3:]
    if min(height, width) < 2:
        return Appearance(np.full((2, len(frame)), np.nan), np.zeros(1))
    rows, columns = max(height // ROWS, 2), max(width // COLUMNS, 2)
    real = np.result_type(frame.dtype, np.float32)
    upper_left, upper_right, lower_left, lower_right = (
        to_host(frame[..., y : height - 1 + y : rows, x : width - 1 + x : columns]).astype(real)
        for y in (0, 1)
        for x in (0, 1)
    )
    mixed = np.abs(upper_left - upper_right - lower_left + lower_right).reshape(len(frame), -1)
    count = max(3 * mixed.shape[1] // 4, 1)
    roughness = np.partition(mixed, count - 1)[:, :count].mean(1)
    brightness = np.abs(upper_left).reshape(len(frame), -1).mean(1)
    thumbnail = np.add.reduceat(upper_left + lower_right, range(0, upper_left.shape[-1], 8), -1)
    return Appearance(np.array([roughness, brightness]), thumbnail)
