"""Non-Local Means denoising on CUDA GPUs, with a fast CPU path."""

from . import compat
from .api import denoise, estimate_noise
from .backends.interface import BackendError
from .denoiser import Denoiser
from .error_analysis import SplitError, split_error
from .noise.model import NoiseModel

__version__ = "0.1.0"
__all__ = [
    "BackendError",
    "Denoiser",
    "NoiseModel",
    "SplitError",
    "compat",
    "denoise",
    "estimate_noise",
    "split_error",
]
