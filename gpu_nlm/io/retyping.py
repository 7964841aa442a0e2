"""Prepares a picture to be written with another type of pixel than its file had."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from .picture import Picture

OME_TYPES = {"float32": "float", "float64": "double"}


def retyped(picture: Picture, dtype: str) -> Picture:
    """Its pixels are stand-ins of the right shape and type, until the results take their place."""
    parts = [
        part
        if part.bilevel
        else replace(
            part, pixels=np.broadcast_to(np.zeros((), dtype), part.pixels.shape), bits=None
        )
        for part in picture.parts
    ]
    native = picture.native
    if picture.format == "nifti":
        kind, header = native[0], native[1].copy()
        header.set_data_dtype(dtype)
        native = kind, header, (1, 0)
    elif picture.format == "tiff":
        runs = [
            run
            if parts[run.part].bilevel
            else replace(run, options=_tiff_options(run.options, dtype))
            for run in native.runs
        ]
        native = replace(native, runs=runs)
    return replace(picture, parts=parts, native=native)


def _tiff_options(options: dict[str, Any], dtype: str) -> dict[str, Any]:
    """Min-is-white and a palette that tints are for integers of the file's own depth."""
    changed = options | {"bitspersample": None, "predictor": None, "colormap": None}
    if options["photometric"] in (0, 3):
        changed["photometric"] = "minisblack"
    if b"<OME" in (description := options.get("description", b"")):
        name = OME_TYPES.get(dtype, dtype).encode()
        description = re.sub(
            rb'(<(?:\w+:)?Pixels\b[^>]*\s(?:Pixel)?Type=")\w+', rb"\g<1>" + name, description
        )
        changed["description"] = re.sub(rb'\sSignificantBits="\d+"', b"", description)
    return changed
