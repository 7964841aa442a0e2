"""Non-Local Means denoising on CUDA GPUs, with a fast CPU path."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.3.0"
__all__ = [
    "BackendError",
    "Denoiser",
    "FileError",
    "NoiseModel",
    "SplitError",
    "compat",
    "denoise",
    "denoise_file",
    "estimate_noise",
    "split_error",
]

if TYPE_CHECKING:
    from . import compat
    from .api import denoise, estimate_noise
    from .backends.interface import BackendError
    from .denoiser import Denoiser
    from .error_analysis import SplitError, split_error
    from .files.api import denoise_file
    from .io.picture import FileError
    from .noise.model import NoiseModel
else:
    # Each name is loaded on first use, so that importing and `gpu-nlm --help` need no NumPy.
    _HOMES = {
        "BackendError": "backends.interface",
        "Denoiser": "denoiser",
        "FileError": "io.picture",
        "NoiseModel": "noise.model",
        "SplitError": "error_analysis",
        "compat": "compat",
        "denoise": "api",
        "denoise_file": "files.api",
        "estimate_noise": "api",
        "split_error": "error_analysis",
        "torch": "torch",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
        return globals().setdefault(name, getattr(home, name, home))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
