"""What a layer of a network does with a batch. It needs nothing of PyTorch but the tensors."""

from dataclasses import replace

from ..arrays.borrowing import callers_stream, device_of
from ..arrays.kinds import Foreign
from ..plan.options import Options
from ..plan.tuned import TABLES
from .call import borrow_call
from .engine import Engine


def denoise_into(out: Foreign, image: Foreign, options: Options) -> None:
    """A sigma on the device stays there, unless the call would wait anyway or must know it."""
    if options.backend == "auto" and device_of(image) is None:
        options = replace(options, backend="cpu")  # As PyTorch computes where the tensor is.
    has_range = options.data_range or str(image.dtype).endswith("uint8")
    in_own_units = options.h, options.prune, options.search
    follows_sigma = options.preset in TABLES and in_own_units == (None, None, None)
    may_stay = has_range and follows_sigma and options.noise in (None, "gaussian")
    with callers_stream(image, options.sigma, may_capture=True):
        Engine(options).denoise(borrow_call(image, options, reads_sigma=not may_stay), out)
