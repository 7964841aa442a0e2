"""Complex arrays, and integers that floats cannot hold."""

import dask.array as da
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile

from gpu_nlm import Denoiser, denoise, denoise_file, estimate_noise

from .images import SMALL, noisy, scene


def field(shape, sigma=15):
    """Clean and noisy."""
    clean = scene(shape) * np.exp(1j * np.indices(shape)[1] / 20)
    real, imaginary = np.random.default_rng(0).normal(0, sigma, (2, *shape))
    return clean, (clean + real + 1j * imaginary).astype("c8")


@pytest.mark.parametrize("shape", [(40, 48), (32, 40, 2), (8, 20, 24)])
def test_no_phase_is_favoured(backend, shape):
    clean, image = field(shape)
    turn = np.complex64(np.exp(0.7j))
    settings = {"backend": backend, "data_range": 255, **SMALL}
    result, turned = (denoise(one, 15, **settings) for one in (image, image * turn))
    assert result.dtype == image.dtype
    np.testing.assert_allclose(turned, result * turn, atol=0.05)
    assert np.std(result - clean) < 0.7 * np.std(image - clean)


@pytest.mark.parametrize("preset", ["fast", "balanced", "high", "best"])
def test_the_noise_is_measured_and_the_phase_is_kept(preset):
    clean, image = field((128, 128))
    assert estimate_noise(image).sigma == pytest.approx(15, rel=0.08)
    errors = [np.std(np.angle(one / clean)) for one in (image, denoise(image, preset=preset))]
    assert errors[1] < 0.5 * errors[0]


def test_every_kind_of_array_gives_the_same():
    _, image = field((40, 48))
    expected, out = denoise(image, 15), np.empty_like(image)
    assert np.array_equal(denoise(da.from_array(image, 24), 15).compute(), expected)
    assert np.array_equal(denoise(np.asfortranarray(image), 15, out=out), expected)
    assert np.array_equal(next(Denoiser(15).map([image])), expected)
    clip = np.stack([image, image[::-1], image[:, ::-1]])
    assert np.array_equal(list(Denoiser(15).video(clip)), denoise(clip, 15, time_axis=0))
    torch = pytest.importorskip("torch")
    assert np.array_equal(denoise(torch.from_numpy(image), 15).numpy(), expected)
    lazily_conjugated = torch.from_numpy(image.conj()).conj()
    assert np.array_equal(denoise(lazily_conjugated, 15).numpy(), expected)


def test_an_array_on_the_device_stays_there(cupy):
    _, image = field((24, 32))
    result = denoise(cupy.asarray(image), 15, **SMALL)
    np.testing.assert_allclose(result.get(), denoise(image, 15, **SMALL), atol=0.05)


def test_a_real_type_would_lose_the_phase():
    with pytest.raises(ValueError, match="lose the phase"):
        denoise(field((8, 8))[1], 15, dtype="float32")


@pytest.mark.parametrize(
    ("suffix", "write", "read"),
    [
        (".npy", np.save, np.load),
        (".tif", tifffile.imwrite, tifffile.imread),
        (".mrc", mrcfile.write, mrcfile.read),
        (
            ".nii",
            lambda path, image: nibabel.save(nibabel.Nifti1Image(image.T, np.eye(4)), path),
            lambda path: np.asarray(nibabel.load(path).dataobj).T,
        ),
    ],
)
def test_files_that_hold_complex_numbers(tmp_path, suffix, write, read):
    _, image = field((40, 48))
    write(tmp_path / f"a{suffix}", image)
    denoise_file(tmp_path / f"a{suffix}", tmp_path / f"b{suffix}", 15, **SMALL)
    np.testing.assert_allclose(
        read(tmp_path / f"b{suffix}"), denoise(image, 15, **SMALL), atol=0.01
    )


@pytest.mark.parametrize("code", ["i8", "u8"])
def test_huge_integers_are_denoised_as_small_ones(backend, code):
    image = noisy((24, 32)).clip(0).astype(code)
    settings = {"backend": backend, "prune": np.inf, **SMALL}
    small, huge = (denoise(image + base, 15, **settings) - base for base in (0, 2**60))
    np.testing.assert_allclose(huge.astype(int), small.astype(int), atol=1)


def test_dask_keeps_a_mask_and_takes_empty_chunks():
    image = np.ma.masked_greater(noisy((4, 24, 32)).astype("f4"), 200)
    lazy = da.from_array(image, ((2, 0, 2), (12, 12), (32,)), asarray=False)
    found, expected = (denoise(one, 15, batch_axis=0, **SMALL) for one in (lazy, image))
    np.testing.assert_equal(found.compute().filled(-1), expected.filled(-1))
