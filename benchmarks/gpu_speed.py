"""Time the cuda back end on a real GPU. Each result is checked against the CPU's first."""

import argparse
import sys
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

import gpu_nlm
from gpu_nlm.backends import cuda
from gpu_nlm.backends.cuda import machine
from gpu_nlm.plan.options import CHOICES

from .common import as_bytes, race, table, with_noise

SIGMA = 25
HEADER = ["preset", "channels", "on the device", "with transfers", "streamed"]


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
    image = as_bytes(with_noise(np.broadcast_to(ramp, shape), SIGMA))
    denoiser = gpu_nlm.Denoiser(SIGMA, preset=preset, backend="cuda")
    on_device = cupy.asarray(image)

    expected = gpu_nlm.denoise(image, SIGMA, preset=preset, backend="cpu").astype(int)
    for result in (denoiser(on_device).get(), denoiser(image), *denoiser.map([image] * 3)):
        # Rounding moves a pixel by one. A candidate on the pruning threshold moves a few by more.
        if np.mean(abs(result - expected) > 1) > 1e-4:
            raise RuntimeError(f"{preset}: the GPU's result differs from the CPU's.")

    # `map` uses its own streams and ends on the host, so the host's clock times it.
    streamed = race({"": lambda: deque(denoiser.map([image] * repeats), 0)}, 1)[""] / repeats
    seconds = [event_seconds(cupy, lambda a=a: denoiser(a), repeats) for a in (on_device, image)]
    return [shape[0] * shape[1] / 1e6 / each for each in (*seconds, streamed)]


def hardware() -> str:
    found = machine.inspect()
    return f"{cuda.Cuda().describe()}, driver {found.driver}, CuPy {cuda.cupy().__version__}"


def main(argv: list[str] | None = None) -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--size", type=int, nargs=2, default=[1080, 1920], metavar=("H", "W"))
    arguments.add_argument("--repeats", type=int, default=30)
    usual = [name for name in CHOICES["preset"] if name != "texture"]
    arguments.add_argument("--presets", nargs="+", default=usual, choices=CHOICES["preset"])
    args = arguments.parse_args(argv)
    try:
        print(f"{hardware()}. Megapixels a second on uint8, {args.size[0]}x{args.size[1]}:")
    except gpu_nlm.BackendError as error:
        sys.exit(f"This benchmark needs a GPU. {error}")
    table(
        HEADER,
        [
            [preset, channels, *measure(preset, (*args.size, channels), args.repeats)]
            for preset in args.presets
            for channels in (1, 3)
        ],
    )


if __name__ == "__main__":
    main()
