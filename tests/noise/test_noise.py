"""Estimating noise, and denoising under each model of it."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data as photographs

from gpu_nlm import NoiseModel, denoise, estimate_noise

from ..images import SMALL, assert_close, noisy, psnr, scene

CLEAN = scene((256, 256))


def normal(shape, seed=3):
    return np.random.default_rng(seed).normal(size=shape)


def spoil(kind, clean):
    rng = np.random.default_rng(0)
    if kind == "poisson":
        return 4 * rng.poisson(clean / 4) + 3 * normal(clean.shape)
    if kind == "rician":
        return np.hypot(clean + 25 * normal(clean.shape), 25 * normal(clean.shape, 4))
    return clean * rng.gamma(16, 1 / 16, clean.shape)


@pytest.mark.parametrize("sigma", [2, 20, 60])
def test_white_noise(sigma):
    model = estimate_noise(noisy((256, 256), sigma))
    assert (model.kind, model.correlation) == ("gaussian", 0)
    assert model.sigma == pytest.approx(sigma, rel=0.04)


def test_each_channel_has_its_own_level():
    model = estimate_noise(CLEAN[..., None] + normal((256, 256, 3)) * [5, 10, 20])
    assert model.channel_sigma == pytest.approx((5, 10, 20), rel=0.05)


def test_correlated_noise_is_measured_and_removed():
    clean = photographs.camera()[:256, 128:384]
    grain = gaussian_filter(normal(clean.shape), 0.8)
    image = clean + grain * 8 / grain.std()
    model = estimate_noise(image)
    assert model.sigma == pytest.approx(8, rel=0.15)
    assert model.correlation == pytest.approx(
        np.mean(grain[1:] * grain[:-1]) / grain.var(), abs=0.1
    )
    assert psnr(denoise(image), clean) > psnr(image, clean) + 3


@pytest.mark.parametrize(
    "trap", ["highlights", "border", "gray border", "background", "hot pixels", "nan"]
)
def test_what_is_not_noise_does_not_fool_it(trap):
    image = noisy((256, 256), 10)
    if trap == "highlights":
        image = image.clip(None, 150)
    elif trap.endswith("border"):
        image = np.pad(image, 150, constant_values=128 * (trap != "border"))
    elif trap == "background":
        image *= np.hypot(*(np.indices(image.shape) - 128)) < 70
    else:
        image[normal(image.shape) > (3.2 if trap == "hot pixels" else 1.7)] = (
            6e4 if trap == "hot pixels" else np.nan
        )
    model = estimate_noise(image)
    assert (model.kind, model.sigma) == ("gaussian", pytest.approx(10, rel=0.07))


def test_masked_pixels_are_not_measured():
    image = np.hstack([noisy((128, 128), 3), noisy((128, 128), 30)])
    assert estimate_noise(image, mask=np.arange(256) >= 128).sigma == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize("kind", [None, "gaussian", "poisson", "rician", "speckle"])
@pytest.mark.parametrize(
    "image",
    [
        np.ones((1, 1)),
        noisy((3, 3)),
        np.zeros((64, 64)),
        np.full((40, 40), np.nan),
        np.tri(64) * 200,
    ],
)
def test_too_small_or_too_flat_gives_sigma_zero_and_no_change(image, kind):
    assert estimate_noise(image, kind).sigma == 0
    assert np.array_equal(denoise(image, noise=kind), image, equal_nan=True)


@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "moon"])
def test_a_clean_photograph_is_barely_touched(name):
    image = getattr(photographs, name)()
    assert psnr(denoise(image), image) > 40


def test_shot_noise_is_recognised_and_its_line_fitted():
    ramp = np.tile(np.linspace(40, 215, 256), (256, 1))
    model = estimate_noise(spoil("poisson", ramp) + 100)
    assert (model.kind, model.gain) == ("poisson", pytest.approx((4,), rel=0.1))
    assert model.gain[0] * 227 + model.offset[0] == pytest.approx(4 * 127 + 9, rel=0.06)


def test_rician_sigma_is_read_rightly_from_a_background():
    model = estimate_noise(spoil("rician", CLEAN * (np.arange(256) > 180)), "rician")
    assert model.sigma == pytest.approx(25, rel=0.06)


@pytest.mark.parametrize("kind", ["poisson", "rician", "speckle"])
def test_the_matching_model_beats_the_gaussian_one_and_has_no_bias(kind):
    clean = CLEAN - 38
    matching, gaussian = (denoise(spoil(kind, clean), noise=name) for name in (kind, "gaussian"))
    assert psnr(matching, clean) > psnr(gaussian, clean) + 0.3
    assert denoise(spoil(kind, np.full((256, 256), 75.0)), noise=kind).mean() == pytest.approx(
        75, rel=0.01
    )


def test_the_poisson_inverse_is_unbiased_at_two_photons():
    counts = np.random.default_rng(0).poisson(2, (256, 256)).astype(float)
    assert denoise(counts, noise=NoiseModel("poisson", 2**0.5, gain=1)).mean() == pytest.approx(
        2, rel=0.02
    )


@pytest.mark.parametrize("kind", ["poisson", "rician", "speckle"])
def test_models_agree_across_back_ends(backend, kind):
    image = spoil(kind, scene((32, 32, 3)))
    model = estimate_noise(image, kind)
    assert model.kind == kind
    found = denoise(image, noise=kind, prune=np.inf, backend=backend, **SMALL)
    assert_close(found, denoise(image, noise=model, prune=np.inf, backend="numpy", **SMALL), 255e-4)


def test_sigma_sets_the_strength_of_a_model():
    image = spoil("poisson", CLEAN[:96, :96])
    model = estimate_noise(image, "poisson")
    assert_close(denoise(image, model.sigma, noise="poisson"), denoise(image, noise=model), 1e-3)
    assert model.with_sigma(2 * model.sigma).gain == pytest.approx([4 * model.gain[0]])


def test_a_sigma_for_each_channel_is_one_sigma_on_scaled_channels(backend):
    image, scales = noisy((9, 12, 3)), np.array([1, 0.25, 4])
    shared = {"preset": "classic", "backend": backend, **SMALL}
    assert_close(
        denoise(image * scales, 15 * scales, **shared) / scales, denoise(image, 15, **shared), 1e-3
    )


def test_a_channel_with_no_noise_is_left_out(backend):
    image = np.dstack([noisy((32, 32)), np.full((32, 32), 255.0)]).clip(0, 255).astype("u1")
    for sigma in (None, [15, 0]):
        found = denoise(image, sigma, backend=backend, **SMALL)
        assert np.array_equal(found[..., 1], image[..., 1])
        assert_close(
            found[..., 0], denoise(image[..., 0], sigma and 15, backend=backend, **SMALL), 1
        )


@pytest.mark.parametrize("shape", [(2,), (2, 1, 1)])
def test_a_sigma_for_each_item(backend, shape):
    batch = np.stack([noisy((9, 12), 5), noisy((9, 12), 25)])
    found = denoise(batch, np.reshape([5, 25], shape), batch_axis=0, backend=backend, **SMALL)
    for result, image, sigma in zip(found, batch, (5, 25), strict=True):
        assert np.array_equal(result, denoise(image, sigma, backend=backend, **SMALL))


def test_a_map_of_sigma_gives_each_region_its_own(backend):
    sigma = np.repeat([10.0, 20.0], 16) * np.ones((9, 1))
    image = scene((9, 32)) + sigma * normal((9, 32))
    shared = {"preset": "classic", "backend": backend, **SMALL}
    found = denoise(image, sigma, **shared)
    for level, part in ((10, np.s_[:, :12]), (20, np.s_[:, 20:])):
        assert_close(found[part], denoise(image, level, **shared)[part], 1e-3)
    assert_close(found, denoise(image, sigma, **shared | {"backend": "numpy"}), 255e-4)


@pytest.mark.parametrize("preset", ["fast", "balanced", "high", "best"])
def test_an_even_map_is_a_number(preset):
    image = noisy((40, 50, 3))
    found = denoise(image, np.full((40, 50), 15), preset=preset)
    assert_close(found, denoise(image, 15, preset=preset), 1e-3)


def test_a_map_beats_any_single_sigma_and_spares_its_zeros():
    sigma = np.linspace(-5, 40, 256).clip(0) * np.ones((256, 1))
    image = CLEAN + sigma * normal(CLEAN.shape)
    found = denoise(image, sigma)
    assert psnr(found, CLEAN) > max(psnr(denoise(image, s), CLEAN) for s in (15, 22, 30, 40)) + 0.5
    assert np.array_equal(found[sigma == 0], image[sigma == 0])


def test_a_hole_in_the_last_part_of_a_large_batch_is_found(backend, monkeypatch):
    batch = noisy((3, 32, 32))
    batch[2, 9, 9] = np.nan
    expected = denoise(batch, batch_axis=0, backend=backend, **SMALL)
    monkeypatch.setattr("gpu_nlm.noise.sampling.MOST_BYTES", 1)
    found = denoise(batch, batch_axis=0, backend=backend, **SMALL)
    assert np.array_equal(found, expected, equal_nan=True)
