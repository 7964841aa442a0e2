"""The pictures that `evaluate` and `sweep` write."""

from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from ...arrays import layout
from ...io import FileError, replacing
from .. import preview
from ..preview import SIGMAS
from .trial import Score, Trial

CAPTION, KEY_WIDTH = 24, 128
"""Pixels."""

SKY, ORANGE = (0.34, 0.71, 0.91), (0.9, 0.62, 0.0)
"""A pair that every kind of colour vision tells apart. Nothing is told by colour alone."""
ERRORS = {
    "mae": ("all", "o-", "black"),
    "mae_rn": ("noise left", "v--", SKY),
    "mae_cd": ("distortion", "^:", ORANGE),
}
MARKS: dict[str, dict[str, Any]] = {
    "preset": {"marker": "s", "markersize": 15, "fillstyle": "none", "color": "black", "ls": ""},
    "best": {"marker": "*", "markersize": 14, "color": ORANGE, "ls": ""},
}


class Key(NamedTuple):
    """A strip of colours, and the values at its ends."""

    colours: np.ndarray
    first: str
    last: str


class Panel(NamedTuple):
    caption: str
    pixels: np.ndarray
    key: Key | None = None


def check_path(path: Path, overwrite: bool, plots: bool = False) -> None:
    preview.check_path(path, overwrite)
    if plots:
        _figure_class()


def write_panels(trial: Trial, outcome: Score, path: Path) -> None:
    """Pixel for pixel, since resampling would hide noise. Of a stack, the middle image."""
    axes, peak = (
        layout.of_image(trial.clean.shape, *trial.options.axes),
        trial.options.data_range or 1,
    )
    black = (
        min(np.nanmin(trial.clean), 0) if np.nanmax(trial.clean) <= peak else np.nanmin(trial.clean)
    )

    def flat(array: np.ndarray) -> np.ndarray:
        planes = axes.planar(array)
        picked = np.moveaxis(planes[len(planes) // 2, :, planes.shape[2] // 2], 0, -1)
        return picked if picked.shape[-1] == 3 else picked.mean(-1, keepdims=True).repeat(3, -1)

    noise = float(np.nanstd(trial.noisy - trial.clean)) or 1
    shown = {"clean": trial.clean}
    for name, image in {"noisy": trial.noisy, "denoised": outcome.denoised}.items():
        score = trial.psnr(image)
        shown[f"{name}, {'exact' if score is None else f'PSNR {score:.2f} dB'}"] = image
    panels = [Panel(name, (flat(image) - black) / peak) for name, image in shown.items()]
    ramp = np.linspace(0, 1, KEY_WIDTH)[:, None]
    reach, removed = SIGMAS * noise, flat(trial.noisy - outcome.denoised)
    key = Key(ramp.repeat(3, 1), f"{-reach:.3g}", f"+{reach:.3g}")
    panels.append(Panel("removed", 0.5 + removed / (2 * reach), key))
    if split := outcome.split:
        parts = {
            "noise left": (split.residual_noise, SKY),
            "distortion": (split.distortion, ORANGE),
        }
        for name, (part, colour) in parts.items():
            key = Key(ramp * colour, "0", f"{noise:.3g}")
            error = flat(part).mean(-1, keepdims=True)
            panels.append(
                Panel(
                    f"{name}, mean {np.nanmean(part):.3g}", (error / noise).clip(0, 1) * colour, key
                )
            )
    with replacing(path) as file:
        _sheet(panels).save(file, "PNG")


def _sheet(panels: list[Panel]) -> Image.Image:
    """Three to a row, each under its caption and over its key."""

    def picture(values: np.ndarray) -> Image.Image:
        return Image.fromarray(np.rint(255 * np.nan_to_num(values).clip(0, 1)).astype(np.uint8))

    height, width = panels[0].pixels.shape[:2]
    pitch = max(width, 260) + 4
    sheet = Image.new("RGB", (3 * pitch, 2 * height + 3 * CAPTION), "white")
    write = partial(ImageDraw.Draw(sheet).text, fill="black", font_size=15)
    for index, (caption, pixels, key) in enumerate(panels):
        left, top = index % 3 * pitch, index // 3 * (height + CAPTION)
        write((left + 2, top + 4), caption)
        sheet.paste(picture(pixels), (left, top + CAPTION))
        if key:
            start, top = left + 56, top + CAPTION + height + 4
            sheet.paste(picture(key.colours[None].repeat(16, 0)), (start, top))
            write((start - 4, top), key.first, anchor="ra")
            write((start + KEY_WIDTH + 4, top), key.last)
    return sheet


def write_curves(curves: dict[str, list[dict[str, Any]]], path: Path) -> None:
    """A column for each setting: PSNR above, and below it the errors, the pruning or the time."""
    figure = _figure_class()(figsize=(3.4 * len(curves), 5.6), layout="constrained")
    grid = figure.subplots(2, len(curves), squeeze=False)
    for (top, bottom), (name, rows) in zip(grid.T, curves.items(), strict=True):
        labels = [row["value"] for row in rows]
        series: dict[str, list[Any]] = {key: [row.get(key) for row in rows] for key in rows[0]}
        top.plot(labels, series["psnr"], "o-")
        for mark, style in MARKS.items():
            for row in filter(itemgetter(f"is_{mark}"), rows):
                top.plot(row["value"], row["psnr"], label=f"{mark}: {row['value']}", **style)
        top.set(title=name, ylabel="PSNR (dB)")
        top.margins(0.1)
        top.legend()
        if name == "h" and series["mae_rn"][0] is not None:
            for key, (label, line, colour) in ERRORS.items():
                bottom.plot(labels, series[key], line, color=colour, label=label)
            bottom.set(ylabel="mean absolute error", ylim=(0, 1.5 * max(series["mae"]) or 1))
            bottom.legend(loc="upper center")
        else:
            bottom.plot(labels, series["seconds"], "o-", color="gray")
            bottom.set(ylabel="seconds (circles)", ylim=(0, 1.2 * max(series["seconds"])))
        if name == "prune":
            twin = bottom.twinx()
            twin.plot(labels, series["share_pruned"], "s--", color=ORANGE)
            twin.set(ylabel="share pruned (squares)", ylim=(0, 1))
        for axes in (top, bottom):
            axes.tick_params(axis="x", labelrotation=45)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=90)


def _figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise FileError("Plots need the plot extra. Run: pip install matplotlib") from error
    return Figure
