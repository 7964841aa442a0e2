"""Bad input gets an error that names the cause."""

import math

import numpy as np
import pytest

from gpu_nlm import Denoiser, NoiseModel, denoise

IMAGE = np.zeros((8, 9))


@pytest.mark.parametrize(
    ("image", "error", "message"),
    [
        (np.zeros((0, 5)), ValueError, "empty"),
        (np.zeros((5, 5), bool), TypeError, "boolean"),
        (np.full((5, 5), "a"), TypeError, "not numeric"),
        (np.full((5, 5), None), TypeError, "not numeric"),
        (np.zeros((5, 5), "datetime64[s]"), TypeError, "not numeric"),
        ("photo.png", TypeError, "gpu-nlm command"),
        (None, TypeError, "not numeric"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        (np.float32(3), ValueError, "spatial axes"),
        (np.zeros(9), ValueError, "spatial axes"),
        (np.zeros((5, 5, 5, 5)), ValueError, "batch_axis"),
        (np.zeros((3, 20, 20)), ValueError, "channel_axis=0 for colour, or channel_axis=None"),
    ],
)
def test_bad_images(image, error, message):
    with pytest.raises(error, match=message):
        denoise(image, 5)


@pytest.mark.parametrize("value", [-1, math.nan, "big", 1j, True])
@pytest.mark.parametrize(
    "name",
    [
        "sigma",
        "h",
        "prune",
        "patch_sigma",
        "patch_radius",
        "search_radius",
        "data_range",
        "threads",
        "iterations",
        "step",
        "overlap",
        "locality",
    ],
)
def test_bad_numbers(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
        denoise(IMAGE, **{name: value})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"preset": "bset"}, "Unknown preset 'bset'. Choose from 'fast'"),
        ({"preset": None}, "Unknown preset"),
        ({"backend": "gpu"}, "Unknown backend"),
        ({"aggregation": "x"}, "Unknown aggregation"),
        ({"center_weight": 1}, "Unknown center_weight"),
        ({"noise": "pink"}, "Unknown noise"),
        ({"sigma": math.inf}, "finite"),
        ({"sigma": [1, 2]}, "2 numbers, for 1 channels and 1 batch"),
        ({"sigma": [-1]}, "0 or more"),
        ({"sigma": np.full((8, 9), np.nan)}, "map runs from nan"),
        ({"sigma": np.ones((9, 8))}, "does not fit"),
        ({"sigma": np.ones((8, 9)), "noise": "poisson"}, "white Gaussian"),
        ({"patch_radius": 33}, "from 0 to 32, not 33"),
        ({"patch_radius": 1.5}, "whole number"),
        ({"patch_radius": (1, 1, 1)}, "3 radii, but the image has 2"),
        ({"search_radius": 10**9}, "from 0 to 128"),
        ({"search_radius": math.inf}, 'needs search="tree"'),
        ({"overlap": 3}, 'for search="tree"'),
        ({"search": "tree", "aggregation": "patchwise"}, "pixelwise"),
        ({"step": 1.5}, "at most 1"),
        ({"channel_axis": 2}, "out of range"),
        ({"channel_axis": 0, "batch_axis": -2}, "both name axis 0"),
        ({"guide": np.zeros((9, 8))}, r"guide has shape \(9, 8\) and the image \(8, 9\)"),
        ({"guide": np.zeros((8, 9), complex)}, "guide is complex"),
        ({"mask": np.ones((3, 3), bool)}, "mask has shape"),
        ({"out": np.zeros((8, 9), "f4")}, "must match"),
        ({"out": np.zeros((8, 8))}, "must match"),
        ({"out": np.broadcast_to(0.0, (8, 9))}, "read-only"),
        ({"out": [1]}, "out must be an array"),
        ({"progress": "yes"}, "progress must be"),
        ({"subtract_noise": "no"}, "True or False"),
        ({"noise": NoiseModel("gaussian", 1, channel_sigma=(1, 2, 3))}, "for 3 channels"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(IMAGE, **arguments)


def test_too_many_channels():
    with pytest.raises(ValueError, match="1025 channels and the limit is 1024"):
        denoise(np.zeros((1025, 4, 4)), channel_axis=0)


def test_sigmas_that_could_be_for_channels_or_items():
    with pytest.raises(ValueError, match="could be for the channels or for the batch"):
        denoise(np.zeros((3, 8, 8, 3)), [1, 2, 3], batch_axis=0)


@pytest.mark.parametrize(
    "arguments", [{"guide": IMAGE}, {"sigam": 3}, {"devices": 0}, {"devices": []}]
)
def test_a_denoiser_refuses_at_once(arguments):
    with pytest.raises((TypeError, ValueError), match=next(iter(arguments))):
        Denoiser(**arguments)
