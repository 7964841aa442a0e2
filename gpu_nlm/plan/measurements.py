"""All that a plan needs to know about the data: its noise, and how its values are scaled."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backends.actions import Radii


class Scaling(NamedTuple):
    """How pixels become planes that float32 holds well. Each has a number for each row of noise."""

    data_range: np.ndarray
    """From black to white, as given or as found."""
    level: np.ndarray
    """sigma on the scale of the presets' tables, 0 to 255."""
    unit: np.ndarray
    """What 1 is in the planes, so that they stay near 1 at any scale."""
    pedestal: np.ndarray
    """What 0 is in the image's planes."""
    guide_pedestal: np.ndarray
    zero: np.ndarray
    """The pixel that stands for 0, from which patch norms are taken."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """Equal ones give the same plan, so this is the planner's key. It is never changed."""

    noise: np.ndarray
    """As in noise/table.py: a row for each item, or one for all."""
    scaling: Scaling
    holes: bool = False
    """Whether any pixel may be masked out or not finite."""
    extent: Radii = (0, 0, 0)
    """The depth, height and width that the noise's level map covers."""

    def __len__(self) -> int:
        return len(self.noise)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measurements) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def of_items(self, items: slice | list[int] | np.ndarray) -> "Measurements":
        scaling = Scaling._make(numbers[items] for numbers in self.scaling)
        return replace(self, noise=self.noise[items], scaling=scaling)

    @property
    def is_mosaic(self) -> bool:
        return bool(self.noise["mosaic"][0])

    @functools.cached_property
    def _key(self) -> tuple[object, ...]:
        numbers = map(np.ndarray.tobytes, (self.noise, *self.scaling))
        return self.holes, self.extent, self.noise["variation"].shape, *numbers
