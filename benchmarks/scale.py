"""How time and memory grow with the data, what a third axis gains, and how soon work starts."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

import gpu_nlm

from .common import Targets, as_bytes, parser, processor, psnr, race, table, with_noise
from .stacks import panned

NOISY = as_bytes(with_noise(data.camera(), 25))
COMMAND = [sys.executable, "-m", "gpu_nlm"]

MEMORY = """
import resource, sys, numpy, gpu_nlm
image = numpy.random.default_rng(0).integers(0, 255, (10240, 10240), "u1")
gpu_nlm.denoise(image[:64], 25, backend="cpu")
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
gpu_nlm.denoise(image, 25, backend="cpu", search_radius=1)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024 - image.nbytes / 2**20)
"""


def stacks(_: Path, targets: Targets) -> None:
    clean = panned(data.astronaut()[..., 1], (16, 256, 256))
    noisy = with_noise(clean, 25)
    modes = {"frame by frame": {"batch_axis": 0}, "time_axis": {"time_axis": 0}, "volume": {}}
    found = {name: psnr(gpu_nlm.denoise(noisy, 25, **axes), clean) for name, axes in modes.items()}
    table(["a slow pan, sigma 25", *found], [["PSNR", *found.values()]])
    for name in ("time_axis", "volume"):
        targets.at_least(
            f"{name}: dB over frame by frame", found[name] - found["frame by frame"], 1
        )


def sizes(_: Path, targets: Targets) -> None:
    denoise = partial(gpu_nlm.denoise, sigma=25, backend="cpu", threads=1)
    small, large = np.tile(NOISY, (2, 2)), np.tile(NOISY, (20, 20))
    batch = small.reshape(-1, 64, 64).repeat(4, 0)[:1000]
    denoise(small)
    seconds = race(
        {"small": lambda: denoise(small), "batch": lambda: denoise(batch, batch_axis=0)}, 5
    )
    seconds |= race({"large": lambda: denoise(large)}, 1)
    rates = {
        name: a.size / 1e6 / seconds[name]
        for name, a in {"small": small, "large": large, "batch": batch}.items()
    }
    table(["1 megapixel", "105 megapixels", "1000 of 64x64"], [rates.values()])
    targets.at_most("time a pixel, large over small", rates["small"] / rates["large"], 1.2)
    targets.at_least(
        "rate of the batch over the large image's", rates["batch"] / rates["large"], 0.5
    )
    extra = float(subprocess.check_output([sys.executable, "-c", MEMORY]))
    targets.at_most("MB beyond input and output, 105 megapixels", extra, 512)


def peak_megabytes(command: list[str]) -> float:
    # A child's peak starts at its parent's size, so a small process stands between.
    code = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-c", code, *command])) / 1024


def zarr_memory(folder: Path, targets: Targets) -> None:
    import zarr

    peaks, chunk = [], np.tile(NOISY, (2, 2)).astype(np.float32)
    for rows in (2, 20):
        source, target = folder / f"in{rows}.zarr", folder / f"out{rows}.zarr"
        array = zarr.create_array(
            source, shape=(1024 * rows, 8192), chunks=(1024, 1024), dtype="f4"
        )
        for row in range(rows):
            array[1024 * row : 1024 * (row + 1)] = np.tile(chunk, 8)
        peaks.append(
            peak_megabytes(
                [*COMMAND, "denoise", str(source), "-o", str(target), "--preset", "fast", "-q"]
            )
        )
        if psnr(zarr.open(target)[-512:, -512:], data.camera()) < 27:
            raise RuntimeError("The Zarr output is not denoised.")
    table(["Zarr input", "64 MB", "640 MB"], [["peak MB", *map(round, peaks)]])
    targets.at_most("peak memory at ten times the input, over the first", peaks[1] / peaks[0], 1.3)


def large_file(folder: Path, targets: Targets) -> None:
    Image.MAX_IMAGE_PIXELS = None
    Image.fromarray(np.tile(NOISY, (28, 28))).save(folder / "in.jpg", quality=95)
    peak = peak_megabytes(
        [
            *COMMAND,
            "denoise",
            str(folder / "in.jpg"),
            "-o",
            str(folder / "out.jpg"),
            "--preset",
            "fast",
            "-q",
        ]
    )
    with Image.open(folder / "out.jpg") as image:
        corner = np.asarray(image)[-512:, -512:]
    targets.at_least(
        f"a 206-megapixel JPEG, in {peak:.0f} MB: PSNR", psnr(corner, data.camera()), 27
    )


def start_up(folder: Path, targets: Targets) -> None:
    Image.fromarray(NOISY).save(folder / "in.png")
    run = partial(subprocess.run, check=True, capture_output=True)
    one_file = [
        *COMMAND,
        "denoise",
        folder / "in.png",
        "-o",
        folder / "out.png",
        "--overwrite",
        "--backend",
        "cpu",
    ]
    cold = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    seconds = race({"first compile": lambda: run(one_file, env=cold)}, 1)
    seconds |= race({
        "import": lambda: run([sys.executable, "-c", "import gpu_nlm"]),
        "--help": lambda: run([*COMMAND, "--help"]),
        "a 512x512 file": lambda: run(one_file, env=cold),
    }, 5)  # fmt: skip
    for (name, value), ceiling in zip(seconds.items(), (15, 0.3, 0.5, 1.5), strict=True):
        targets.at_most(f"{name}, seconds for the whole process", value, ceiling)


def main() -> None:
    parts = {f.__name__: f for f in (stacks, start_up, sizes, zarr_memory, large_file)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=list(parts), choices=parts)
    targets = Targets()
    print(processor())
    for name in arguments.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), targets)
    targets.exit()


if __name__ == "__main__":
    main()
