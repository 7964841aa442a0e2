"""Cluster trees, iterating, and adaptive settings."""

import math

import numpy as np
import pytest
from skimage import data as photographs

from gpu_nlm import denoise
from gpu_nlm.backends.interface import Filter
from gpu_nlm.methods import tree

from .images import SMALL, assert_close, noisy, psnr, scene
from .naive import naive
from .test_cpu import peak_bytes

WHOLE = {"preset": "classic", "search": "tree", "search_radius": math.inf}
NLM = Filter((0, 2, 2), (0, 0, 0), 15.0)


def leaves_of(image, overlap=0.0, locality=0.0, h=15.0):
    patches = tree._Patches(image[None].astype("f4"), NLM, locality)
    return tree.Search(2**31, overlap, locality).leaves(
        patches, h, *([range(n)] for n in image.shape)
    )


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
    assert np.bincount(leaves.homes).min() >= tree.FEWEST
    assert np.diff(leaves.starts).max() <= tree.MOST_CANDIDATES
    assert len(leaves.candidates) <= image.size * (1 + tree.GUESTS_PER_OWNER * (overlap > 0))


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
    monkeypatch.setattr(tree, "HELD_FLOATS", 2**13)
    image = noisy((160, 160))
    assert peak_bytes(lambda: leaves_of(image)) < image.size * 25 * 4 / 2


def test_the_tree_finds_repeats_beyond_any_window():
    clean = np.tile(np.random.default_rng(0).uniform(40, 215, (24, 24)), (5, 5))
    image = clean + np.random.default_rng(1).normal(0, 20, clean.shape)
    in_window = max(psnr(denoise(image, 20, preset="classic", h=h), clean) for h in (10, 18, 30))
    assert psnr(denoise(image, 20, overlap=10, **WHOLE), clean) > in_window + 3


def test_iterating_takes_weights_from_the_estimate_and_values_from_the_image(backend):
    image = estimate = noisy((7, 9))[None, None]
    for _ in range(3):
        filtered = naive(estimate, image, (0, 1, 1), (0, 2, 2), 14, patch_sigma=2)
        estimate = estimate + 0.4 * (filtered - estimate)
    found = denoise(
        image[0, 0], 15, preset="classic", h=14, iterations=3, step=0.4, backend=backend, **SMALL
    )
    assert_close(found, estimate[0, 0], 1e-3)


@pytest.mark.parametrize("preset", ["balanced", "classic", "ipol"])
def test_iterating_with_a_presets_strength_does_not_blur(preset):
    clean = photographs.camera()[60:160, 160:260]
    image = clean + np.random.default_rng(0).normal(0, 25, clean.shape)
    once, thrice = (psnr(denoise(image, 25, preset=preset, iterations=n), clean) for n in (1, 3))
    assert thrice > once - 0.3


def test_the_texture_preset_restores_a_texture(backend):
    y, x = np.indices((24, 24))
    clean = 128 + 70 * np.cos(np.pi * x / 2) * np.cos(np.pi * y / 2)
    image = clean + np.random.default_rng(0).normal(0, 30, clean.shape)
    found = denoise(image, 30, preset="texture", iterations=4, backend=backend)
    assert psnr(found, clean) > psnr(image, clean) + 7


@pytest.mark.parametrize("adapt", ["h", "patch", "search"])
def test_adapting_agrees_across_back_ends(backend, adapt):
    image, arguments = noisy((12, 14)), {"adapt": adapt, "preset": "classic", **SMALL}
    assert_close(
        denoise(image, 15, backend=backend, **arguments),
        denoise(image, 15, backend="numpy", **arguments),
        255e-4,
    )


@pytest.mark.parametrize(("adapt", "wrong"), [("h", {"h": 3.5}), ("patch", {}), ("search", {})])
def test_adapting_beats_the_fixed_setting(adapt, wrong):
    clean = photographs.camera()[60:220, 160:320]
    image = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    adapted, fixed = (
        denoise(image, 20, preset="ipol", adapt=a, data_range=255, **wrong) for a in (adapt, None)
    )
    assert psnr(adapted, clean) > psnr(fixed, clean)
