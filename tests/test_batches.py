"""Several batch axes, a sigma for one call, and a noise model for each item."""

import pickle

import numpy as np
import pytest

from gpu_nlm import Denoiser, NoiseModel, denoise, estimate_noise, split_error

from .images import SMALL, assert_close, noisy, portrait, scene

GRID = noisy((2, 3, 10, 12, 3)).astype("f4")
SIGMAS = np.array([[5.0, 10, 15], [20, 25, 30]])
GIVEN = {"data_range": 255, **SMALL}


def one_by_one(sigmas=SIGMAS, **beside):
    flat = [
        denoise(GRID[i], sigmas[i], **{name: a[i] for name, a in beside.items()}, **GIVEN)
        for i in np.ndindex(2, 3)
    ]
    return np.reshape(flat, GRID.shape)


@pytest.mark.parametrize("sigma", [SIGMAS, SIGMAS.ravel().tolist(), SIGMAS.reshape(2, 3, 1, 1, 1)])
def test_several_batch_axes_give_each_item_its_own_result(backend, sigma):
    found = denoise(GRID, sigma, batch_axis=(0, 1), backend=backend, **GIVEN)
    assert_close(found, one_by_one(), 0.03)


@pytest.mark.parametrize("in_place", [False, True])
def test_batch_axes_need_not_be_neighbours(backend, in_place):
    image = np.ascontiguousarray(GRID.transpose(0, 2, 1, 3, 4))
    out = image if in_place else None
    found = denoise(image, SIGMAS, batch_axis=[2, 0], backend=backend, out=out, **GIVEN)
    assert_close(found.transpose(0, 2, 1, 3, 4), one_by_one(), 0.03)
    assert (found is image) == in_place


def test_a_mask_may_be_shared_along_one_batch_axis():
    mask, guide = noisy((2, 1, 10, 12), seed=3) < 170, scene(GRID.shape[:-1])
    found = denoise(GRID, SIGMAS, batch_axis=(0, 1), mask=mask, guide=guide, **GIVEN)
    assert_close(found, one_by_one(mask=mask.repeat(3, 1), guide=guide), 1e-3)


def test_several_batch_axes_in_streams_dask_xarray_and_the_split(backend):
    da, xarray = pytest.importorskip("dask.array"), pytest.importorskip("xarray")
    expected, options = one_by_one(np.full((2, 3), 15.0)), {"backend": backend, **GIVEN}
    denoiser = Denoiser(15, batch_axis=(0, 2), **options)
    apart = np.ascontiguousarray(GRID.transpose(0, 2, 1, 3, 4))
    (mapped,) = denoiser.map([apart])
    lazy = denoiser(da.from_array(apart, (1, 5, 2, 12, 3))).compute(scheduler="sync")
    for found in (mapped, lazy):
        assert_close(found.transpose(0, 2, 1, 3, 4), expected, 0.03)
    named = xarray.DataArray(GRID, dims=("well", "site", "y", "x", "c"))
    assert_close(denoise(named, 15, **options).values, expected, 0.03)
    split = split_error(scene(GRID.shape), GRID, 15, batch_axis=(0, 1), **options)
    assert_close(split.denoised, expected, 0.03)


def test_a_clip_of_frames_with_several_batch_axes():
    clip = noisy((4, 2, 10, 3, 12))
    streamed = list(Denoiser(15, batch_axis=(0, 2), channel_axis=None, **GIVEN).video(clip))
    alone = denoise(clip[:, 1, :, 2], 15, time_axis=0, **GIVEN)
    assert_close(np.stack(streamed)[:, 1, :, 2], alone, 1e-3)


@pytest.mark.parametrize(
    ("axes", "words"), [((0, -5), "axis 0 twice"), ((0, 9), "out of range"), ((0, 1.5), "whole")]
)
def test_bad_batch_axes_are_named(axes, words):
    with pytest.raises(ValueError, match=words):
        denoise(GRID, 15, batch_axis=axes)


def test_a_sigma_for_one_call_takes_the_place_of_the_denoisers_own(backend):
    image, options = GRID[0, 0], {"backend": backend, **GIVEN}
    photons = NoiseModel("poisson", 15, gain=2)
    for own in (None, 5, photons):
        denoiser = pickle.loads(pickle.dumps(Denoiser(own, **options)))
        for sigma in (20, 0, [10, 15, 20], photons.with_sigma(9)):
            assert np.array_equal(denoiser(image, sigma=sigma), denoise(image, sigma, **options))
    assert np.array_equal(denoiser(image), denoise(image, photons, **options))
    rescaled = Denoiser(noise=photons, **options)(image, sigma=9)
    assert np.array_equal(rescaled, denoise(image, 9, noise=photons, **options))


@pytest.fixture(scope="module")
def unlike():
    clean, sigmas = portrait()[None, 40:136, 160:256, 1], np.array([4, 30, 12])[:, None, None]
    return np.random.default_rng(0).normal(clean, sigmas).astype("f4")


def test_a_model_for_each_item_is_that_items_own(backend, unlike):
    models = estimate_noise(unlike, batch_axis=0, per_item=True)
    assert [model.sigma for model in models] == pytest.approx([4, 30, 12], rel=0.15)
    found = denoise(unlike, models, batch_axis=0, backend=backend, **SMALL)
    singly = [denoise(item, model, **SMALL) for item, model in zip(unlike, models, strict=True)]
    assert_close(found, np.array(singly), 0.03)
    assert estimate_noise(unlike[0], per_item=True) == [estimate_noise(unlike[0])]


def test_one_model_for_unlike_items_is_a_typical_ones_and_says_so(unlike):
    with pytest.warns(UserWarning, match="per_item=True"):
        assert estimate_noise(unlike, batch_axis=0).sigma == pytest.approx(12, rel=0.15)


def test_lists_of_models_that_do_not_fit_are_refused(unlike):
    white = NoiseModel("gaussian", 5)
    with pytest.raises(ValueError, match="2 noise models, for 3 batch items"):
        denoise(unlike, [white] * 2, batch_axis=0)
    with pytest.raises(TypeError, match="mixes noise models"):
        denoise(unlike, [white, 5, white], batch_axis=0)


@pytest.mark.parametrize("name", ["float16", "bfloat16", "float64", "uint8"])
def test_a_pytorch_dtype(name):
    torch = pytest.importorskip("torch")
    dtype, image = getattr(torch, name), torch.from_numpy(GRID[0, 0].clip(0, 255))
    expected, out = denoise(image, 15, **GIVEN).double(), torch.empty(image.shape, dtype=dtype)
    for found in (denoise(image, 15, dtype=dtype, out=o, **GIVEN) for o in (None, out)):
        assert found.dtype == dtype
        assert (found.double() - expected).abs().max() <= 0.51


def test_bfloat16_is_refused_for_numpy():
    with pytest.raises(TypeError, match="for PyTorch's tensors"):
        denoise(GRID[0, 0], 15, dtype="bfloat16")
