"""Splits a filter's error into noise that is left and detail that is lost (Russo, section II)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import backends, interop, sampling
from .options import Options
from .runner import run
from .task import prepare


@dataclass(frozen=True)
class SplitError:
    """NumPy maps in the image's shape and units. The first two add up to the absolute error."""

    residual_noise: np.ndarray
    distortion: np.ndarray
    denoised: np.ndarray
    """Neither rounded nor clipped."""

    @property
    def mae_rn(self) -> float:
        return float(np.nanmean(self.residual_noise))

    @property
    def mae_cd(self) -> float:
        return float(np.nanmean(self.distortion))


def split_error(clean: Any, noisy: Any, sigma: Any = None, **options: Any) -> SplitError:
    """Denoise `noisy` with `denoise`'s options, and split the error exactly into its two causes.

    The filter is a weighted average, so the same weights can average the clean image. What that
    changes is distortion, and the rest of the error is residual noise. Settings that are not a
    weighted average are refused: the "best" preset, and noise other than "gaussian".
    """
    guide, mask = options.pop("guide", None), options.pop("mask", None)
    clean, noisy = _on_host(clean, "clean"), _on_host(noisy, "noisy")
    if clean.shape != noisy.shape:
        raise ValueError(f"clean has shape {clean.shape} and noisy {noisy.shape}. They must match.")
    if noisy.dtype == np.uint8 and options.get("data_range") is None:
        options["data_range"] = 255
    if options.get("noise") is None:
        options["noise"] = "gaussian"
    checked = Options(sigma, **options)
    if checked.preset == "best":
        raise ValueError(
            'The "best" preset has a Wiener step, so its result is no weighted average of the '
            "noisy values and its error cannot be split. Choose another preset."
        )
    if (kind := getattr(checked.noise, "kind", checked.noise)) != "gaussian":
        raise ValueError(
            f"The {kind} model transforms the values, so its result is no weighted average of them "
            'and its error cannot be split. Pass noise="gaussian".'
        )

    guide, mask = (a if a is None else _on_host(a, "guide or mask", "biuf") for a in (guide, mask))
    task = prepare(noisy.astype(float), checked, guide, mask)
    both = run(task.carrying(clean), backends.select(checked.backend, checked.threads))
    denoised, averaged = (task.layout.unplanar(half) for half in np.split(both, 2, axis=1))
    return SplitError(*split(denoised - averaged, averaged - clean), denoised)


def split(of_noise: np.ndarray, of_detail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's cases a to k. Errors of one sign both count; else the larger takes the rest."""
    left = abs(of_noise + of_detail)
    noise, detail = abs(of_noise), abs(of_detail)
    opposed = np.sign(of_noise) * np.sign(of_detail) < 0
    return np.where(opposed, left * (noise > detail), noise), np.where(
        opposed, left * (detail > noise), detail
    )


def _on_host(foreign: Any, name: str, kinds: str = "iuf") -> np.ndarray:
    with interop.callers_stream(foreign):
        return sampling.to_host(interop.borrow(foreign, name, kinds))
