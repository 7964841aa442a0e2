"""A clean image, a noisy copy of it, and how well some settings get from one back to the other."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import io
from ...denoiser import Denoiser
from ...error_analysis import SplitError, split_error
from ...plan.options import Options
from ...run.call import borrow_call
from ...run.measure import measure
from .. import parts
from ..description import Description, describe


@dataclass(frozen=True)
class Score:
    denoised: np.ndarray
    split: SplitError | None
    figures: dict[str, Any]


@dataclass(frozen=True)
class Trial:
    clean: np.ndarray
    noisy: np.ndarray
    options: Options
    """With the files' axes, and a data_range, which is also the peak of PSNR."""

    def psnr(self, image: np.ndarray) -> float | None:
        """None where the two are equal, as JSON has no infinity."""
        error = float(np.nanmean((image - self.clean) ** 2))
        return 10 * math.log10((self.options.data_range or 1) ** 2 / error) if error else None

    def describe(self) -> Description:
        call = borrow_call(self.noisy, self.options)
        return describe(call, [measure(call)])

    def run(self, **changes: Any) -> Score:
        settings = vars(replace(self.options, **changes))
        denoiser = Denoiser(**settings)
        denoiser(self.noisy)  # So that compiling is not timed.
        start = time.perf_counter()
        denoised = denoiser(self.noisy)
        seconds = time.perf_counter() - start
        try:
            split, refusal = split_error(self.clean, self.noisy, **settings), None
        except ValueError as error:
            split, refusal = None, str(error)
        if split and not np.allclose(
            split.denoised, denoised, 0, 1e-3 * (self.options.data_range or 1), True
        ):
            split, refusal = None, "The noise was found not to be Gaussian. Pass `noise=gaussian`."
        figures = {
            "psnr": self.psnr(denoised),
            "mae": float(np.nanmean(abs(denoised - self.clean))),
            "mae_rn": split and split.mae_rn,
            "mae_cd": split and split.mae_cd,
            "seconds": seconds,
            "not_split_because": refusal,
        }
        return Score(denoised, split, figures)


def load(
    clean: Path, noisy: Path | None, options: Options, seed: int, max_megapixels: float
) -> Trial:
    """With no noisy file, Gaussian noise is added, neither rounded nor clipped."""
    if noisy is None and not isinstance(options.sigma, float):
        raise ValueError("Give one `sigma` to add noise of that strength, or a `noisy` file.")
    arranged = [_one_part(path, options, max_megapixels) for path in (clean, noisy) if path]
    truth, options = arranged[0].array, arranged[0].options
    if (truth.shape, truth.dtype.name) != (arranged[-1].array.shape, arranged[-1].array.dtype.name):
        raise io.FileError(f"{clean} and {noisy} differ in size, channels or depth.")
    if options.data_range is None:
        spread = (
            255 if truth.dtype == np.uint8 else float(np.nanmax(truth)) - float(np.nanmin(truth))
        )
        options = replace(options, data_range=spread or 1)
    added = 0 if noisy else np.random.default_rng(seed).normal(0, options.sigma, truth.shape)
    return Trial(truth.astype(float), arranged[-1].array.astype(float) + added, options)


def _one_part(path: Path, options: Options, max_megapixels: float) -> parts.Arranged:
    first, *others = (p for p in io.read_named(path, max_megapixels).parts if not p.role)
    if others or first.bilevel:
        raise io.FileError(
            f"{path} is {'bilevel' if first.bilevel else 'several differing images'}."
        )
    return parts.arrange(first, options, in_real_units=True)
