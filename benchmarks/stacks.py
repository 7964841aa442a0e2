"""Clean volumes and videos made from photographs, as the evaluation data has none."""

import numpy as np
from scipy import ndimage


def panned(image: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """A slow pan and zoom across the middle of a gray image: under a pixel a frame."""
    frame, y, x = np.indices(shape, float)
    zoom = 1 + 0.002 * frame
    y = (y - shape[1] / 2) * zoom + image.shape[0] / 2 + 0.3 * frame
    x = (x - shape[2] / 2) * zoom + image.shape[1] / 2 + 0.7 * frame
    return ndimage.map_coordinates(image.astype(float), [y, x], order=3, mode="mirror")


def phantom(image: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """A gray image swept through space along a smooth random warp, so edges become surfaces."""
    rng = np.random.default_rng(0)
    z, y, x = np.indices(shape, float)
    warps = [ndimage.gaussian_filter(rng.normal(size=shape), 7) for _ in range(2)]
    y += (image.shape[0] - shape[1]) / 2 + 0.5 * z + 3 * warps[0] / warps[0].std()
    x += (image.shape[1] - shape[2]) / 2 - 0.6 * z + 3 * warps[1] / warps[1].std()
    return ndimage.map_coordinates(image.astype(float), [y, x], order=1, mode="mirror")
