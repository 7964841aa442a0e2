"""Calls from GPU pipelines: arrays of other libraries, streams, waits and launches."""

from types import SimpleNamespace

import numpy as np
import pytest

import gpu_nlm
from gpu_nlm import denoise
from gpu_nlm.backends import cuda
from gpu_nlm.backends.statistics import TILE
from gpu_nlm.noise.sampling import MOST_TILES

from ..images import SMALL, assert_close, noisy

GIVEN = {"sigma": 15, "data_range": 255, "check_finite": False, **SMALL}
IMAGE = noisy((12, 20)).astype("f4")
EXPECTED = denoise(IMAGE, backend="numpy", **GIVEN)


@pytest.mark.parametrize("code", ["u1", "f2", "f4"])
@pytest.mark.parametrize(("shape", "channel_axis"), [((2, 3, 8, 9), 1), ((2, 8, 9, 3), "auto")])
def test_a_cupy_batch_comes_back_as_one(cupy, shape, channel_axis, code):
    batch = noisy(shape).clip(0, 255).astype(code)
    axes = {"batch_axis": 0, "channel_axis": channel_axis}
    found = denoise(cupy.asarray(batch), **axes, **GIVEN)
    assert (type(found), found.dtype) == (cupy.ndarray, batch.dtype)
    exact = denoise(batch.astype(float), backend="numpy", **axes, **GIVEN)
    assert_close(found.get(), exact, {"u1": 0.51, "f2": 0.07, "f4": 0.01}[code])


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_a_device_array_on_a_host_back_end_returns_to_the_device(cupy, name):
    assert_close(denoise(cupy.asarray(IMAGE), backend=name, **GIVEN).get(), EXPECTED, 0.01)


def test_out_may_be_the_input_or_overlap_it(cupy):
    array = cupy.asarray(IMAGE)
    assert denoise(array, out=array, **GIVEN) is array
    assert_close(array.get(), EXPECTED, 0.01)
    longer = cupy.asarray(np.vstack([IMAGE, IMAGE[:1]]))
    denoise(longer[:-1], out=longer[1:], **GIVEN)
    assert_close(longer.get()[1:], EXPECTED, 0.01)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"preset": "best"}, {"iterations": 2}, {"adapt": "h"}, {"noise": "rician"}],
    ids=str,
)
def test_a_warm_call_neither_waits_nor_copies_nor_allocates(machine, arguments):
    array, denoiser = cuda.cupy().asarray(IMAGE), gpu_nlm.Denoiser(**GIVEN, **arguments)
    denoiser(array)
    before = machine.counts.copy()
    found = denoiser(array)
    assert machine.counts == before
    assert_close(found.get(), denoise(IMAGE, backend="numpy", **GIVEN, **arguments), 255e-4)


def test_only_the_search_for_nan_waits_and_integers_have_none(machine):
    for image, waits in ((IMAGE, True), (IMAGE.clip(0).astype("u2"), False)):
        array = cuda.cupy().asarray(image)
        denoise(array, **GIVEN)
        before = machine.counts["waits"]
        denoise(array, **GIVEN | {"check_finite": True})
        assert (machine.counts["waits"] > before) == waits


def test_a_batch_takes_as_many_launches_as_one_image(machine):
    cupy, launches = cuda.cupy(), []
    cuda.Cuda()
    for count in (1, 6):
        array = cupy.asarray(noisy((count, 8, 8)))
        machine.launches.clear()
        denoise(array, batch_axis=0, **GIVEN)
        launches.append([name for name, *_ in machine.launches])
    assert launches[0] == launches[1]
    assert launches[0] == [
        "load_pixels",
        "patch_norms",
        "tiled_sweep",
        "tiled_sweep",
        "store_pixels",
    ]


def test_only_statistics_leave_the_device(machine):
    image = noisy((700, 900)).astype("f4")
    model = gpu_nlm.estimate_noise(cuda.cupy().asarray(image))
    assert machine.counts["downloaded"] <= 1.1 * MOST_TILES * TILE.itemsize < image.nbytes / 5
    assert model.sigma == pytest.approx(gpu_nlm.estimate_noise(image).sigma, rel=1e-5)


@pytest.mark.parametrize("code", ["u1", "f4"])
def test_the_automatic_call_waits_once_however_many_items_it_has(machine, code):
    batch = np.stack([noisy((32, 48), sigma) for sigma in (8, 11, 15)]).clip(0, 255).astype(code)
    array, expected = (
        cuda.cupy().asarray(batch),
        denoise(batch, batch_axis=0, backend="cpu", **SMALL),
    )
    cuda.Cuda()
    machine.counts.clear()
    found = denoise(array, batch_axis=0, **SMALL)
    assert machine.counts["waits"] == 1
    assert_close(found.get(), expected, 1 if code == "u1" else 255e-4)


def test_work_runs_on_the_arrays_device_and_the_callers_stream(machine):
    cupy = cuda.cupy()
    cuda.Cuda(0), cuda.Cuda(1)
    with cupy.cuda.Device(1):
        stream = cupy.cuda.Stream(non_blocking=True).use()
        array = cupy.asarray(IMAGE / 2) * 2.0  # Still queued.
    machine.launches.clear()
    found = denoise(array, **GIVEN)
    assert (found.device.id, cupy.cuda.Device().id) == (1, 0)
    assert {(device, used.ptr) for _, device, used in machine.launches} == {(1, stream.ptr)}
    with cupy.cuda.Device(1):
        assert_close(found.get(), EXPECTED, 0.01)
        with pytest.raises(ValueError, match="same device"):
            denoise(IMAGE, guide=array)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("float32", 0.01), ("float16", 0.07), ("bfloat16", 0.51), ("uint8", 0.51)],
)
def test_real_torch_tensors(backend, name, tolerance):
    torch = pytest.importorskip("torch")
    on_gpu = backend == "cuda" and torch.cuda.is_available()
    tensor = torch.tensor(noisy((2, 3, 8, 9)).clip(0, 255), device="cuda" if on_gpu else "cpu")
    tensor = tensor.to(getattr(torch, name), memory_format=torch.channels_last)
    axes = {"batch_axis": 0, "channel_axis": 1, **GIVEN}
    exact = denoise(tensor.detach().double().cpu().numpy(), backend="numpy", **axes)

    found = denoise(tensor, backend=backend, **axes)
    assert (found.dtype, found.device, found.stride()) == (
        tensor.dtype,
        tensor.device,
        tensor.stride(),
    )
    assert denoise(tensor, out=tensor, backend=backend, **axes) is tensor
    for result in (found, tensor):
        assert_close(result.detach().double().cpu().numpy(), exact, tolerance)


def test_an_array_on_another_kind_of_device_is_refused():
    with pytest.raises(TypeError, match="DLPack type 8"):
        denoise(SimpleNamespace(__dlpack_device__=lambda: (8, 0)))
