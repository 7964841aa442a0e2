"""Capture in a CUDA graph, and that the harness holds a capture to CUDA's rules."""

import contextlib

import numpy as np
import pytest

from devtools.cuda_harness.libraries import begin_strict_capture
from gpu_nlm import Denoiser, NoiseModel, compat, denoise, estimate_noise
from gpu_nlm.backends import cuda
from gpu_nlm.plan.options import Options
from gpu_nlm.run.layer import denoise_into

from ..images import SMALL, assert_close, noisy

GIVEN = {"sigma": 15, "data_range": 255, "check_finite": False, "batch_axis": 0, "channel_axis": 1}
FIRST, SECOND, THIRD = noisy((6, 3, 16, 20)).astype("f4").reshape(3, 2, 3, 16, 20)

CALLS = {
    "default": {},
    "best": {"preset": "best"},
    "a sigma for each item": {"sigma": [8, 20], "preset": "fast"},
    "a sigma for each of many spectra": {"sigma": [40, 50], "preset": "fast"},
    "a model": {"sigma": NoiseModel("poisson", 15, gain=2, variation=(((0.8, 1.2),),)), **SMALL},
    "NaN is looked out for": {"check_finite": True, **SMALL},
    "a clip": {"batch_axis": None, "time_axis": 0, "preset": "fast"},
}


@pytest.mark.parametrize("case", CALLS)
def test_a_graph_of_cupys_replays_on_new_data(cupy, case):
    with cupy.cuda.Stream() as stream:
        denoiser, array = Denoiser(**GIVEN | CALLS[case]), cupy.asarray(FIRST)
        denoiser(array)
        stream.begin_capture()
        found = denoiser(array)
        graph = stream.end_capture()
        bystanders = [cupy.asarray(FIRST) for _ in range(8)]  # In any memory that was given back.
        for new in (SECOND, THIRD):
            if case == "NaN is looked out for":
                new = np.where(new > 200, np.nan, new)
            array.set(new)
            graph.launch()
            expected = denoise(new, backend="cpu", **GIVEN | CALLS[case])
            np.testing.assert_allclose(found.get(), expected, atol=0.03)
        assert all(np.array_equal(other.get(), FIRST) for other in bystanders)


def test_in_place_and_with_a_mask_and_a_guide(cupy):
    denoiser = Denoiser(**GIVEN, **SMALL)
    with cupy.cuda.Stream() as stream:
        array, guide, mask = map(cupy.asarray, (FIRST, SECOND, THIRD > 60))
        denoiser(array, guide=guide, mask=mask)
        stream.begin_capture()
        denoiser(array, guide=guide, mask=mask, out=array)
        graph, expected = stream.end_capture(), FIRST
        for _ in range(2):
            graph.launch()
            expected = denoise(expected, guide=SECOND, mask=THIRD > 60, **GIVEN, **SMALL)
        assert_close(array.get(), expected, 0.03)


@pytest.mark.parametrize("sigmas", [None, (10.0, 22.0)])
def test_a_graph_of_pytorchs_has_only_its_memory_and_follows_a_sigma_tensor(machine, torch, sigmas):
    tensor, out, captured = torch.tensor(FIRST), torch.tensor(FIRST), []
    sigma = torch.tensor(np.full((2, 1, 1, 1), 5, "f4"))
    options = Options(**GIVEN | ({"sigma": sigma} if sigmas else {}))
    denoise_into(out, tensor, options)
    with torch.cuda.graph(captured):
        before = machine.counts.copy()
        denoise_into(out, tensor, options)
        assert machine.counts == before
    with torch.stream:
        tensor.array.set(SECOND)
        sigma.array.set(np.array(sigmas or (0, 0), "f4").reshape(2, 1, 1, 1))
        captured[0].launch()
    found = out.read()
    denoise_into(out, tensor, options)
    assert np.array_equal(found, out.read())
    exact = denoise(SECOND, backend="cpu", **GIVEN | {"sigma": list(sigmas or [15])})
    assert np.std(found - exact) < 0.2 * np.std(SECOND - exact)


def test_a_sigma_tensor_causes_no_wait_unless_the_preset_is_a_papers(machine, torch):
    tensor, out = torch.tensor(FIRST), torch.tensor(FIRST)
    given = GIVEN | {"sigma": torch.tensor(np.array([0, 20], "f4").reshape(2, 1, 1, 1))}
    before = machine.counts["waits"]
    denoise_into(out, tensor, Options(**given))
    assert machine.counts["waits"] == before
    assert np.array_equal(out.read()[0], FIRST[0])
    denoise_into(out, tensor, Options(**given, preset="ipol"))
    assert_close(out.read(), denoise(FIRST, preset="ipol", **GIVEN | {"sigma": [0, 20]}), 0.03)


def test_any_other_call_is_refused_with_the_reason_and_spoils_nothing(machine, library, torch):
    cupy = cuda.cupy()
    array, tensor, other = cupy.asarray(FIRST), torch.tensor(FIRST), library.tensor(FIRST)
    sigma, one = cupy.asarray([5.0, 6.0]), cupy.asarray([5.0])[0]
    calls = [
        ("Give sigma", lambda: denoise(array, **GIVEN | {"sigma": None})),
        ("Give data_range", lambda: denoise(array, **GIVEN | {"data_range": None})),
        ("mask would be uploaded", lambda: denoise(array, mask=FIRST > 0, **GIVEN)),
        ("sigma would be read", lambda: denoise(array, **GIVEN | {"sigma": sigma})),
        ("tree", lambda: denoise(array, preset="texture", **GIVEN)),
        ("cpu back end", lambda: denoise(array, backend="cpu", **GIVEN)),
        ("another library", lambda: denoise(tensor, **GIVEN)),
        ("CuPy's or PyTorch's", lambda: denoise(array, guide=other, **GIVEN)),
        ("only a call", lambda: denoise(FIRST, **GIVEN)),
        ("only a call", lambda: compat.denoise_nl_means(array[0, 0])),
        ("only a call", lambda: estimate_noise(array[0, 0])),
        ("only a call", lambda: next(Denoiser(15).video([array[0, 0]]))),
    ]
    with cupy.cuda.Stream(non_blocking=True) as stream:
        begin_strict_capture(stream)
        machine.launches.clear()
        for reason, call in calls:
            with pytest.raises(RuntimeError, match=f"CUDA graph: .*{reason}"):
                call()
        with pytest.raises(RuntimeError, match="capturing"):  # In CuPy's own words.
            denoise(array, **GIVEN | {"sigma": one})
        stream.end_capture()
    assert not machine.launches
    with torch.cuda.graph([]), pytest.raises(RuntimeError, match="another library"):
        denoise(array, **GIVEN)


def test_the_first_call_on_a_device_is_refused(machine):
    cupy = cuda.cupy()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        array = cupy.asarray(FIRST)
        stream.begin_capture()
        with pytest.raises(RuntimeError, match="once beforehand"):
            denoise(array, **GIVEN)
        stream.end_capture()
        assert_close(denoise(array, **GIVEN).get(), denoise(FIRST, backend="cpu", **GIVEN), 0.03)


BREACHES = {
    "a wait": lambda cupy, stream, array: stream.synchronize(),
    "a wait for the device": lambda cupy, stream, array: cupy.cuda.runtime.deviceSynchronize(),
    "a query": lambda cupy, stream, array: stream.record().done,
    "an allocation": lambda cupy, stream, array: cupy.empty(2**22),
    "an event from outside": lambda cupy, s, array: s.wait_event(cupy.cuda.Stream().record()),
    "a fork": lambda cupy, stream, array: cupy.cuda.Stream().wait_event(stream.record()),
    "an upload": lambda cupy, stream, array: cupy.cuda.runtime.memcpyAsync(
        array.data.ptr, FIRST.ctypes.data, 4, 1, stream.ptr
    ),
    "the legacy stream": lambda cupy, stream, array: cupy.cuda.runtime.memcpyAsync(
        array.data.ptr, array.data.ptr + 4, 4, 3, 0
    ),
}


@pytest.mark.parametrize("breach", BREACHES)
def test_the_harness_spoils_a_capture_on_a_breach(machine, breach):
    cupy = cuda.cupy()
    array, error = cupy.asarray(FIRST), cupy.cuda.runtime.CUDARuntimeError
    with cupy.cuda.Stream() as stream:
        begin_strict_capture(stream)
        with contextlib.suppress(error):
            BREACHES[breach](cupy, stream, array)
        with pytest.raises(error, match="StreamCapture"):
            stream.end_capture()
