"""What a back end offers: a method for each action in actions.py, and a place for arrays."""

import sys
import warnings
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from . import trees
from .actions import (
    Action,
    Blur,
    Despike,
    Filter,
    Formula,
    Level,
    Load,
    MotionCompensate,
    Radii,
    Smoothed,
    Store,
    Tree,
    Wiener,
)
from .groups import Groups
from .statistics import Survey, SurveyResult

if TYPE_CHECKING:
    import cupy

    DeviceArray: TypeAlias = cupy.ndarray
    Array: TypeAlias = np.ndarray | DeviceArray
    """Measuring also takes a lazy array, which is sliced like these."""
else:
    Array = DeviceArray = np.ndarray  # CuPy is imported only where a GPU is used.

Tick: TypeAlias = Callable[[float], None]
"""Told what share of one action's work is done, from 0 to 1."""

TOLERANCE = 1e-4
"""How far any pixel may be from the reference's, as a share of the data range."""


def as_device(array: Array) -> DeviceArray:
    """For the type checker, where an array is known to lie on a GPU."""
    return array


class BackendError(RuntimeError):
    """A back end cannot run here. The message gives the reason and the cure."""


def callers_level() -> int:
    """The `stacklevel` at which a warning points at the first line outside this package."""
    level, frame = 1, sys._getframe(1)
    # Once PyTorch's compiler is loaded, a frame of its own stands within each of our calls.
    while frame.f_back and f"{frame.f_globals.get('__name__')}.".startswith(
        ("gpu_nlm.", "torch._dynamo.")
    ):
        level, frame = level + 1, frame.f_back
    return level


_warned: set[str] = set()


def warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=callers_level())


class Planes(NamedTuple):
    """What the filter and the Wiener step read. It is faster where `values is guide`."""

    guide: Array
    values: Array
    scale: Array | None = None

    def of_item(self, item: int) -> "Planes":
        own = slice(item, item + 1)
        scale = None if self.scale is None else self.scale[own]
        return Planes(self.guide[own], self.values[own], scale)


class Estimates(NamedTuple):
    """What the group step reads."""

    guide: Array
    pilot: Array
    values: Array
    change: Array
    scale: Array | None = None


class Frames(NamedTuple):
    """What motion compensation reads."""

    guide: Array
    values: Array
    valid: Array | None
    scale: Array | None
    """For the wanted frames alone."""
    wanted: range
    """The frames that it gives. The others are only searched."""


class Place(NamedTuple):
    """Where a plan's planes lie among the pixels."""

    items: np.ndarray | None = None
    """The item of the pixels that each item of the planes stands for. None for all, in order."""
    origin: Radii = (0, 0, 0)
    """Where the planes start in the whole image."""
    corner: Radii = (0, 0, 0)
    """Where in the planes the part that is stored starts."""

    def count(self, pixels: Array) -> int:
        return len(pixels if self.items is None else self.items)


@dataclass(frozen=True)
class Leaves:
    """For each pixel of a flat image, a list of candidates. Pixels are numbered y * width + x."""

    pixels: np.ndarray
    """Every pixel once, as int32, with those that share a leaf together."""
    homes: np.ndarray
    """The leaf of each of `pixels`, as int32."""
    starts: np.ndarray
    """Where each leaf's candidates start, and then where the last one's end, as int64."""
    candidates: np.ndarray
    """As int32. A pixel may be among its own, and is then passed over."""


class Backend:
    """Runs actions. Borders are mirrored. This base holds what the back ends on the host share."""

    name: str
    real: type[np.floating[Any]] = np.float32
    """The type of its planes."""
    limits: Hashable = None
    """What, beside its name, decides the memory that an action takes."""
    fuses = False
    """Whether it takes the steps that plan/fusing.py joins."""

    def describe(self) -> str:
        return self.name

    def run(
        self,
        action: Action,
        parameters: np.ndarray,
        place: Place,
        reads: list[Any],
        target: Array,
        tick: Tick,
    ) -> Array:
        """Any action, by its own method below. It gives the planes that it writes, or `target`."""
        match action:
            case Load():
                return self.load(action, parameters, place, *reads)
            case Filter():
                return self.filter(action, parameters, place, Planes(*reads), tick)
            case Formula():
                return self.apply(action, parameters, place, *reads)
            case Smoothed():
                return self.smoothed(action, parameters, *reads)
            case Wiener():
                return self.shrink(action, parameters, place, Planes(*reads))
            case Groups():
                return self.refine(action, parameters, place, Estimates(*reads))
            case Blur():
                return self.blur(action, *reads)
            case Despike():
                return self.despike(action, parameters, *reads)
            case Level():
                return self.level(action, parameters, place, *reads)
            case Tree():
                return trees.search(self, action, parameters, Planes(*reads), tick)
            case MotionCompensate():
                wanted = range(place.corner[0], place.corner[0] + target.shape[2])
                frames = Frames._make([*reads, wanted])
                return self.motion_compensate(action, parameters, place, frames)
            case Store():
                self.store(action, parameters, place, target, *reads)
                return target
        raise NotImplementedError(action)

    def load(
        self, load: Load, parameters: np.ndarray, place: Place, pixels: Array, mask: Array | None
    ) -> Array:
        raise NotImplementedError

    def store(
        self,
        store: Store,
        parameters: np.ndarray,
        place: Place,
        target: Array,
        *reads: Array | None,
    ) -> None:
        """`target` has the size of the part that is stored, and may be that part of the pixels."""
        raise NotImplementedError

    def filter(
        self, nlm: Filter, parameters: np.ndarray, place: Place, planes: Planes, tick: Tick
    ) -> Array:
        raise NotImplementedError

    def grow(self, nlm: Filter, strength: np.void, guide: np.ndarray, blocks: np.ndarray) -> Leaves:
        """On the host, a tree for each block (top, bottom, left, right) of (channel, y, x)."""
        raise NotImplementedError

    def filter_leaves(
        self, nlm: Filter, parameters: np.ndarray, planes: Planes, leaves: Leaves
    ) -> Array:
        """As `filter`, pixelwise on one flat image, with the leaves in place of the window."""
        raise NotImplementedError

    def motion_compensate(
        self, action: MotionCompensate, parameters: np.ndarray, place: Place, clip: Frames
    ) -> Array:
        raise NotImplementedError

    def shrink(self, wiener: Wiener, parameters: np.ndarray, place: Place, planes: Planes) -> Array:
        raise NotImplementedError

    def refine(
        self, groups: Groups, parameters: np.ndarray, place: Place, planes: Estimates
    ) -> Array:
        raise NotImplementedError

    def blur(self, blur: Blur, values: Array) -> Array:
        raise NotImplementedError

    def despike(
        self, despike: Despike, parameters: np.ndarray, values: Array, scale: Array | None
    ) -> Array:
        raise NotImplementedError

    def apply(
        self, formula: Formula, parameters: np.ndarray, place: Place, *operands: Array | None
    ) -> Array:
        raise NotImplementedError

    def smoothed(self, action: Smoothed, parameters: np.ndarray, *reads: Array | None) -> Array:
        raise NotImplementedError

    def level(self, level: Level, parameters: np.ndarray, place: Place, noisy: Array) -> Array:
        raise NotImplementedError

    def survey(
        self, survey: Survey, places: np.ndarray, pixels: Array, mask: Array | None, finite: bool
    ) -> SurveyResult:
        """On the host, after one wait. `finite` asks whether all the pixels are."""
        raise NotImplementedError

    def scratch_planes(self, action: Action, channels: tuple[int, ...], shared: bool) -> int:
        """How many one-channel planes an action holds beside its arrays.

        `channels` are those of what it reads, 0 for nothing. `shared` says that the values are the
        guide.
        """
        return action.scratch_planes(channels)

    def kernels(self, action: Action, channels: tuple[int, ...], shared: bool) -> list[str]:
        """What it launches for an action, where it launches anything."""
        return []

    def budget(self, wanted: int) -> int:
        """How many bytes one block may take, where the whole call would take `wanted`."""
        return min(wanted, 192 * 2**20)

    def active(self) -> AbstractContextManager[object]:
        """The context in which this back end's arrays are made and used."""
        return np.errstate(over="ignore", invalid="ignore", under="ignore")

    def owns(self, array: Array) -> bool:
        """Whether `load` and `store` can reach the array where it is."""
        return isinstance(array, np.ndarray)

    def held_as(self, dtype: np.dtype) -> np.dtype:
        """The type of an array of this type once it is fetched."""
        return dtype

    def fetch(self, array: Array) -> Array:
        """The array itself if this back end owns it, and otherwise a copy that it does own."""
        host = array if isinstance(array, np.ndarray) else array.get()
        return host.astype(self.held_as(host.dtype), copy=False)

    def empty_like(self, array: Array, dtype: np.dtype) -> Array:
        """In the memory order of an array that this back end owns."""
        return np.empty_like(array, self.held_as(dtype))

    def deliver(self, target: Array, result: Array) -> None:
        """Copy an array that this back end owns into `target`, wherever that is."""
        if not isinstance(target, np.ndarray):
            import cupy

            result = cupy.asarray(result)
        target[...] = result
