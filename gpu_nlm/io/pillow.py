"""JPEG, WebP, BMP and animated PNG, through Pillow."""

from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, ImageSequence

from .picture import FileError, Part, Picture, check_size

QUALITY = 95

Image.MAX_IMAGE_PIXELS = None  # check_size takes its place.


def read(path: Path, most_pixels: float) -> Picture:
    with Image.open(path, formats=["JPEG", "WEBP", "BMP", "PNG"]) as image:
        notes, count = [], getattr(image, "n_frames", 1)
        if image.format == "MPO":
            notes.append(
                f"its {count - 1} further images (previews, depth or gain maps) are left out"
            )
            count = 1
        check_size((count, *image.size), 1, most_pixels)
        mode = "CMYK" if image.mode == "CMYK" else "L" if image.mode in ("1", "L", "LA") else "RGB"
        mode += "A" if image.has_transparency_data else ""
        picture = Picture(
            {"MPO": "jpeg"}.get(image.format or "", (image.format or "").lower()),
            [],
            notes=notes,
            **metadata(image),
        )
        picture.native = {"lossless": image.format != "WEBP" or not _is_lossy_webp(path)}
        bilevel = image.mode == "1"

        frames, durations = [], []
        for _, frame in zip(range(count), ImageSequence.Iterator(image), strict=False):
            frames.append(np.atleast_3d(np.asarray(frame.convert(mode))))
            durations.append(frame.info.get("duration", 0))
        if count > 1:
            picture.native |= {"duration": durations, "loop": image.info.get("loop", 0)}

    pixels, axes = (np.stack(frames), "TYXS") if count > 1 else (frames[0], "YXS")
    colour = {"L": "gray", "R": "rgb", "C": "cmyk"}[mode[0]]
    picture.parts = [Part(pixels, axes, colour, int(mode.endswith("A")), bilevel=bilevel)]
    return picture


def metadata(image: Image.Image) -> dict[str, Any]:
    names = {"icc": "icc_profile", "exif": "exif", "xmp": "xmp", "dpi": "dpi"}
    return {ours: image.info.get(theirs) or None for ours, theirs in names.items()}


def write_jpeg(picture: Picture, file: BinaryIO) -> None:
    frames = picture.frames("JPEG", bits=8, alpha=False, cmyk=True, many=False)
    _check_sides("JPEG", frames, 65500)
    save(picture, frames, file, "JPEG", quality=QUALITY, subsampling="4:4:4")


def write_webp(picture: Picture, file: BinaryIO) -> None:
    animated = picture.format in ("png", "webp")
    frames = picture.frames("WebP", bits=8, alpha=True, cmyk=False, many=animated)
    _check_sides("WebP", frames, 16383)
    lossless = picture.format != "webp" or picture.native["lossless"]
    save(picture, frames, file, "WEBP", lossless=lossless, quality=QUALITY, exact=True)


def write_bmp(picture: Picture, file: BinaryIO) -> None:
    frames = picture.frames("BMP", bits=8, alpha=True, cmyk=False, many=False)
    frames = np.ascontiguousarray(picture.upright(frames, 1, 2))
    if picture.icc or picture.exif:
        picture.notes.append("BMP holds no ICC profile or EXIF, so they are left out")
    if frames.shape[-1] in (1, 3):
        return save(picture, frames, file, "BMP")
    # Pillow would write alpha in a form that readers ignore.
    rgba = frames[0] if frames.shape[-1] == 4 else frames[0][..., [0, 0, 0, 1]]
    file.write(imagecodecs.bmp_encode(np.ascontiguousarray(rgba)))


def save(picture: Picture, frames: np.ndarray, file: BinaryIO, format: str, **options: Any) -> None:
    mode = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}[frames.shape[-1]]
    mode = "CMYK" if picture.parts[0].colour == "cmyk" else mode
    first, *rest = (Image.frombytes(mode, frame.shape[1::-1], frame) for frame in frames)
    if picture.parts[0].bilevel and format == "BMP":
        first = first.convert("1")
    known = {
        "icc_profile": picture.icc,
        "exif": picture.exif,
        "xmp": picture.xmp,
        "dpi": picture.dpi,
    }
    options |= {name: value for name, value in known.items() if value}
    if rest:
        timing = {name: picture.native[name] for name in ("duration", "loop")}
        options |= {"save_all": True, "append_images": rest, **timing}
    first.save(file, format, **options)


def _check_sides(format: str, frames: np.ndarray, most: int) -> None:
    if max(frames.shape[1:3]) > most:
        raise FileError(f"{format} cannot hold a side of over {most} pixels. Write a .tif instead.")


def _is_lossy_webp(path: Path) -> bool:
    """Whether the first image in the RIFF container is VP8 rather than VP8L."""
    with path.open("rb") as file:
        file.seek(12)
        while len(header := file.read(8)) == 8 and not header.startswith(b"VP8L"):
            if header.startswith(b"VP8 "):
                return True
            size = 16 if header.startswith(b"ANMF") else int.from_bytes(header[4:], "little")
            file.seek(size + size % 2, 1)
    return False
