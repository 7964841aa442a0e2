"""Denoiser.map."""

import gc
import itertools
import pickle

import numpy as np
import pytest

from gpu_nlm import BackendError, Denoiser
from gpu_nlm.backends import cuda
from gpu_nlm.run import streams as streaming

from ..images import SMALL, assert_close, noisy

FRAMES = [noisy((8, 9 + n % 3), seed=n).astype("f4" if n % 2 else ">f8") for n in range(11)]
EXPECTED = list(map(Denoiser(15, backend="numpy", **SMALL), FRAMES))


def assert_all_close(results, expected=EXPECTED):
    for found, wanted in zip(results, expected, strict=True):
        assert found.dtype == wanted.dtype
        assert_close(found, wanted, 0.01)


def test_results_come_in_order(backend):
    assert_all_close(list(Denoiser(15, backend=backend, **SMALL).map(FRAMES)))


def test_it_is_lazy_and_the_source_may_reuse_its_buffer(backend):
    taken, buffer = [], np.empty((8, 9))

    def endless():
        for number in itertools.count():
            taken.append(number)
            buffer[:] = FRAMES[number * 3 % 12]
            yield buffer

    results = Denoiser(15, backend=backend, **SMALL).map(endless())
    assert not taken
    for found, wanted in zip(itertools.islice(results, 4), EXPECTED[::3], strict=True):
        assert_close(found, wanted, 0.01)
    assert len(taken) <= 4 + streaming.SLOTS_PER_DEVICE


def failing_source():
    yield from FRAMES[:5]
    raise OSError("the camera is gone")


@pytest.mark.parametrize(
    ("frames", "error"), [(lambda: [*FRAMES[:5], "junk"], TypeError), (failing_source, OSError)]
)
def test_an_error_arrives_after_the_frames_before_it(backend, frames, error):
    denoiser = Denoiser(15, backend=backend, **SMALL)
    results = denoiser.map(frames())
    assert_all_close(itertools.islice(results, 5), EXPECTED[:5])
    with pytest.raises(error):
        next(results)
    assert_all_close(denoiser.map(FRAMES))


@pytest.mark.parametrize(("sigma", "waits"), [(15, 1), (None, 2)])
def test_frames_overlap_and_each_waits_only_for_itself(machine, sigma, waits):
    cuda.Cuda()
    machine.counts.clear()
    machine.launches.clear()
    results = Denoiser(sigma, backend="cuda", **SMALL).map([noisy((16, 16))] * 9)
    next(results)
    streams = {stream for *_, stream in machine.launches}
    assert len(streams) == 3
    assert sum(not stream.idle for stream in streams) == 2  # Still in flight.
    assert len(list(itertools.islice(results, 8))) == 8
    assert machine.counts["waits"] == 9 * waits


def test_memory_is_bounded_reused_and_not_leaked(machine):
    denoiser = Denoiser(15, backend="cuda", **SMALL)
    list(denoiser.map([FRAMES[0]] * 4))
    before = machine.counts.copy()
    list(denoiser.map([FRAMES[0]] * 12))
    next(denoiser.map([FRAMES[0]] * 12))  # Abandoned.
    with pytest.raises(TypeError):
        list(denoiser.map([FRAMES[0], "junk"]))
    assert all(machine.counts[name] == before[name] for name in ("mallocs", "pinned", "compiles"))
    assert all(stream.idle for *_, stream in machine.launches)
    del denoiser
    gc.collect()
    assert cuda.cupy().get_default_memory_pool().used_bytes() == 0
    assert cuda.cupy().get_default_pinned_memory_pool().n_free_blocks() >= 3


@pytest.mark.parametrize(("devices", "used"), [("all", {0, 1}), ([1], {1}), (None, {0})])
def test_frames_are_spread_over_devices(machine, devices, used):
    assert_all_close(Denoiser(15, devices=devices, **SMALL).map(FRAMES))
    assert {device for _, device, stream in machine.launches if stream.ptr} == used


def test_a_device_that_is_not_there(machine):
    with pytest.raises(BackendError, match="no CUDA device 2: CUDA sees 2"):
        list(Denoiser(15, devices=[0, 2], backend="cuda").map(FRAMES))


def test_two_maps_at_once_do_not_share_buffers(cupy):
    denoiser = Denoiser(15, **SMALL)
    forward, backward = zip(
        *zip(denoiser.map(FRAMES), denoiser.map(FRAMES[::-1]), strict=True), strict=True
    )
    assert_all_close(forward)
    assert_all_close(backward[::-1])


def test_device_frames_and_huge_frames_keep_their_places(cupy, monkeypatch):
    monkeypatch.setattr(streaming, "LARGEST_FRAME", FRAMES[0].nbytes)
    frames = [cupy.asarray(frame) if n == 3 else frame for n, frame in enumerate(FRAMES)]
    results = list(Denoiser(15, **SMALL).map(frames))
    results[3] = results[3].get()
    assert_all_close(results)


def test_a_used_denoiser_can_be_pickled(cupy):
    denoiser = Denoiser(15, **SMALL)
    list(denoiser.map(FRAMES[:1]))
    assert_close(pickle.loads(pickle.dumps(denoiser))(FRAMES[0]), EXPECTED[0], 0.01)
