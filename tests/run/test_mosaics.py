"""Raw data from under a 2 x 2 colour filter."""

import dask.array as da
import numpy as np
import pytest
from skimage import data as photographs

from devtools import scenes
from gpu_nlm import NoiseModel, denoise, estimate_noise

from ..images import SMALL, assert_close, noisy, psnr

LIGHT = (photographs.chelsea()[:255, 100:357] / 255) ** 2.2 * (1900, 3800, 2280)


def raw(pattern):
    clean = scenes.mosaic(LIGHT, pattern)
    return clean + 256, (8 * np.random.default_rng(0).poisson(clean / 8) + 256).astype("u2")


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG", "BGGR", "GBRG"])
def test_a_mosaic_of_any_phase_is_recognised_and_gains(pattern):
    clean, image = raw(pattern)
    found, model = denoise(image), estimate_noise(image)
    assert model.mosaic
    assert model.sigma == pytest.approx(np.std(image - clean), rel=0.4)  # Fur is all over.
    assert psnr(found, clean) > psnr(image, clean) + 0.8
    assert np.array_equal(found, denoise(image, mosaic=True))
    assert np.array_equal(found, denoise(image, model))
    assert not estimate_noise(image, mosaic=False).mosaic


@pytest.mark.parametrize("name", ["camera", "brick", "text"])
def test_a_photograph_is_no_mosaic(name):
    assert not estimate_noise(getattr(photographs, name)()).mosaic


def test_its_sites_are_filtered_as_channels(backend):
    sites, mask = noisy((9, 12, 4)), noisy((18, 24), seed=3) % 9 > 1
    image = sites.reshape(9, 12, 2, 2).swapaxes(1, 2).reshape(18, 24)
    of_sites = mask.reshape(9, 2, 12, 2).swapaxes(1, 2).reshape(9, 12, 4)
    shared = {"data_range": 255, **SMALL}
    expected = denoise(sites, 15, mask=of_sites, backend="numpy", **shared)
    found = denoise(image, 15, mask=mask, mosaic=True, backend=backend, **shared)
    assert_close(found.reshape(9, 2, 12, 2).swapaxes(1, 2).reshape(9, 12, 4), expected, 255e-4)


@pytest.mark.parametrize("shape", [(9, 12), (8, 7), (3, 3)])
def test_colours_are_never_mixed(cupy, shape):
    image = np.tile([[10, 11], [12, 13]], (5, 6))[: shape[0], : shape[1]].astype("f4")
    array = cupy.asarray(image)
    assert np.array_equal(denoise(array, 50, mosaic=True, out=array, **SMALL).get(), image)


def test_a_varying_level_covers_the_whole_mosaic(backend):
    image = noisy((16, 64))
    model = NoiseModel("gaussian", 15, variation=[[[0] * 6 + [1] * 2]], mosaic=True)
    found = denoise(image, model, backend=backend, **SMALL)
    assert np.array_equal(found[:, :40], image[:, :40])
    assert np.std(found[:, 48:] - image[:, 48:]) > 5


def test_chunks_of_odd_sizes_equal_the_whole():
    image = raw("RGGB")[1].astype("f4")
    assert_close(denoise(da.from_array(image, (85, 77))).compute(), denoise(image), 1e-3)


def test_a_chunk_finds_its_place_on_a_level_map():
    image = noisy((160, 160)).astype("f4")
    model = NoiseModel("gaussian", 15, variation=[[[0.2, 1], [1, 2]]], mosaic=True)
    lazy = denoise(da.from_array(image, 80), model, **SMALL)
    assert_close(lazy.compute(), denoise(image, model, **SMALL), 1e-3)


@pytest.mark.parametrize("shape", [(9, 9, 3), (1, 9), (9, 9, 9)])
def test_what_cannot_be_a_mosaic_is_refused(shape):
    with pytest.raises(ValueError, match="A mosaic is a flat image"):
        denoise(noisy(shape), 15, mosaic=True)
