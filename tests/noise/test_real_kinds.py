"""Kinds of noise that real instruments and pipelines make. Each floor is a gain in dB.

A floor is what an NLM that is told the true noise gains, less some slack.
"""

import dataclasses

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data as photographs
from skimage import segmentation, transform

from devtools import pairs, scenes
from devtools.scenes import as_bytes
from gpu_nlm import NoiseModel, denoise, estimate_noise

from ..command import command
from ..images import gain, portrait, psnr

RGB = portrait()[20:276, 100:356]
GRAY = RGB @ [0.299, 0.587, 0.114]
CELL = ndimage.gaussian_filter(photographs.cell() * 1.0, 0.7)[100:356, 100:356]
Y, X = np.indices(GRAY.shape)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def automatic(clean, noisy, where=..., **options):
    return gain(denoise(noisy, **options), noisy, clean, where)


def head(side=128, depth=12):
    """Three tissues in an ellipsoid, and where its inside is."""
    z, y, x = np.mgrid[-0.5 : 0.5 : depth * 1j, -1 : 1 : side * 1j, -1 : 1 : side * 1j]
    radius = np.sqrt((x / 0.72) ** 2 + (y / 0.86) ** 2 + 0.6 * z**2)
    field = ndimage.gaussian_filter(np.random.default_rng([0, 9]).normal(size=radius.shape), 2.5)
    tissue = np.select([field > 0.9 * field.std(), field > -0.2 * field.std()], [250.0, 600], 850)
    return ndimage.gaussian_filter(tissue * (radius < 1), 0.6), radius < 0.95


def magnitude(rng, clean, sigma):
    return np.hypot(clean + rng.normal(0, sigma, clean.shape), rng.normal(0, sigma, clean.shape))


@pytest.mark.parametrize("width", [0, 0.42])
@pytest.mark.parametrize("shape", [(256, 256), (160, 160, 3)])
def test_little_is_left_of_a_flat_field(rng, shape, width):
    noise = ndimage.gaussian_filter(rng.normal(size=shape), (width, width, 0)[: len(shape)])
    assert denoise(100 + 10 * noise / noise.std()).std() < 0.8


def test_a_noisy_jpeg(rng):
    assert automatic(RGB, scenes.through_jpeg(as_bytes(rng.normal(RGB, 12)), 75)) > 3.43


@pytest.mark.parametrize("angle", [2, 4.5])
def test_a_straightened_picture(rng, angle):
    picture = portrait()[:296, 80:376] @ [0.299, 0.587, 0.114]
    both = picture, rng.normal(picture, 12)
    clean, noisy = (ndimage.rotate(a, angle, order=1, reshape=False)[20:-20, 20:-20] for a in both)
    assert automatic(clean, as_bytes(noisy)) > 4.5


@pytest.mark.parametrize("axis", [0, 1])
def test_noise_that_is_smeared_along_the_scan_line(rng, axis):
    noise = ndimage.gaussian_filter1d(rng.normal(size=CELL.shape), 0.7, axis)
    assert automatic(0.8 * CELL + 25, 0.8 * CELL + 25 + 10 * noise / noise.std()) > 9.77


@pytest.mark.parametrize("shape", [(256, 1), (1, 256)])
def test_stripes_are_noise_and_no_mosaic(rng, shape):
    lines = rng.normal(0, 6, shape) + 4 * (-1) ** np.arange(256).reshape(shape)
    noisy = rng.normal(CELL, 4) + lines
    assert not estimate_noise(noisy).mosaic
    assert automatic(CELL, noisy) > 4


def test_colour_blotches_under_fine_noise(rng):
    blotches = ndimage.gaussian_filter(rng.normal(size=RGB.shape), (1.6, 1.6, 0))
    blotches -= blotches.mean(2, keepdims=True)
    assert automatic(RGB, as_bytes(rng.normal(RGB, 4) + 8 * blotches / blotches.std())) > 3.1


@pytest.mark.parametrize("preset", ["fast", "balanced", "high", "best"])
def test_gray_that_is_stored_as_rgb_does_as_well_as_gray(rng, preset):
    noisy = as_bytes(rng.normal(GRAY, 12))
    as_rgb = denoise(np.dstack([noisy] * 3), preset=preset)
    assert np.ptp(as_rgb, 2).max() == 0
    assert gain(as_rgb[..., 1], noisy, GRAY) > automatic(GRAY, noisy, preset=preset) - 0.5


def test_linear_light_over_many_stops(rng):
    clean = ((RGB / 255) ** 2.2 + 0.02) * 2 ** np.linspace(-3, 3, 256)[:, None]
    noisy = (clean * rng.gamma(25, 1 / 25, clean.shape)).astype("f4")
    assert estimate_noise(noisy).kind == "speckle"
    assert gain(*map(np.log, (denoise(noisy), noisy, clean))) > 9.11


def test_speckle_on_data_that_is_a_logarithm_already_leaves_no_black_dots(rng):
    clean = 0.5 * CELL + 40
    noisy = as_bytes(clean + 30 * np.log(rng.gamma(2, 1 / 2, clean.shape)) + 8)
    result = denoise(noisy, noise="speckle")
    assert (noisy.min(), result.min() > 20) == (0, True)
    assert gain(result, noisy, clean) > automatic(clean, noisy) - 0.5


def test_a_render_with_a_pixel_filter_and_fireflies(rng):
    light, flies = (RGB / 255) ** 2.2, rng.random(GRAY.shape) < 0.002
    sampled = light * rng.gamma(12, 1 / 12, (256, 256, 1)) + flies[..., None] * rng.uniform(
        1, 8, RGB.shape
    )
    clean, noisy = (
        255 * ndimage.gaussian_filter(a, (0.6, 0.6, 0)).clip(0, 1) ** (1 / 2.2)
        for a in (light, sampled)
    )
    assert automatic(clean, as_bytes(noisy), ~ndimage.maximum_filter(flies, 5)) > 2.17


def test_an_atlas_whose_gaps_repeat_the_edges(rng):
    baked = (Y % 30 < 22) & (X % 30 < 22)
    nearest = ndimage.distance_transform_edt(~baked, return_distances=False, return_indices=True)
    assert automatic(RGB, as_bytes(rng.normal(RGB, 12))[tuple(nearest)], baked) > 6.96


@pytest.mark.parametrize("ending", ["png", "tif"])
def test_transparent_pixels_take_no_part(rng, tmp_path, ending):
    opaque = X // 12 % 2 == 0
    noisy = as_bytes(rng.normal(RGB, 12)) * opaque[..., None]
    source, target = tmp_path / f"in.{ending}", tmp_path / f"out.{ending}"
    Image.fromarray(np.dstack([noisy, as_bytes(255 * opaque)])).save(source)
    assert command("denoise", source, "-o", target).exit_code == 0
    result = np.asarray(Image.open(target))[..., :3]
    assert not result[~opaque].any()
    assert gain(result, noisy, RGB, opaque) > 8.54


def test_hot_pixels_stay_and_leave_no_noise_around_them(rng):
    clean, hot = 3.2 * CELL + 200, rng.random(CELL.shape) < 0.005
    noisy = (rng.normal(clean, 30) + hot * rng.uniform(500, 8000, CELL.shape)).astype("u2")
    result = denoise(noisy)
    assert (result - clean)[hot].min() > 300
    assert gain(result, noisy, clean, ~hot) > 13.69


def test_filtered_back_projection(rng):
    (_, body, _), (_, inside, _) = head(192, 3)
    angles = np.linspace(0, 180, 240, endpoint=False)
    sinogram = transform.radon(body / 850, angles)
    clean, noise = (
        transform.iradon(a, angles, filter_name="hann")
        for a in (sinogram, rng.normal(size=sinogram.shape))
    )
    assert automatic(clean, clean + 0.06 * noise / noise[inside].std(), inside) > 2.34


def test_mri_from_a_part_of_k_space(rng):
    (body, inside), acquired = head(), abs(np.fft.fftfreq(128)) <= 0.25
    signal, noise = (
        np.fft.ifft2(np.fft.fft2(a) * np.outer(acquired, acquired))
        for a in (body, rng.normal(size=body.shape) + 1j * rng.normal(size=body.shape))
    )
    noisy = abs(signal + 50 * noise / noise.real.std())
    assert automatic(abs(signal), noisy, inside, noise="rician") > 3.94


def test_rician_noise_that_varies_over_the_head(rng):
    (clean, inside), (y, x) = head(), np.mgrid[-1:1:128j, -1:1:128j]
    noisy = magnitude(rng, clean, 20 + 50 * np.exp(-(x * x + y * y) / 0.4))
    assert automatic(clean, noisy, inside, noise="rician") > 6.91


@pytest.mark.parametrize("sigma", [None, 40])
def test_the_outside_of_a_masked_scan_stays_zero(rng, sigma):
    clean, inside = head(96, 16)
    noisy = magnitude(rng, clean, 40) * inside
    result = denoise(noisy, sigma, noise="rician")
    assert not result[~inside].any()
    assert gain(result, noisy, clean, inside) > 2


@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("masked", [False, True])
def test_a_dead_band_spares_the_others(rng, sigma, masked):
    clean = RGB[:128, :128] @ rng.dirichlet([1, 1, 1], 7).T
    noisy, live = rng.normal(clean, 10), np.arange(7) != 4
    noisy[..., 4] = np.nan
    cube = np.ma.masked_invalid(noisy) if masked else noisy
    result = np.asarray(denoise(cube, sigma, channel_axis=-1))
    assert np.isnan(result[..., 4]).all()
    without = automatic(clean[..., live], noisy[..., live], sigma=sigma, channel_axis=-1)
    assert gain(result[..., live], noisy[..., live], clean[..., live]) > max(without - 0.3, 9)


@pytest.mark.parametrize("phase", [(0, 0), (1, 4), (5, 2)])
@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
def test_a_six_by_six_mosaic_is_not_taken_for_noise(rng, name, phase):
    block = np.array([[1, 1, 0], [1, 1, 2], [2, 0, 1]])
    pattern = np.roll(np.block([[block, 2 - block], [2 - block, block]]), phase, (0, 1))
    light = 16 * portrait(name)[30:282, 100:352] * [0.5, 1, 0.65]
    clean = np.take_along_axis(light, np.tile(pattern, (42, 42))[..., None], 2)[..., 0]
    noisy = np.rint(rng.normal(clean, 45)).astype("u2")
    assert automatic(clean, noisy) > max(automatic(clean, noisy, sigma=45) - 1, 0)


@pytest.mark.parametrize("colour", [(1, 0.2, 0.02), (0.02, 1, 0.1), (0.1, 0.03, 1)])
def test_a_mosaic_of_a_saturated_picture_gains(rng, colour):
    clean = scenes.mosaic((RGB / 255) ** 2.2 * 4000 * colour, "RGGB")
    noisy = np.rint(6 * rng.poisson(clean / 6) + rng.normal(256, 4, clean.shape)).astype("u2")
    assert estimate_noise(noisy).mosaic
    assert automatic(clean + 256, noisy) > 1


@pytest.mark.parametrize("count", [800, 3000, 8000])
def test_labels_that_are_numbered_in_scan_order_are_kept(count):
    labels = segmentation.slic(photographs.astronaut(), count).astype("u2")
    assert np.array_equal(denoise(labels), labels)


def test_a_model_from_a_data_sheet_does_as_well_as_a_measured_one(rng):
    electrons = GRAY / 4
    clean, noisy = 2 * electrons + 500, rng.normal(2 * rng.poisson(electrons) + 500, 3)
    model = NoiseModel.from_camera(gain=2, black_level=500, read_noise=3)
    assert (model.kind, model.gain, model.offset) == ("poisson", (2,), (9 - 1000,))
    assert automatic(clean, noisy, noise=model) > automatic(clean, noisy) - 0.3


@pytest.mark.parametrize("numbers", [(0, 100, 2), (2, np.nan, 2), (2, 100, -1)])
def test_a_wrong_data_sheet_is_refused(numbers):
    with pytest.raises(ValueError, match="A camera needs"):
        NoiseModel.from_camera(*numbers)


@pytest.mark.parametrize(
    ("kind", "floor"),
    [
        ("phone", 11),
        ("widefield", 8.5),
        ("tem", 18.4),
        ("oct", 9.2),
        ("ct", 2.6),
        ("lowlight", 7.3),
    ],
)
def test_real_noise_with_no_arguments(data, kind, floor):
    gains = [pair.gain(denoise(pair.noisy)) for pair in pairs.read_pairs(data) if pair.kind == kind]
    assert (np.mean(gains) > floor, min(gains) > 0) == (True, True)


def test_texture_that_stands_still_in_a_clip_is_kept(rng):
    clean = np.array([photographs.gravel()[:128, :128]] * 8)
    assert psnr(denoise(rng.normal(clean, 4), time_axis=0), clean) > psnr(4, 0) + 5


def test_grain_on_a_picture_with_detail_all_over_is_filtered_gently(rng, data):
    clean = np.asarray(Image.open(data / "tuning/gray/test001.png"))
    grain = ndimage.gaussian_filter(rng.normal(size=clean.shape), 0.6)
    noisy = as_bytes(clean + 12 * grain / grain.std())
    assert automatic(clean, noisy) >= 0
    overrated = NoiseModel("gaussian", 18, correlation=0.5, spread=255)
    sure = automatic(clean, noisy, noise=overrated)
    assert automatic(clean, noisy, noise=dataclasses.replace(overrated, doubt=1)) > sure + 0.3


def test_a_block_that_a_codec_flattened_leaves_no_noise_beside_it(rng):
    grain = ndimage.gaussian_filter(rng.normal(size=GRAY.shape), 0.9)
    flattened = (Y // 8 % 4 < 3) & (X // 16 % 3 == 0) & (Y < 128)
    noisy = as_bytes(100 + 6 * grain / grain.std() * ~flattened)
    assert np.std(denoise(noisy)[:128]) < 0.3 * np.std(noisy[:128])


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_faint_stars_under_heavy_white_noise_keep_their_peak(rng, preset):
    points = (Y % 32 == 16) & (X % 32 == 16)
    stars = ndimage.gaussian_filter(points * 1.0, 1.06)
    result = denoise(rng.normal(100 + 30 * stars / stars.max(), 10), preset=preset)
    assert result[points].mean() > 100 + 0.6 * 30
