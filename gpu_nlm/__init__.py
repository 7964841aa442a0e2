"""Non-Local Means denoising on CUDA GPUs, with a fast CPU path."""

from .api import denoise
from .backends.interface import BackendError
from .denoiser import Denoiser

__version__ = "0.1.0"
__all__ = ["BackendError", "Denoiser", "denoise"]
