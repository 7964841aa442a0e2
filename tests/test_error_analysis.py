"""Russo's split of the error."""

import math

import numpy as np
import pytest

from gpu_nlm import denoise, split_error
from gpu_nlm.error_analysis import split

from .backends.naive import naive
from .images import SMALL, assert_close, noisy, scene

# case: (E+, E-, residual noise, distortion)
CASES = {
    "a": (0, 0, 0, 0),
    "b": (-2, 0, 2, 0),
    "c": (0, -3, 0, 3),
    "d": (2, 3, 2, 3),
    "e": (-2, -3, 2, 3),
    "f": (5, -3, 2, 0),
    "g": (1, -3, 0, 2),
    "h": (3, -3, 0, 0),
    "i": (-5, 3, 2, 0),
    "j": (-1, 3, 0, 2),
    "k": (-3, 3, 0, 0),
}


@pytest.mark.parametrize("case", CASES)
def test_each_of_the_papers_cases(case):
    of_noise, of_detail, *expected = CASES[case]
    assert [part.item() for part in split(np.array(of_noise), np.array(of_detail))] == expected


@pytest.mark.parametrize("aggregation", ["pixelwise", "patchwise"])
def test_the_maps_follow_equations_8_to_12(backend, aggregation):
    clean, image = scene((7, 9)), noisy((7, 9))
    found = split_error(
        clean, image, 15, h=14, prune=11, aggregation=aggregation, backend=backend, **SMALL
    )
    of_noise, averaged = naive(
        image[None, None],
        np.stack([image - clean, clean])[:, None],
        (0, 1, 1),
        (0, 2, 2),
        14,
        450,
        11,
        patchwise=aggregation == "patchwise",
    )[:, 0]
    left, lost = split(of_noise, averaged - clean)
    assert_close(found.residual_noise, left, 1e-3)
    assert_close(found.distortion, lost, 1e-3)
    assert (found.mae_rn, found.mae_cd) == pytest.approx((left.mean(), lost.mean()), abs=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"search": "tree", "search_radius": math.inf},
        {"iterations": 2},
        {"adapt": "h"},
        {"sigma": [10, 15, 0]},
        {"guide": scene((16, 18, 3)), "sigma": [10, 15, 20]},
        {"mask": np.eye(16, 18) == 0},
        {"sigma": np.linspace(10, 20, 18)[None]},
    ],
    ids=lambda arguments: "-".join(arguments),
)
def test_the_parts_sum_to_the_error_of_denoise_at_every_pixel(arguments):
    clean, image = scene((16, 18, 3)), noisy((16, 18, 3))
    arguments = {"sigma": 15, **SMALL, **arguments}
    found = split_error(clean, image, **arguments)
    assert_close(
        found.residual_noise + found.distortion, abs(denoise(image, **arguments) - clean), 1e-3
    )
    assert min(found.mae_rn, found.mae_cd) > 0.1


@pytest.mark.parametrize("preset", ["balanced", "high"])
def test_a_flat_image_cannot_be_distorted_and_a_clean_one_has_no_noise_left(preset):
    flat, clean = np.full((20, 20), 90.0), scene((20, 20))
    assert split_error(flat, flat + noisy((20, 20)) - clean, 15, preset=preset).mae_cd < 1e-9
    assert split_error(clean, clean, 15, preset=preset).mae_rn < 1e-9


@pytest.mark.parametrize("arguments", [{"preset": "best"}, {"noise": "poisson"}])
def test_what_is_no_weighted_average_is_refused(arguments):
    with pytest.raises(ValueError, match="no weighted average"):
        split_error(scene((9, 9)), noisy((9, 9)), 15, **arguments)
