"""Images, noise, clocks and tables for the benchmarks."""

import argparse
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    arguments.add_argument("--data", type=Path, default=default, help="the evaluation images")
    return arguments


def need(path: Path) -> Path:
    if not path.exists():
        sys.exit(f"Not run: {path} is absent. Name the folder of evaluation images with --data.")
    return path


def read(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image)


def read_all(folder: Path) -> dict[str, np.ndarray]:
    return {path.stem: read(path) for path in sorted(need(folder).glob("*.png"))}


def middle(image: np.ndarray, side: int) -> np.ndarray:
    top, left = ((size - side) // 2 for size in image.shape[:2])
    return image[top : top + side, left : left + side]


def colour_photographs() -> list[np.ndarray]:
    """Five of scikit-image's, on which nothing was tuned."""
    from skimage import data

    sources = data.astronaut, data.coffee, data.chelsea, data.rocket, data.immunohistochemistry
    return [middle(source(), 256) for source in sources]


def with_noise(clean: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
    """White Gaussian noise, neither rounded nor clipped."""
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def psnr(result: np.ndarray, clean: np.ndarray) -> float:
    error = np.mean((np.asarray(result, np.float64) - clean) ** 2)
    return float(10 * np.log10(255**2 / max(error, 1e-5)))


def race(runners: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each runner's best time. They take turns, so that a noisy machine slows them all alike."""
    best = dict.fromkeys(runners, np.inf)
    for _ in range(rounds):
        for name, runner in runners.items():
            start = time.perf_counter()
            runner()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_megabytes(*command: object) -> float:
    # A child's peak starts at its parent's size, so a small process stands between.
    code = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-c", code, *map(str, command)])) / 1024


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, with floats to two decimals."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()


class Targets:
    """Prints each figure against its target, and makes the exit status say if any was missed."""

    def __init__(self) -> None:
        self.missed = 0

    def at_least(self, what: str, value: float, floor: float) -> None:
        self._note(value >= floor, f"{what}: {value:.3f} (at least {floor:g})")

    def at_most(self, what: str, value: float, ceiling: float) -> None:
        self._note(value <= ceiling, f"{what}: {value:.3f} (at most {ceiling:g})")

    def not_measured(self, what: str, why: str) -> None:
        self.missed += 1
        print(f"NOT RUN {what}: {why}", flush=True)

    def _note(self, met: bool, line: str) -> None:
        self.missed += not met
        print("met   " if met else "MISSED", line, flush=True)

    def exit(self) -> None:
        sys.exit(1 if self.missed else 0)
