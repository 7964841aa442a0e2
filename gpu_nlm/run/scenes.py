"""Follows the noise of frames as they come: steady while it stays, and anew at once if not."""

from collections import deque

import numpy as np

from ..noise.constants import TUNED
from ..noise.table import varies
from ..plan.measurements import Measurements

REMEMBERED = 25
"""Frames. A level is the median of those among them, and among those read ahead, that are alike."""


class Scenes:
    """Takes each frame's measurements, and gives some back for it a few frames later."""

    def __init__(self) -> None:
        self._coming: deque[Measurements] = deque()
        self._past: deque[Measurements] = deque(maxlen=REMEMBERED)
        self._held: Measurements | None = None

    def add(self, frame: Measurements) -> None:
        self._coming.append(frame)

    def next(self) -> Measurements:
        """The same object for as long as the level stays. A map moves with the picture."""
        own = self._without_dip(self._coming.popleft())
        others = (*self._past, *self._coming)
        alike = [other for other in others if _ratio(other, own) < TUNED.new_level]
        self._past.append(own)
        is_odd = not alike and self._held is not None and _ratio(own, self._held) < TUNED.odd_frame
        usual = sorted([own, *alike], key=_sigma)[len(alike) // 2]
        if varies(own.noise)[0] or varies(usual.noise)[0]:
            return own
        if self._held is None or not (is_odd or _ratio(self._held, usual) < TUNED.drift):
            self._held = usual
        return self._held

    def _without_dip(self, own: Measurements) -> Measurements:
        """After a codec, a frame between two noisier ones has mostly had its grain overlooked."""
        if not (self._past and self._coming and varies(own.noise)[0]):
            return own
        lower = min(self._past[-1], self._coming[0], key=_sigma)
        is_dip = _sigma(lower) > _sigma(own) and _ratio(lower, own) > TUNED.new_level
        return lower if is_dip and _ratio(lower, own) < TUNED.overlooked else own


def _sigma(frame: Measurements) -> float:
    return float(frame.noise["sigma"][0])


def _ratio(first: Measurements, second: Measurements) -> float:
    lower, higher = sorted(map(_sigma, (first, second)))
    return higher / lower if lower else np.inf if higher else 1.0
