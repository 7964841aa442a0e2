"""What surrounds the kernels in a warm call on device arrays, now and in the first release.

The real CuPy runs on a GPU that does nothing, so this needs none. Times are the host's alone.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import idle_gpu, released
from .common import Targets, parser, processor, table

FRAME = (1080, 1920)
FILTERING = {"patch_norms", "tiled_sweep", "wiener_shrink"}

# name: (the most launches, the most host time as a share of the release's)
LIMITS = {
    '"fast", 1080p gray uint8': (3, 1 / 4),
    "default, 1080p RGB uint8": (5, 1 / 4),
    "64x3x256x256 float16, 64 sigmas": (10, 1 / 40),
    "the same, new sigmas in each call": (10, None),
    '"best", 1080p RGB': (16, None),
    "default RGB, a Poisson model": (6, None),
    "default RGB, a mask on the device": (10, None),
}


class Cost(NamedTuple):
    launches: list[str]
    waits: int
    seconds: float


def calls(cupy: Any) -> list[Callable[[], Any]]:
    """In the order of LIMITS."""
    from gpu_nlm import NoiseModel, denoise

    gray, rgb = cupy.empty(FRAME, np.uint8), cupy.empty((*FRAME, 3), np.uint8)
    mask, batch = cupy.empty(FRAME, bool), cupy.empty((64, 3, 256, 256), np.float16)
    nchw = {"batch_axis": 0, "channel_axis": 1, "data_range": 1, "check_finite": False}
    sigmas, nudges = np.linspace(0.02, 0.2, 64), itertools.count(1, 1e-6)
    listed, model = sigmas.tolist(), NoiseModel("poisson", 15, gain=2)
    return [
        lambda: denoise(gray, 15, preset="fast"),
        lambda: denoise(rgb, 15),
        lambda: denoise(batch, listed, **nchw),
        lambda: denoise(batch, (sigmas * next(nudges)).tolist(), **nchw),
        lambda: denoise(rgb, 15, preset="best"),
        lambda: denoise(rgb, noise=model),
        lambda: denoise(rgb, 15, mask=mask),
    ]


def costs() -> list[tuple[Any, ...]]:
    cupy = idle_gpu.start()
    from gpu_nlm.backends import cuda

    cuda.self_check = lambda _: 0.0  # No kernel runs, so it would fail.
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
        found.append((*counts, min(times)))
    return found


def bytes_moved() -> int:
    """For each pixel of the first call, the size of the arrays that its other kernels are given."""
    cupy, moved = idle_gpu.start(), []
    from gpu_nlm.backends import cuda

    launch = cuda.Cuda.launch

    def counted(backend: Any, kernel: Any, shape: Any, *values: Any) -> None:
        if kernel.kernel not in FILTERING:
            moved.extend(value.nbytes for value in values if isinstance(value, cupy.ndarray))
        launch(backend, kernel, shape, *values)

    cuda.self_check, cuda.Cuda.launch = lambda _: 0.0, counted
    calls(cupy)[0]()
    return sum(moved) // (FRAME[0] * FRAME[1])


def main() -> None:
    arguments, targets = parser(__doc__), Targets()
    arguments.add_argument("--rounds", type=int, default=3)
    rounds = [
        (released.on_release(costs), released.on_checkout(costs))
        for _ in range(arguments.parse_args().rounds)
    ]
    before, now = (
        [
            min(map(Cost._make, turns), key=lambda cost: cost.seconds)
            for turns in zip(*side, strict=True)
        ]
        for side in zip(*rounds, strict=True)
    )
    rows = []
    for (name, (launches, share)), old, new in zip(LIMITS.items(), before, now, strict=True):
        times = [f"{1000 * cost.seconds:.3f}" for cost in (old, new)]
        rows.append([name, len(old.launches), len(new.launches), *times, new.waits])
        targets.at_most(f"{name}: launches", len(new.launches), launches)
        targets.at_most(f"{name}: waits", new.waits, 0)
        if share:
            targets.at_least(f"{name}: times less host time", old.seconds / new.seconds, 1 / share)
    targets.at_most("bytes a pixel outside the filter", released.on_checkout(bytes_moved), 16)
    print(f"\n{processor()}")
    then = released.COMMIT
    table(["call", f"launches, {then}", "now", f"host ms, {then}", "now", "waits"], rows)
    targets.exit()


if __name__ == "__main__":
    main()
