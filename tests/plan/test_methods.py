"""Iterating, and adaptive settings."""

import numpy as np
import pytest
from skimage import data as photographs

from gpu_nlm import denoise

from ..backends.naive import naive
from ..images import SMALL, assert_close, noisy, psnr


def test_iterating_takes_weights_from_the_estimate_and_values_from_the_image(backend):
    image = estimate = noisy((7, 9))[None, None]
    for _ in range(3):
        filtered = naive(estimate, image, (0, 1, 1), (0, 2, 2), 14, patch_sigma=2)
        estimate = estimate + 0.4 * (filtered - estimate)
    found = denoise(
        image[0, 0], 15, preset="classic", h=14, iterations=3, step=0.4, backend=backend, **SMALL
    )
    assert_close(found, estimate[0, 0], 1e-3)


@pytest.mark.parametrize("preset", ["balanced", "classic", "ipol"])
def test_iterating_with_a_presets_strength_does_not_blur(preset):
    clean = photographs.camera()[60:160, 160:260]
    image = clean + np.random.default_rng(0).normal(0, 25, clean.shape)
    once, thrice = (psnr(denoise(image, 25, preset=preset, iterations=n), clean) for n in (1, 3))
    assert thrice > once - 0.3


def test_the_texture_preset_restores_a_texture(backend):
    y, x = np.indices((24, 24))
    clean = 128 + 70 * np.cos(np.pi * x / 2) * np.cos(np.pi * y / 2)
    image = clean + np.random.default_rng(0).normal(0, 30, clean.shape)
    found = denoise(image, 30, preset="texture", iterations=4, backend=backend)
    assert psnr(found, clean) > psnr(image, clean) + 7


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("adapt", ["h", "patch", "search"])
def test_adapting_agrees_across_back_ends(backend, adapt):
    image, arguments = noisy((12, 14)), {"adapt": adapt, "preset": "classic", **SMALL}
    assert_close(
        denoise(image, 15, backend=backend, **arguments),
        denoise(image, 15, backend="numpy", **arguments),
        255e-4,
    )


@pytest.mark.parametrize(("adapt", "wrong"), [("h", {"h": 3.5}), ("patch", {}), ("search", {})])
def test_adapting_beats_the_fixed_setting(adapt, wrong):
    clean = photographs.camera()[60:220, 160:320]
    image = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    adapted, fixed = (
        denoise(image, 20, preset="ipol", adapt=a, data_range=255, **wrong) for a in (adapt, None)
    )
    assert psnr(adapted, clean) > psnr(fixed, clean)
