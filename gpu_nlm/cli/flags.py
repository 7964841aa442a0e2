"""Flags that several commands share. They mirror the arguments of `gpu_nlm.denoise`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeAlias

import click

from .. import io
from ..plan.options import CHOICES

Devices: TypeAlias = tuple[int, ...] | Literal["all"] | None

PATH = click.Path(path_type=Path, readable=False)


def numbers(text: str) -> float | tuple[float, ...]:
    """One number, or several with commas between."""
    values = tuple(map(float, text.split(",")))
    return values if len(values) > 1 else values[0]


def axis(text: str) -> int | str | None:
    return None if text.lower() == "none" else "auto" if text == "auto" else int(text)


def device_list(text: str) -> Devices:
    if text == "all":
        return "all"
    if not re.fullmatch(r"\d+(,\d+)*", text, re.ASCII):
        raise ValueError(f"{text!r} is neither all nor CUDA indices with commas, such as 0,2.")
    return tuple(dict.fromkeys(map(int, text.split(","))))


def shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)/(\d+)", text, re.ASCII)
    if not found or int(found[1]) >= int(found[2]):
        raise ValueError(f"{text!r} is not I/N with I from 0 to N - 1, such as 0/4.")
    return int(found[1]), int(found[2])


def _flag(name: str, help: str, type: Any = None, **more: Any) -> Callable[..., Any]:
    if name in CHOICES:
        type = click.Choice(CHOICES[name])
    return click.option("--" + name.replace("_", "-"), type=type, help=help, **more)


def together(*flags: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


axes = together(
    _flag(
        "channel_axis",
        "An axis, or none. Any axis flag overrides the file's own axes.",
        axis,
        default="auto",
    ),
    _flag("batch_axis", "The axis of independent images, or several with commas.", numbers),
    _flag("time_axis", "The axis of frames.", int),
    _flag(
        "max_megapixels",
        "Refuse larger files.",
        click.FloatRange(0, min_open=True),
        default=io.MOST_MEGAPIXELS,
        show_default=True,
    ),
)

noise = _flag("noise", "The kind of noise. [default: told from the image]")

backend = _flag("backend", "Where to compute.", default="auto", show_default=True)

devices = _flag(
    "devices", "The GPUs to use: all, or such as 0,2. [default: one]", device_list, metavar="LIST"
)

mosaic = click.option(
    "--mosaic/--no-mosaic",
    default=None,
    callback=lambda _, __, given: "auto" if given is None else given,
    help="Raw data under a 2x2 colour filter. [default: told from the image]",
)

settings = together(
    _flag(
        "sigma",
        "The noise's standard deviation, in the file's units. [default: estimated]",
        numbers,
    ),
    _flag("preset", "Where the other settings come from.", default="balanced", show_default=True),
    _flag("strength", "How hard to filter: 0.5 is gentler, and 2 harder.", float, default=1.0),
    _flag("chroma_strength", "A factor on --strength for colour.", float, default=1.0),
    _flag("remove_outliers", "Also replace hot pixels, dead pixels and fireflies.", is_flag=True),
    _flag("dtype", "The result's type, such as float32 for low counts. [default: the file's]"),
    mosaic,
    _flag("patch_radius", "Pixels from a patch's centre to its edge: one, or Z,Y,X.", numbers),
    _flag("search_radius", "Pixels from the window's centre to its edge: one, or Z,Y,X.", numbers),
    _flag("h", "The filter's strength, in the file's units.", float),
    _flag("prune", "Skip patches whose norms differ by more; inf skips none.", float),
    _flag("aggregation", "Whether a weight serves one pixel or its whole patch."),
    _flag("center_weight", "The weight of a pixel in its own average."),
    _flag("patch_sigma", "The width of a Gaussian patch in pixels; inf is a box.", float),
    click.option(
        "--subtract-noise/--no-subtract-noise", default=None, help="Take 2 sigma^2 off distances."
    ),
    _flag("iterations", "Passes, each weighing by the one before.", int),
    _flag("step", "How far each iteration moves, up to 1.", float),
    _flag("search", "Where candidates come from."),
    _flag("overlap", "The tree's spill width, in the file's units.", float),
    _flag("locality", "The tree's cost of a squared pixel of distance.", float),
    _flag("adapt", "Choose this setting region by region."),
    noise,
    _flag("data_range", "From black to white, in the file's units.", float),
    backend,
    _flag("threads", "For the cpu back end. [default: all cores]", int),
    axes,
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def _just_one(_: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(set(given)) > 1:
        raise click.UsageError(
            f"{flag.opts[0]} is given {len(given)} times, but a run takes one. For several arrays "
            "of one file, run again with the output as the input."
        )
    return given[0] if given else None


dataset = _flag(
    "dataset",
    "Which array of an HDF5 file or a Zarr group.",
    metavar="PATH",
    multiple=True,
    callback=_just_one,
)
