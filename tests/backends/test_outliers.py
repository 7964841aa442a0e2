"""The step that replaces lone outliers."""

import numpy as np
import pytest

from gpu_nlm.backends.actions import Despike

from ..images import assert_close, noisy
from .problems import computed

STRENGTHS = np.array([[12, 0.1, 0], [5, 0.4, 0]])


def despiked(name, values, scale=None, together=False, parameters=STRENGTHS):
    return computed(
        name, lambda on, *held: on.despike(Despike(together), parameters, *held), values, scale
    )


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("sides", [(2, 20, 41), (1, 3, 1100), (1, 2, 2)])
def test_it_matches_the_reference(backend, together, sides):
    values = noisy((2, 3, *sides), 30)
    scale = noisy((2, 1, *sides), seed=7) / 255 + 0.5 if together else None
    expected = despiked("numpy", values, scale, together)
    assert abs(expected - values).max() > 10
    assert_close(despiked(backend, values, scale, together), expected, 0.01)


def test_lone_pixels_and_pairs_go_and_lines_stay(backend):
    clean = np.full((1, 2, 1, 9, 12), 50.0)
    clean[..., 6, :] = 200
    values = clean.copy()
    values[0, 0, 0, 2, 2:4], values[0, 1, 0, 0, 11], values[0, 1, 0, 3, 8] = 1e9, 0, 61
    clean[0, 1, 0, 3, 8] = 61  # It is within the limit.
    assert_close(despiked(backend, values, parameters=STRENGTHS[:1]), clean, 1e-4)
