"""The group step: each back end against the reference, and that against a naive loop."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gpu_nlm.backends import Cpu, groups
from gpu_nlm.backends.cpu import groups_layout
from gpu_nlm.backends.groups import Groups
from gpu_nlm.backends.interface import Estimates, Place

from ..images import assert_close, noisy
from .problems import TOLERANCE, computed

CASES = {
    "light": (Groups(8, 16, 6, 7, 3, 0.002), (1, 1, 1, 21, 30)),
    "heavy, in colour": (Groups(6, 32, 5, 15, 1, 0.002), (1, 3, 1, 17, 22)),
    "largest patch, in slices": (Groups(12, 16, 8, 11), (1, 1, 2, 20, 15)),
    "odd, with a table": (Groups(3, 16, 3, 2, compared=2), (2, 5, 1, 7, 8)),
    "too few candidates": (Groups(5, 32, 4, 4), (1, 1, 1, 5, 9)),
}


def estimates(shape, plain=True):
    def pair(seed):
        image = noisy(shape, seed=seed).astype("f4")
        return image, ndimage.gaussian_filter(image, (0, 0, 0, 1, 1)) - image

    if plain:
        return Estimates(*pair(0) * 2)
    scale = (noisy((shape[0], 1, *shape[2:]), seed=7) / 255 + 0.5).astype("f4")
    return Estimates(*pair(0), *pair(5), scale)


def parameters(shape):
    """They differ by item and channel."""
    factors = np.linspace(1, 1.5, shape[0] * shape[1]).reshape(*shape[:2], 1)
    return factors * [225, 0.3, 0.1, 0.3, 1.2, 0.8]


def refined(name, action, planes, origin=(0, 0, 0)):
    table, place = parameters(planes.values.shape), Place(origin=origin)
    return computed(name, lambda on, *a: on.refine(action, table, place, Estimates(*a)), *planes)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("plain", [True, False], ids=["plain", "guided, scaled and moved"])
@pytest.mark.parametrize("case", CASES)
def test_it_matches_the_reference(backend, case, plain):
    action, shape = CASES[case]
    problem = action, estimates(shape, plain), (0, 0, 0) if plain else (3, 21, 1000)
    expected = refined("numpy", *problem)
    assert abs(expected - problem[1].change).max() > 20 * TOLERANCE
    assert_close(refined(backend, *problem), expected, TOLERANCE)


@given(st.integers(2, 12), st.integers(1, 15), st.tuples(*[st.integers(0, 20)] * 3))
def test_the_cpu_matches_the_reference_at_any_size(size, radius, more):
    action = Groups(size, 16 * (1 + size % 2), max(size - 1, 2), radius, far=0.01)
    problem = action, estimates((1, 1, 1, size + more[0], size + more[1])), (0, more[2], 2)
    assert_close(refined("cpu", *problem), refined("numpy", *problem), TOLERANCE)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("contrast", [1, 300, 1e9], ids=["ties", "high", "beyond float32"])
def test_ties_and_great_contrast_do_not_part_the_back_ends(backend, contrast):
    """In a pattern that repeats exactly, many candidates cost the same."""
    pattern = np.tile(noisy((1, 1, 1, 3, 4)).astype("f4"), (7, 6))
    pattern[..., 9:11, 5] *= contrast
    planes = Estimates(pattern, 0 * pattern, *estimates(pattern.shape)[2:4])
    problem = Groups(4, 16, 3, 7), planes
    assert_close(refined(backend, *problem), refined("numpy", *problem), TOLERANCE)


def test_neither_the_cpus_tiles_nor_its_threads_change_a_bit(monkeypatch):
    planes, action = estimates((1, 2, 1, 70, 90), False), Groups(6, 16, 4, 5, 1, 0.002)
    arguments = action, parameters(planes.values.shape), Place(), planes
    whole = Cpu(1).refine(*arguments)
    monkeypatch.setattr(groups_layout, "SMALLEST_TILE", 1)
    for threads in (3, 20, 400):
        assert np.array_equal(Cpu(threads).refine(*arguments), whole)


def test_a_block_with_its_halo_gives_what_the_whole_does(backend):
    whole, action = estimates((1, 1, 1, 26, 30)), Groups(4, 16, 3, 3, 2)
    part = Estimates(*(np.ascontiguousarray(array[..., 4:, 2:]) for array in whole[:4]))
    halo, found = action.halo[1], refined(backend, action, part, (0, 4, 2))
    expected = refined(backend, action, whole)[..., 4:, 2:]
    assert_close(found[..., halo:, halo:], expected[..., halo:, halo:], 1e-12)


def test_the_reference_is_ridge_regression_within_each_group(monkeypatch):
    """With members that are wholly in or out."""
    monkeypatch.setattr("gpu_nlm.backends.reference.groups.SOFT", 1e-12)
    action, planes = Groups(3, 16, 2, 4), estimates((1, 1, 1, 11, 9))
    image, change = (array[0, 0, 0].astype(float) for array in planes[:2])
    variance, ridge, in_guide, in_values, step, caution = parameters((1, 1)).ravel()
    estimate, taper = image + change, np.outer(action.taper(), action.taper())
    total, weights = np.zeros((2, 11, 9))
    for top, left in itertools.product(range(0, 9, 2), range(0, 7, 2)):
        near = [(y, x) for y, x in np.ndindex(9, 7) if max(abs(y - top), abs(x - left)) <= 4]
        patches = [np.s_[y : y + 3, x : x + 3] for y, x in near]
        own = estimate[top : top + 3, left : left + 3]
        group = sorted(patches, key=lambda at, own=own: ((estimate[at] - own) ** 2).sum())[:16]
        guides, values = (
            np.array([(estimate - share * change)[at].ravel() for at in group])
            for share in (in_guide, in_values)
        )
        lost = min(np.mean([change[at] ** 2 for at in group]) / variance, groups.MOST_REMOVED)
        penalty = 9 * variance * ridge * np.exp(caution * (groups.USUAL_REMOVED - lost))
        gram = (guides - guides.mean(0)) @ (guides - guides.mean(0)).T
        mixes = gram @ np.linalg.inv(gram + penalty * np.eye(16)) + 1 / 16
        for at, mix in zip(group, mixes, strict=True):
            total[at] += taper / (mix @ mix) * ((mix @ values).reshape(3, 3) - estimate[at])
            weights[at] += taper / (mix @ mix)
    expected = change + step * total / (weights + groups.IDLE_WEIGHT)
    assert_close(refined("numpy", action, planes)[0, 0, 0], expected, 0.01)
