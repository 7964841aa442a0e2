"""The pictures that `evaluate` and `sweep` write."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ..arrays import layout
from ..io import FileError, replacing
from .trial import Outcome, Trial

CAPTION = 24
"""Pixels."""


def check_path(path: Path, overwrite: bool, plots: bool = False) -> None:
    """Refuse before the work what would be refused after it."""
    if path.suffix.lower() != ".png":
        raise FileError(f"A figure is written as PNG, so {path} must end in .png.")
    if path.exists() and not overwrite:
        raise FileError(f"{path} exists. Pass --overwrite to replace it.")
    if plots:
        _figure_class()


def write_panels(trial: Trial, outcome: Outcome, path: Path) -> None:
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

    removed = flat(trial.noisy - outcome.denoised)
    noise = np.nanstd(trial.noisy - trial.clean) or 1
    shown = {"clean": trial.clean, "noisy": trial.noisy, "denoised": outcome.denoised}
    panels = {name: (flat(image) - black) / peak for name, image in shown.items()}
    panels["removed"] = 0.5 + removed / (6 * noise)
    if split := outcome.split:
        red, green = (
            flat(part).mean(-1) / noise for part in (split.distortion, split.residual_noise)
        )
        panels["noise left (green), distortion (red)"] = np.dstack([red, green, 0 * red])

    height, width = removed.shape[:2]
    pitch = max(width, 260) + 4
    sheet = Image.new("RGB", (3 * pitch, 2 * (height + CAPTION)), "white")
    for index, (name, panel) in enumerate(panels.items()):
        left, top = index % 3 * pitch, index // 3 * (height + CAPTION)
        pixels = np.rint(255 * np.nan_to_num(panel).clip(0, 1)).astype(np.uint8)
        sheet.paste(Image.fromarray(pixels), (left, top + CAPTION))
        ImageDraw.Draw(sheet).text((left + 2, top + 4), name, "black", font_size=15)
    with replacing(path) as file:
        sheet.save(file, "PNG")


def write_curves(curves: dict[str, list[dict[str, Any]]], path: Path) -> None:
    """A column for each setting: PSNR above, and below it the errors, the pruning or the time."""
    figure = _figure_class()(figsize=(3.4 * len(curves), 5.6), layout="constrained")
    grid = figure.subplots(2, len(curves), squeeze=False)
    for (top, bottom), (name, rows) in zip(grid.T, curves.items(), strict=True):
        labels = [row["value"] for row in rows]
        series: dict[str, list[Any]] = {key: [row.get(key) for row in rows] for key in rows[0]}
        top.plot(labels, series["psnr"], "o-")
        top.set(title=name, ylabel="PSNR (dB)")
        if name == "h" and series["mae_rn"][0] is not None:
            for key, colour in (("mae", "black"), ("mae_rn", "green"), ("mae_cd", "red")):
                bottom.plot(labels, series[key], "o-", color=colour, label=key.upper())
            bottom.set(ylabel="mean absolute error", ylim=(0, None))
            bottom.legend()
        else:
            bottom.plot(labels, series["seconds"], "o-", color="gray")
            bottom.set(ylabel="seconds (gray)", ylim=(0, 1.2 * max(series["seconds"])))
        if name == "prune":
            twin = bottom.twinx()
            twin.plot(labels, series["share_pruned"], "s-", color="tab:orange")
            twin.set(ylabel="share pruned (orange)", ylim=(0, 1))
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
