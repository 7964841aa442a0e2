"""Reads and mends the OME-XML of one file."""

import contextlib
import re
from xml.etree import ElementTree

from ..picture import MILLIMETRES, SECONDS


def spacing_in(xml: str) -> dict[str, float]:
    with contextlib.suppress(ElementTree.ParseError, ValueError, StopIteration):
        said = next(ElementTree.fromstring(xml).iterfind(".//{*}Pixels")).attrib
        sizes = {
            axis: float(said.get(f"PhysicalSize{axis}", 0))
            * MILLIMETRES.get(said.get(f"PhysicalSize{axis}Unit", "µm"), 0)
            for axis in "XYZ"
        }
        sizes["T"] = float(said.get("TimeIncrement", 0))
        sizes["T"] *= SECONDS.get(said.get("TimeIncrementUnit", "s"), 0)
        return {axis: size for axis, size in sizes.items() if size > 0}
    return {}


def files_named_in(xml: str) -> set[str]:
    return {piece.split('"')[0] for piece in xml.split('FileName="')[1:]}


def self_contained(xml: str) -> str:
    """A lone file may name itself, which leads readers to another file once it is renamed."""
    if len(files_named_in(xml)) != 1:
        return xml
    return re.sub(r"<((?:\w+:)?UUID)\s[^>]*>[^<]*</\1>", "", xml)
