"""What surrounds the kernels in a warm call on device arrays.

The real CuPy runs on a GPU that does nothing, so this needs none. Times are the host's alone.
Tensors are those of a pretend PyTorch, so their times leave out what the real one adds.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from devtools.cuda_harness import idle_gpu, libraries
from gpu_nlm import NoiseModel, denoise
from gpu_nlm.backends import Cpu, cuda
from gpu_nlm.plan.options import Options
from gpu_nlm.run.layer import denoise_into

from .common import Targets, parser, processor, table

FRAME = (1080, 1920)
FILTERING = {"patch_norms", "tiled_sweep", "wiener_shrink"}

LIMITS = {
    '"fast", 1080p gray uint8': (3, 0),
    "default, 1080p RGB uint8": (5, 0),
    '"best", 1080p RGB': (16, 0),
    "default RGB, a Poisson model": (6, 0),
    "default RGB, a mask on the device": (10, 0),
    "64x3x256x256 float16, one sigma": (5, 0),
    "the same, with no check_finite=False": (6, 1),
    "the same, with no data_range": (7, 2),
    "the same, with a list of 64 sigmas": (10, 0),
    "the same, new sigmas in each call": (10, 0),
    "the same, with no sigma": (10, 1),
    "a tensor": (5, 0),
    "a tensor, with a CuPy guide": (6, 0),
    "the module, with a sigma tensor": (12, 0),
    "being captured by CuPy": (5, 0),
}
"""The most launches and waits for each call."""


class Cost(NamedTuple):
    launches: list[str]
    waits: int
    seconds: float


def _with_a_survey(batch: Any, settings: dict[str, Any]) -> None:
    """No kernel runs, so the CPU's survey of some noise stands in for the answer."""
    survey = cuda.Cuda.survey

    def answering(backend: Any, size: Any, places: np.ndarray, *more: Any) -> Any:
        survey(backend, size, places, *more)
        return _surveyed(size, places.tobytes(), batch.shape)

    with mock.patch.object(cuda.Cuda, "survey", answering):
        denoise(batch, **settings)


def _checked(batch: Any, settings: dict[str, Any]) -> None:
    """Likewise the search for NaN is told that there is none."""
    extremes = cuda.Cuda.extremes
    with mock.patch.object(cuda.Cuda, "extremes", lambda *given: extremes(*given) and (0.0, 1.0)):
        denoise(batch, 0.05, **settings | {"check_finite": True})


@functools.cache
def _surveyed(size: Any, places: bytes, shape: tuple[int, ...]) -> Any:
    noise = np.random.default_rng(0).normal(0.5, 0.05, shape)[:, :, None]
    return Cpu(1).survey(size, np.frombuffer(places, np.int32).reshape(-1, 6), noise, None, False)


def calls(cupy: Any) -> list[Callable[[], Any]]:
    """In the order of LIMITS."""
    gray, rgb = cupy.empty(FRAME, np.uint8), cupy.empty((*FRAME, 3), np.uint8)
    mask, batch = cupy.empty(FRAME, bool), cupy.empty((64, 3, 256, 256), np.float16)
    nchw = {"batch_axis": 0, "channel_axis": 1, "data_range": 1, "check_finite": False}
    sigmas, nudges = np.linspace(0.02, 0.2, 64), itertools.count(1, 1e-6)
    listed, model = sigmas.tolist(), NoiseModel("poisson", 15, gain=2)
    torch = sys.modules["torch"] = libraries.like_torch()
    tensor = torch.Tensor(batch)
    of_module = Options(torch.Tensor(cupy.empty((64, 1, 1, 1), np.float32)), **nchw)
    stream = cupy.cuda.Stream()

    def captured() -> None:
        with stream:
            stream.begin_capture()
            denoise(batch, 0.05, **nchw)
            stream.end_capture()

    return [
        lambda: denoise(gray, 15, preset="fast"),
        lambda: denoise(rgb, 15),
        lambda: denoise(rgb, 15, preset="best"),
        lambda: denoise(rgb, noise=model),
        lambda: denoise(rgb, 15, mask=mask),
        lambda: denoise(batch, 0.05, **nchw),
        lambda: _checked(batch, nchw),
        lambda: denoise(batch, 0.05, **nchw | {"data_range": None}),
        lambda: denoise(batch, listed, **nchw),
        lambda: denoise(batch, (sigmas * next(nudges)).tolist(), **nchw),
        lambda: _with_a_survey(batch, nchw),
        lambda: denoise(tensor, 0.05, **nchw),
        lambda: denoise(tensor, 0.05, guide=batch, **nchw),
        lambda: denoise_into(tensor, tensor, of_module),
        captured,
    ]


def costs(cupy: Any) -> list[Cost]:
    found = []
    for call in calls(cupy):
        call()
        idle_gpu.launches.clear()
        idle_gpu.waits.clear()
        call()
        counts, times = (list(idle_gpu.launches), len(idle_gpu.waits)), []
        while sum(times) < 0.4:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        found.append(Cost(*counts, min(times)))
    return found


def bytes_moved(cupy: Any) -> int:
    """For each pixel of the first call, the size of the arrays that its other kernels are given."""
    moved, launch = [], cuda.Cuda.launch

    def counted(backend: Any, kernel: Any, shape: Any, *values: Any) -> None:
        if kernel.kernel not in FILTERING:
            moved.extend(value.nbytes for value in values if isinstance(value, cupy.ndarray))
        launch(backend, kernel, shape, *values)

    with mock.patch.object(cuda.Cuda, "launch", counted):
        calls(cupy)[0]()
    return sum(moved) // (FRAME[0] * FRAME[1])


def main() -> None:
    parser(__doc__).parse_args()
    cupy, targets, rows = idle_gpu.start(), Targets(), []
    for (name, (most, waits)), cost in zip(LIMITS.items(), costs(cupy), strict=True):
        rows.append([name, len(cost.launches), cost.waits, f"{1000 * cost.seconds:.3f}"])
        targets.at_most(f"{name}: launches", len(cost.launches), most)
        targets.at_most(f"{name}: waits", cost.waits, waits)
    targets.at_most("bytes a pixel outside the filter", bytes_moved(cupy), 16)
    print(f"\n{processor()}")
    table(["call", "launches", "waits", "host ms"], rows)
    targets.exit()


if __name__ == "__main__":
    main()
