"""The papers' presets follow their tables, and ours are ordered and smooth."""

import math

import numpy as np
import pytest
from skimage import data as photographs

from devtools.cuda_harness.variants import plan_of
from gpu_nlm import denoise
from gpu_nlm.plan import presets

from ..images import assert_close, noisy, psnr


@pytest.mark.parametrize(
    ("channels", "sigma", "patch", "search", "h"),
    [
        (1, 15, 1, 10, 0.4),
        (1, 16, 2, 10, 0.4),
        (1, 30, 2, 10, 0.4),
        (1, 45, 3, 17, 0.35),
        (1, 75, 4, 17, 0.35),
        (1, 76, 5, 17, 0.3),
        (3, 25, 1, 10, 0.55),
        (3, 55, 2, 17, 0.4),
        (3, 56, 3, 17, 0.35),
    ],
)
def test_ipol_follows_table_1_in_any_units(channels, sigma, patch, search, h):
    image = noisy((20, 20, channels), sigma)
    explicit = denoise(
        image, sigma, patch_radius=patch, search_radius=search, h=h * sigma, prune=math.inf
    )
    assert_close(
        16 * explicit, denoise(16 * image, 16 * sigma, preset="ipol", data_range=16 * 255), 0.01
    )


@pytest.mark.parametrize(
    ("sigma", "prune"),
    [(5, 4), (10, 6.6), (15, 10), (20, 10), (25, 10), (30, 13), (35, 8), (40, 8)],
)
def test_bnlm_has_tombaris_thresholds(sigma, prune):
    image = noisy((20, 20), sigma)
    expected = denoise(image, sigma, preset="ipol", prune=prune, data_range=255)
    assert_close(denoise(image, sigma, preset="bnlm", data_range=255), expected, 1e-3)


def test_the_default_is_patchwise_and_prunes():
    for level in (5, 15, 25):
        _, step, _ = plan_of(np.zeros((2, 2), "u1"), sigma=level).steps
        assert (step.action.patchwise, step.action.prunes) == (True, True)


@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_slower_presets_are_cleaner(name):
    clean = getattr(photographs, name)()[60:220, 160:320]
    image = clean + np.random.default_rng(0).normal(0, 25, clean.shape)
    fast, balanced, high, best = (
        psnr(denoise(image, 25, preset=p), clean) for p in ("fast", "balanced", "high", "best")
    )
    assert psnr(image, clean) + 7 < fast < balanced < high < best


@pytest.mark.parametrize("shape", [(64, 64), (48, 48, 3)])
@pytest.mark.parametrize("preset", ["fast", "balanced", "high", "best"])
def test_strength_does_not_jump_where_a_table_changes_rows(preset, shape):
    clean = (photographs.astronaut() if len(shape) == 3 else photographs.camera())[100:, 200:][
        : shape[0], : shape[1]
    ]
    for level in {
        row["level"] for row in presets.TABLES[preset]["colour" if len(shape) == 3 else "gray"]
    }:
        image = clean + np.random.default_rng(0).normal(0, level, shape)
        below, above = (
            np.std(image - denoise(image, level * k, preset=preset, data_range=255))
            for k in (0.999, 1.001)
        )
        # Over one level, a cosine estimate comes first.
        assert above == pytest.approx(below, rel=0.08 if level == presets.HEAVY[preset] else 0.04)


@pytest.mark.parametrize("preset", ["fast", "balanced", "high"])
def test_bands_that_are_alike_help_each_other(preset):
    rng = np.random.default_rng(0)
    clean = photographs.astronaut()[40:136, 160:256] @ rng.dirichlet([0.5] * 3, 8).T
    image = rng.normal(clean, 20)
    together = denoise(image, 20, preset=preset, channel_axis=-1, data_range=255)
    apart = denoise(image, 20, preset=preset, batch_axis=-1, data_range=255)
    assert psnr(together, clean) > psnr(apart, clean) + 3


def test_a_fourth_channel_is_not_mixed_with_the_colours(backend):
    image = np.dstack([noisy((20, 24, 3)), np.full((20, 24), 255.0)])
    found = denoise(image, 15, backend=backend, data_range=255)
    assert_close(found[..., 3], image[..., 3], 1e-3)
    assert_close(found, denoise(image, 15, backend="numpy", data_range=255), 0.03)
