"""Arrays of other libraries on a GPU: their streams, their memory and their compilers."""

import gc

import numpy as np
import pytest

from devtools.cuda_harness import libraries
from gpu_nlm import BackendError, Denoiser, denoise, estimate_noise
from gpu_nlm.backends import cuda

from ..images import SMALL, assert_close, noisy
from ..processes import python
from .test_pipelines import EXPECTED, GIVEN, IMAGE


def cupys_pool():
    return cuda.cupy().get_default_memory_pool()


@pytest.mark.parametrize("with_out", [False, True])
def test_a_dlpack_array_is_ordered_with_its_own_stream_both_ways(machine, library, with_out):
    tensor = library.tensor(IMAGE)
    before = machine.counts.copy()
    found = denoise(tensor, out=tensor if with_out else None, **GIVEN)
    assert all(machine.counts[name] == before[name] for name in ("waits", "uploaded", "downloaded"))
    assert type(found) is library.Tensor
    assert_close(found.read(), EXPECTED, 0.01)


def test_its_result_lives_in_its_own_memory(library):
    gc.collect()
    before = cupys_pool().used_bytes()
    found = denoise(library.tensor(IMAGE), **GIVEN)
    assert cupys_pool().used_bytes() == before
    assert_close(found.read(), EXPECTED, 0.01)


def test_its_memory_is_held_until_our_stream_has_read_it(library):
    """The library would hand it out again on its own stream, which does not wait for ours."""
    out = cuda.cupy().empty(IMAGE.shape, "f4")
    denoise(library.tensor(IMAGE), out=out, **GIVEN)
    for other in [library.tensor(0 * IMAGE) for _ in range(3)]:
        other.read()
    assert_close(out.get(), EXPECTED, 0.01)
    del other
    denoise(library.tensor(IMAGE), out=out, **GIVEN)
    gc.collect()
    assert library.pool.used_bytes() <= 1024  # The first has been let go.


def test_an_out_that_overlaps_through_dlpack(library):
    longer = library.tensor(np.vstack([IMAGE, IMAGE[:1]]))
    found = denoise(longer[:-1], out=longer[1:], **GIVEN)
    assert_close(found.read(), EXPECTED, 0.01)


@pytest.mark.parametrize("sigma", [15, [5, 50, 15]])
@pytest.mark.parametrize("shift", [lambda a: (a[:-1], a[1:]), lambda a: (a[1:], a[:0:-1])])
def test_an_out_that_overlaps_other_items(request, backend, sigma, shift):
    whole = noisy((4, 9, 12)).astype("f4")
    shared = GIVEN | {"sigma": sigma, "batch_axis": 0, "patch_radius": None, "preset": "fast"}
    expected = denoise(shift(whole)[0], backend="numpy", **shared)
    image, out = shift(
        request.getfixturevalue("cupy").asarray(whole) if backend == "cuda" else whole
    )
    denoise(image, out=out, backend=backend, **shared)
    assert_close(out.get() if backend == "cuda" else out, expected, 0.03)


def test_a_tensor_is_filtered_on_torchs_stream_in_torchs_memory(machine, torch):
    tensor = torch.tensor(IMAGE)
    machine.peak.clear()
    found = denoise(tensor, **GIVEN)
    assert {stream.ptr for *_, stream in machine.launches[-5:]} == {torch.stream.ptr}
    assert found.allocated  # By PyTorch itself, so that record_stream protects it.
    assert machine.peak[0] == 0
    assert_close(found.read(), EXPECTED, 0.01)


def test_when_torch_runs_out_the_blocks_shrink(machine, torch):
    image = noisy((80, 90)).astype("f4")
    tensor = torch.tensor(image)
    torch.pool.free_all_blocks()
    torch.pool.set_limit(size=int(3.6 * image.nbytes))
    assert_close(denoise(tensor, **GIVEN).read(), denoise(image, backend="cpu", **GIVEN), 0.03)
    assert sum(name == "store_pixels" for name, *_ in machine.launches) > 2


def test_what_torch_holds_spare_counts_as_free(machine, torch, monkeypatch):
    monkeypatch.setattr(cuda, "SMALL_CALL", 0)
    tensor = torch.tensor(noisy((80, 90)).astype("f4"))
    torch.empty(2**20, np.uint8, 0)
    machine.reported_free = 1000
    machine.launches.clear()
    denoise(tensor, **GIVEN)
    assert len(machine.launches) == 5


def test_the_real_torch_has_the_names_that_the_pretend_one_has(machine):
    real, pretend = pytest.importorskip("torch"), libraries.like_torch()
    assert all(hasattr(real.cuda, name) for name in vars(pretend.cuda))
    assert all(
        hasattr(real.Tensor, name) for name in ("resolve_neg", "is_neg", "data_ptr", "permute")
    )
    assert issubclass(real.cuda.OutOfMemoryError, RuntimeError)


def test_a_result_on_a_real_gpu_is_torchs_own(cupy):
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("PyTorch sees no GPU")
    tensor = torch.tensor(IMAGE, device="cuda")
    denoise(tensor, **GIVEN)
    before, pooled = torch.cuda.memory_allocated(), cupys_pool().total_bytes()
    found = denoise(tensor, **GIVEN)
    assert torch.cuda.memory_allocated() > before
    assert cupys_pool().total_bytes() == pooled
    assert_close(found.cpu().numpy(), EXPECTED, 0.01)


def test_the_negative_bit_is_resolved_both_ways():
    torch = pytest.importorskip("torch")
    negated = torch.complex(torch.zeros(IMAGE.shape), -torch.from_numpy(IMAGE)).conj().imag
    assert negated.is_neg()
    assert_close(denoise(negated, **GIVEN).numpy(), EXPECTED, 0.01)
    denoise(negated, out=negated, **GIVEN)
    assert_close(negated.resolve_neg().numpy(), EXPECTED, 0.01)


def test_torch_compile_runs_our_calls_as_they_are():
    pytest.importorskip("torch")
    python(
        "import torch, gpu_nlm\n"
        "denoiser, x = gpu_nlm.Denoiser(0.2, patch_radius=1), torch.rand(24, 24)\n"
        "def step(x):\n"
        "    x = denoiser(x * 2) + gpu_nlm.denoise(x + 1, patch_radius=1)\n"
        "    x = next(denoiser.map([x])) * gpu_nlm.estimate_noise(x).sigma\n"
        "    return gpu_nlm.compat.denoise_nl_means(x, 3, 2) + 1\n"
        "assert torch.equal(torch.compile(step, backend='eager')(x), step(x))\n"
        "assert torch.equal(torch.compile(denoiser, backend='eager')(x), denoiser(x))\n"
        "assert torch.equal(torch.compile(gpu_nlm.denoise, backend='eager')(x), gpu_nlm.denoise(x))"
    )


def test_the_callers_stream_survives_map_and_a_tensor(torch):
    cupy = cuda.cupy()
    chosen = cupy.cuda.Stream(non_blocking=True).use()
    list(Denoiser(**GIVEN).map([IMAGE] * 2))
    assert cupy.cuda.get_current_stream() == chosen
    denoise(torch.tensor(IMAGE), **GIVEN)
    assert cupy.cuda.get_current_stream() == chosen


@pytest.mark.parametrize("name", ["guide", "mask", "sigma"])
def test_pinned_memory_may_be_reused_once_the_call_returns(cupy, name):
    import cupyx

    pinned = cupyx.empty_pinned(IMAGE.shape, "f4")
    pinned[:] = {"guide": IMAGE[::-1], "mask": IMAGE > 60, "sigma": 10 + IMAGE / 50}[name]
    expected = denoise(IMAGE, backend="cpu", **GIVEN | {name: pinned})
    found = denoise(cupy.asarray(IMAGE), **GIVEN | {name: pinned})
    pinned[:] = 0
    assert_close(found.get(), expected, 0.03)


@pytest.mark.parametrize("sigma", [15, None])
def test_the_arrays_of_an_older_cupy_work_on_the_cpu(machine, monkeypatch, sigma):
    cupy, image = cuda.cupy(), noisy((32, 32)).astype("f4")
    monkeypatch.setattr(cupy, "__version__", "13.6.0")
    monkeypatch.setattr(cuda, "_outcomes", {})
    found = denoise(cupy.asarray(image), sigma, backend="cpu", **SMALL)
    assert np.array_equal(found.get(), denoise(image, sigma, backend="cpu", **SMALL))
    assert estimate_noise(cupy.asarray(image)) == estimate_noise(image)
    with pytest.raises(BackendError, match="older than 14"):
        denoise(cupy.asarray(image), backend="cuda")
