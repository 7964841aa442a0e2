"""Images that do not fit the device, the memory estimate, and positions past 32 bits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_nlm import Denoiser, denoise
from gpu_nlm.backends import cuda
from gpu_nlm.backends.interface import Place, Planes
from gpu_nlm.plan import planner
from gpu_nlm.plan.options import Options
from gpu_nlm.run import blocks, execute
from gpu_nlm.run.call import borrow_call
from gpu_nlm.run.filtering import filter_planar
from gpu_nlm.run.measure import measure

from ..backends.problems import Weights, change, flat
from ..images import SMALL, assert_close, noisy

IMAGE = noisy((80, 90)).astype("f4")


@pytest.mark.parametrize("shortage", ["known", "pool limit", "a surprise"])
@pytest.mark.parametrize("where", ["host", "device, in place", "map"])
def test_an_image_larger_than_free_memory_gives_the_same_result(
    machine, monkeypatch, shortage, where
):
    denoiser = Denoiser(15, backend="cuda", **SMALL)
    whole = denoiser(IMAGE)
    monkeypatch.setattr(cuda, "SMALL_CALL", 0)
    pool = cuda.cupy().get_default_memory_pool()
    pool.free_all_blocks()
    room = int(IMAGE.nbytes * (3.5 if where.startswith("device") else 1.8))
    if shortage == "pool limit":
        pool.set_limit(size=room)
    else:
        machine.capacity = room
    machine.reported_free = 2**30 if shortage == "a surprise" else None
    machine.launches.clear()
    if where == "host":
        found = denoiser(IMAGE)
    elif where == "map":
        (found,) = denoiser.map([IMAGE])
    else:
        array = cuda.cupy().asarray(IMAGE)
        found = denoiser(array, out=array).get()
    assert sum(name == "patch_norms" for name, *_ in machine.launches) > 1
    assert_close(found, whole, 1e-3)


def test_no_room_for_the_smallest_block_is_an_error_that_leaks_nothing(machine):
    cuda.Cuda()
    pool = cuda.cupy().get_default_memory_pool()
    pool.free_all_blocks()
    machine.capacity = 600
    with pytest.raises(MemoryError):
        denoise(IMAGE, 15, backend="cuda", **SMALL)
    assert pool.used_bytes() == 0


@pytest.mark.parametrize(
    ("shape", "code", "arguments"),
    [
        ((64, 64), "u1", {}),
        ((64, 64, 3), "f4", {}),
        ((64, 64), "f8", {"aggregation": "pixelwise"}),
        ((64, 64), "i8", {}),
        ((64, 64), "f4", {"guide": np.ones((64, 64, 3))}),
        ((64, 64), "f4", {"mask": np.eye(64) == 0}),
        ((64, 64, 3), "u2", {"preset": "best"}),
        ((64, 64), "f4", {"iterations": 2}),
        ((64, 64), "f4", {"adapt": "h"}),
        ((64, 64), "f4", {"noise": "poisson"}),
        ((64, 64), "f4", {"sigma": np.linspace(9, 20, 64 * 64).reshape(64, 64)}),
        ((8, 32, 32), "f4", {}),
    ],
)
def test_the_memory_estimate_bounds_the_measured_peak(machine, shape, code, arguments):
    backend, arguments = cuda.Cuda(), {"sigma": 15, **SMALL, **arguments}
    machine.blocks_to_run = lambda _: range(0)
    beside = [arguments.pop(name, None) for name in ("guide", "mask")]
    call = borrow_call(noisy(shape).clip(0, 255).astype(code), Options(**arguments), *beside)
    measurements = measure(call)
    groups = planner.look_up(call.request, measurements)
    each = execute.bytes_per_pixel(groups, call.arrays, call.image.dtype, backend)
    machine.peak.clear()
    target = call.layout.planar(np.empty_like(call.image))
    filter_planar(call.arrays, target, call.request, measurements, backend)
    estimate = each * call.arrays["image"][:, 0].size
    assert machine.peak[0] <= estimate <= 1.15 * machine.peak[0]


@pytest.mark.parametrize(
    "nlm",
    [
        flat(1, 2, prune=10, patchwise=True),
        Weights((0, 20, 20), (0, 1, 0), 30, patchwise=True),
    ],
)
@pytest.mark.filterwarnings("ignore:patch_radius=20 is too large")
def test_positions_past_two_to_the_32(machine, nlm):
    """Only the last item's blocks are run, so the system backs only a few pages of the 17 GB."""
    backend, items = cuda.Cuda(), 2**32 // 256 + 5
    machine.capacity = 2**40
    last = noisy((1, 1, 1, 16, 16)).astype("f4")
    try:
        batch = backend.xp.empty((items, 1, 1, 16, 16), "f4")
    except MemoryError:
        pytest.skip("this system will not promise 17 GB that stay untouched")
    batch[-1:] = backend.fetch(last)
    machine.blocks_to_run = lambda every: every[-(len(every) // items) :]
    found = backend.filter(
        nlm.action, nlm.parameters, Place(), Planes(batch, batch), lambda _: None
    )[-1:].get()
    assert_close(found, change("numpy", nlm, Planes(last, last)), 255e-4)


@given(
    st.tuples(*[st.integers(1, 40)] * 4),
    st.tuples(*[st.integers(0, 6)] * 3),
    st.integers(3000, 10**5),
)
def test_blocks_cover_each_pixel_once_within_the_limit(sizes, halo, most):
    shape, covered = (sizes[0], 1, *sizes[1:]), np.zeros((sizes[0], 1, *sizes[1:]), int)
    for block in blocks.split(
        blocks.Block(tuple(map(range, sizes))), halo, shape, max(most, 15**3)
    ):
        covered[block.slices()] += 1
        assert block.grown(halo, shape).pixels <= max(most, 15**3)
    assert (covered == 1).all()


def test_no_block_has_an_axis_past_32_bits():
    shape = (1, 1, 1, 2, 2**33)
    parts = blocks.split(blocks.Block((range(1), *map(range, shape[2:]))), (0, 9, 9), shape, 2**60)
    assert max(part.grown((0, 9, 9), shape).pixels for part in parts) <= 2**30
