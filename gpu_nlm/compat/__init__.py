"""Drop-in replacements for scikit-image's and OpenCV's functions. docs/migration.md compares them.

They take those libraries' arguments, return their dtypes and scaling, and accept device arrays.
"""

from .opencv import (
    fastNlMeansDenoising,
    fastNlMeansDenoisingColored,
    fastNlMeansDenoisingColoredMulti,
    fastNlMeansDenoisingMulti,
)
from .scikit_image import denoise_nl_means

__all__ = [
    "denoise_nl_means",
    "fastNlMeansDenoising",
    "fastNlMeansDenoisingColored",
    "fastNlMeansDenoisingColoredMulti",
    "fastNlMeansDenoisingMulti",
]
