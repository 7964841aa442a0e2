"""Tells the stores that are read in blocks, without importing their libraries."""

import contextlib
import os
from pathlib import Path

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5", ".nexus")


def is_zarr(path: Path) -> bool:
    marks = ("zarr.json", ".zarray", ".zgroup")
    return os.path.isdir(path) and any(os.path.isfile(path / mark) for mark in marks)


def named_hdf5(path: Path) -> bool:
    return path.suffix.lower() in HDF5_SUFFIXES


def is_hdf5(path: Path) -> bool:
    if named_hdf5(path) or not path.is_file():
        return named_hdf5(path)
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(8) == b"\x89HDF\r\n\x1a\n"
    return False
