"""With no arguments, `denoise` does no harm, and finds the noise wherever it is."""

import warnings

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data as photographs

from devtools import scenes
from devtools.scenes import as_bytes
from gpu_nlm import Denoiser, NoiseModel, denoise, estimate_noise

from ..images import SMALL, assert_close, psnr, scene

CAMERA = photographs.camera()[:256, 128:384].astype(float)
CAT = photographs.chelsea()[22:278, 100:356].astype(float)
COINS, GRAVEL = (getattr(photographs, name)()[:256, :256] for name in ("coins", "gravel"))
Y, X = np.indices(CAMERA.shape)
DISC = np.hypot(Y - 128, X - 128) < 90


def rng():
    return np.random.default_rng(7)


def spoiled(clean, sigma):
    return as_bytes(clean + (rng().normal(size=clean.shape).T * np.transpose(sigma)).T)


def gain(clean, image, where=..., **options):
    return psnr(denoise(image, **options)[where], clean[where]) - psnr(image[where], clean[where])


GRAPHICS = {
    "small text": lambda: scenes.page(rng(), 9),
    "text with margins": lambda: scenes.page(rng(), 11, margin=100),
    "light text": lambda: scenes.page(rng(), 13, 212, 30),
    "screenshot": lambda: scenes.screenshot(rng(), dark=False),
    "dark screenshot": lambda: scenes.screenshot(rng(), dark=True),
    "drawing": lambda: scenes.drawing(rng(), 150, smooth=True),
    "plot": lambda: scenes.plot(rng(), 5000),
    **{name: lambda name=name: scenes.patterns(rng())[name] for name in scenes.patterns(rng())},
}


@pytest.mark.parametrize("name", GRAPHICS)
def test_clean_graphics_are_kept(name):
    image = as_bytes(GRAPHICS[name]())
    assert psnr(denoise(image), image) > 40


@pytest.mark.parametrize("regions", [40, 4000])
def test_labels_are_kept(regions):
    image = scenes.labels(rng(), regions)
    assert np.array_equal(denoise(image), image)


@pytest.mark.parametrize("sigma", [2, 5])
@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_texture_is_not_taken_for_noise(name, sigma):
    clean = getattr(photographs, name)()
    assert gain(clean, spoiled(clean, sigma)) > -0.3


@pytest.mark.parametrize("channels", [2, 3, 5])
def test_channels_that_each_show_another_texture_are_not_taken_for_noise(channels):
    clean = np.dstack([photographs.grass()[50 * n :][:256, :256] for n in range(channels)])
    assert psnr(denoise(clean, channel_axis=-1), clean) > 40
    assert gain(clean, spoiled(clean, 2), channel_axis=-1) > -0.3


def test_jpeg_text_is_not_worse():
    page = scenes.page(rng(), 12, 212, 30, margin=100)
    assert gain(page, scenes.through_jpeg(page, 85)) > -0.1


@pytest.mark.parametrize(("size", "margin", "sigma"), [(12, 100, 3), (16, 0, 10), (14, 0, 20)])
def test_noise_on_text_is_removed(size, margin, sigma):
    page = scenes.page(rng(), size, 200, 60, margin)
    image = spoiled(page, sigma)
    assert estimate_noise(image).sigma == pytest.approx(sigma, rel=0.2)
    assert gain(page, image) > 2


def test_a_crowded_star_field_gains():
    sky = scenes.stars(rng(), 11000, 1)
    assert gain(sky, rng().poisson(sky).astype("f4")) > 1


def test_an_object_in_loud_noise_is_spared_and_the_noise_removed():
    clean = np.where(DISC[..., None], CAT, 128)
    image = spoiled(clean, np.where(DISC, 3, 40))
    assert gain(clean, image, DISC) > 0
    assert gain(clean, image, ~DISC) > 12


@pytest.mark.parametrize("name", ["gravel", "grass"])
def test_the_rough_parts_of_an_object_do_not_borrow_the_noise_around_it(name):
    clean = np.where(DISC, getattr(photographs, name)()[:256, :256], 128)
    sigma, within = np.where(DISC, 3, 25), np.hypot(Y - 128, X - 128) < 72
    image = spoiled(clean, sigma)
    assert gain(clean, image, within) > gain(clean, image, within, sigma=sigma) - 0.7


@pytest.mark.parametrize("name", ["page", "grass", "brick"])
def test_the_rim_of_an_object_on_a_backdrop_is_spared(name):
    picture = np.tile(getattr(photographs, name)(), (2, 1))[:256, :256]
    inside = np.maximum(abs(Y - 125), abs(X - 133)) < 77
    clean = np.where(inside, picture, 128)
    image = spoiled(clean, np.where(inside, 3, 35))
    assert estimate_noise(image).backdrop
    # Grass is so rough that some of its rim is taken for the backdrop.
    assert gain(clean, image, inside) > (-1 if name == "grass" else -0.5)
    assert gain(clean, image, ~inside) > 11


def test_a_picture_in_the_loud_region_is_no_backdrop():
    for clean, sigma in ((CAMERA, np.where(DISC, 2, 15)), (100 * DISC + 30, np.where(DISC, 20, 3))):
        model = estimate_noise(spoiled(clean, sigma))
        assert (bool(model.variation), model.backdrop) == (True, False)


def test_noise_that_drowns_a_picture_is_no_backdrop():
    clean = photographs.camera()
    assert not estimate_noise(spoiled(clean, np.where(np.arange(512) < 200, 50, 4))).backdrop
    assert not estimate_noise(clean * rng().gamma(16, 1 / 16, clean.shape), "gaussian").backdrop


def test_no_cell_of_a_backdrop_is_quiet_by_chance():
    inside = np.hypot(*(np.indices((512, 512)) - 130)) < 125
    clean = np.where(inside, photographs.gravel(), 128)
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(0, np.where(inside, 3, 40))
        model = estimate_noise(clean + noise)
        assert model.sigma * np.min(model.variation[0][18:]) > 34


def test_a_cell_on_a_border_takes_one_regions_level():
    clean = np.where(Y < 205, GRAVEL[..., None].T // 2 + [[[20]], [[50]], [[0]]], 128).T
    model = estimate_noise(spoiled(clean, np.where(Y < 205, 3, 25).T))
    levels = model.sigma * np.array(model.variation)
    assert ((levels < 5.5) | (levels > 15)).all()


@pytest.mark.parametrize("clean", [COINS, CAT], ids=["gray", "colour"])
def test_a_quiet_band_with_no_flat_area_is_spared(clean):
    image = spoiled(clean, np.where(abs(X - 100) < 35, 2, 15))
    assert gain(clean, image, abs(X - 100) < 30) > -0.5


@pytest.mark.parametrize("picture", [COINS, GRAVEL], ids=["bright in parts", "with no flat area"])
def test_a_body_in_dark_and_quiet_air_gets_a_level_of_its_own(picture):
    clean, sigma = np.where(DISC, picture, 30), np.where(DISC, 15, 4)
    image = spoiled(clean, sigma)
    assert estimate_noise(image).kind == "gaussian"
    assert gain(clean, image) > gain(clean, image, sigma=sigma) - 0.7


@pytest.mark.parametrize("name", ["moon", "cell"])
def test_a_smooth_body_is_filtered_as_its_own_level_asks(name):
    inside = np.hypot(*(np.indices((512, 512)) - 250)) < 154
    clean = np.where(inside, getattr(photographs, name)()[:512, :512], 30)
    image = spoiled(clean, sigma := np.where(inside, 15, 4))
    assert gain(clean, image) > gain(clean, image, sigma=sigma) - 0.7


@pytest.mark.parametrize("means", [(1000, 100), (200, 20), (60, 10), (30, 3)])
def test_two_plain_regions_of_photons_are_still_photons(means):
    assert estimate_noise(100 + 2.0 * rng().poisson(np.where(DISC, *means))).kind == "poisson"


def test_photons_from_an_object_on_a_dark_ground_are_still_photons():
    model = estimate_noise(2.0 * rng().poisson(np.where(DISC, COINS, 8) / 2))
    assert model.kind == "poisson"
    assert model.gain == pytest.approx([2], rel=0.2)  # The coins have a grain of their own.


@pytest.mark.parametrize("clean", [CAMERA, CAT], ids=["gray", "colour"])
@pytest.mark.parametrize(
    "sigma",
    [3 + 22 * X / 255, np.where(Y < 45, 2, 15), np.where(abs(X - 100) < 30, 3, 20)],
    ids=["ramp", "strip", "band"],
)
def test_a_varying_level_is_followed(clean, sigma):
    image = spoiled(clean, sigma)
    assert gain(clean, image) > gain(clean, image, sigma=sigma) - 0.7


@pytest.mark.parametrize("level", [16, 128])
def test_bars_do_not_weaken_it(level):
    clean = np.pad(CAMERA[:150], [(50, 50), (0, 0)], constant_values=level)
    image = spoiled(
        clean, np.pad(np.full((150, 256), 12.0), [(50, 50), (0, 0)], constant_values=0.5)
    )
    assert gain(clean, image, np.s_[50:-50]) > gain(clean[50:-50], image[50:-50]) - 1


def test_a_body_is_denoised_beside_quieter_air_and_the_padding_kept():
    phantom = photographs.shepp_logan_phantom()
    body = ndimage.binary_fill_holes(phantom > 0.9)
    clean = np.where(phantom > 0.9, 1000, np.where(body, phantom * 300 - 20, -1000))
    scan = np.rint(clean + rng().normal(size=clean.shape) * np.where(body, 20, 5)).astype("i2")
    padding = np.hypot(*(np.indices(scan.shape) - 200)) >= 198
    scan[padding] = -3024
    assert gain(clean, scan, body) > 10
    assert (denoise(scan)[padding] == -3024).all()


@pytest.mark.parametrize("preset", ["fast", "balanced", "high", "best"])
@pytest.mark.parametrize("width", [0, 0.8], ids=["white", "correlated"])
def test_no_preset_rings_into_the_padding_of_an_evenly_noisy_scan(preset, width):
    padding, grain = np.hypot(Y - 128, X - 128) >= 118, rng().normal(size=X.shape)
    grain = ndimage.gaussian_filter(grain, width)
    clean = np.select([padding, abs(X - 128) < 50], [-3024, 0], -1000)
    scan = (clean + 20 * grain / grain.std() * ~padding).astype("f4")
    found, model = denoise(scan, preset=preset), estimate_noise(scan)
    assert (model.padding, (found[padding] == -3024).all()) == ((-3024,), True)
    assert np.array_equal(found, denoise(scan, model, preset=preset))
    assert np.std(found - clean) < 0.5 * np.std(scan - clean)


def test_the_noise_is_removed_right_up_to_the_padding():
    radius, body = np.hypot(Y - 128, X - 128), np.hypot((Y - 128) / 110, (X - 128) / 75) < 1
    clean = np.select([body, radius < 118], [0, -1000], -3024)
    sigma = np.select([body, radius < 118], [40, 20])
    scan = clean + rng().normal(0, sigma)
    assert gain(clean, scan) > gain(clean, scan, sigma=sigma) - 0.7
    assert (denoise(scan)[radius >= 118] == -3024).all()


def test_the_level_follows_the_scenes():
    clean = np.stack([CAMERA[:128, 100:228]] * 4 + [CAT[:128, :128, 1]] * 4)
    video = spoiled(clean, np.repeat([3, 20], 4))
    model = estimate_noise(video, time_axis=0)
    levels = model.sigma * np.median(model.variation, (1, 2))
    assert levels == pytest.approx([3] * 4 + [20] * 4, rel=0.2)
    assert gain(clean, video, np.s_[4:], time_axis=0) > 7


def test_doubt_about_a_quiet_scene_does_not_spare_the_noise_of_a_loud_one():
    grass = photographs.grass()[:128, :128] // 3 + 80
    pans = [np.roll(image, 3 * n, 1) for image in (grass, CAMERA[:128, :128]) for n in range(4)]
    video = spoiled(np.stack(pans), np.repeat([1, 20], 4))
    alone = psnr(denoise(video[4:], time_axis=0), pans[4:])
    assert psnr(denoise(video, time_axis=0)[4:], pans[4:]) > alone - 1


def test_a_quiet_scene_full_of_texture_is_followed_as_if_told_its_sigma():
    pictures = GRAVEL[:128, :128] // 2 + 40, CAMERA[:128, :128]
    pans = np.stack([np.roll(picture, n, 1) for picture in pictures for n in range(5)])
    video = spoiled(pans, np.repeat([3, 20], 5))
    told = gain(pans[:5], video[:5], time_axis=0, sigma=3)
    assert gain(pans, video, np.s_[:5], time_axis=0) > told - 0.7


@pytest.mark.parametrize(
    ("factor", "way"), [(2, cv2.INTER_NEAREST), (3, cv2.INTER_NEAREST), (4, cv2.INTER_CUBIC)]
)
def test_enlarged_grain_is_removed(factor, way):
    small = photographs.camera()[50:200, 150:300]
    pair = (
        cv2.resize(a, None, fx=factor, fy=factor, interpolation=way)
        for a in (small, spoiled(small, 20))
    )
    assert gain(*pair) > 3


@pytest.mark.parametrize(("top", "left", "factor"), [(22, 102, 2), (59, 23, 3)])
def test_faint_enlarged_grain_is_measured_through_stronger_texture(top, left, factor):
    small = photographs.immunohistochemistry()[top : top + 150, left : left + 150]
    clean, image = (a.repeat(factor, 0).repeat(factor, 1) for a in (small, spoiled(small, 6)))
    assert estimate_noise(image).sigma == pytest.approx(6, rel=0.25)
    assert gain(clean, image) > 2


@pytest.mark.parametrize(("factor", "way"), [(3, cv2.INTER_NEAREST), (4, cv2.INTER_CUBIC)])
def test_enlarged_grain_with_no_flat_area_is_found_in_the_colours(factor, way):
    small = photographs.immunohistochemistry()[40:210, 80:250]
    pair = (
        cv2.resize(a, None, fx=factor, fy=factor, interpolation=way)
        for a in (small, spoiled(small, 25))
    )
    assert gain(*pair) > 4


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("step", [1, 37.5])
def test_a_tenth_of_a_photon_is_denoised(flat, step):
    rate = np.full(CAMERA.shape, 0.1) if flat else CAMERA * 0.1 / CAMERA.mean()
    image = step * rng().poisson(rate).astype("f4")
    model = estimate_noise(image)
    assert (model.kind, model.gain) == ("poisson", pytest.approx([step]))
    assert gain(step * rate, image) > 15


@pytest.mark.parametrize(
    "rate", [CAMERA * 0.6 / 255, np.full(CAMERA.shape, 2.4)], ids=["scene", "flat"]
)
def test_low_counts_warn_and_keep_their_flux_as_floats(rate):
    counts = rng().poisson(rate).astype("u2")
    with pytest.warns(UserWarning, match="dtype=") as said:
        denoise(counts)
    assert said[0].filename == __file__
    found = denoise(counts, dtype="float32")
    assert (found.dtype, found.sum()) == ("f4", pytest.approx(counts.sum(), rel=0.03))


def test_high_counts_do_not_warn():
    with warnings.catch_warnings(action="error"):
        assert denoise(rng().poisson(CAMERA).astype("u2")).dtype == "u2"


def test_a_palette_is_expanded():
    image = Image.fromarray(spoiled(CAT, 10)).quantize(256)
    assert np.array_equal(denoise(image), denoise(np.array(image.convert("RGB"))))
    image.info["transparency"] = 3
    assert denoise(image, 10).shape == (256, 256, 4)


RAMP = scene((96, 128)) + (3 + np.arange(128) / 5) * rng().normal(size=(96, 128))


def test_a_model_is_taken_as_sigma_and_gives_what_the_automatic_call_does():
    for image in (RAMP, spoiled(CAT, 9), rng().poisson(CAMERA).astype("f4")):
        assert np.array_equal(denoise(image, estimate_noise(image)), denoise(image))
    with pytest.raises(ValueError, match="Leave out noise"):
        denoise(RAMP, NoiseModel("gaussian", 3), noise="rician")


def test_a_varying_model_agrees_across_back_ends(backend):
    image = RAMP[:64]
    assert estimate_noise(image).variation
    found, expected = (denoise(image, prune=np.inf, backend=b, **SMALL) for b in (backend, "numpy"))
    assert_close(found, expected, 255e-4)


def test_blocks_chunks_and_batches_equal_the_whole_under_a_varying_level(monkeypatch):
    import dask.array as da

    whole, even = denoise(RAMP), scene((96, 128)) + 9 * rng().normal(size=(96, 128))
    assert_close(denoise(da.from_array(RAMP, (40, 50))).compute(), whole, 1e-9)
    batch = denoise(np.stack([RAMP, even, RAMP[:, ::-1]]), batch_axis=0)
    assert_close(batch, np.stack([whole, denoise(even), denoise(RAMP[:, ::-1])]), 1e-3)
    monkeypatch.setattr("gpu_nlm.backends.cpu.Cpu.budget", lambda self, wanted: wanted // 4)
    assert_close(denoise(RAMP), whole, 1e-9)


def test_a_model_with_cells_is_stretched_over_any_image():
    model, image = (
        NoiseModel("gaussian", 15, variation=[[[0, 1]]]),
        scene((30, 200)) + 15 * rng().normal(size=(30, 200)),
    )
    changed = (Denoiser(model)(image) != image).any(0)
    assert changed[110:].all()
    assert estimate_noise(Denoiser(model)(image)[:, 110:]).sigma < 5


@pytest.mark.parametrize("shape", [(1, 4000), (4000, 1), (6, 600), (40, 9, 9)])
def test_thin_images_are_measured(shape):
    image = scene(shape) / 4 + 10 * rng().normal(size=shape)
    assert estimate_noise(image).sigma == pytest.approx(10, rel=0.12)
