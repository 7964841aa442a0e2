"""Filters raw data from under a 2 x 2 colour filter as an image of half the size and four channels.

So patches are compared on all colours, and no pixel is averaged with one of another colour.
"""

from ..arrays.memory import library_of
from ..backends.interface import Array
from ..noise.sampling import SITES
from ..plan.method import Request
from .steps import Arrays


def check(request: Request, image: Array) -> None:
    if request.channels > 1 or min(image.shape[3:]) < 2 or request.third_axis == "volume":
        raise ValueError(
            "A mosaic is a flat image or frames of at least 2 x 2 pixels, with one channel. "
            f"This has {request.channels} channels and {' x '.join(map(str, image.shape[2:]))} "
            "pixels. Name any stack with batch_axis or time_axis."
        )


def request_for(request: Request) -> Request:
    counts = {name: len(SITES) * n for name, n in request._asdict().items() if "channels" in name}
    return request._replace(**counts)


def packed(arrays: Arrays) -> Arrays:
    return {name: _packed(array) for name, array in arrays.items()}


def _packed(array: Array) -> Array:
    """A site that an odd size leaves short repeats its last row or column."""
    items, channels, depth, height, width = array.shape
    shape = (items, len(SITES) * channels, depth, (height + 1) // 2, (width + 1) // 2)
    result = library_of(array).empty(shape, array.dtype)
    for site, (row, column) in enumerate(SITES):
        source, target = array[..., row::2, column::2], result[:, site :: len(SITES)]
        rows, columns = source.shape[3:]
        target[..., :rows, :columns] = source
        if rows < shape[3]:
            target[..., rows:, :columns] = source[..., -1:, :]
        if columns < shape[4]:
            target[..., columns:] = target[..., columns - 1 : columns]
    return result


def unpack(result: Array, target: Array) -> None:
    for site, (row, column) in enumerate(SITES):
        part = target[..., row::2, column::2]
        part[...] = result[:, site : site + 1, :, : part.shape[3], : part.shape[4]]
