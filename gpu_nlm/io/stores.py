"""Tells the stores that are read in blocks, without importing their libraries."""

import os
from pathlib import Path

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5", ".nexus")
NETCDF_SUFFIXES = (".nc", ".nc4")
"""Only netCDF-4 is HDF5, so these prove nothing."""
HDF5_MARK = b"\x89HDF\r\n\x1a\n"


def is_zarr(path: Path) -> bool:
    marks = ("zarr.json", ".zarray", ".zgroup")
    return os.path.isdir(path) and any(os.path.isfile(path / mark) for mark in marks)


def named_hdf5(path: Path) -> bool:
    return path.suffix.lower() in HDF5_SUFFIXES


def may_be_hdf5(path: Path) -> bool:
    return path.suffix.lower() in HDF5_SUFFIXES + NETCDF_SUFFIXES
