"""The noise of clips: what is fresh in each frame, what stands still, and what is no noise."""

import numpy as np
import pytest
from scipy import ndimage

from devtools.scenes import as_bytes, through_h264
from gpu_nlm import Denoiser, denoise, estimate_noise

from ..images import gain, portrait

PICTURE = portrait() @ [0.299, 0.587, 0.114]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["streamed", "in memory"])
def as_a_clip(request):
    def run(frames, **options):
        if request.param == "streamed":
            return np.stack(list(Denoiser(**options).video(frames)))
        return denoise(frames, time_axis=0, **options)

    return run


def pan(count=12, speed=(0.4, 1.3)):
    spline, (y, x) = ndimage.spline_filter(PICTURE), np.mgrid[20:212, 60:316]
    places = ([y + speed[0] * frame, x + speed[1] * frame] for frame in range(count))
    return np.stack([ndimage.map_coordinates(spline, p, prefilter=False) for p in places])


def test_noise_that_stands_still_under_a_pan(rng, as_a_clip):
    clean = pan()
    noisy = as_bytes(clean + rng.normal(0, 8, clean.shape[1:]))
    assert gain(as_a_clip(noisy), noisy, clean) > 7.93


def test_a_fixed_pattern_beside_fresh_noise(rng, as_a_clip):
    clean = pan(speed=(0, 0))
    noisy = as_bytes(rng.normal(clean, 4) + rng.normal(0, 8, clean.shape[1:]))
    model = estimate_noise(noisy, time_axis=0)
    assert model.sigma == pytest.approx(80**0.5, rel=0.08)
    assert np.median(model.still_spectrum) == pytest.approx(0.8, abs=0.1)
    assert gain(as_a_clip(noisy), noisy, clean) > 7.73


def test_grain_on_every_other_frame(rng, as_a_clip):
    clean, sigmas = pan(16), np.resize((10, 4), 16)
    noisy = as_bytes(rng.normal(clean, sigmas[:, None, None]))
    assert gain(as_a_clip(noisy), noisy, clean, sigmas == 10) > 9.02


def test_noise_that_went_through_h264(rng, as_a_clip):
    clean = pan(16)
    noisy = through_h264(as_bytes(rng.normal(clean, 8)), 27)
    assert gain(as_a_clip(noisy, preset="fast"), noisy, clean) > 1.99


def test_fine_film_grain(rng, as_a_clip):
    clean = pan()
    grain = ndimage.gaussian_filter(rng.normal(size=clean.shape), (0, 0.5, 0.5))
    noisy = as_bytes(clean + 7 * grain / grain.std())
    assert gain(as_a_clip(noisy, preset="fast"), noisy, clean) > 7.87


def test_noise_in_the_shadows(rng, as_a_clip):
    clean = pan()
    sigma = np.interp(clean, (25, 230), (12, 2))
    noisy = as_bytes(rng.normal(clean, sigma))
    assert gain(as_a_clip(noisy), noisy, clean, sigma > 8) > 10.45


def test_small_faint_things_that_move_keep_their_contrast(rng, as_a_clip):
    ground, (y, x), discs = pan(1) / 4 + 20, np.mgrid[:192, :256], np.zeros((12, 192, 256))
    for frame, row in np.ndindex(12, 4):
        distance = np.hypot(y - 30 - 43 * row, x - 40 - 11 * row - 5 * frame)
        discs[frame] += np.clip(3 - distance, 0, 1)
    result = as_a_clip(as_bytes(rng.normal(ground + 12 * discs, 8)))
    assert (result - ground)[discs == 1].mean() / 12 > 0.54


def test_cells_that_flash_faintly_for_one_frame_keep_their_height(rng, as_a_clip):
    (y, x), flashes = np.mgrid[:128, :128], np.zeros((32, 128, 128), bool)
    cells = [np.hypot(y - 19 - 30 * a, x - 19 - 30 * b) < 6.5 for a, b in np.ndindex(4, 4)]
    for cell in cells:
        flashes[rng.integers(4, 28)] |= cell
    clean = ndimage.gaussian_filter(200.0 + 100 * sum(cells), 0.8) + 8 * flashes
    noisy = rng.normal(clean, 15).astype("f4")
    result = as_a_clip(noisy)
    assert (result - np.median(result, 0))[flashes].mean() / 8 > 0.62
    assert gain(result, noisy, clean) > gain(denoise(noisy, batch_axis=0), noisy, clean)
