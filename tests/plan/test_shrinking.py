"""The cosine estimate that our presets start from under correlated or heavy noise."""

import dataclasses
import pickle

import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from devtools.cuda_harness.variants import plan_of
from gpu_nlm import NoiseModel, denoise, estimate_noise, split_error
from gpu_nlm.backends.actions import Filter, Wiener

from ..images import assert_close, gain, portrait, scene

GRAIN = NoiseModel("gaussian", 15, correlation=0.6, spread=255)


def grainy(shape, flat_axes):
    widths = [0.75 * (axis in flat_axes) for axis in range(len(shape))]
    noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), widths)
    return (scene(shape) + 15 * noise / noise.std()).astype("f4")


# name: (image, options)
KINDS = {
    "gray": (grainy((70, 90), (0, 1)), {}),
    "colour": (grainy((50, 70, 3), (0, 1)), {}),
    "batch": (grainy((2, 50, 70), (1, 2)), {"batch_axis": 0}),
    "volume": (grainy((12, 30, 40), (1, 2)), {}),
    "clip": (grainy((3, 40, 50), (1, 2)), {"time_axis": 0}),
    "mask": (grainy((70, 90), (0, 1)), {"mask": np.indices((70, 90)).sum(0) % 40 > 5}),
}


def steps_of(**options):
    plan = plan_of(np.zeros((16, 16), "u1"), **options)
    return [type(step.action) for step in plan.steps if isinstance(step.action, Wiener | Filter)]


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_a_non_local_pass_follows_it_under_any_noise(preset):
    assert steps_of(noise=GRAIN, preset=preset) == [Wiener, Filter]
    assert steps_of(sigma=50, preset=preset) == [Wiener, Filter]
    assert steps_of(sigma=15, preset=preset) == [Wiener, Filter]


@pytest.mark.parametrize("given", [{"h": 9}, {"patch_radius": 2}, {"preset": "ipol"}], ids=str)
def test_a_setting_of_the_filter_gets_the_filter_alone(given):
    assert steps_of(noise=GRAIN, **given) == [Filter]


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("kind", KINDS)
def test_back_ends_agree(backend, kind):
    image, options = KINDS[kind]
    image = image[..., :20, :20] if kind in ("volume", "clip") else image
    found, expected = (
        denoise(image, GRAIN, preset="fast", backend=name, **options) for name in (backend, "numpy")
    )
    assert_close(found, expected, 255e-4)
    assert np.std(expected - image) > 5


@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_gains_and_split_results_equal_the_whole(kind, preset, monkeypatch):
    image, options = KINDS[kind]
    options = {"noise": GRAIN, "preset": preset, "remove_outliers": True, **options}
    whole = denoise(image, **options)
    assert gain(whole, image, scene(image.shape), options.get("mask", ...)) > 2
    assert_close(denoise(da.from_array(image, 37), **options).compute(), whole, 1e-3)
    monkeypatch.setattr("gpu_nlm.backends.cpu.Cpu.budget", lambda self, wanted: wanted * 3 // 4)
    assert_close(denoise(image, **options), whole, 1e-3)


def test_what_is_masked_out_changes_nothing_else():
    image, options = KINDS["mask"]
    other = np.where(options["mask"], image, 1e6).astype("f4")
    results = [denoise(a, GRAIN, **options)[options["mask"]] for a in (image, other)]
    assert np.array_equal(*results)


def test_each_item_of_a_batch_gets_its_own_spectrum():
    batch = np.stack([grainy((128, 128), axes) for axes in ((0,), (), (0, 1), (1,))])
    assert_close(denoise(batch, batch_axis=0), np.stack(list(map(denoise, batch))), 0.05)


def test_the_model_carries_the_spectrum():
    image = grainy((256, 256, 3), (1,)) - scene((256, 256, 3)) + portrait()[20:276, 100:356]
    model = estimate_noise(image)
    spectrum = np.array(model.spectrum)
    assert model.sigma == pytest.approx(15, rel=0.08)
    assert spectrum[:, 1:, 2].min() > 8 * spectrum[:, 1:, 5].max()  # Smooth along x,
    assert spectrum[:, 5, 2] == pytest.approx(spectrum[:, 2, 2], rel=0.35)  # and white along y.
    assert np.array_equal(denoise(image, pickle.loads(pickle.dumps(model))), denoise(image))
    assert model.with_sigma(3).spectrum == model.spectrum
    assert NoiseModel(**dataclasses.asdict(model)) == model


@pytest.mark.parametrize(
    "spectrum", [np.ones((2, 6, 6)), np.ones((1, 16, 16)), -np.ones((1, 6, 6))]
)
def test_a_wrong_spectrum_is_refused(spectrum):
    with pytest.raises(ValueError, match="A noise model's"):
        NoiseModel("gaussian", 5, spectrum=spectrum)


def test_its_error_is_split():
    image = KINDS["gray"][0]
    split = split_error(scene(image.shape), image, GRAIN)
    assert_close(split.denoised, denoise(image, GRAIN), 1e-3)
    assert split_error(np.full(image.shape, 9.0), image, GRAIN).mae_cd < 1e-3


def test_grain_beside_heavy_white_noise_in_a_batch_is_not_kept_as_stars():
    image, white = grainy((70, 90), (0, 1)), NoiseModel("gaussian", 40, spread=255)
    found = denoise(np.stack([image, image]), [GRAIN, white], batch_axis=0)
    assert_close(found[0], denoise(image, GRAIN), 1e-2)
