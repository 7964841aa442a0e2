"""JPEG, WebP, BMP and animated PNG, through Pillow."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, ImageSequence, PngImagePlugin

from . import records
from .picture import Part, Picture, check_size

QUALITY = 95
"""Unless the user names one."""
FULL_CHROMA = 90
"""Under this quality, colours are stored at half the size."""
ROWS = 256
"""Converted at once, as Pillow makes two copies on the way to NumPy."""

XMP_KEY = "XML:com.adobe.xmp"
PHOTOSHOP = b"Photoshop 3.0\0"

Image.MAX_IMAGE_PIXELS = None  # check_size takes its place.


def read(path: Path, most_pixels: float) -> Picture:
    with Image.open(path, formats=["JPEG", "WEBP", "BMP", "PNG"]) as image:
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        check_size((count, *image.size), 1, most_pixels)
        mode = "CMYK" if image.mode == "CMYK" else "L" if image.mode in ("1", "L", "LA") else "RGB"
        mode += "A" if image.has_transparency_data else ""
        picture = Picture(
            {"MPO": "jpeg"}.get(image.format or "", (image.format or "").lower()),
            [],
            **metadata(image),
        )
        picture.native = {"lossless": image.format != "WEBP" or not _is_lossy_webp(path)}
        bilevel = image.mode == "1"
        if picture.format == "jpeg":
            _read_segments(image, picture)

        frames, durations = np.empty((count, *image.size[::-1], len(mode)), np.uint8), []
        for pixels, frame in zip(frames, ImageSequence.Iterator(image), strict=False):
            for top in range(0, len(pixels), ROWS):
                strip = frame.crop((0, top, frame.width, min(top + ROWS, frame.height)))
                pixels[top : top + ROWS] = np.atleast_3d(np.asarray(strip.convert(mode)))
            durations.append(frame.info.get("duration", 0))
        if count > 1:
            picture.timing = {"duration": durations, "loop": image.info.get("loop", 0)}
        poster = count > 1 and getattr(image, "default_image", False)

    colour = {"L": "gray", "R": "rgb", "C": "cmyk"}[mode[0]]
    part = Part(frames, "TYXS", colour, int(mode.endswith("A")), bilevel=bilevel)
    picture.parts = [part if count > 1 else replace(part, pixels=frames[0], axes="YXS")]
    if poster:  # The still that is shown where the animation is not.
        still = replace(part, pixels=frames[0], axes="YXS", role="default image")
        picture.parts = [replace(part, pixels=frames[1:]), still]
        picture.timing["duration"] = durations[1:]
    return picture


def metadata(image: Image.Image) -> dict[str, Any]:
    names = {"icc": "icc_profile", "exif": "exif", "xmp": "xmp", "dpi": "dpi"}
    found = {ours: image.info.get(theirs) or None for ours, theirs in names.items()}
    text = {key: str(value) for key, value in getattr(image, "text", {}).items() if key != XMP_KEY}
    if isinstance(comment := image.info.get("comment"), bytes) and comment:
        text["Comment"] = as_text(comment)
    return found | {"text": text}


def as_text(data: bytes) -> str:
    try:
        return data.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return data.rstrip(b"\0").decode("latin-1")


def _read_segments(image: Any, picture: Picture) -> None:
    comments = [as_text(data) for name, data in image.applist if name == "COM"]
    picture.text = {"Comment": "\n".join(comments)} if comments else {}
    resources = [data for _, data in image.applist if data.startswith(PHOTOSHOP)]
    picture.iptc = b"".join(data.removeprefix(PHOTOSHOP) for data in resources) or None


def _segments(marker: bytes, prefix: bytes, data: bytes) -> bytes:
    pieces = [prefix + data[at : at + 65000] for at in range(0, len(data), 65000)]
    return b"".join(marker + (len(piece) + 2).to_bytes(2) + piece for piece in pieces)


def write_jpeg(picture: Picture, file: BinaryIO) -> None:
    frames = picture.frames("JPEG", bits=8, alpha=False, cmyk=True, many=False)
    extra = _segments(b"\xff\xed", PHOTOSHOP, picture.iptc or b"")
    extra += _segments(b"\xff\xfe", b"", str(picture.record or "").encode())
    extra += _segments(b"\xff\xfe", b"", picture.text_as_lines().encode())
    save(picture, frames, file, "JPEG", extra=extra, **lossy(picture))


def write_webp(picture: Picture, file: BinaryIO) -> None:
    frames = picture.frames("WebP", bits=8, alpha=True, cmyk=False, many=bool(picture.timing))
    lossless = picture.format != "webp" or picture.native["lossless"]
    how = {"lossless": lossless and not picture.quality, "quality": picture.quality or QUALITY}
    save(picture, frames, file, "WEBP", exact=True, **how)


def lossy(picture: Picture) -> dict[str, Any]:
    quality = picture.quality or QUALITY
    return {"quality": quality, "subsampling": "4:4:4" if quality >= FULL_CHROMA else "4:2:0"}


def write_bmp(picture: Picture, file: BinaryIO) -> None:
    frames = picture.frames("BMP", bits=8, alpha=True, cmyk=False, many=False)
    frames = np.ascontiguousarray(picture.upright(frames, 1, 2))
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
        "xmp": records.xmp_of(picture) if format == "WEBP" else picture.xmp,
        "dpi": picture.dpi,
    }
    options |= {name: value for name, value in known.items() if value}
    if format == "PNG":
        options["pnginfo"] = chunks = PngImagePlugin.PngInfo()
        for key, value in picture.text.items():
            chunks.add_text(key, value)
        if picture.record:
            chunks.add_text(records.KEY, str(picture.record))
        if picture.xmp:
            chunks.add_itxt(XMP_KEY, as_text(picture.xmp))
    if rest:  # A GIF that names no loop plays once.
        options |= {"save_all": True, "append_images": rest, "loop": 1, **picture.timing}
    first.save(file, format, **options)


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
