"""Test images, and how results are compared."""

import numpy as np

SMALL = {"patch_radius": 1, "search_radius": 2}
"""Most tests share these radii, as each new pair is one more kernel for the emulator to build."""


def scene(shape, seed=0):
    """Smooth waves and sharp steps between 40 and 215, which vary along every axis."""
    rng = np.random.default_rng(seed)
    grid = np.indices(shape, sparse=True)
    waves, steps = (sum(axis * rng.uniform(0.05, 0.25) for axis in grid) for _ in range(2))
    return 127.5 + 47.5 * np.sin(waves) + 40 * np.sign(np.sin(steps + 1))


def noisy(shape, sigma=15, seed=0):
    return scene(shape, seed) + np.random.default_rng(seed + 1).normal(0, sigma, shape)


def psnr(result, clean, peak=255):
    return 10 * np.log10(peak**2 / (np.mean((np.asarray(result, float) - clean) ** 2) + 1e-12))


def gain(result, image, clean, where=...):
    """In dB."""
    return psnr(result[where], clean[where]) - psnr(image[where], clean[where])


def portrait(name="astronaut"):
    """A photograph with no grain of its own, and away from black and white."""
    from scipy.ndimage import gaussian_filter
    from skimage import data

    return gaussian_filter(getattr(data, name)().astype(float), (0.7, 0.7, 0)) * 0.8 + 25


def assert_close(found, expected, tolerance):
    """The worst pixel is within the tolerance, which may be a map. NaN fails."""
    assert found.shape == expected.shape
    excess = abs(found.astype(np.float64) - expected) - tolerance
    assert excess.max() <= 0, (
        f"{excess.max():.3g} too far at {np.unravel_index(excess.argmax(), excess.shape)}"
    )
