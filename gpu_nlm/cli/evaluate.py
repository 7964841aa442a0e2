"""gpu-nlm evaluate and gpu-nlm sweep: judge settings against a clean image."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..backends.actions import Filter, weighting
from ..backends.interface import Planes
from ..backends.reference import weights
from ..plan.method import method_for
from ..plan.options import CHOICES, Options
from ..plan.presets import Method
from ..run.call import borrow_call
from ..run.measure import measure
from . import figures, flags, helping, trial
from .text import describe, with_flags

SWEPT = ("patch_radius", "search_radius", "h", "center_weight", "patch_sigma", "prune")
LABELS = {
    "psnr": "PSNR",
    "mae": "MAE",
    "mae_rn": "MAE_RN",
    "mae_cd": "MAE_CD",
    "seconds": "seconds",
    "share_pruned": "pruned",
}


def _shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    return flags.together(
        click.argument("clean", type=flags.PATH),
        click.option(
            "--noisy", type=flags.PATH, help="A noisy copy. Without it, --sigma adds noise."
        ),
        click.option("--seed", type=click.IntRange(0), default=0, help="For the added noise."),
        click.option("-o", "--output", type=flags.PATH, help="Write a figure to this PNG."),
        click.option("--overwrite", is_flag=True, help="Replace the figure if it exists."),
        flags.as_json,
        flags.settings,
    )(command)


@click.command(cls=helping.Grouped, examples="gpu-nlm evaluate truth.png --sigma 20 -o figure.png")
@_shared_flags
def evaluate(
    clean: Path,
    noisy: Path | None,
    seed: int,
    output: Path | None,
    overwrite: bool,
    as_json: bool,
    max_megapixels: float,
    **settings: Any,
) -> None:
    """Measure the error against CLEAN, split into noise left (RN) and distortion (CD)."""
    if output:
        figures.check_path(output, overwrite)
    case = trial.load(clean, noisy, Options(**settings), seed, max_megapixels)
    outcome = case.run()
    if output:
        figures.write_panels(case, outcome, output)
    if as_json:
        return click.echo(
            json.dumps({"psnr_noisy": case.psnr(case.noisy), **outcome.figures}, indent=2)
        )
    call = borrow_call(case.noisy, case.options)
    click.echo(f"{case.options.preset}, {describe(call, measure(call))}")
    click.echo(
        f"noisy:    {_line({'psnr': case.psnr(case.noisy)})}\ndenoised: {_line(outcome.figures)}"
    )
    if reason := outcome.figures["not_split_because"]:
        click.echo(with_flags(reason))


@click.command(
    cls=helping.Grouped,
    examples="gpu-nlm sweep truth.png --sigma 20 --vary h --vary prune=5,10,inf -o curves.png",
)
@_shared_flags
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME[=V,V...]",
    help=f"One of {', '.join(SWEPT).replace('_', '-')}. Repeatable. [default: all]",
)
def sweep(
    clean: Path,
    noisy: Path | None,
    seed: int,
    output: Path | None,
    overwrite: bool,
    as_json: bool,
    max_megapixels: float,
    vary: tuple[str, ...],
    **settings: Any,
) -> None:
    """Evaluate as one setting at a time is varied, and plot the curves.

    The preset's own value and the best one are marked.
    """
    if output:
        figures.check_path(output, overwrite, plots=True)
    case = trial.load(clean, noisy, Options(**settings), seed, max_megapixels)
    call = borrow_call(case.noisy, case.options)
    measurements = measure(call)[:1]
    sigma, method = float(measurements["sigma"][0]), method_for(call.request, measurements)
    own = _own_values(method, sigma)
    plan = dict(_values(request, sigma, own) for request in vary or SWEPT)
    for name, values in plan.items():
        for value in values:
            replace(case.options, **{name: value})  # Any bad value is refused now.

    curves = {}
    for name, values in plan.items():
        curves[name] = _curve(case, name, values, own[name])
        for row in [] if as_json else curves[name]:
            marks = "".join(f" ({mark})" for mark in figures.MARKS if row[f"is_{mark}"])
            click.echo(f"{name} {row['value']}: {_line(row)}{marks}")
    if as_json:
        click.echo(json.dumps(curves, indent=2))
    if output:
        figures.write_curves(curves, output)


def _own_values(method: Method, sigma: float) -> dict[str, Any]:
    """What the preset and the flags make each setting."""
    return {
        "patch_radius": method.patch_radius[-1],
        "search_radius": method.search_radius[-1],
        "h": float(np.ravel(method.h)[0]) * sigma,
        "center_weight": method.center_weight,
        "patch_sigma": method.patch_sigma,
        "prune": float(np.ravel(method.prune)[0]) * (sigma or 1),
    }


def _label(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def _curve(case: trial.Trial, name: str, values: list[Any], own: Any) -> list[dict[str, Any]]:
    rows = []
    for value in values:
        row = {"value": _label(value), **case.run(**{name: value}).figures}
        if name == "prune":
            row["share_pruned"] = _share_pruned(case, value)
        rows.append(row | {"is_preset": row["value"] == _label(own)})
    best = max(rows, key=lambda row: math.inf if row["psnr"] is None else row["psnr"])
    return [row | {"is_best": row is best} for row in rows]


def _values(request: str, sigma: float, own: dict[str, Any]) -> tuple[str, list[Any]]:
    name, _, listed = request.partition("=")
    usual: dict[str, list[Any]] = {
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


def _share_pruned(case: trial.Trial, prune: float) -> Any:
    call = borrow_call(case.noisy, replace(case.options, prune=prune))
    method = method_for(call.request, measure(call)[:1])
    if method.does_nothing or method.search == "tree":
        return None
    # With an endless h and no fall-off, only pruning makes a weight 0.
    radii = method.patch_radius, method.search_radius
    nlm = Filter(*radii, prunes=True, patch_sigma=method.patch_sigma)
    image = np.nan_to_num(call.arrays["image"])
    found = weights(nlm, weighting(math.inf, prune=prune), Planes(image, image), lambda _: None)
    return float(np.mean([np.mean(weight == 0) for _, weight in found]))


def _line(row: dict[str, Any]) -> str:
    return ", ".join(
        f"{label} {row[key]:.4g}" for key, label in LABELS.items() if row.get(key) is not None
    )
