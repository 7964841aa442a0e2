"""NIfTI, as one file or as a pair, and the Analyze pairs that it grew from."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from . import records, streams
from .extras import need
from .picture import FileError, Part, Picture, check_size

MILLIMETRES = {"meter": 1e3, "mm": 1.0, "micron": 1e-3}
SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def read(path: Path, most_pixels: float) -> Picture:
    nibabel = need("nibabel", "nifti", "NIfTI")
    image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.AnalyzeImage):
        raise FileError(f"it is a {type(image).__name__}, which has no grid of voxels.")
    check_size(image.shape, 1, most_pixels)
    stored = image.dataobj
    pixels = streams.read_array(
        Path(stored.file_like), stored.offset, image.shape[::-1], stored.dtype
    )
    axes = "XYZ".ljust(pixels.ndim, "Q")[: pixels.ndim]
    if colours := len(pixels.dtype.names or ()):
        pixels = np.moveaxis(pixels[..., None].view(np.uint8).T, 0, -1)
        part = Part(pixels, axes + "S", "rgb", alpha=colours - 3)
    else:
        part = Part(pixels.T, axes, scale=(float(stored.slope), float(stored.inter)))

    header = image.header
    space, time = header.get_xyzt_units() if hasattr(header, "get_xyzt_units") else ("mm", "")
    sizes = dict(zip("XYZT", map(float, header.get_zooms()), strict=False))
    seconds, unit = sizes.pop("T", 0) * SECONDS.get(time, 0), MILLIMETRES.get(space, 1.0)
    known = space in MILLIMETRES or set(sizes.values()) != {1}
    spacing = {axis: size * unit for axis, size in sizes.items() if known and size > 0}
    return Picture(
        "nifti",
        [part],
        spacing=spacing | ({"T": seconds} if seconds else {}),
        affine=image.affine,
        native=header,
        own=["NIfTI header"],
    )


def write(picture: Picture, file: BinaryIO, data_file: BinaryIO | None = None) -> None:
    nibabel = need("nibabel", "nifti", "NIfTI")
    header = picture.native if picture.format == "nifti" else None
    version = 2 if isinstance(header, nibabel.Nifti2Header) else 1
    kind = getattr(nibabel, f"Nifti{version}{'Pair' if data_file else 'Image'}")
    if header is None:
        image = _new_image(kind, picture)
    else:
        pixels = picture.parts[0].pixels
        if picture.parts[0].colour == "rgb":
            if pixels.dtype != np.uint8:
                raise FileError("NIfTI holds colour only as uint8. Write a .tif instead.")
            pixels = np.ascontiguousarray(pixels).view(header.get_data_dtype())[..., 0]
        has_forms = isinstance(header, nibabel.Nifti1Header)
        image = kind(pixels, None if has_forms else picture.affine, header, dtype=pixels.dtype)
    image.header.set_slope_inter(*picture.parts[0].scale)
    if picture.record:
        extensions = image.header.extensions
        extensions[:] = [old for old in extensions if not records.digest_of(old.content)]
        extensions.append(nibabel.nifti1.Nifti1Extension("comment", str(picture.record).encode()))
    files = {"header": file, "image": data_file or file}
    image.to_file_map({name: nibabel.FileHolder(fileobj=each) for name, each in files.items()})


def _new_image(kind: Any, picture: Picture) -> Any:
    part = picture.bare("NIfTI")
    pixels = part.pixels
    if part.colour != "gray" or part.alpha or pixels.dtype.name in ("bool", "float16"):
        raise FileError("NIfTI output is for gray integers and floats. Write a .tif instead.")
    if part.axes:
        pixels = _in_order(part.ordered())

    sizes = [picture.spacing.get(axis) for axis in "XYZ"]
    unit = "micron" if sizes[0] and sizes[0] < 0.01 and picture.affine is None else "mm"
    steps = [size / MILLIMETRES[unit] if size else 1 for size in sizes]
    affine = np.diag([*steps, 1]) if picture.affine is None else picture.affine
    image = kind(pixels, affine, dtype=pixels.dtype)
    timed = "T" in picture.spacing and pixels.ndim >= 4
    if timed:
        zooms = image.header.get_zooms()
        image.header.set_zooms((*zooms[:3], picture.spacing["T"], *zooms[4:]))
    image.header.set_xyzt_units(unit if any(sizes) else None, "sec" if timed else None)
    return image


def _in_order(part: Part) -> np.ndarray:
    """The third axis is always space and the fourth time, so channels come fifth."""
    pixels, axes = part.pixels.T, (part.axes or "")[::-1]
    if not set(axes) & set("TC"):
        return pixels
    for place, letter in ((2, "Z"), (3, "T")):
        if letter not in axes:
            pixels, axes = pixels[..., None], axes + letter
        pixels = np.moveaxis(pixels, axes.index(letter), place)
        axes = axes[:place] + letter + axes[place:].replace(letter, "", 1)
    return pixels
