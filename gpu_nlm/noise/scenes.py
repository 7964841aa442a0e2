"""Follows the noise of frames as they come: steady within a scene, and anew at once after it."""

import itertools
from collections import deque

import numpy as np

NEW_SCENE = 1.25
"""A sigma that is this many times off the scene's, in CONFIRMING frames on end, starts another."""
CONFIRMING = 4
REMEMBERED = 25
"""Frames. The scene's level is the median of these, and of those that are read ahead."""
DRIFT = 1.05
"""The level that is used stays until that median is this many times off it."""


class Scenes:
    """Takes a row of measurements for each frame, and gives one back some frames later."""

    def __init__(self) -> None:
        self._coming: deque[np.ndarray] = deque()
        self._past: deque[np.ndarray] = deque(maxlen=REMEMBERED)
        self._held: np.ndarray | None = None

    def add(self, row: np.ndarray) -> None:
        self._coming.append(row)

    def next(self) -> np.ndarray:
        """The same array for as long as the level stays."""
        soon = list(itertools.islice(self._coming, CONFIRMING))
        usual = _median(list(self._past) or soon)
        if all(_differ(row, usual, NEW_SCENE) for row in soon):
            self._past.clear()
            usual = _median(soon)
        alike = [row for row in self._coming if not _differ(row, usual, NEW_SCENE)]
        usual = _median([*self._past, *alike])
        self._past.append(self._coming.popleft())
        if self._held is None or _differ(self._held, usual, DRIFT):
            self._held = usual
        return self._held


def _median(rows: list[np.ndarray]) -> np.ndarray:
    return sorted(rows, key=lambda row: row["sigma"][0])[(len(rows) - 1) // 2]


def _differ(first: np.ndarray, second: np.ndarray, ratio: float) -> bool:
    lower, higher = sorted(row["sigma"][0] for row in (first, second))
    return bool(higher > ratio * lower)
