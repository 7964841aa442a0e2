"""What `denoise` promises, on every back end."""

import math

import numpy as np
import pytest
from skimage import data as photographs

from gpu_nlm import Denoiser, denoise
from gpu_nlm.backends.interface import Backend
from gpu_nlm.plan.options import CHOICES

from .backends.naive import naive
from .images import SMALL, assert_close, noisy, psnr, scene

INTEGERS = [f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)]
FLOATS = ["f2", "f4", "f8", "g"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, {"patchwise": True}),
        ({"center_weight": "one", "aggregation": "pixelwise"}, {"center": 1.0}),
        ({"center_weight": "zero", "aggregation": "pixelwise"}, {"center": 0.0}),
        ({"center_weight": "sure", "aggregation": "pixelwise"}, {"center": 1.0}),
        (
            {"center_weight": "sure", "aggregation": "pixelwise", "subtract_noise": False},
            {"center": math.exp(-450 / 14**2), "bias": 0},
        ),
        ({"aggregation": "pixelwise", "patch_sigma": 0.8}, {"patch_sigma": 0.8}),
    ],
)
def test_arguments_mean_what_the_formula_says(backend, arguments, expected):
    image = noisy((7, 9))
    found = denoise(image, 15, h=14, prune=11, backend=backend, **SMALL, **arguments)
    planes = image[None, None]
    truth = naive(
        planes, planes, (0, 1, 1), (0, 2, 2), 14, **{"bias": 450, "prune": 11, **expected}
    )
    assert_close(found, truth[0, 0], 1e-3)


@pytest.mark.parametrize("guide_shape", [(7, 9), (7, 9, 3)])
@pytest.mark.parametrize("shape", [(7, 9), (7, 9, 2)])
def test_a_guide_is_compared_and_the_image_averaged(backend, shape, guide_shape):
    image, guide = noisy(shape), noisy(guide_shape, seed=4)
    found = denoise(image, 15, h=14, preset="classic", guide=guide, backend=backend, **SMALL)
    planes = [np.atleast_3d(a).transpose(2, 0, 1)[:, None] for a in (guide, image)]
    truth = naive(*planes, (0, 1, 1), (0, 2, 2), 14, patch_sigma=2)[:, 0].transpose(1, 2, 0)
    assert_close(found, truth.reshape(shape), 1e-3)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("shape", [(14, 24), (11, 24, 3)])
@pytest.mark.parametrize("preset", [name for name in CHOICES["preset"] if name != "texture"])
def test_presets_agree_across_back_ends(backend, shape, preset):
    image = noisy(shape, 20).astype("f4")
    results = [
        denoise(image, 20, preset=preset, data_range=255, backend=b) for b in (backend, "numpy")
    ]
    assert_close(*results, 255e-4)
    assert psnr(results[0], scene(shape)) > psnr(image, scene(shape)) + 1


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", INTEGERS + FLOATS)
def test_every_dtype_comes_back_rounded_as_itself(backend, code, order):
    dtype = np.dtype(order + code)
    values = np.rint(noisy((9, 12)) / 2).clip(0, 127) - 60 * (dtype.kind == "i")
    image = values.astype(dtype)
    before = image.copy()
    found = denoise(image, 8, data_range=128, backend=backend, **SMALL)
    assert found.dtype == dtype
    exact = denoise(values, 8, data_range=128, backend="numpy", **SMALL)
    assert_close(found, exact, {"f2": 0.04}.get(code, 0.002 if dtype.kind == "f" else 0.502))
    assert np.array_equal(image, before)


@pytest.mark.parametrize("code", INTEGERS + FLOATS[:3])
def test_a_constant_stays_constant_at_both_ends_of_its_range(backend, code):
    limits = np.finfo(code) if code[0] == "f" else np.iinfo(code)
    for value in (limits.max, limits.min, 7):
        for sigma in (None, 3.0):
            image = np.full((6, 7), value, code)
            assert np.array_equal(denoise(image, sigma, backend=backend, **SMALL), image)


@pytest.mark.parametrize("preset", ["fast", "best", "classic"])
def test_a_constant_stays_constant_under_other_presets(backend, preset):
    image = np.full((6, 7), 0.7, "f4")
    assert np.array_equal(denoise(image, 0.08, preset=preset, data_range=1, backend=backend), image)


@pytest.mark.parametrize("code", ["u2", "i4", "i8", "u8"])
def test_integers_that_span_their_type_do_not_wrap(backend, code):
    low, high = np.iinfo(code).min, np.iinfo(code).max
    unit = np.random.default_rng(0).random((9, 12)) > 0.3
    image = np.where(unit, np.array(high, code), np.array(low, code))
    found = denoise(image, (high - low) / 2, data_range=high - low, backend=backend, **SMALL)
    expected = denoise(unit + low / (high - low), 0.5, data_range=1, backend="numpy", **SMALL)
    assert_close(found / float(high - low), expected, 1e-4)


def test_any_strides(backend):
    image = noisy((20, 18, 3)).astype("f4")
    frozen = image.copy()
    frozen.flags.writeable = False
    for view in (
        image[::-2, ::3, ::-1],
        np.asfortranarray(image),
        frozen,
        np.broadcast_to(image[0], (5, 18, 3)),
    ):
        results = [denoise(a, 15, backend=backend, **SMALL) for a in (view, view.copy())]
        assert np.array_equal(*results)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (1, 40), (3, 3), (2, 2, 1), (1, 1, 3)])
@pytest.mark.parametrize("sigma", [None, 15])
def test_any_size(backend, shape, sigma):
    image = noisy(shape)
    found = denoise(image, sigma, backend=backend, **SMALL)
    assert_close(found, denoise(image, sigma, backend="numpy", **SMALL), 1e-3)


@pytest.mark.parametrize("sigma", [None, 15])
@pytest.mark.parametrize(
    ("factor", "code"), [(1e-12, "f4"), (1e12, "f4"), (1e-12, "f8"), (1e200, "f8")]
)
def test_scaling_the_image_scales_the_result(backend, factor, code, sigma):
    image = noisy((32, 32))
    scaled = denoise(
        (image * factor).astype(code), sigma and sigma * factor, backend=backend, **SMALL
    )
    assert_close(scaled / factor, denoise(image, sigma, backend=backend, **SMALL), 255e-4)


@pytest.mark.parametrize(
    ("offset", "code"), [(1e9, "f8"), (-3e6, "f4"), (2**40, "i8"), (60000, "u2")]
)
def test_data_far_from_zero_lose_nothing(backend, offset, code):
    image = (np.rint(noisy((9, 12))) + offset).astype(code)
    found = denoise(image, 15, h=14, prune=11.05, backend=backend, **SMALL)
    planes = image[None, None].astype(float)
    truth = naive(planes, planes, (0, 1, 1), (0, 2, 2), 14, 450, 11.05, patchwise=True)
    assert_close(found, truth[0, 0], {"f8": 1e-3, "f4": 0.13}.get(code, 0.501))


@pytest.mark.parametrize("arguments", [{"sigma": 0}, {"search_radius": 0}, {"sigma": 5, "h": 0}])
@pytest.mark.parametrize("preset", ["balanced", "best"])
def test_nothing_to_do_returns_a_copy(backend, preset, arguments):
    image = noisy((9, 12))
    found = denoise(image, preset=preset, backend=backend, **arguments)
    assert np.array_equal(found, image)
    assert not np.shares_memory(found, image)


def test_sigma_zero_with_h_still_filters(backend):
    image = noisy((7, 9))
    truth = naive(*[image[None, None]] * 2, (0, 1, 1), (0, 2, 2), 25, patchwise=True)
    assert_close(denoise(image, 0, h=25, backend=backend, **SMALL), truth[0, 0], 1e-3)


@pytest.mark.parametrize(
    ("code", "hot"), [("u2", 65535), ("f4", 1e9), ("f4", 3e38), ("f8", -1e300)]
)
def test_a_hot_pixel_changes_nothing_outside_its_reach(backend, code, hot):
    image = noisy((30, 40)).clip(0).astype(code)
    spoilt = image.copy()
    spoilt[8, 9] = hot
    plain, found = (denoise(a, 15, backend=backend, **SMALL) for a in (image, spoilt))
    reach = np.s_[8 - 4 : 8 + 5, 9 - 4 : 9 + 5]
    assert found[8, 9] == spoilt[8, 9]
    found[8, 9] = plain[8, 9]
    assert abs(found[reach].astype(float) - plain[reach]).max() < 60
    found[reach] = plain[reach]
    assert np.array_equal(found, plain)


@pytest.mark.parametrize("sigma", [None, 15])
@pytest.mark.parametrize("axes", ["nhwc", "nchw", "hcwn"])
def test_a_batch_gives_what_its_items_give(backend, axes, sigma):
    batch = np.stack([noisy((16, 17, 3), strength, seed=strength) for strength in (5, 25)])
    shared = {"data_range": 255, "backend": backend, **SMALL}
    order = ["nhwc".index(letter) for letter in axes]
    found = denoise(
        batch.transpose(order),
        sigma,
        batch_axis=axes.index("n"),
        channel_axis=axes.index("c"),
        **shared,
    )
    assert np.array_equal(
        found, np.stack([denoise(item, sigma, **shared) for item in batch]).transpose(order)
    )


def test_many_channels(backend):
    image = noisy((5, 6, 31))
    found = denoise(image, 15, channel_axis=-1, h=14, preset="ipol", backend=backend, **SMALL)
    planes = image.transpose(2, 0, 1)[:, None]
    truth = naive(planes, planes, (0, 1, 1), (0, 2, 2), 14, 450, patchwise=True)
    assert_close(found, truth[:, 0].transpose(1, 2, 0), 1e-3)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    "arguments",
    [{}, {"iterations": 2}, {"adapt": "h"}, {"preset": "best"}, {"mask": np.eye(70, 66) == 0}],
    ids=str,
)
def test_blocks_give_the_same_bits_as_the_whole(monkeypatch, arguments, in_place):
    image = noisy((70, 66)).astype("f4")
    whole = denoise(image, 15, backend="cpu", **SMALL, **arguments)
    monkeypatch.setattr(Backend, "budget", lambda self, wanted: wanted // 5)
    calls = []
    found = denoise(
        image,
        15,
        backend="cpu",
        out=image if in_place else None,
        progress=lambda *call: calls.append(call),
        **SMALL,
        **arguments,
    )
    assert np.array_equal(found, whole)
    assert len(calls) > 5
    assert calls == sorted(calls)
    assert calls[-1] == (70 * 66, 70 * 66)


def test_data_range_comes_from_the_data():
    """Eight bits, twelve bits in uint16, 0 to 1 and CT values are all denoised as well."""
    clean, image = scene((96, 96)), noisy((96, 96), 20).clip(0, 255)
    scores = [
        psnr(
            (denoise((image * scale + shift).astype(code), 20 * scale) - float(shift)) / scale,
            clean,
        )
        for scale, shift, code in [
            (1, 0, "u1"),
            (16, 0, "u2"),
            (1 / 255, 0, "f4"),
            (8, -1000, "i2"),
        ]
    ]
    assert min(scores) > 31
    assert np.ptp(scores) < 0.5


def test_lists_are_arrays():
    image = noisy((5, 6))
    assert np.array_equal(denoise(image.tolist(), 15), denoise(image, 15))


def test_a_crop_of_the_demos_photograph_goes_through_the_cuda_kernels(cupy):
    clean = photographs.astronaut()[96:136, 192:240]
    image = (clean + np.random.default_rng(0).normal(0, 25, clean.shape)).clip(0, 255).astype("u1")
    found = denoise(cupy.asarray(image), 25).get()
    assert_close(found, denoise(image, 25, backend="numpy"), 1)
    assert psnr(found, clean) > psnr(image, clean) + 7


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (2, 1, 0)])
def test_a_result_keeps_the_memory_order(backend, order):
    image = noisy((9, 12, 3)).transpose(order).copy().transpose(np.argsort(order))
    denoiser = Denoiser(15, backend=backend, **SMALL)
    for found in (denoiser(image), *denoiser.map([image])):
        assert found.strides == image.strides
        assert np.array_equal(found, denoiser(image.copy(order="C")))
