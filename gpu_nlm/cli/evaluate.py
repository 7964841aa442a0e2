"""gpu-nlm evaluate and gpu-nlm sweep: judge settings against a clean image."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..files.evaluation import figures, trial
from ..files.evaluation.sweep import SWEPT, curve, schedule
from ..plan.options import Options
from . import flags, help_layout
from .text import with_flags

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


@click.command(
    cls=help_layout.Grouped, examples="gpu-nlm evaluate truth.png --sigma 20 -o figure.png"
)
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
    click.echo(f"{case.options.preset}, {case.describe()}")
    click.echo(
        f"noisy:    {_line({'psnr': case.psnr(case.noisy)})}\ndenoised: {_line(outcome.figures)}"
    )
    if reason := outcome.figures["not_split_because"]:
        click.echo(with_flags(reason))


@click.command(
    cls=help_layout.Grouped,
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
    curves = {}
    for name, (values, own) in schedule(case, vary).items():
        curves[name] = curve(case, name, values, own)
        for row in [] if as_json else curves[name]:
            marks = "".join(f" ({mark})" for mark in figures.MARKS if row[f"is_{mark}"])
            click.echo(f"{name} {row['value']}: {_line(row)}{marks}")
    if as_json:
        click.echo(json.dumps(curves, indent=2))
    if output:
        figures.write_curves(curves, output)


def _line(row: dict[str, Any]) -> str:
    return ", ".join(
        f"{label} {row[key]:.4g}" for key, label in LABELS.items() if row.get(key) is not None
    )
