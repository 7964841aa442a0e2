"""Volumes, time, masks and NaN."""

import numpy as np
import pytest
from skimage import data as photographs

from devtools.cuda_harness.variants import filter_launches, plan_of
from devtools.scenes import panned
from gpu_nlm import denoise
from gpu_nlm.backends.cuda.tiles import Device

from ..backends.naive import naive
from ..images import SMALL, assert_close, noisy, psnr, scene


@pytest.mark.parametrize(
    ("arguments", "patch", "search"),
    [
        ({"patch_radius": 1, "search_radius": 1}, (1, 1, 1), (1, 1, 1)),
        ({"patch_radius": (0, 1, 1), "search_radius": (1, 2, 2)}, (0, 1, 1), (1, 2, 2)),
        ({"patch_radius": 1, "search_radius": 1, "time_axis": 0}, (0, 1, 1), (1, 1, 1)),
    ],
)
def test_a_third_axis_follows_the_formula(backend, arguments, patch, search):
    stack = noisy((5, 5, 6))
    truth = naive(stack[None], stack[None], patch, search, 14, 450, 11, patchwise=True)[0]
    assert_close(denoise(stack, 15, h=14, prune=11, backend=backend, **arguments), truth, 1e-3)


def test_time_may_be_any_axis_and_radii_follow_the_arrays_order():
    video = noisy((6, 9, 10, 3))
    first = denoise(video, 15, time_axis=0, search_radius=(1, 2, 3))
    last = denoise(
        video.transpose(3, 1, 2, 0), 15, time_axis=-1, channel_axis=0, search_radius=(2, 3, 1)
    )
    assert np.array_equal(first, last.transpose(3, 1, 2, 0))


def test_one_slice_is_a_flat_image():
    image = noisy((20, 20))
    assert np.array_equal(denoise(image[None], 15, channel_axis=None)[0], denoise(image, 15))


@pytest.mark.parametrize("preset", ["fast", "balanced", "high", "best", "classic", "bnlm"])
@pytest.mark.parametrize("mode", [{}, {"time_axis": 0}], ids=["volume", "time"])
def test_using_the_third_axis_gains_a_decibel(mode, preset):
    clean = panned(photographs.camera()[:300], (10, 64, 64))
    stack = clean + np.random.default_rng(0).normal(0, 25, clean.shape)
    together, apart = (
        denoise(stack, 25, preset=preset, **axes) for axes in (mode, {"batch_axis": 0})
    )
    assert psnr(together, clean) > psnr(apart, clean) + (1 if preset == "balanced" else 0)


@pytest.mark.parametrize("third_axis", ["volume", "time"])
@pytest.mark.parametrize("channels", [1, 3])
def test_stacks_get_the_tiled_kernel(third_axis, channels):
    time_axis = 0 if third_axis == "time" else None
    plan = plan_of(np.zeros((5, 5, 5, channels), "u1"), sigma=25, time_axis=time_axis)
    launches = filter_launches(plan, Device(64 * 1024, 64 * 1024))
    assert [launch.file for launch in launches].count("tiled.cu") == 2


HOLES = np.zeros((16, 20), bool)
HOLES[4:9, 5:12] = HOLES[12, 3] = HOLES[0, 0] = True


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"preset": "best"},
        {"noise": "rician"},
        {"guide": scene((16, 20))},
        {"search": "tree"},
        {"iterations": 2},
    ],
    ids=lambda arguments: "-".join(arguments),
)
def test_holes_come_back_unchanged_and_contribute_nothing(backend, arguments):
    image, shared = noisy((16, 20)), {"sigma": 15, "data_range": 255, **SMALL, **arguments}
    masked = denoise(image, mask=~HOLES, backend=backend, **shared)
    assert np.array_equal(masked[HOLES], image[HOLES])
    assert_close(masked, denoise(image, mask=~HOLES, backend="numpy", **shared), 255e-4)
    for filling in (np.nan, -np.inf):
        spoilt = np.where(HOLES, filling, image)
        found = denoise(spoilt, backend=backend, **shared)
        assert np.array_equal(found, np.where(HOLES, filling, masked), equal_nan=True)


@pytest.mark.parametrize("preset", ["balanced", "best"])
def test_the_quality_around_holes_holds(preset):
    clean = photographs.camera()[60:188, 160:288]
    image = clean + np.random.default_rng(1).normal(0, 20, clean.shape)
    holes = np.random.default_rng(0).random(clean.shape) < 0.05
    holes[40:70, 50:90] = True
    rim = np.zeros_like(holes)
    rim[37:73, 47:93] = True
    found, whole = (
        denoise(np.where(holes, np.nan, image), 20, preset=preset),
        denoise(image, 20, preset=preset),
    )
    for where, loss in ((~holes, 0.6), (rim & ~holes, 1.6)):
        assert psnr(found[where], clean[where]) > psnr(whole[where], clean[where]) - loss


def test_one_mask_serves_all_items_and_channels():
    batch = noisy((2, 16, 20, 3)).clip(0, 255).astype("u1")
    found = denoise(batch, 15, batch_axis=0, mask=~HOLES)
    assert np.array_equal(found[:, HOLES], batch[:, HOLES])
    assert np.array_equal(found[1], denoise(batch[1], 15, mask=~HOLES))


def test_a_masked_array_keeps_its_mask():
    image = np.ma.array(noisy((16, 20)), mask=HOLES)
    found = denoise(image, 15)
    assert np.array_equal(found.mask, HOLES)
    assert np.array_equal(found.data, denoise(image.data, 15, mask=~HOLES))


def test_an_unchecked_nan_still_does_not_spread(backend):
    image = np.where(HOLES, np.nan, noisy((16, 20)))
    found = denoise(image, 15, check_finite=False, backend=backend, **SMALL)
    assert np.array_equal(np.isnan(found), HOLES)
    assert np.nanmax(abs(found - image)) < 80


def test_a_mask_on_the_device(cupy):
    image = noisy((16, 20))
    found = denoise(cupy.asarray(image), 15, mask=cupy.asarray(~HOLES), **SMALL)
    assert_close(found.get(), denoise(image, 15, mask=~HOLES, backend="numpy", **SMALL), 255e-4)
