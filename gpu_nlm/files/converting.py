"""Settles what a picture needs on its way to another format or another type of pixel."""

from dataclasses import replace

import numpy as np

from .. import io
from ..io.formats import Format
from ..io.picture import Part, Picture
from .parts import with_straight_alpha


def prepare(picture: Picture, format: Format, dtype: str | None) -> list[str | None]:
    """The type that each part is to be written in, in real units, or None to keep it as stored.

    What the format cannot hold is refused now, before the work.
    """
    if dtype and format.types == "own":
        raise io.FileError(
            f"{format.title} keeps its own type. Leave out `dtype`, or write a .nii or .tif."
        )
    if format.name != picture.format:
        picture.own += [part.role for part in picture.parts if part.role]
        picture.parts = [part for part in picture.parts if not part.role] or picture.parts
        if "nodata" not in format.holds.split() and any(part.nodata for part in picture.parts):
            picture.own.append("nodata value")
    is_same = format.name == picture.format
    if "premultiplied" not in format.holds.split() and any(p.premultiplied for p in picture.parts):
        picture.parts = [with_straight_alpha(p) if p.premultiplied else p for p in picture.parts]
        picture.notes.append("its colours were premultiplied, and are now divided by its alpha")
    keeps_scale = is_same or "scale" in format.holds.split()
    dtypes = [
        None if part.bilevel else dtype or (None if keeps_scale else _for_real_values(part))
        for part in picture.parts
    ]
    picture.retyped = any(dtypes)
    if picture.retyped:
        picture.original = None
    expected = [
        replace(part.stand_in(wanted), bits=None, scale=(1, 0)) if wanted else part
        for part, wanted in zip(picture.parts, dtypes, strict=True)
    ]
    io.check_fits(replace(picture, parts=expected), format)
    return dtypes


def _for_real_values(part: Part) -> str | None:
    """CT's whole numbers stay whole."""
    (slope, intercept), stored = part.scale, part.pixels.dtype
    if part.scale == (1, 0):
        return None
    if slope == 1 and intercept == int(intercept) and stored.kind != "f":
        least, most = (int(end) + intercept for end in (part.pixels.min(), part.pixels.max()))
        if least >= -(2**15) and most < 2**15:
            return "int16"
    return np.result_type(stored, np.float32).name
