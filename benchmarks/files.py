"""The command's peak memory on a large file of each format, beside the size of its pixels."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import OpenEXR
import pillow_heif
import pydicom
import tifffile
from astropy.io import fits
from PIL import Image
from skimage import data

from devtools.scenes import as_bytes

from .common import Targets, parser, peak_megabytes, table, with_noise

TIMES, FIXED = 3, 450
"""The peak may be this many times the pixels' size, plus so many MB."""

GRAY, RGB = (as_bytes(with_noise(image, 10)) for image in (data.camera(), data.astronaut()))


def photograph(tile: np.ndarray = RGB) -> np.ndarray:
    """Ten times a camera's 12 megapixels."""
    return np.tile(tile, (19, 24, 1)[: tile.ndim])


def scan() -> np.ndarray:
    """Ten times a volume of 256 x 256 x 256."""
    return np.tile(GRAY.astype(np.int16) * 8, (640, 1, 1))


def nifti(path: Path, pixels: np.ndarray) -> None:
    image = nibabel.Nifti1Image(pixels.T, np.eye(4))
    image.header.set_slope_inter(0.3, -100)
    image.to_filename(path)


def dicom(path: Path, pixels: np.ndarray, z: int = 0, slope: float = 1) -> None:
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.SOPClassUID, dataset.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2"
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = [0, 0, z], [1, 0, 0, 0, 1, 0]
    dataset.RescaleSlope, dataset.RescaleIntercept = slope, -1024
    dataset.save_as(path, enforce_file_format=True)


def series(path: Path, pixels: np.ndarray, slopes: tuple[float, ...] = (1,)) -> None:
    path.mkdir()
    for z, plane in enumerate(pixels):
        dicom(path / f"{z}.dcm", plane, z, slopes[z % len(slopes)])


def hdf5(path: Path, pixels: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["data"] = pixels


def exr(path: Path, pixels: np.ndarray) -> None:
    header = {"compression": OpenEXR.RLE_COMPRESSION, "type": OpenEXR.scanlineimage}
    OpenEXR.File(header, {"RGB": pixels}).write(str(path))


def saved(**options: object) -> Callable[[Path, np.ndarray], None]:
    return lambda path, pixels: Image.fromarray(pixels).save(path, **options)


def encoded(
    encode: Callable[..., bytes], **options: object
) -> Callable[[Path, np.ndarray], object]:
    return lambda path, pixels: path.write_bytes(encode(pixels, **options))


def heic(path: Path, pixels: np.ndarray) -> None:
    options = {"quality": 50, "enc_params": {"preset": "ultrafast"}, "tile_size": 512}
    pillow_heif.encode("RGB", pixels.shape[1::-1], pixels.tobytes(), path, **options)


NODATA = [(42113, 2, 0, "24", True)]
FILES = {
    "a.png": (photograph, encoded(imagecodecs.png_encode, level=1)),
    "a.jpg": (photograph, saved(quality=95)),
    "a.tif": (photograph, tifffile.imwrite),
    "nodata.tif": (
        lambda: photograph(GRAY.astype(np.int16)),
        lambda path, pixels: tifffile.imwrite(path, pixels, extratags=NODATA, tile=(512, 512)),
    ),
    "a.bmp": (photograph, saved()),
    "a.ppm": (photograph, saved()),
    "a.npy": (scan, np.save),
    "scaled.nii": (scan, nifti),
    "scaled.nii.gz": (scan, nifti),
    "rician.nii": (scan, nifti),
    "frames.dcm": (scan, dicom),
    "series": (scan, series),
    "slopes": (scan, lambda path, pixels: series(path, pixels, (1, 1.01))),
    "a.fits": (lambda: photograph(GRAY.astype(np.uint16)), fits.writeto),
    "a.mrc": (scan, mrcfile.write),
    "a.h5": (scan, hdf5),
    "a.exr": (lambda: photograph(RGB.astype(np.float16)), exr),
    "a.webp": (photograph, saved(lossless=True, quality=0, method=0)),
    "a.gif": (lambda: photograph(GRAY), saved()),
    "a.jp2": (photograph, encoded(imagecodecs.jpeg2k_encode, level=35)),
    "a.jxl": (photograph, encoded(imagecodecs.jpegxl_encode, lossless=True, effort=1)),
    "a.avif": (photograph, saved(speed=10)),
    "a.heic": (photograph, heic),
}
FLAGS = {"rician.nii": "--noise rician --preview {folder}/look.png"}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=list(FILES), choices=FILES)
    targets, rows = Targets(), []
    for name in arguments.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            make, write = FILES[name]
            write(source := Path(folder, name), pixels := make())
            size = pixels.nbytes / 2**20
            del pixels
            command = sys.executable, "-m", "gpu_nlm", "denoise", source, "-o", f"{folder}/out/"
            flags = [word.format(folder=folder) for word in FLAGS.get(name, "").split()]
            peak = peak_megabytes(*command, *flags, "--preset", "fast", "--sigma", 10, "-q")
        rows.append([name, round(size), round(peak), TIMES * round(size) + FIXED])
        targets.at_most(f"{name}: peak MB", peak, TIMES * round(size) + FIXED)
    table(["file", "pixels (MB)", "peak (MB)", "limit"], rows)
    targets.exit()


if __name__ == "__main__":
    main()
