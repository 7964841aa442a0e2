"""Imports the library behind a format, or says how to install it."""

import importlib
from types import ModuleType

from .picture import Unsuited

PACKAGES = {
    "dask": '"dask[array,distributed]" zarr',
    "dicom": "pydicom",
    "exr": "OpenEXR",
    "fits": "astropy",
    "hdf5": "h5py hdf5plugin",
    "heif": "pillow-heif",
    "mrc": "mrcfile",
    "nifti": "nibabel",
    "video": "av",
}
"""What each extra installs."""


def need(module: str, extra: str, format: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Unsuited(
            f"{format} needs the {extra} extra. Run: pip install {PACKAGES[extra]}"
        ) from error
