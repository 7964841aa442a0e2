"""Every shape of tile is executed, and kernels are kept for each device."""

import numpy as np
import pytest

from devtools.cuda_harness.nvrtc import DEVICES
from gpu_nlm import denoise
from gpu_nlm.backends import cuda, interface
from gpu_nlm.backends.actions import Filter, Wiener
from gpu_nlm.backends.cuda import launches, tiles
from gpu_nlm.backends.interface import Place, Planes

from ...images import assert_close, noisy
from ..problems import TOLERANCE, allowance, change, flat, inputs
from ..test_conformance import shrunk, spectra


@pytest.mark.parametrize("columns", [1, 2, 4])
@pytest.mark.parametrize("warps", [4, 8])
def test_every_shape_that_can_be_chosen_gives_the_same_result(cupy, monkeypatch, columns, warps):
    """Shapes take the two kinds of filter in turn. A patchwise one has two sweeps."""
    shapes = [tiles.Tile(rows, columns, warps) for rows in tiles.possible_rows(columns)]
    monkeypatch.setattr(tiles, "streaming_is_cheaper", lambda *_: False)
    for index, tile in enumerate(shapes):
        nlm = flat(1, 1, patchwise=(index + warps // 4) % 3 == 0, prune=30.0)
        planes = inputs((1, 1, 1, tile.rows + 2, 32 * columns + 1), 0)
        monkeypatch.setattr(tiles, "best_tile", lambda *_, tile=tile: tile)
        monkeypatch.setattr(
            launches, "for_filter", getattr(launches.for_filter, "__wrapped__", launches.for_filter)
        )
        assert_close(
            change("cuda", nlm, planes), change("numpy", nlm, planes), allowance(nlm, planes)
        )


def test_a_kernel_that_needs_over_48_kb_runs_on_each_device(machine):
    nlm, planes = flat(0, 12, h=30.0), inputs((1, 8, 1, 2, 3), 0)
    (launch,) = launches.for_filter(nlm.action, launches.Reads(8), cuda.Cuda().limits)
    assert launch.shared_bytes > 48 * 1024
    for device in (0, 1):
        with cuda.cupy().cuda.Device(device):
            assert_close(change("cuda", nlm, planes), change("numpy", nlm, planes), TOLERANCE)


def test_the_wiener_step_reaches_positions_past_two_to_the_32(machine):
    """Only the last item's blocks are run, so the system backs only a few pages of the 17 GB."""
    backend, items, noise = cuda.Cuda(), 2**32 // 256 + 5, np.full((1, 8), 11.0)
    machine.capacity, last = 2**40, noisy((1, 1, 1, 16, 16)).astype("f4")
    try:
        batch = backend.empty((items, 1, 1, 16, 16), "f4")
    except MemoryError:
        pytest.skip("this system will not promise 17 GB that stay untouched")
    batch[-1:] = backend.fetch(last)
    machine.blocks_to_run = lambda every: every[-(len(every) // items) :]
    found = backend.shrink(Wiener(8), spectra(noise, 1), Place(), Planes(batch, batch))[-1:].get()
    assert_close(found, shrunk("numpy", Wiener(8), noise, Planes(last, last)), TOLERANCE)


@pytest.mark.parametrize("channels", [16, 31, 224, 2000])
@pytest.mark.parametrize("patchwise", [False, True])
def test_no_number_of_channels_and_no_window_falls_to_the_direct_kernel(channels, patchwise):
    for patch, search in [
        ((0, 1, 1), (0, 7, 7)),
        ((0, 6, 6), (0, 128, 128)),
        ((2, 2, 2), (3, 3, 3)),
    ]:
        nlm = Filter(patch, search, patchwise, prunes=True)
        steps = launches.for_filter(nlm, launches.Reads(channels), DEVICES[75])
        assert "direct.cu" not in {step.file for step in steps}


def test_the_direct_kernel_names_its_cause_once(cupy, monkeypatch):
    monkeypatch.setattr(interface, "_warned", set())
    settings = {"patch_radius": 20, "search_radius": 1, "backend": "cuda"}
    with pytest.warns(RuntimeWarning, match="patch_radius=20 .* up to 6 always fits") as caught:
        denoise(noisy((5, 6)), 15, **settings)
    assert [warning.filename for warning in caught] == [__file__]
    denoise(noisy((5, 6)), 15, **settings)  # A second warning would be an error here.
