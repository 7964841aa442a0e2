"""What a back end can be asked to do.

An action is structure: it chooses kernels, and is hashable. How hard it acts is its parameters, a
table with one row for each item of a batch, or one row for all. So items share their launches
whatever their noise.

Actions work on planes: C-contiguous floats with axes (item, channel, z, y, x). `roles` names the
arrays that each reads, in order. Where one is called `valid`, only its last channel counts: 1 at
the pixels that take part, and 0 at holes.
"""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .motion import REACH

Radii: TypeAlias = tuple[int, int, int]
"""One radius for each of z, y and x. A flat image has 0 for z."""

MAX_PATCH_RADIUS = 32
MAX_SEARCH_RADIUS = 128

WHOLE_IMAGE = 2**31
"""The radius that stands for infinity."""

CENTER_FLOOR = 1e-8
"""The least centre weight. A pixel whose other weights all underflow keeps its value."""

ROUNDING = 2.0**-19
"""A Wiener step's change is dropped under this share of the value, so a constant stays constant."""

LARGEST = 2.0**50
"""Loading clips to this, so that sums of squares fit a float32. NaN becomes it too."""

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""Brightness and two colour differences. It is orthonormal, so white noise stays as it is."""

TO_XYZ = np.array(
    [[0.180423, 0.357580, 0.412453], [0.072169, 0.715160, 0.212671], [0.950227, 0.119193, 0.019334]]
)
TO_XYZ /= TO_XYZ.sum(1, keepdims=True)
"""From linear blue, green and red of ITU-R BT.709, as shares of its white."""

KNEE = 6 / 29
"""Where CIELAB's cube root turns into a line."""

STABILISERS = (None, "poisson", "rician", "speckle")
"""The compiled back ends know each by its place here."""


TREE_PLANES = 24
"""What a tree's lists of candidates take, counted in planes."""


class Action:
    """What each kind declares, so that planning and running need not know the kinds."""

    searches_in_time: ClassVar[tuple[str, ...]] = ()
    """The first of `roles`, which it reads in frames beyond those that it gives."""
    reports_progress: ClassVar = False
    """It is slow enough to count for a progress bar."""

    @property
    def roles(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def halo(self) -> Radii:
        """How far away a pixel can be and still change the result."""
        return 0, 0, 0

    def scratch_planes(self, channels: tuple[int, ...]) -> int:
        """The one-channel planes that it holds on any back end, for reads of those channels."""
        return 0


@dataclass(frozen=True)
class Conversion:
    """How pixels become planes with the same Gaussian noise in each. Its parameters are CHANNEL."""

    channels: tuple[int, ...]
    """Those that become planes. The others are left alone."""
    stabiliser: str | None = None
    opponent: bool = False

    def planes_of(self, count: int) -> list[int]:
        """The plane of each of `count` channels, or -1."""
        places = {channel: plane for plane, channel in enumerate(self.channels)}
        return [places.get(channel, -1) for channel in range(count)]


CHANNEL = np.dtype([(n, "f8") for n in ("pedestal", "unit", "gain", "offset", "weight")])
"""A row has one for each channel. Its plane is `weight * stabilised((pixel - pedestal) / unit)`,
where the stabiliser has `gain` and `offset`."""


def channel_parameters(items: int, channels: int, **columns: ArrayLike) -> np.ndarray:
    """What is not given changes nothing."""
    table = np.zeros((items, channels), CHANNEL)
    for name, column in ({"unit": 1, "weight": 1} | columns).items():
        table[name] = column
    return table


@dataclass(frozen=True)
class Load(Action):
    """Pixels of any type and strides to planes."""

    conversion: Conversion
    holes: bool = False
    """Make every plane 0 where a pixel is masked out or not finite, and add a `valid` plane.
    A channel whose weight is 0 makes no holes."""

    roles: ClassVar = ("pixels", "mask")


@dataclass(frozen=True)
class Store(Action):
    """Adds a change to the pixels in their own precision, then rounds and clips them.

    So what the filter leaves alone comes back bit for bit. `loaded` is only for a stabiliser.
    """

    conversion: Conversion

    roles: ClassVar = ("pixels", "change", "loaded", "valid")


@dataclass(frozen=True)
class Filter(Action):
    """One pass of the filter in docs/filter.md. It gives the filtered values minus the values.

    Its parameters are WEIGHTING. With a `scale`, the distance between p and q and the difference
    of their norms are both multiplied by scale(p) * scale(q).
    """

    patch_radius: Radii
    search_radius: Radii
    patchwise: bool = False
    prunes: bool = False
    center_is_max: bool = True
    patch_sigma: float = math.inf
    cutoff: float = 0.0
    """Smaller weights are 0, as in scikit-image and OpenCV."""
    even_patch: bool = False
    """Leave out the patch's first row on each axis, as scikit-image does. Pixelwise, unpruned."""
    absolute: bool = False
    """OpenCV's L1 norm: d is the mean absolute difference, and w = exp(-(max(d - b, 0) / h^2)^2).
    For a box, unpruned, with no falloff."""
    middle_only: bool = False
    """The change is needed in the middle slice alone, and may be anything elsewhere. Pixelwise."""

    roles: ClassVar = ("guide", "values", "scale")
    reports_progress: ClassVar = True

    @property
    def is_box(self) -> bool:
        return self.patch_sigma == math.inf and not self.even_patch

    @property
    def spread(self) -> Radii:
        """How far from its own pixel a weight is used."""
        return self.patch_radius if self.patchwise else (0, 0, 0)

    @property
    def halo(self) -> Radii:
        z, y, x = map(sum, zip(self.search_radius, self.patch_radius, self.spread, strict=True))
        return z, y, x

    def taps(self) -> list[np.ndarray]:
        """The patch kernel g as one factor for each axis. Each sums to 1."""
        bells = [_bell(radius, self.patch_sigma) for radius in self.patch_radius]
        for bell in bells:
            if self.even_patch and len(bell) > 1:
                bell[0] = 0
        return [bell / bell.sum() for bell in bells]


WEIGHTING = np.dtype(
    [
        ("h", "f8"),
        ("bias", "f8"),  # Taken off every squared distance: 2 sigma^2, or 0.
        ("prune", "f8"),
        ("falloff", "f8", 3),  # On each axis, the width of a Gaussian that fades far candidates.
        ("center", "f8"),  # The centre's weight, or its least where it is the largest other one.
        ("pedestal", "f8"),  # Already taken off the guide. Only the norms depend on it.
        ("overlap", "f8"),  # A tree's spill width.
        ("locality", "f8"),  # What a tree adds to d^2 for each squared pixel of distance.
    ]
)


def weighting(h: ArrayLike, **columns: ArrayLike) -> np.ndarray:
    """A row for each h. What is not given has no effect."""
    table = np.zeros(np.size(h), WEIGHTING)
    for name, column in ({"h": h, "prune": math.inf, "falloff": math.inf} | columns).items():
        table[name] = column
    return table


def exponents(nlm: Filter, parameters: np.ndarray, samples: float) -> np.ndarray:
    """The compiled back ends' form: rows of gain, lift, fade[3], prune, pedestal and center.

    log2 w = min(gain * samples * d^2 + lift, 0) + fade . offset^2. The bounds keep every term
    within float32.
    """
    gain = -math.log2(math.e) / parameters["h"].clip(1 / LARGEST, LARGEST) ** 2
    table = np.empty((len(parameters), 8), np.float32)
    table[:, 0] = gain / samples
    table[:, 1] = np.minimum(-gain * np.minimum(parameters["bias"], 1e200), 1e38)
    table[:, 2:5] = -0.5 * math.log2(math.e) / parameters["falloff"] ** 2
    table[:, 5] = np.minimum(parameters["prune"], 1e38)
    table[:, 6] = parameters["pedestal"]
    table[:, 7] = np.maximum(parameters["center"], CENTER_FLOOR)
    return table


@dataclass(frozen=True)
class Tree(Action):
    """The filter, pixelwise on flat images, with a cluster tree's leaves in place of the window."""

    nlm: Filter
    radius: int
    """Of the blocks that each get a tree."""

    roles: ClassVar = Filter.roles
    reports_progress: ClassVar = True

    @property
    def halo(self) -> Radii:
        return 0, WHOLE_IMAGE, WHOLE_IMAGE

    def scratch_planes(self, channels: tuple[int, ...]) -> int:
        return TREE_PLANES


@dataclass(frozen=True)
class MotionCompensate(Action):
    """Averages each frame with those around it along z, where they show the same thing.

    It gives the change, and after it the share of the noise's variance that is left. A row of
    parameters is sigma, a factor on how far patches may differ, and a number that is not used.
    """

    frames: int
    """The most that are taken for a pixel, and the farthest. There is no mirror in time."""

    roles: ClassVar = ("guide", "values", "valid", "scale")
    searches_in_time: ClassVar = ("guide", "values", "valid")

    @property
    def halo(self) -> Radii:
        return self.frames, REACH, REACH

    def scratch_planes(self, channels: tuple[int, ...]) -> int:
        return math.ceil(channels[0] / 3)  # The guide's smaller levels.


@dataclass(frozen=True)
class Wiener(Action):
    """Shrinks the cosine coefficients of patches, each channel by itself. It gives the change.

    The whole image is tiled with patches once for each of `offsets`. Where the guide's coefficient
    is c, its energy is e = c^2 / noise, and the values' keeps the share r / (1 + r), with
    r = e^(2^sharpness). The mean has no energy, and is always kept. The patches that cover a pixel
    are then averaged, each with the weight taper / (sum of its shares squared).

    A row of parameters is the noise's spectrum, with axes (channel, y, x); it is flat along z. With
    a `scale`, a patch's energies and its weight are multiplied by the fourth power at its middle.
    """

    size: int
    """From 2 to 8, or if flat and even, to 16."""
    sharpness: int = 0
    solid: bool = False
    """Whether the patches are cubes, and not squares."""
    shifts: int = 16
    """At most 32."""
    pooled: bool = False
    """Add to each energy half that of the eight coefficients around it on y and x. Detail comes in
    clusters, so a lone peak is most likely noise, and would be left as a ripple."""

    roles: ClassVar = Filter.roles

    @property
    def depth(self) -> int:
        return self.size if self.solid else 1

    @property
    def shape(self) -> Radii:
        return self.depth, self.size, self.size

    @property
    def halo(self) -> Radii:
        return self.depth - 1, self.size - 1, self.size - 1

    def offsets(self) -> np.ndarray:
        """For each tiling, the z, y and x at which one of its patches starts."""
        return _lattice(self.shifts, self.solid) * self.shape // self.shifts

    @staticmethod
    def taper(length: int) -> np.ndarray:
        """Along one axis. A patch is least sure at its rim."""
        return np.sin(np.pi * (np.arange(length) + 0.5) / length)


@functools.cache
def _lattice(count: int, solid: bool) -> np.ndarray:
    """The multiples of one step in a cube of side `count` that wraps, as far apart as can be."""
    steps = np.array([(z, y, 1) for z in range(count if solid else 1) for y in range(count)])
    points = np.arange(count)[:, None] * steps[:, None] % count
    squares = (np.minimum(points, count - points)[:, 1:] ** 2).sum(2)
    return points[(1 / squares**2).sum(1).round(12).argmin()]


def cosines(size: int) -> np.ndarray:
    """The orthonormal DCT-II, a frequency a row."""
    basis = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@dataclass(frozen=True)
class Blur(Action):
    """A Gaussian blur along z, y or x (0 to 2): half as wide as its radius."""

    axis: int
    radius: int
    """At most MAX_PATCH_RADIUS + 1."""

    roles: ClassVar = ("values",)

    @property
    def halo(self) -> Radii:
        z, y, x = (self.radius if axis == self.axis else 0 for axis in range(3))
        return z, y, x

    def taps(self) -> np.ndarray:
        bell = _bell(self.radius, self.radius / 2)
        return bell / bell.sum()


@dataclass(frozen=True)
class Despike(Action):
    """Gives the values with their lone outliers replaced by the mean of their eight neighbours.

    The highest and the lowest neighbour count as the next, as they may be outliers too. A pixel is
    one where it lies outside the neighbours' range by more than a limit, and wholly so from a
    quarter more. A row of parameters is three numbers, of which the last is not used: the limit is
    the first over the square of any `scale`, plus the second times that range.
    """

    together: bool = False
    """An outlier in one channel replaces all."""

    roles: ClassVar = ("values", "scale")

    @property
    def halo(self) -> Radii:
        return 0, 1, 1


@dataclass(frozen=True)
class Level(Action):
    """A map of sigma at every pixel, from a coarse grid of cells that covers the whole image.

    A row of parameters is the grid, with axes (z, y, x) and three variances for each cell: its own,
    and the least and the most around it. Where those are far apart, regions with different noise
    meet. A pixel is then in the one that fits its roughness: the mean square of the mixed
    differences in the 7 x 7 pixels around it, or less if one quarter of those is far calmer.

    A cell's fourth number is 1 if the louder region is a backdrop, with nothing in it but noise.
    There the variance of those pixels equals their roughness, so a pixel where it does not is
    in the quieter region.
    """

    extent: Radii
    """The whole image's depth, height and width."""

    roles: ClassVar = ("values",)

    @property
    def halo(self) -> Radii:
        return 0, 3, 3


APART = (1.45, 2.0)
"""From the first of these ratios of two variances to the second, the roughness gets its say."""
ROUGH = (0.3, 0.6)
"""How far from the lower variance to the higher a roughness means the one, and the other."""
QUARTER = 3.5
"""A roughness is at most twice the lower variance, plus this times the calmest quarter's."""
BACKDROP_MARGIN = 0.1
"""On a backdrop, ROUGH is higher by this."""
UNLIKE = (1.6, 2.1)
"""Between these ratios of their variance and roughness, pixels cease to be a backdrop."""

FORMULAS = {
    "mix": ("first", "second", "third"),
    "mask": ("values", "valid"),
    "unpad": ("masked",),
    "fill": ("masked", "near"),
    "unmask": ("change", "masked"),
    "probe": ("values", "scale"),
    "risk": ("change", "disturbed", "probe"),
    "choose": ("first", "risk", "second", "risk", "third", "risk"),
    "variance": ("sigma",),
    "scale": ("variance",),
    "spare": ("change", "sigma", "scale"),
    "rescale": ("compensated", "scale"),
    "restore": ("compensated", "blurred", "scale"),
    "protect": ("change", "blurred", "scale"),
    "leftover": ("variance", "scale"),
    "recolour": ("brightness", "colours"),
    "decorrelate": ("values",),
    "to_lab": ("bgr",),
    "from_lab": ("bgr", "lightness", "change", "colours", "change"),
}
"""The roles of each. reference/formulas.py defines them."""


@dataclass(frozen=True)
class Formula(Action):
    """Arithmetic on each pixel by itself, in one pass. A row of parameters is three numbers."""

    name: str
    channels: int
    """Of the result."""

    @property
    def roles(self) -> tuple[str, ...]:
        return FORMULAS[self.name]


@dataclass(frozen=True)
class Smoothed(Action):
    """A formula, a Blur on y and on x, and a second formula, for a back end that `fuses` them.

    No plan is written with it: plan/fusing.py finds those steps. The second formula reads the first
    one's result if it has three roles, then that result blurred, and then the scale. A row of
    parameters has the numbers of both.
    """

    before: Formula
    after: Formula

    RADIUS: ClassVar = 2
    MOST_CHANNELS: ClassVar = 4
    roles: ClassVar = ("first", "second", "scale")

    @property
    def halo(self) -> Radii:
        return 0, self.RADIUS, self.RADIUS


def _bell(radius: int, width: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
