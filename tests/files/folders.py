"""Small inputs in every format, and what a folder holds."""

import h5py
import numpy as np
import zarr
from PIL import Image

from gpu_nlm import denoise_file
from gpu_nlm.io.formats import FORMATS

from ..images import noisy
from ..io import clips, test_dicom

GRAY = noisy((64, 72)).clip(0, 255).astype("u1")
ENDINGS = [format.suffixes.split()[0] for format in FORMATS]
ENDINGS += [".nii.gz", ".hdr", ".zarr", ".h5", ".y4m", ".mp4", ".mkv"]
QUICK = ("--sigma", 15, "--preset", "fast", "--backend", "cpu")


def save(path, image=GRAY):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)
    return path


def make(path):
    """In the format of its ending."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".zarr":
        zarr.create_array(zarr.storage.LocalStore(path), data=GRAY, chunks=(16, 24))
    elif path.suffix == ".h5":
        with h5py.File(path.absolute(), "w") as file:
            file.create_dataset("image", data=GRAY, chunks=(16, 24))
    elif path.suffix == ".y4m":
        path.write_bytes(clips.y4m(clips.yuv()))
    elif path.suffix in (".mp4", ".mkv"):
        clips.make(path.absolute(), "libx264")
    elif path.suffix == ".dcm":
        test_dicom.scan(path, GRAY)
    else:
        np.save(
            plain := path.with_name("plain.npy"),
            GRAY.astype("f4") if path.suffix == ".exr" else GRAY,
        )
        denoise_file(plain, path, 0, backend="numpy")
        plain.unlink()
    return path


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
