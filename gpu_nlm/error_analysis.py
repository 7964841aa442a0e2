"""Splits a filter's error into noise that is left and detail that is lost (Russo, section II)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import backends
from .arrays import borrowing, memory
from .arrays.kinds import Foreign
from .arrays.tensors import outside_graphs
from .plan import planner
from .plan.options import Options, are_models
from .plan.steps import Buffer, Group, Plan, Step
from .run import execute
from .run.call import borrow_call
from .run.keywords import Sigma
from .run.measure import measure

STEERING = {"guide", "pilot", "mask", "valid", "scale", "sigma", "risk", "blurred", "variance"}
"""The roles in which a step reads what decides its weights, and not what it averages."""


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


@outside_graphs
def split_error(clean: Foreign, noisy: Foreign, sigma: Sigma = None, **options: Any) -> SplitError:
    """Denoise `noisy` with `denoise`'s options, and split the error exactly into its two causes.

    The filter is a weighted average, as is a cosine estimate, so the same weights can average the
    clean image. What that changes is distortion, and the rest of the error is residual noise. The
    "best" preset, `remove_outliers` and noise other than "gaussian" are refused.
    """
    guide, mask = options.pop("guide", None), options.pop("mask", None)
    clean, noisy = _on_host(clean, "clean"), _on_host(noisy, "noisy")
    if clean.shape != noisy.shape:
        raise ValueError(f"clean has shape {clean.shape} and noisy {noisy.shape}. They must match.")
    if noisy.dtype == np.uint8 and options.get("data_range") is None:
        options["data_range"] = 255
    if options.get("noise") is None and not are_models(sigma):
        options["noise"] = "gaussian"
    checked = Options(sigma, **options)
    if checked.mosaic is True or any(model.mosaic for model in checked.models):
        raise ValueError("A mosaic's error is not split. Pass its four sites as channels.")
    checked = replace(checked, mosaic=False)
    if checked.preset == "best":
        raise ValueError(
            'The "best" preset has a Wiener step, so its result is no weighted average of the '
            "noisy values and its error cannot be split. Choose another preset."
        )
    if checked.remove_outliers:
        raise ValueError("Replacing outliers is no weighted average. Leave out remove_outliers.")
    kinds = [model.kind for model in checked.models] or [str(checked.noise)]
    if kind := next((kind for kind in kinds if kind != "gaussian"), None):
        raise ValueError(
            f"The {kind} model transforms the values, so its result is no weighted average of them "
            'and its error cannot be split. Pass noise="gaussian".'
        )

    guide, mask = (a if a is None else _on_host(a, "guide or mask", "biuf") for a in (guide, mask))
    call = borrow_call(noisy.astype(float), checked, guide, mask)
    measurements, clean = measure(call), clean.astype(float)
    noise = measurements.noise.copy()
    noise["outliers"] = False
    measurements = replace(measurements, noise=noise)
    request, arrays = call.request, call.arrays | {"image*": call.layout.planar(clean)}
    if measurements.holes:  # Both images must have the same holes.
        valid = np.isfinite(arrays["image"]) & np.isfinite(arrays["image*"])
        arrays["mask"] = np.logical_and(valid, arrays.get("mask", True))
        request = request._replace(mask_channels=request.channels)

    groups = planner.look_up(request, measurements)
    backend = backends.select(checked.backend, checked.threads)
    denoised, averaged = np.empty_like(clean), np.empty_like(clean)
    for plans, result in ((groups, denoised), (list(map(_on_clean, groups)), averaged)):
        with call.layout.planar_target(result) as target:
            execute.run_in_blocks(plans, arrays, target, backend)
    return SplitError(*split(denoised - averaged, averaged - clean), denoised)


def _on_clean(group: Group) -> Group:
    """A plan that averages "image*" with the weights that this one finds for "image".

    Every step gets a twin, whose buffers have a star. Those that the last twin needs are kept.
    """

    def starred(buffer: Buffer | None) -> Buffer | None:
        return buffer and buffer._replace(name=f"{buffer.name}*")

    def twin(step: Step) -> Step:
        roles = zip(step.action.roles, step.reads, strict=True)
        reads = tuple(buffer if role in STEERING else starred(buffer) for role, buffer in roles)
        return Step(step.action, reads, starred(step.writes))

    kept = [(twin(group.plan.steps[-1]), group.parameters[-1])]
    needed = set(kept[0][0].reads)
    for original, parameters in zip(
        group.plan.steps[-2::-1], group.parameters[-2::-1], strict=True
    ):
        for step in (twin(original), original):
            if step.writes in needed:
                kept.append((step, parameters))
                needed.update(step.reads)
    steps, tables = zip(*reversed(kept), strict=True)
    return Group(Plan(steps), tables, group.items)


def split(of_noise: np.ndarray, of_detail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's cases a to k. Errors of one sign both count; else the larger takes the rest."""
    left = abs(of_noise + of_detail)
    noise, detail = abs(of_noise), abs(of_detail)
    opposed = np.sign(of_noise) * np.sign(of_detail) < 0
    return np.where(opposed, left * (noise > detail), noise), np.where(
        opposed, left * (detail > noise), detail
    )


def _on_host(foreign: Foreign, name: str, kinds: str = "iuf") -> np.ndarray:
    with borrowing.callers_stream(foreign):
        return memory.to_host(borrowing.borrow(foreign, name, kinds))
