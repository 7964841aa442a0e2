"""Lets the names of an xarray's dimensions settle the axes that a caller leaves open."""

from dataclasses import replace

from ..arrays import names
from ..arrays.kinds import Foreign
from ..plan.options import Options


def options_for(image: Foreign, options: Options) -> Options:
    if not names.is_xarray(image):
        return options
    axes = names.settled(names.letters_for(image.dims), options.axes)
    return replace(options, sigma=names.bare(options.sigma, image), **axes)
