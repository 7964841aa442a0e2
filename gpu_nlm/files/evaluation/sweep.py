"""Varies one setting at a time, around the values that the preset gives."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ...backends.actions import Filter, weighting
from ...backends.interface import Planes
from ...backends.reference import weights
from ...plan.method import method_for
from ...plan.options import CHOICES, checked
from ...plan.presets import Method
from ...run.call import borrow_call
from ...run.measure import measure
from .trial import Trial

SWEPT = ("patch_radius", "search_radius", "h", "center_weight", "patch_sigma", "prune")

Value: TypeAlias = float | str


def schedule(case: Trial, requests: Sequence[str]) -> dict[str, tuple[list[Value], Value]]:
    """For each NAME or NAME=V,V: the values to try, and the preset's. A bad one is refused now."""
    call = borrow_call(case.noisy, case.options)
    measured = measure(call).of_items([0])
    sigma = float(measured.noise["sigma"][0])
    # A call that gives a setting gets the filter on the noisy image, as a tiny image does.
    own = _own_values(method_for(call.request._replace(tiny=True), measured), sigma)
    tried = dict(_values(request, sigma, own) for request in requests or SWEPT)
    for name, values in tried.items():
        for value in values:
            checked(vars(case.options) | {name: value})
    return {name: (values, own[name]) for name, values in tried.items()}


def _own_values(method: Method, sigma: float) -> dict[str, Value]:
    """What the preset and the flags make each setting."""
    return {
        "patch_radius": method.patch_radius[-1],
        "search_radius": method.search_radius[-1],
        "h": float(np.ravel(method.h)[0]) * sigma,
        "center_weight": method.center_weight,
        "patch_sigma": method.patch_sigma,
        "prune": float(np.ravel(method.prune)[0]) * (sigma or 1),
    }


def _label(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def curve(case: Trial, name: str, values: list[Value], own: Value) -> list[dict[str, Any]]:
    rows = []
    for value in values:
        row = {"value": _label(value), **case.run(**{name: value}).figures}
        if name == "prune":
            row["share_pruned"] = _share_pruned(case, float(value))
        rows.append(row | {"is_preset": row["value"] == _label(own)})
    best = max(rows, key=lambda row: math.inf if row["psnr"] is None else row["psnr"])
    return [row | {"is_best": row is best} for row in rows]


def _values(request: str, sigma: float, own: dict[str, Value]) -> tuple[str, list[Value]]:
    name, _, listed = request.partition("=")
    usual: dict[str, list[Value]] = {
        "patch_radius": [1, 2, 3, 4, 5],
        "search_radius": [2, 3, 5, 7, 10, 14],
        "h": [sigma * k for k in (0.15, 0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.7, 2.3)],
        "center_weight": list(CHOICES["center_weight"]),
        "patch_sigma": [0.5, 1, 1.5, 2, 3, math.inf],
        "prune": [*(sigma * k for k in (0.1, 0.2, 0.3, 0.4, 0.6, 1, 2)), math.inf],
    }
    name = name.replace("-", "_")
    if name not in usual:
        raise ValueError(f"--vary takes one of {', '.join(SWEPT).replace('_', '-')}, not {name!r}.")
    if not listed:
        values = {_label(value): value for value in [*usual[name], own[name]]}.values()
        return name, list(values) if name == "center_weight" else sorted(values)
    return name, [item if name == "center_weight" else float(item) for item in listed.split(",")]


def _share_pruned(case: Trial, prune: float) -> float | None:
    call = borrow_call(case.noisy, replace(case.options, prune=prune))
    method = method_for(call.request, measure(call).of_items([0]))
    if method.does_nothing or method.search == "tree":
        return None
    # With an endless h and no fall-off, only pruning makes a weight 0.
    radii = method.patch_radius, method.search_radius
    nlm = Filter(*radii, prunes=True, patch_sigma=method.patch_sigma)
    image = np.nan_to_num(call.arrays["image"])
    found = weights(nlm, weighting(math.inf, prune=prune), Planes(image, image), lambda _: None)
    return float(np.mean([np.mean(weight == 0) for _, weight in found]))
