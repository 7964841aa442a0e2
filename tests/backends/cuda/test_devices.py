"""What a call leaves on the GPUs, and what it asks of the smallest."""

import threading

import numpy as np
import pytest

from gpu_nlm import Denoiser, NoiseModel, denoise
from gpu_nlm.backends import cuda
from gpu_nlm.plan.options import CHOICES

from ...command import command
from ...files.folders import QUICK, make
from ...images import SMALL, assert_close, noisy

IMAGE = noisy((32, 40)).astype("f4")


def in_a_new_thread(work):
    """Its current device is 0 again."""
    found = []
    (thread := threading.Thread(target=lambda: found.append(work()))).start()
    thread.join()
    return found[0]


@pytest.mark.parametrize("held", [set(), {0}], ids=["free", "exclusive and busy"])
def test_using_one_gpu_opens_no_context_on_another(machine, tmp_path, held):
    machine.held_by_others = held
    denoiser = Denoiser(devices=[1], backend="cuda", **SMALL)
    expected = denoise(IMAGE, backend="cpu", **SMALL)
    assert_close(in_a_new_thread(lambda: denoiser(IMAGE)), expected, 0.03)
    assert_close(in_a_new_thread(lambda: next(denoiser.map([IMAGE]))), expected, 0.03)
    assert len(in_a_new_thread(lambda: list(denoiser.video([IMAGE] * 2)))) == 2

    cuda.cupy().cuda.Device(1).use()
    array = cuda.cupy().asarray(IMAGE)
    assert_close(in_a_new_thread(lambda: denoise(array, **SMALL)).get(), expected, 0.03)

    for name in ("a.png", "b.y4m", "c.zarr"):
        make(tmp_path / "in" / name)
    words = "denoise", tmp_path / "in", "-o", tmp_path / "out", "--devices", 1, *QUICK[:4]
    assert in_a_new_thread(lambda: command(*words)).exit_code == 0
    assert machine.contexts == {1}


def test_a_gpu_that_is_in_use_is_current_again_after_a_call_on_another(machine):
    cuda.cupy().asarray(IMAGE)
    Denoiser(15, devices=[1], **SMALL)(IMAGE)
    assert cuda.cupy().cuda.runtime.getDevice() == 0


@pytest.mark.parametrize("how", ["video", "map"])
def test_many_clips_take_no_more_memory_than_a_few(machine, how):
    cuda.Cuda()
    machine.blocks_to_run, sizes = lambda blocks: range(0), []
    for _ in range(30):
        list(getattr(Denoiser(15, preset="fast", data_range=255), how)([IMAGE] * 4))
        sizes.append(cuda.cupy().get_default_memory_pool().total_bytes())
    assert 0 < sizes[-1] == sizes[3]
    assert len({stream.ptr for *_, stream in machine.launches} - {0}) == 3


CALLS = [
    ((20, 24), {"sigma": 15}),
    ((20, 24, 3), {"sigma": 50}),
    ((20, 24, 3), {"sigma": NoiseModel("gaussian", 15, correlation=0.5, variation=(((1, 2),),))}),
    ((6, 16, 16), {"sigma": 15}),
    ((6, 16, 16), {"sigma": 50}),
    ((3, 16, 16), {"sigma": 15, "time_axis": 0}),
]


@pytest.mark.parametrize("preset", CHOICES["preset"])
def test_every_preset_launches_where_a_block_has_48_kb(machine, preset):
    """The harness refuses a launch that asks for more. The heaviest is also run."""
    machine.shared_per_block, machine.shared_per_multiprocessor = 48 * 1024, 64 * 1024
    assert cuda.Cuda().limits == (48 * 1024, 64 * 1024)
    for shape, given in CALLS[: 3 if preset == "texture" else None]:
        is_run = preset == "best" and given["sigma"] == 15 and "time_axis" not in given
        machine.blocks_to_run = lambda blocks, is_run=is_run: blocks if is_run else range(0)
        image, given = noisy(shape), given | {"preset": preset, "data_range": 255}
        if preset == "texture":
            given["iterations"] = 1
        found = denoise(image, backend="cuda", **given)
        if is_run:
            assert np.std(found - denoise(image, backend="cpu", **given)) < 0.03
