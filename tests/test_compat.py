"""The drop-in functions against the installed scikit-image and OpenCV."""

import inspect

import cv2
import numpy as np
import pytest
from skimage import data as photographs
from skimage.restoration import denoise_nl_means

from gpu_nlm import backends, compat

from .images import assert_close, noisy, psnr


def photograph(channels=None, side=64):
    clean = photographs.astronaut()[100 : 100 + side, 180 : 180 + side]
    clean = clean[..., 1] if channels is None else np.dstack([clean, clean])[..., :channels]
    return (clean + np.random.default_rng(0).normal(0, 15, clean.shape)).clip(0, 255).astype("u1")


@pytest.fixture
def on(backend, monkeypatch):
    """The functions have no backend argument, so "auto" is made to mean each in turn."""
    select = backends.select
    monkeypatch.setattr(backends, "select", lambda _, **more: select(backend, **more))


def test_the_signature_is_scikit_images():
    ours, theirs = (
        inspect.signature(f).parameters.values()
        for f in (compat.denoise_nl_means, denoise_nl_means)
    )
    assert [(p.name, p.default, p.kind) for p in ours] == [
        (p.name, p.default, p.kind) for p in theirs
    ]


@pytest.mark.parametrize("sigma", [0.0, 0.06])
@pytest.mark.parametrize("h", [0.03, 0.1])
@pytest.mark.parametrize("sizes", [(), (4, 3), (3, 6), (1, 2)])
@pytest.mark.parametrize("channels", [None, 3])
def test_scikit_image_in_2d(channels, sizes, h, sigma):
    image, arguments = (
        photograph(channels),
        {"h": h, "sigma": sigma, "channel_axis": channels and -1},
    )
    assert_close(
        compat.denoise_nl_means(image, *sizes, **arguments),
        denoise_nl_means(image, *sizes, **arguments),
        0.006,
    )


@pytest.mark.parametrize(
    ("shape", "axis"), [((9, 11), None), ((6, 7, 8), None), ((2, 6, 7, 8), 0), ((3, 7, 8), None)]
)
def test_scikit_image_on_each_back_end(on, shape, axis):
    image, arguments = (
        noisy(shape) / 255,
        {"patch_size": 3, "patch_distance": 2, "h": 0.07, "sigma": 0.05},
    )
    found, expected = (
        f(image, channel_axis=axis, **arguments)
        for f in (compat.denoise_nl_means, denoise_nl_means)
    )
    assert_close(found, expected, 0.006)


@pytest.mark.parametrize("preserve_range", [False, True])
@pytest.mark.parametrize("code", ["u1", "i1", "u2", "i2", "i4", "f2", "f4", "f8"])
def test_scikit_images_dtypes_and_scaling(code, preserve_range):
    top = 1 if code[0] == "f" else np.iinfo(code).max
    image = (photograph(side=24) / 255 * top).astype(code)
    scale = top if preserve_range else 1
    found, expected = (
        f(image, 5, 3, 0.1 * scale, preserve_range=preserve_range)
        for f in (compat.denoise_nl_means, denoise_nl_means)
    )
    assert found.dtype == expected.dtype
    assert_close(found / scale, expected / scale, 0.006)


def test_scikit_images_slow_mode_away_from_the_border():
    found, expected = (
        f(photograph(), 5, 4, 0.07, False) for f in (compat.denoise_nl_means, denoise_nl_means)
    )
    assert_close(found[4:-4, 4:-4], expected[4:-4, 4:-4], 0.006)


@pytest.mark.parametrize("h", [10, 30])
@pytest.mark.parametrize("sizes", [(), (4, 10), (3, 7), (9, 11)])
@pytest.mark.parametrize("channels", [None, 1, 2, 3, 4])
def test_opencv(channels, sizes, h):
    image = photograph(channels)
    found, expected = (
        f(image, None, h, *sizes) for f in (compat.fastNlMeansDenoising, cv2.fastNlMeansDenoising)
    )
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert psnr(found, expected) > 50


def test_opencv_on_each_back_end_into_dst(on):
    image = photograph(side=20)
    dst = np.empty_like(image)
    assert compat.fastNlMeansDenoising(image, dst, 20, 3, 5) is dst
    assert psnr(dst, cv2.fastNlMeansDenoising(image, None, 20, 3, 5)) > 50


def test_device_arrays(cupy):
    image = photograph(side=20)
    found = compat.fastNlMeansDenoising(cupy.asarray(image), None, 20, 3, 5)
    assert psnr(found.get(), cv2.fastNlMeansDenoising(image, None, 20, 3, 5)) > 50
    assert_close(
        compat.denoise_nl_means(cupy.asarray(image), 3, 2).get(),
        denoise_nl_means(image, 3, 2),
        0.006,
    )


L1 = cv2.NORM_L1


def clip(channels=None, side=40):
    return [np.roll(photograph(channels, side), shift, 1) + np.uint8(shift) for shift in range(6)]


def assert_as_opencv(name, *args, least=50, **named):
    found, expected = (getattr(home, name)(*args, **named) for home in (compat, cv2))
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    scale = 255 / np.iinfo(found.dtype).max
    assert psnr(found * scale, expected * scale) > least


@pytest.mark.parametrize(
    ("channels", "args", "named"),
    [
        (None, (10, 10, 7, 21), {}),
        (None, (np.zeros((2, 2), "u1"), 20), {}),
        (None, ([20.0], None, 5, 9), {}),
        (None, ([20],), {"dst": None, "searchWindowSize": 9}),
        (None, ((20.0,), None, 5, 9, cv2.NORM_L2), {}),
        (None, (np.array([20.0]),), {"normType": L1}),
        (None, (), {"h": [15], "normType": L1}),
        (3, ([8, 30, 15],), {}),
        (4, ([20, 20, 9, 9], None, 5, 9, L1), {}),
        (2, ([25], None, 3, 9, L1), {}),
    ],
)
def test_opencvs_second_signature(channels, args, named):
    assert_as_opencv("fastNlMeansDenoising", photograph(channels), *args, **named)


@pytest.mark.parametrize("channels", [None, 3])
def test_opencv_in_16_bits(channels):
    image = photograph(channels).astype("u2") * 257
    assert_as_opencv("fastNlMeansDenoising", image, h=[4000], normType=L1, least=70)


@pytest.mark.parametrize("h_values", [(), (10, 10), (20, 5), (0, 25)])
@pytest.mark.parametrize("channels", [3, 4])
def test_opencv_colored(channels, h_values):
    assert_as_opencv("fastNlMeansDenoisingColored", photograph(channels), None, *h_values, least=45)


def test_opencvs_other_forms_on_each_back_end(on):
    multi, sizes = "fastNlMeansDenoisingMulti", (3, 5)
    assert_as_opencv(multi, clip(side=16), 3, 5, None, 20, *sizes)
    assert_as_opencv(multi, clip(2, 16), 1, 3, [12, 30], None, *sizes, L1)
    assert_as_opencv(
        "fastNlMeansDenoisingColoredMulti", clip(3, 16), 2, 3, None, 15, 9, *sizes, least=45
    )


def test_frames_on_a_device(cupy):
    frames = clip(3, 16)
    found = compat.fastNlMeansDenoisingMulti(
        cupy.asarray(np.array(frames)), 2, 3, [9, 20, 9], None, 3, 5
    )
    assert (
        psnr(found.get(), cv2.fastNlMeansDenoisingMulti(frames, 2, 3, [9, 20, 9], None, 3, 5)) > 50
    )


@pytest.mark.parametrize(
    ("name", "args", "message"),
    [
        ("", (np.zeros((9, 9), "f4"),), "must be uint8"),
        ("", (np.zeros((9, 9), "u2"), [9]), "uint16 needs normType"),
        ("", (photograph(3), [9, 8]), "each of 3 channels"),
        ("", (photograph(), [9], None, 3, 5, cv2.NORM_INF), "normType must be"),
        ("Colored", (photograph(),), "3 to 4 channels"),
        ("Multi", (clip(), 2, 4), "must be odd"),
        ("Multi", (clip(), 0, 3), "imgToDenoiseIndex"),
        ("Multi", ([*clip(), photograph()], 5, 3), "one shape"),
    ],
)
def test_opencv_refuses_what_opencv_refuses(name, args, message):
    with pytest.raises(cv2.error):
        getattr(cv2, f"fastNlMeansDenoising{name}")(*args)
    with pytest.raises(ValueError, match=message):
        getattr(compat, f"fastNlMeansDenoising{name}")(*args)
