"""Follows the noise of frames as they come: steady while it stays, and anew at once if not."""

from collections import deque

import numpy as np

from .constants import TUNED
from .measurements import varies

REMEMBERED = 25
"""Frames. A level is the median of those among them, and among those read ahead, that are alike."""


class Scenes:
    """Takes a row of measurements for each frame, and gives one back some frames later."""

    def __init__(self) -> None:
        self._coming: deque[np.ndarray] = deque()
        self._past: deque[np.ndarray] = deque(maxlen=REMEMBERED)
        self._held: np.ndarray | None = None

    def add(self, row: np.ndarray) -> None:
        self._coming.append(row)

    def next(self) -> np.ndarray:
        """The same array for as long as the level stays. A map moves with the picture."""
        own = self._coming.popleft()
        alike = [row for row in (*self._past, *self._coming) if _ratio(row, own) < TUNED.new_level]
        self._past.append(own)
        is_odd = not alike and self._held is not None and _ratio(own, self._held) < TUNED.odd_frame
        usual = sorted([own, *alike], key=_sigma)[len(alike) // 2]
        if varies(own)[0] or varies(usual)[0]:
            return own
        if self._held is None or not (is_odd or _ratio(self._held, usual) < TUNED.drift):
            self._held = usual
        return self._held


def _sigma(row: np.ndarray) -> float:
    return float(row["sigma"][0])


def _ratio(first: np.ndarray, second: np.ndarray) -> float:
    lower, higher = sorted(map(_sigma, (first, second)))
    return higher / lower if lower else np.inf if higher else 1.0
