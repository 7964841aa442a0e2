"""Times the cuda back end, once its result has been checked against the CPU's."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

import gpu_nlm
from gpu_nlm.backends import cuda
from gpu_nlm.backends.cuda import machine

from .scenes import as_bytes

SIGMA = 25


def event_seconds(cupy: Any, work: Callable[[], Any], repeats: int) -> float:
    """The mean time of queued work, between two CUDA events."""
    start, end = cupy.cuda.Event(), cupy.cuda.Event()
    start.record()
    for _ in range(repeats):
        work()
    end.record()
    end.synchronize()
    return cupy.cuda.get_elapsed_time(start, end) / 1000 / repeats


def measure(preset: str, shape: tuple[int, ...], repeats: int) -> list[float]:
    """Megapixels a second: kernels alone, host to host, and host to host through `map`."""
    cupy = cuda.cupy()
    ramp = np.linspace(40, 215, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    image = as_bytes(np.random.default_rng(0).normal(ramp, SIGMA, shape))
    denoiser = gpu_nlm.Denoiser(SIGMA, preset=preset, backend="cuda")
    on_device = cupy.asarray(image)

    expected = gpu_nlm.denoise(image, SIGMA, preset=preset, backend="cpu").astype(int)
    for result in (denoiser(on_device).get(), denoiser(image), *denoiser.map([image] * 3)):
        # Rounding moves a pixel by one. A candidate on the pruning threshold moves a few by more.
        if np.mean(abs(result - expected) > 1) > 1e-4:
            raise RuntimeError(f"{preset}: the GPU's result differs from the CPU's.")

    # `map` uses its own streams and ends on the host, so the host's clock times it.
    start = time.perf_counter()
    deque(denoiser.map([image] * repeats), 0)
    streamed = (time.perf_counter() - start) / repeats
    seconds = [event_seconds(cupy, lambda a=a: denoiser(a), repeats) for a in (on_device, image)]
    return [shape[0] * shape[1] / 1e6 / each for each in (*seconds, streamed)]


def hardware() -> str:
    found = machine.inspect()
    return f"{cuda.Cuda().describe()}, driver {found.driver}, CuPy {cuda.cupy().__version__}"
