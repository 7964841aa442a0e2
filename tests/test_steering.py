"""`strength`, `chroma_strength`, `remove_outliers` and `dtype`."""

import itertools

import dask.array as da
import numpy as np
import pytest

from gpu_nlm import Denoiser, NoiseModel, denoise

from .images import SMALL, assert_close, noisy, portrait, psnr

IMAGE = noisy((12, 20, 3)).clip(0, 255).astype("u1")


@pytest.mark.parametrize("preset", ["fast", "balanced", "high", "best", "classic"])
@pytest.mark.parametrize("sigma", [15, None])
def test_more_strength_removes_more_and_0_nothing(preset, sigma):
    image = noisy((64, 64))
    removed = [
        np.std(denoise(image, sigma, preset=preset, strength=s) - image) for s in (0, 0.5, 1, 2)
    ]
    assert removed[0] == 0
    assert removed[1] == pytest.approx(removed[2] / 2)
    assert all(a < b for a, b in itertools.pairwise(removed))


def test_twice_the_strength_is_twice_h_and_prune(backend):
    image, shared = noisy((9, 12)), {"backend": backend, **SMALL}
    found = denoise(image, 15, h=7, prune=6, strength=2, **shared)
    assert_close(found, denoise(image, 15, h=14, prune=12, **shared), 1e-3)


@pytest.mark.parametrize("strength", [0.5, 2])
def test_strength_leaves_the_bias_correction(strength):
    counts = np.random.default_rng(0).poisson(4, (200, 200)).astype(float)
    found = denoise(counts, NoiseModel("poisson", 2, gain=1), strength=strength)
    assert found.mean() == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"preset": "best"}, {"preset": "ipol"}, {"sigma": 45}], ids=str
)
def test_chroma_strength_steers_the_colours_and_leaves_the_brightness(options):
    image, options = noisy((40, 50, 3)), {"sigma": 15, "data_range": 255, **options}
    changes = [denoise(image, chroma_strength=s, **options) - image for s in (0, 0.5, 1, 2)]
    in_colours = [change.std(2).mean() for change in changes]
    assert in_colours[:3] == pytest.approx([0, in_colours[2] / 2, in_colours[2]], abs=0.01)
    assert in_colours[3] > 1.005 * in_colours[2]
    for change in changes:  # Patch norms, and so what is pruned, depend on the colour space.
        assert np.std(change.mean(2) - changes[2].mean(2)) < 0.3


def test_chroma_strength_multiplies_strength_and_is_nothing_to_gray(backend):
    shared = {"sigma": 15, "prune": np.inf, "backend": backend, "dtype": "f4", **SMALL}
    found, usual = (
        denoise(IMAGE, strength=0.5, chroma_strength=2, **shared),
        denoise(IMAGE, **shared),
    )
    assert_close(*(a - a.mean(2, keepdims=True) for a in (found, usual)), 0.01)
    gray = IMAGE[..., 0]
    assert np.array_equal(denoise(gray, chroma_strength=3, **shared), denoise(gray, **shared))


@pytest.mark.parametrize("gray", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"sigma": 6}, {"preset": "best"}, {"preset": "ipol"}], ids=str
)
def test_hot_and_dead_pixels_are_removed_at_no_cost_to_a_picture_without(options, gray):
    rng, clean = np.random.default_rng(0), portrait()[:256, 128:384] * 0.5 + 70
    clean = clean[..., 1] if gray else clean
    image, planted = rng.normal(clean, 6), rng.random(clean.shape) < 0.002
    usual, without = (denoise(image, remove_outliers=r, **options) for r in (False, True))
    assert psnr(without, clean) > psnr(usual, clean) - 0.1
    image[planted] = rng.choice([0, 400], planted.sum())
    assert (
        np.mean(abs(denoise(image, remove_outliers=True, **options) - clean)[planted] < 25) > 0.99
    )


def test_outliers_are_removed_where_there_is_no_other_noise(backend):
    clean = np.tile(np.arange(60, 100, dtype="u1"), (30, 1))
    image = clean.copy()
    image[7, 9], image[20, 30] = 255, 0
    assert np.array_equal(denoise(image, 0, remove_outliers=True, backend=backend), clean)
    assert np.array_equal(denoise(image, 0, remove_outliers=True, strength=0), image)


def test_dtype_gives_the_unrounded_result_in_the_same_units(backend):
    shared = {"sigma": 15, "backend": backend, **SMALL}
    exact = denoise(IMAGE.astype(float), data_range=255, **shared | {"backend": "numpy"})
    denoiser, out = Denoiser(dtype=np.float32, **shared), np.empty(IMAGE.shape, "f4")
    assert denoiser(IMAGE, out=out) is out
    for found in (out, denoiser(IMAGE), *denoiser.map([IMAGE])):
        assert found.dtype == "f4"
        assert_close(found, exact, 255e-4)
    with pytest.raises(ValueError, match=r"must match the result's .* float32"):
        denoiser(IMAGE, out=IMAGE.copy())


def test_dtype_rounds_and_clips_and_applies_with_nothing_to_do():
    image = np.array([[-3.2, 7.6], [300, 1]])
    assert denoise(image, 0, dtype="uint8").tolist() == [[0, 8], [255, 1]]


def test_dtype_for_dask_masked_arrays_and_torch():
    expected = denoise(IMAGE, 15, dtype="f2")
    lazy = denoise(da.from_array(IMAGE, 8), 15, dtype="f2")
    assert (lazy.dtype, np.array_equal(lazy.compute(), expected)) == ("f2", True)
    assert np.array_equal(denoise(np.ma.array(IMAGE), 15, dtype="f2").data, expected)
    torch = pytest.importorskip("torch")
    found = denoise(torch.from_numpy(IMAGE), 15, dtype=torch.float16)
    assert (found.dtype, np.array_equal(found.numpy(), expected)) == (torch.float16, True)


@pytest.mark.parametrize(
    "wrong",
    [
        {"strength": -1},
        {"strength": None},
        {"strength": 1e9},
        {"dtype": "complex64"},
        {"dtype": "colour"},
        {"mosaic": "RGGB"},
        {"chroma_strength": -1},
        {"remove_outliers": "yes"},
    ],
    ids=str,
)
def test_bad_values_are_named(wrong):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(wrong))} must be"):
        denoise(IMAGE, **wrong)
