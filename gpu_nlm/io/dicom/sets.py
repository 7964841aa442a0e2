"""A DICOM series, as io/sets.py asks for it."""

from pathlib import Path

from .reading import read_set as read
from .reading import series_in as find
from .writing import split

__all__ = ["find", "read", "sidecars", "split"]


def sidecars(path: Path) -> list[Path]:
    return []
