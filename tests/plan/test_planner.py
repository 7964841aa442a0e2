"""Plans are cached data, and what is derived from their steps is true of running them."""

import gc
import itertools
import logging
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from devtools.cuda_harness.variants import plan_of
from gpu_nlm import NoiseModel, denoise
from gpu_nlm.backends import cuda
from gpu_nlm.plan import planner, recipes
from gpu_nlm.plan.steps import Group
from gpu_nlm.run import execute

from ..images import SMALL, assert_close, noisy

IMAGE = noisy((12, 14))
KINDS = {
    "default": {},
    "pixelwise": {"preset": "fast"},
    "best": {"preset": "best"},
    "iterated": {"iterations": 2},
    "adapted": {"adapt": "h"},
    "poisson": {"noise": NoiseModel("poisson", 15, gain=2)},
}


def test_denoise_plans_once(monkeypatch):
    written, write = [], recipes.build
    monkeypatch.setattr(recipes, "build", lambda *args: written.append(args) or write(*args))
    for seed in range(3):
        denoise(noisy((12, 14 + seed), seed=seed).astype("u1"), 15.0123)
    assert len(written) == 1


def test_the_cache_is_bounded():
    for step in range(planner.CACHED_CALLS + 5):
        plan_of(IMAGE, sigma=10 + step / 100, data_range=255)
    assert planner._cached.cache_info().currsize == planner.CACHED_CALLS


def test_the_cache_keeps_no_array_of_the_callers_alive():
    arrays = [IMAGE.copy(), np.full(IMAGE.shape, 15.0), IMAGE.copy(), IMAGE > 60, IMAGE.copy()]
    denoise(arrays[0], arrays[1], guide=arrays[2], mask=arrays[3], out=arrays[4])
    watched = list(map(weakref.ref, arrays))
    del arrays
    gc.collect()
    assert [reference() for reference in watched] == [None] * 5


def test_a_list_of_sigmas_that_the_caller_changes_is_read_anew():
    batch, sigmas = np.stack([IMAGE, IMAGE]), [5, 15]
    before = denoise(batch, sigmas, batch_axis=0)
    sigmas.reverse()
    assert np.array_equal(denoise(batch, sigmas, batch_axis=0), before[::-1])


def test_threads_share_the_cache():
    sigmas = [5 + step / 7 for step in range(2 * planner.CACHED_CALLS)]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda sigma: denoise(IMAGE, sigma, **SMALL), sigmas))
    assert np.array_equal(found, [denoise(IMAGE, sigma, **SMALL) for sigma in sigmas])


def test_the_plan_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "gpu_nlm"):
        denoise(IMAGE, 15, backend="numpy", **SMALL)
    head, *steps = caplog.messages[-1].splitlines()
    assert head.startswith("Plan for all items on numpy: halo (0, 4, 4)")
    assert [step.split("(")[0] for step in steps] == [
        "noisy[1] = Load",
        "change[1] = Filter",
        "result = Store",
    ]
    assert steps[1].endswith("of guide=noisy, values=noisy")


@pytest.mark.parametrize("kind", [*KINDS, "mask", "map"])
def test_nothing_beyond_the_halo_matters(kind):
    image, options = noisy((6, 150)), {"sigma": 15, "data_range": 255, **SMALL}
    options |= KINDS.get(kind, {})
    if kind == "mask":
        options["mask"] = noisy(image.shape, seed=4) % 5 > 1
    elif kind == "map":
        options["sigma"] = np.linspace(10, 20, 150) * np.ones((6, 1))
    halo, moved = plan_of(image, **options).halo[2], image.copy()
    moved[:, 0] += 9
    reached = np.flatnonzero((denoise(moved, **options) != denoise(image, **options)).any(0))
    assert halo / 3 <= reached.max() <= halo


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_that_a_plan_names_are_launched(machine, kind):
    options, backend = {"sigma": 15, **SMALL, **KINDS[kind]}, cuda.Cuda()
    machine.launches.clear()
    machine.blocks_to_run = lambda _: range(0)
    denoise(IMAGE, backend="cuda", **options)
    assert [name for name, *_ in machine.launches] == plan_of(IMAGE, **options).kernels(backend)


def test_items_with_different_sigmas_share_their_launches(machine):
    batch, sigmas = cuda.cupy().asarray(noisy((4, 9, 12))), [6, 14, 29, 70]
    shared = {"data_range": 255, "check_finite": False, **SMALL}
    denoise(batch[0], 6, **shared)
    machine.launches.clear()
    machine.counts.clear()
    found = denoise(batch, sigmas, batch_axis=0, **shared)
    assert (len(machine.launches), machine.counts["waits"]) == (5, 0)
    for item, sigma in enumerate(sigmas):
        assert np.array_equal(found[item].get(), denoise(batch[item], sigma, **shared).get())


@pytest.mark.parametrize("in_place", [False, True])
def test_items_with_different_plans_are_filtered_in_blocks(monkeypatch, in_place):
    batch, sigmas = noisy((5, 40, 44)), [5, 0, 50, 6, 45]
    expected = [denoise(item, s, data_range=255) for item, s in zip(batch, sigmas, strict=True)]
    monkeypatch.setattr("gpu_nlm.backends.cpu.Cpu.budget", lambda self, wanted: wanted // 6)
    found = denoise(batch, sigmas, batch_axis=0, data_range=255, out=batch if in_place else None)
    assert_close(found, np.array(expected), 1e-9)


def test_in_place_no_item_is_filtered_twice_when_memory_runs_out(monkeypatch):
    batch, sigmas = noisy((2, 40, 44)), [5, 50]
    expected = denoise(batch, sigmas, batch_axis=0, data_range=255)
    run_group, turns = execute.run_steps, itertools.count()

    def failing_at_the_second(*arguments):
        if next(turns) == 1:
            raise MemoryError
        run_group(*arguments)

    monkeypatch.setattr(execute, "run_steps", failing_at_the_second)
    assert_close(denoise(batch, sigmas, batch_axis=0, data_range=255, out=batch), expected, 1e-9)


def test_a_group_within_a_block_counts_its_items_from_that_blocks_start():
    table = np.arange(4.0)[:, None]
    group = Group(plan_of(noisy((8, 8)), sigma=5), (table,), np.array([1, 4, 5, 8]))
    part = group.within(range(3, 7))
    assert (part.items.tolist(), part.parameters[0].tolist()) == ([1, 2], [[1], [2]])
    assert group.within(range(6, 8)) is None


def test_blocks_of_several_items_keep_each_items_own_plan(monkeypatch):
    batch, sigmas = noisy((6, 20, 22)), [5, 50, 50, 5, 50, 5]
    expected = [denoise(item, s, data_range=255) for item, s in zip(batch, sigmas, strict=True)]
    monkeypatch.setattr("gpu_nlm.backends.cpu.Cpu.budget", lambda self, wanted: wanted // 2)
    assert_close(denoise(batch, sigmas, batch_axis=0, data_range=255), np.array(expected), 1e-9)
