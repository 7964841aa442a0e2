"""An xarray comes back as one, and its names settle its axes."""

import numpy as np
import pytest
import xarray

from gpu_nlm import Denoiser, denoise, estimate_noise

from ..images import SMALL, noisy


def labelled(dims, shape):
    coords = {dims[-1]: np.arange(shape[-1]) / 2}
    return xarray.DataArray(noisy(shape), coords, dims, "counts", {"unit": "K"})


def test_its_labels_are_kept(backend):
    image = labelled(("y", "x"), (12, 14))
    settings = {"backend": backend, **SMALL}
    expected = image.copy(data=denoise(image.values, 15, **settings))
    xarray.testing.assert_identical(denoise(image, 15, **settings), expected)


@pytest.mark.parametrize(
    ("dims", "shape", "given", "axes"),
    [
        (("band", "y", "x"), (6, 12, 12), {}, {"channel_axis": 0}),
        (("lat", "lon", "time"), (12, 12, 3), {}, {"time_axis": 2, "channel_axis": None}),
        (("z", "y", "x"), (3, 12, 12), {}, {"channel_axis": None}),
        (("t", "z", "y", "x"), (2, 6, 12, 12), {}, {"batch_axis": 0}),
        (("run", "c", "y", "x"), (2, 2, 12, 12), {}, {"batch_axis": 0, "channel_axis": 1}),
        (("time", "y", "x"), (5, 12, 12), {"batch_axis": 0}, {"batch_axis": 0}),
        (("dim_0", "dim_1", "dim_2"), (12, 12, 3), {}, {}),
    ],
)
def test_names_settle_what_the_caller_leaves_open(dims, shape, given, axes):
    image = labelled(dims, shape)
    assert np.array_equal(denoise(image, 15, **given), denoise(image.values, 15, **axes))
    assert estimate_noise(image, **given) == estimate_noise(image.values, **axes)


def test_lazy_masked_streamed_and_in_place():
    image = labelled(("y", "x"), (24, 20))
    plain, mask = denoise(image, 15), image > 100
    lazy = denoise(image.chunk(12), 15)
    assert lazy.chunks
    xarray.testing.assert_identical(lazy.compute(), plain)
    assert np.array_equal(
        denoise(image, 15, mask=mask.T), denoise(image.values, 15, mask=mask.values)
    )

    frames = [image.assign_attrs(number=n) for n in range(3)]
    for results in (Denoiser(15).map(frames), Denoiser(15).video(frames)):
        assert [result.number for result in results] == [0, 1, 2]
    assert denoise(image, 15, out=image) is image
    xarray.testing.assert_identical(image, plain)
