"""The function that most people call."""

from typing import Any, Literal

from .denoiser import Denoiser
from .progress import Progress


def denoise(
    image: Any,
    sigma: float | None = None,
    *,
    preset: str = "balanced",
    channel_axis: int | Literal["auto"] | None = "auto",
    batch_axis: int | None = None,
    patch_radius: int | None = None,
    search_radius: int | None = None,
    h: float | None = None,
    prune: float | None = None,
    aggregation: Literal["pixelwise", "patchwise"] | None = None,
    center_weight: Literal["max", "one", "zero", "sure"] | None = None,
    patch_sigma: float | None = None,
    subtract_noise: bool | None = None,
    guide: Any = None,
    data_range: float | None = None,
    backend: Literal["auto", "cuda", "cpu", "numpy"] = "auto",
    threads: int | None = None,
    progress: bool | Progress | None = None,
    out: Any = None,
) -> Any:
    """Remove noise by Non-Local Means."""
    settings = dict(locals())
    per_call = {name: settings.pop(name) for name in ("image", "guide", "progress", "out")}
    return Denoiser(**settings)(**per_call)
