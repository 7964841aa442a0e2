"""Common mistakes warn, with the cure. Any other warning fails a test by itself."""

import numpy as np
import pytest
from PIL import Image

from gpu_nlm import Denoiser, denoise

from .command import command
from .images import SMALL, noisy

BYTES = noisy((20, 24)).clip(0, 255).astype("u1")
UNIT = BYTES / np.float32(255)


@pytest.mark.parametrize(
    ("image", "sigma", "more", "cure"),
    [
        (BYTES, 0.06, {}, "sigma=15.3"),
        (BYTES.astype("u2"), 0.01, {"data_range": 4095}, "sigma=40.95"),
        (np.dstack([BYTES] * 3), [0.05, 0.06, 0.07], {}, "rounding of uint8"),
        (UNIT, 15, {}, "sigma=0.0588"),
        (UNIT, 15, {"data_range": 1}, "sigma=0.0588"),
        (np.stack([UNIT] * 2), 15, {"time_axis": 0}, "sigma=0.0588"),
        ([BYTES] * 6, 15, {}, "batch_axis=0"),
        ((np.dstack([BYTES] * 3),) * 5, 15, {"channel_axis": -1}, "time_axis=0"),
        ([Image.fromarray(BYTES)] * 5, 15, {}, "list of 5 pictures"),
    ],
)
def test_a_mistake_warns_at_the_callers_line(image, sigma, more, cure):
    with pytest.warns(UserWarning, match=cure) as warned:
        denoise(image, sigma, **more, **SMALL)
    assert [warning.filename for warning in warned] == [__file__]


@pytest.mark.parametrize(
    ("image", "sigma", "more"),
    [
        (BYTES, 0, {}),
        (BYTES, 0.5, {}),
        (UNIT, 0, {}),
        (UNIT, 0.2, {}),
        (BYTES * 1.0, 75, {}),
        (np.ones((9, 9)), 1.5, {}),
        (np.random.default_rng(0).normal(size=(9, 9)), 1, {}),
        ([BYTES] * 6, 15, {"batch_axis": 0}),
        ([BYTES] * 3, 15, {"time_axis": 0}),
        (np.stack([BYTES] * 6), 15, {}),
        (np.stack([BYTES] * 6).tolist(), 15, {}),
    ],
)
def test_ordinary_calls_stay_silent(recwarn, image, sigma, more):
    denoise(image, sigma, **more, **SMALL)
    assert not recwarn.list


def test_a_stream_with_no_sigma_stays_silent(recwarn):
    assert len(list(Denoiser(data_range=1).video([UNIT] * 2))) == 2
    assert not recwarn.list


def test_a_repeated_dataset_is_refused(tmp_path):
    flags = "-o", tmp_path / "b.h5", "--dataset", "x", "--dataset", "y"
    result = command("denoise", tmp_path / "a.h5", *flags)
    assert (result.exit_code, "a run takes one" in result.stderr) == (2, True)
