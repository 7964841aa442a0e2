"""Estimates the level of white noise."""

import numpy as np


def white_sigma(sample: np.ndarray) -> float:
    """From the median size of the second differences along both axes, which smooth shapes lack."""
    detail, gain = sample, 1.0
    for axis in (2, 3):
        if detail.shape[axis] >= 3:
            detail, gain = np.diff(detail, 2, axis), gain * 6
    # Where a whole tile is flat it is a border or clipped, and says nothing of the noise.
    detail = detail[detail.any(axis=(2, 3))]
    detail = detail[np.isfinite(detail)]
    if gain == 1 or detail.size == 0:
        return 0.0
    return float(np.median(abs(detail)) / 0.6745 / gain**0.5)
