"""The preview: before, after and what was removed."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..io import FileError, replacing
from ..noise.table import model_of
from ..plan.measurements import Measurements
from .units import in_real_units

SIDE = 384
"""Of the crop, in pixels."""
CELL = 16
CAPTION = 24
NARROWEST = 220
"""Of a panel, so that its caption fits."""
SIGMAS = 3
"""What was removed runs from black to white over this many sigmas each way."""


def draw(
    noisy: np.ndarray,
    result: np.ndarray,
    measured: Measurements,
    scale: tuple[float, float] = (1, 0),
    corner: tuple[int, int] = (0, 0),
) -> Image.Image:
    """Pixel for pixel, since resampling would hide noise. Of a stack, the middle image.

    The arrays are planar. If they are a part of the image, `corner` is where it starts.
    """
    item = len(noisy) // 2
    before, after = (stack[item, :, stack.shape[2] // 2] for stack in (noisy, result))
    rows, columns = _telling_crop(before, after)
    before, after = (
        _as_rgb(image[:, rows, columns]) * scale[0] + scale[1] for image in (before, after)
    )

    noise = in_real_units(measured.noise, *scale)
    model = model_of(noise[item if len(noise) > 1 else 0])
    black, white = (0, 255) if noisy.dtype == np.uint8 and scale == (1, 0) else _ends(after)
    reach = SIGMAS * (model.sigma or 1)
    panels = {
        "before": (before - black) / (white - black),
        "after": (after - black) / (white - black),
        f"removed, from -{reach:.3g} to {reach:.3g}": 0.5 + (before - after) / (2 * reach),
    }
    found = f"Noise: {model}" if model.sigma else "No noise was found"
    top, left = corner[0] + rows.start, corner[1] + columns.start
    where = f"Rows {top} to {top + len(after) - 1}, columns {left} to {left + after.shape[1] - 1}"
    return _sheet(panels, [found, f"{where}, at full scale"])


def check_path(path: Path, overwrite: bool) -> None:
    """Refuse before the work what would be refused after it."""
    if path.suffix.lower() != ".png":
        raise FileError(f"A figure is written as PNG, so {path} must end in .png.")
    if path.exists() and not overwrite:
        raise FileError(f"{path} exists. Pass `overwrite=True` to replace it.")


def save(sheet: Image.Image, path: Path, overwrite: bool) -> None:
    with replacing(path, overwrite) as file:
        sheet.save(file, "PNG")


def _telling_crop(before: np.ndarray, after: np.ndarray) -> tuple[slice, slice]:
    """Where much was removed and much detail is left, so that both can be judged."""
    height, width = before.shape[1:]
    old, new = (np.nan_to_num(image[:, ::CELL, ::CELL].astype(float)) for image in (before, after))
    beside = np.nan_to_num(after[:, ::CELL, 1::CELL].astype(float))
    detail = abs(beside - new[..., : beside.shape[2]]).sum(0)
    removed = abs(old - new).sum(0)[:, : beside.shape[2]]
    if not detail.size:
        return slice(0, min(SIDE, height)), slice(0, width)
    score = _window_sums(detail) * (_window_sums(removed) + 1e-30)
    top, left = (CELL * int(place) for place in np.unravel_index(score.argmax(), score.shape))
    top, left = max(min(top, height - SIDE), 0), max(min(left, width - SIDE), 0)
    return slice(top, min(top + SIDE, height)), slice(left, min(left + SIDE, width))


def _window_sums(cells: np.ndarray) -> np.ndarray:
    for _ in range(2):
        sums, count = np.pad(cells.cumsum(0), [(1, 0), (0, 0)]), min(SIDE // CELL, len(cells))
        cells = (sums[count:] - sums[:-count]).T
    return cells


def _as_rgb(planes: np.ndarray) -> np.ndarray:
    pixels = np.moveaxis(planes.astype(float), 0, -1)
    return pixels if len(planes) == 3 else pixels.mean(-1, keepdims=True).repeat(3, -1)


def _ends(image: np.ndarray) -> tuple[float, float]:
    finite = image[np.isfinite(image)]
    black, white = np.quantile(finite, [0.002, 0.998]) if finite.size else (0, 1)
    return black, white if white > black else black + 1


def _sheet(panels: dict[str, np.ndarray], lines: list[str]) -> Image.Image:
    font, (height, width) = ImageFont.load_default(15), next(iter(panels.values())).shape[:2]
    pitch = max(width, NARROWEST) + 4
    sheet_width = max(len(panels) * pitch, *(int(font.getlength(line)) + 8 for line in lines))
    sheet = Image.new("RGB", (sheet_width, height + CAPTION * (1 + len(lines))), "white")
    draw = ImageDraw.Draw(sheet)
    for index, (name, panel) in enumerate(panels.items()):
        pixels = np.rint(255 * np.nan_to_num(panel).clip(0, 1)).astype(np.uint8)
        sheet.paste(Image.fromarray(pixels), (index * pitch, CAPTION))
        draw.text((index * pitch + 2, 4), name, "black", font)
    for index, line in enumerate(lines, 1):
        draw.text((2, height + index * CAPTION + 4), line, "black", font)
    return sheet
