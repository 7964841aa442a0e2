"""A caller's settings, checked once. Inner code trusts them."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..backends import NAMES
from ..backends.actions import MAX_PATCH_RADIUS, MAX_SEARCH_RADIUS, WHOLE_IMAGE
from ..noise.model import KINDS, NoiseModel
from .presets import Method

MAX_ITERATIONS = 1000
MAX_STRENGTH = 1000

CHOICES: dict[str, Sequence[str]] = {
    "preset": ("fast", "balanced", "high", "best", "classic", "ipol", "bnlm", "texture"),
    "aggregation": ("pixelwise", "patchwise"),
    "center_weight": ("max", "one", "zero", "sure"),
    "search": ("window", "tree"),
    "adapt": ("h", "patch", "search"),
    "noise": KINDS,
    "backend": ("auto", *NAMES),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `denoise` that are not arrays. None stands for the preset's value."""

    sigma: Any = None
    """A number, or an array that is checked against each image."""
    preset: str = "balanced"
    channel_axis: int | str | None = "auto"
    batch_axis: int | tuple[int, ...] | None = None
    time_axis: int | None = None
    patch_radius: int | tuple[int, ...] | None = None
    search_radius: int | tuple[int, ...] | None = None
    h: float | None = None
    prune: float | None = None
    aggregation: str | None = None
    center_weight: str | None = None
    patch_sigma: float | None = None
    subtract_noise: bool | None = None
    iterations: int | None = None
    step: float | None = None
    search: str | None = None
    overlap: float | None = None
    locality: float | None = None
    adapt: str | None = None
    noise: str | NoiseModel | tuple[NoiseModel, ...] | None = None
    """A kind, a model, or a model for each item."""
    data_range: float | None = None
    check_finite: bool = True
    backend: str = "auto"
    threads: int | None = None
    strength: float = 1.0
    dtype: str | None = None
    mosaic: bool | str = "auto"
    remove_outliers: bool = False
    chroma_strength: float = 1.0

    @property
    def axes(self) -> tuple[int | str | None, int | tuple[int, ...] | None, int | None]:
        return self.channel_axis, self.batch_axis, self.time_axis

    @property
    def names_axes(self) -> bool:
        return self.axes != ("auto", None, None)

    @property
    def models(self) -> tuple[NoiseModel, ...]:
        """None, one for all items, or one for each."""
        if isinstance(self.noise, tuple):
            return self.noise
        return (self.noise,) if isinstance(self.noise, NoiseModel) else ()

    @property
    def settings(self) -> dict[str, Any]:
        """What the caller says about the method."""
        given = vars(self)
        return {name: given[name] for name in _SETTINGS if given[name] is not None}

    def __post_init__(self) -> None:
        if are_models(self.noise):
            object.__setattr__(self, "noise", _models("noise", self.noise))
        if are_models(self.sigma):
            models = _models("sigma", self.sigma)
            if self.noise not in (None, models, getattr(models, "kind", None)):
                raise ValueError("sigma is a NoiseModel, which says all of it. Leave out noise.")
            object.__setattr__(self, "noise", models)
            object.__setattr__(self, "sigma", None)
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            unset = value is None and name not in ("preset", "backend")
            model = name == "noise" and are_models(value)
            if not (unset or model or (isinstance(value, str) and value in choices)):
                listed = ", ".join(map(repr, choices))
                raise ValueError(f"Unknown {name} {value!r}. Choose from {listed}.")
        for name, check in _CHECKS.items():
            if getattr(self, name) is not None or name in _NEVER_UNSET:
                object.__setattr__(self, name, check(name, getattr(self, name)))


_NEVER_UNSET = ("strength", "chroma_strength", "remove_outliers", "mosaic")
NAMES_OF_OPTIONS = frozenset(field.name for field in fields(Options))
_SETTINGS = tuple(field.name for field in fields(Method) if field.name in NAMES_OF_OPTIONS)

_IMMUTABLE = {type(None), bool, int, float, str, type, NoiseModel}
_remembered = lru_cache(128, typed=True)(Options)  # Typed, as True equals 1.


def checked(arguments: dict[str, Any]) -> Options:
    """Options, remembered unless an argument could change or keep an array alive."""
    if _IMMUTABLE.issuperset(map(type, arguments.values())):
        return _remembered(**arguments)
    return Options(**arguments)


def number(name: str, value: Any, *, zero: bool = True, infinite: bool = False) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if not (result >= 0 if zero else result > 0) or (result == math.inf and not infinite):
        least = "0 or more" if zero else "more than 0"
        raise ValueError(f"{name} must be {least}{'' if infinite else ' and finite'}, not {value}.")
    return result


def integer(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}.")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}.")
    return int(float(value))


def are_models(value: object) -> bool:
    """Whether it is a noise model, or a list with any in it."""
    several = value if isinstance(value, list | tuple) else [value]
    return NoiseModel in map(type, several) or isinstance(value, NoiseModel)


def _models(name: str, value: Any) -> NoiseModel | tuple[NoiseModel, ...]:
    if isinstance(value, NoiseModel):
        return value
    if not all(isinstance(model, NoiseModel) for model in value):
        raise TypeError(f"{name} mixes noise models with other things. Give a model for each item.")
    grids = {np.shape(model.variation) for model in value if model.variation}
    if len(grids) > 1 or len({model.mosaic for model in value}) > 1:
        raise ValueError(
            f"{name} has models of images that differ in size, or in being a mosaic. "
            "One batch needs models of like images."
        )
    return tuple(value)


def _batch_axes(name: str, value: object) -> int | tuple[int, ...] | None:
    if not isinstance(value, list | tuple | range):
        return integer(name, value)
    axes = tuple(integer(name, axis) for axis in value)
    return axes if len(axes) > 1 else next(iter(axes), None)


def _sigma(name: str, value: Any) -> Any:
    several = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return value if several else number(name, value)


def _step(name: str, value: object) -> float:
    if (step := number(name, value, zero=False)) > 1:
        raise ValueError(f"{name} must be more than 0 and at most 1, not {value}.")
    return step


def _strength(name: str, value: object) -> float:
    if (strength := number(name, value)) > MAX_STRENGTH:
        raise ValueError(f"{name} must be from 0 to {MAX_STRENGTH}, not {value}. The usual is 1.")
    return strength


def _radii(name: str, value: Any, most: int) -> int | tuple[int, ...]:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
        return tuple(integer(name, radius, 0, most) for radius in value)
    return integer(name, value, 0, most)


def _search_radii(name: str, value: object) -> int | tuple[int, ...]:
    whole = isinstance(value, numbers.Real) and value in (math.inf, WHOLE_IMAGE)
    return WHOLE_IMAGE if whole else _radii(name, value, MAX_SEARCH_RADIUS)


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _channel_axis(name: str, value: object) -> int | str:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be an axis, None or 'auto', not {value!r}.")
    return value if isinstance(value, str) else integer(name, value)


def _dtype(name: str, value: Any) -> str:
    """Its name, from NumPy's, CuPy's or PyTorch's way of giving it."""
    of_torch = type(value).__module__ == "torch"
    if str(value).removeprefix("torch.") == "bfloat16":
        return "bfloat16"
    try:
        dtype = np.dtype(str(value).removeprefix("torch.") if of_torch else value)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "iufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise TypeError(
            f"{name} must be a type of integer or float, such as 'float32', not {value!r}."
        )
    return dtype.name


def _mosaic(name: str, value: object) -> bool | str:
    if not (isinstance(value, bool | np.bool_) or (isinstance(value, str) and value == "auto")):
        raise ValueError(f"{name} must be True, False or 'auto', not {value!r}.")
    return value if isinstance(value, str) else bool(value)


_CHECKS: dict[str, Any] = {
    "strength": _strength,
    "chroma_strength": _strength,
    "remove_outliers": _flag,
    "dtype": _dtype,
    "mosaic": _mosaic,
    "sigma": _sigma,
    "overlap": number,
    "locality": number,
    "step": _step,
    "iterations": partial(integer, low=1, high=MAX_ITERATIONS),
    "time_axis": integer,
    "check_finite": _flag,
    "h": number,
    "prune": partial(number, infinite=True),
    "patch_sigma": partial(number, zero=False, infinite=True),
    "data_range": partial(number, zero=False),
    "patch_radius": partial(_radii, most=MAX_PATCH_RADIUS),
    "search_radius": _search_radii,
    "threads": partial(integer, low=1, high=4096),
    "batch_axis": _batch_axes,
    "channel_axis": _channel_axis,
    "subtract_noise": _flag,
}
