"""Cluster trees."""

import math

import numpy as np
import pytest

from gpu_nlm import backends, denoise
from gpu_nlm.backends.actions import Filter, weighting
from gpu_nlm.backends.reference import trees

from ..images import assert_close, noisy, psnr, scene
from ..processes import peak_bytes

WHOLE = {"preset": "classic", "search": "tree", "search_radius": math.inf}
NLM = Filter((0, 2, 2), (0, 0, 0))


def leaves_of(image, overlap=0.0, locality=0.0, h=15.0, backend="cpu"):
    guide = np.moveaxis(np.atleast_3d(image), 2, 0).astype("f4")
    (strength,) = weighting(h, overlap=overlap, locality=locality)
    whole = np.array([[0, image.shape[0], 0, image.shape[1]]])
    return backends.select(backend).grow(NLM, strength, guide, whole)


@pytest.mark.parametrize("shape", [(24, 28), (20, 22, 3)])
@pytest.mark.parametrize(
    "arguments", [{}, {"overlap": 8}, {"locality": 2, "prune": 20}, {"search_radius": 6}], ids=str
)
def test_trees_agree_across_back_ends_and_runs(backend, shape, arguments):
    image, arguments = noisy(shape), WHOLE | {"patch_radius": 1, **arguments}
    found = denoise(image, 15, backend=backend, **arguments)
    assert_close(found, denoise(image, 15, backend="numpy", **arguments), 255e-4)
    assert psnr(found, scene(shape)) > psnr(image, scene(shape)) + 1


def test_one_leaf_is_the_filter_over_all_pixels():
    image = noisy((5, 6))
    patches = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, "reflect"), (3, 3)).reshape(
        30, 9
    )
    weights = np.exp(-((patches[:, None] - patches) ** 2).mean(2) / 20**2)
    found = denoise(
        image, 15, h=20, patch_radius=1, patch_sigma=math.inf, center_weight="one", **WHOLE
    )
    assert_close(found.ravel(), weights @ image.ravel() / weights.sum(1), 1e-3)


@pytest.mark.parametrize("overlap", [0, 10, 1e9])
@pytest.mark.parametrize("kind", ["noise", "flat", "repeats", "outliers"])
def test_leaves_stay_in_bounds(kind, overlap):
    image = {
        "noise": noisy((96, 96)),
        "flat": np.zeros((96, 96)),
        "repeats": np.tile(noisy((4, 4), 60), (24, 24)),
        "outliers": np.diag(1.3 ** np.arange(96)),
    }[kind]
    leaves = leaves_of(image, overlap)
    assert np.array_equal(np.sort(leaves.pixels), np.arange(image.size))
    assert np.bincount(leaves.homes).min() >= trees.FEWEST
    assert np.diff(leaves.starts).max() <= trees.MOST_CANDIDATES
    assert len(leaves.candidates) <= image.size * (1 + trees.GUESTS_PER_OWNER * (overlap > 0))


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("settings", [{}, {"overlap": 9}, {"overlap": 30, "locality": 2}], ids=str)
@pytest.mark.parametrize("kind", ["gray", "colour", "half flat", "hot pixels"])
def test_every_back_end_grows_the_same_leaves(backend, kind, settings):
    image = noisy((70, 60, 3) if kind == "colour" else (110, 90))
    if kind == "half flat":
        # With locality, flat pixels would tie, and the order of a sum would decide.
        image[:60], settings = 7, settings | {"locality": 0}
    if kind == "hot pixels":
        image[::23, ::31] *= 300
    found, expected = (leaves_of(image, backend=name, **settings) for name in (backend, "numpy"))
    assert len(expected.starts) > 30
    for name, array in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, name), array, name)


def test_a_node_within_h_of_its_mean_is_a_leaf():
    assert len(leaves_of(noisy((40, 40)), h=500).starts) == 2


def test_exact_repeats_end_up_together():
    leaves = leaves_of(np.tile(noisy((3, 3), 60), (30, 30)))
    y, x = np.divmod(leaves.pixels, 90)
    inside = (np.minimum(y, x) >= 2) & (np.maximum(y, x) < 88)
    phases = (y % 3 * 3 + x % 3)[inside]
    assert all(len(set(phases[leaves.homes[inside] == leaf])) <= 1 for leaf in set(leaves.homes))


def test_overlap_adds_candidates_and_locality_draws_leaves_together():
    image = noisy((64, 64))

    def extent(leaves):
        return np.mean(
            [np.std(leaves.pixels[leaves.homes == leaf] // 64) for leaf in set(leaves.homes)]
        )

    assert (
        np.diff(leaves_of(image, 8).starts).mean() > 1.5 * np.diff(leaves_of(image).starts).mean()
    )
    assert extent(leaves_of(image, locality=5)) < extent(leaves_of(image)) / 2


def test_not_every_patch_is_held(monkeypatch):
    monkeypatch.setattr(trees, "HELD_FLOATS", 2**13)
    image = noisy((160, 160))
    assert peak_bytes(lambda: leaves_of(image, backend="numpy")) < image.size * 25 * 8 / 2


def test_the_tree_finds_repeats_beyond_any_window():
    clean = np.tile(np.random.default_rng(0).uniform(40, 215, (24, 24)), (5, 5))
    image = clean + np.random.default_rng(1).normal(0, 20, clean.shape)
    in_window = max(psnr(denoise(image, 20, preset="classic", h=h), clean) for h in (10, 18, 30))
    assert psnr(denoise(image, 20, overlap=10, **WHOLE), clean) > in_window + 3
