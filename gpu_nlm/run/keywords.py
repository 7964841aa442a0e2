"""The types of the public arguments, for type checkers and editors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict

from ..arrays.kinds import ArrayLike, Shaped
from ..noise.model import NoiseModel
from .progress import Progress

if TYPE_CHECKING:
    import torch
    from numpy.typing import DTypeLike

Preset: TypeAlias = Literal[
    "fast", "balanced", "high", "best", "classic", "ipol", "bnlm", "texture"
]
NoiseKind: TypeAlias = Literal["gaussian", "poisson", "rician", "speckle"]
Noise: TypeAlias = NoiseKind | NoiseModel | Sequence[NoiseModel] | None
Sigma: TypeAlias = float | ArrayLike | NoiseModel | None
ChannelAxis: TypeAlias = int | Literal["auto"] | None
BatchAxis: TypeAlias = int | Sequence[int] | None
Mosaic: TypeAlias = bool | Literal["auto"]
DType: TypeAlias = "DTypeLike | torch.dtype | None"


class AxisKeywords(TypedDict, total=False):
    channel_axis: ChannelAxis
    batch_axis: BatchAxis
    time_axis: int | None
    mosaic: Mosaic


class ImageKeywords(TypedDict, total=False):
    """Those of `denoise` that belong to one image."""

    guide: ArrayLike | None
    mask: ArrayLike | None
    progress: bool | Progress | None
    out: Shaped | None


class Keywords(AxisKeywords, total=False):
    """The others."""

    preset: Preset
    patch_radius: int | Sequence[int] | None
    search_radius: float | Sequence[int] | None
    h: float | None
    prune: float | None
    aggregation: Literal["pixelwise", "patchwise"] | None
    center_weight: Literal["max", "one", "zero", "sure"] | None
    patch_sigma: float | None
    subtract_noise: bool | None
    iterations: int | None
    step: float | None
    search: Literal["window", "tree"] | None
    overlap: float | None
    locality: float | None
    adapt: Literal["h", "patch", "search"] | None
    noise: Noise
    data_range: float | None
    check_finite: bool
    backend: Literal["auto", "cuda", "cpu", "numpy"]
    threads: int | None
    strength: float
    dtype: DType
    remove_outliers: bool
    chroma_strength: float
