"""The group step: least-squares weights among similar patches (Herbreteau and Kervrann, 2022).

reference/groups.py is the definition, and docs/filter.md has it as formulas.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .actions import Action, Radii, Wiener

LEAST_COST, MOST_COST = 2.0**-10, 2.0**20
"""Of a candidate, in variances of the noise. One that costs the most is never a member."""
SOFT = 0.04
"""A member fades out over this share of the cost at which it would leave the group. So a tie, or a
rounding error in a cost, cannot change the result."""
MOST_REMOVED, USUAL_REMOVED = 2.0, 0.9
"""The mean square of the pilot, in variances: the most that counts, and what is usual."""
CONDITION = 2.0**18
"""A group with more contrast than this many ridges is beyond float32, and fades out."""
IDLE_WEIGHT = 0.01
"""That of leaving a pixel as it is, which decides where all its groups have faded out."""

GROUP_PARAMETERS = ("variance", "ridge", "noise_in_guide", "noise_in_values", "step", "caution")
"""A row of parameters has these for each channel.

A group's guide and its values are the estimate with those shares of what was removed put back.
The ridge is in variances. It is multiplied by exp(-caution * (removed - USUAL_REMOVED)), since an
estimate that has lost more than the noise is less to be trusted.
"""


@dataclass(frozen=True)
class Groups(Action):
    """Improves an estimate, slice by slice. It takes the change so far, and gives the new one.

    The weights come from `guide` and `pilot`, and act on `values` and `change`. Each pair is a
    noisy image and a change to it, and they are usually the same pair. Patches lie inside the
    image, which must be as large as one. With a `scale`, the variance is divided by its fourth
    power at the middle of the reference patch.
    """

    size: int
    """The side of a patch: from 2 to 12."""
    count: int
    """The most patches in a group: 16 or 32."""
    stride: int
    """Between reference patches, on the whole image's grid."""
    radius: int
    """Of the search: at most 15."""
    phase: int = 0
    """Where on each axis one of the reference patches starts."""
    far: float = 0.0
    """What a candidate costs less for each pixel of distance. Near ones share the errors."""
    compared: int = 1
    """Patches are matched on the sum of this many first channels."""

    roles: ClassVar = ("guide", "pilot", "values", "change", "scale")
    reports_progress: ClassVar = True

    @property
    def halo(self) -> Radii:
        return 0, 2 * self.radius + self.size - 1, 2 * self.radius + self.size - 1

    def grid(self, origin: int, length: int) -> tuple[int, int]:
        """On an axis, where the first reference starts and how many there are.

        The first and the last are then moved inside the image.
        """
        first = -((origin - self.phase) % self.stride)
        return first, -((first + self.size - length) // self.stride) + 1

    def penalties(self) -> np.ndarray:
        """What each place in the window costs, beside its patch's distance."""
        offsets = np.arange(-self.radius, self.radius + 1)
        distance = np.hypot(offsets[:, None], offsets)
        return LEAST_COST + self.far * (distance.max() - distance)

    def taper(self) -> np.ndarray:
        return np.sqrt(Wiener.taper(self.size))
