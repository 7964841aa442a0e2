"""Other NLM denoisers, and a search for the settings that suit each best."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from skimage.restoration import denoise_nl_means

from devtools.scenes import as_bytes

from . import ffmpeg


class Settings(NamedTuple):
    patch_radius: int
    search_radius: int
    h: float
    """As a multiple of sigma."""

    def __str__(self) -> str:
        return f"{2 * self.patch_radius + 1}, {2 * self.search_radius + 1}, {self.h:.2f}"


Peer = Callable[[np.ndarray, float, Settings], np.ndarray]

FLAT_WINDOWS, SOLID_WINDOWS = (3, 5, 7, 10, 14), (1, 2, 3, 4, 5)


def scikit(noisy: np.ndarray, sigma: float, s: Settings) -> np.ndarray:
    axis = -1 if noisy.shape[-1] == 3 else None
    size = 2 * s.patch_radius + 1
    return denoise_nl_means(
        noisy, size, s.search_radius, s.h * sigma, sigma=sigma, channel_axis=axis
    )


def opencv(noisy: np.ndarray, sigma: float, s: Settings) -> np.ndarray:
    sizes = 2 * s.patch_radius + 1, 2 * s.search_radius + 1
    return cv2.fastNlMeansDenoising(as_bytes(noisy), None, s.h * sigma, *sizes)


def ffmpegs(noisy: np.ndarray, sigma: float, s: Settings) -> np.ndarray:
    sizes = f"p={2 * s.patch_radius + 1}:r={2 * s.search_radius + 1}"
    return ffmpeg.nlmeans(as_bytes(noisy), min(max(s.h * sigma, 1), 30), sizes)


def dipy(noisy: np.ndarray, sigma: float, s: Settings, method: str = "classic") -> np.ndarray:
    """It has no h, but the sigma that it is told serves as one.

    It averages squares, so the values are lifted clear of zero for it.
    """
    from dipy.denoise.nlmeans import nlmeans

    radii = {"patch_radius": s.patch_radius, "block_radius": s.search_radius}
    lifted = noisy.astype(float) + 255
    return nlmeans(lifted, s.h * sigma, rician=False, num_threads=1, method=method, **radii) - 255


def best_settings(
    score: Callable[[Settings], float], start: Settings, windows: tuple[int, ...] = ()
) -> Settings:
    """Climbs in steps of 12% in h. With `windows`, also through those and the sizes of patch."""

    @functools.cache
    def at(patch: int, search: int, steps: int) -> float:
        return score(Settings(patch, search, start.h * 1.12**steps))

    def with_best_h(patch: int, search: int, steps: int) -> tuple[int, int, int]:
        for step in (1, -1):
            while at(patch, search, steps + step) > at(patch, search, steps) + 0.002:
                steps += step
        return patch, search, steps

    best, before = with_best_h(start.patch_radius, start.search_radius, 0), None
    while windows and best != before:
        before = patch, search, steps = best
        place = windows.index(search)
        sizes = [(p, search) for p in (patch - 1, patch + 1) if p >= 1]
        sizes += [(patch, other) for other in windows[max(place - 1, 0) : place + 2]]
        best = max((with_best_h(*size, steps) for size in sizes), key=lambda found: at(*found))
        best = best if at(*best) > at(*before) + 0.01 else before
    return Settings(best[0], best[1], start.h * 1.12 ** best[2])
