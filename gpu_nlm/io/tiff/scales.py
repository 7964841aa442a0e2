"""How GDAL and ImageJ say that a TIFF's values are stored scaled."""

import contextlib
import re

from tifffile import TiffPage

GDAL = 42112
UNSCALED = (1.0, 0.0)

_ITEM = re.compile(rb"""\s*<Item\b([^>]*\brole=["'](scale|offset)["'][^>]*)>([^<]*)</Item>""")
_CALIBRATION = re.compile(rb"^(cf|c\d)=(.*)\n?", re.M)


def of_samples(page: TiffPage) -> list[tuple[float, float]] | None:
    """For each, the slope and the intercept. None where the values follow some other curve."""
    scales = [list(UNSCALED) for _ in range(page.samplesperpixel)]
    with contextlib.suppress(ValueError, IndexError, KeyError):
        for attributes, role, value in _ITEM.findall(page.tags.valueof(GDAL, "").encode()):
            sample = re.findall(rb"""sample=["'](\d+)""", attributes)[0]
            scales[int(sample)][role == b"offset"] = float(value)
        if page.is_imagej and (said := dict(_CALIBRATION.findall(page.description.encode()))):
            if int(said[b"cf"]):  # 0 is a straight line.
                return None
            scales = [[float(said[b"c1"]), float(said[b"c0"])]] * len(scales)
    return [(slope or 1.0, intercept) for slope, intercept in scales]


def removed_from(text: bytes) -> bytes:
    """GDAL's XML or ImageJ's description, for values that are now the real ones."""
    return (_CALIBRATION if text.startswith(b"ImageJ=") else _ITEM).sub(b"", text)
