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
from devtools.scenes import as_bytes, panned

from .common import Targets, parser, peak_megabytes, processor, psnr, race, table, with_noise
from .stacks import phantom

NOISY = as_bytes(with_noise(data.camera(), 25))
COMMAND = [sys.executable, "-m", "gpu_nlm"]

DENOISE_ROWS = """
import sys, numpy, gpu_nlm
gpu_nlm.denoise(numpy.random.default_rng(0).integers(0, 255, (int(sys.argv[1]), 10240), "u1"))
"""


def peak_of_the_command(source: Path, target: Path) -> float:
    return peak_megabytes(*COMMAND, "denoise", source, "-o", target, "--preset", "fast", "-q")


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
    # Each does about as much work, so that a noisy machine slows them alike.
    seconds = race(
        {
            "small": lambda: [denoise(small) for _ in range(100)],
            "large": lambda: denoise(large),
            "batch": lambda: [denoise(batch, batch_axis=0) for _ in range(25)],
        },
        2,
    )
    pixels = {"small": 100 * small.size, "large": large.size, "batch": 25 * batch.size}
    rate = {name: count / 1e6 / seconds[name] for name, count in pixels.items()}
    table(["", "1 megapixel", "105 megapixels", "1000 of 64x64"], [["MP/s", *rate.values()]])
    targets.at_most("time a pixel, large over small", rate["small"] / rate["large"], 1.2)
    targets.at_least("rate of the batch over the large image's", rate["batch"] / rate["large"], 0.5)


def memory(_: Path, targets: Targets) -> None:
    script = (sys.executable, "-c", DENOISE_ROWS)
    peak_megabytes(*script, 16)  # Compiling would raise the baseline.
    extra = peak_megabytes(*script, 10240) - peak_megabytes(*script, 16) - 2 * 100
    targets.at_most("MB beyond input and output, 105 megapixels", extra, 200)


def zarr_memory(folder: Path, targets: Targets) -> None:
    import zarr

    def peak(clean: np.ndarray, copies: tuple[int, ...]) -> float:
        source, target = folder / f"in{copies}.zarr", folder / f"out{copies}.zarr"
        noisy = np.tile(with_noise(clean, 25), copies)
        zarr.create_array(source, data=noisy, chunks=clean.shape)
        megabytes = peak_of_the_command(source, target)
        if psnr(zarr.open(target)[tuple(slice(-n, None) for n in clean.shape)], clean) < 26:
            raise RuntimeError("The Zarr output is not denoised.")
        return megabytes

    rows = []
    for name, clean, small, large in [
        ("image", np.tile(data.camera(), (2, 2)), (4, 4), (10, 16)),
        ("volume", phantom(data.camera(), (64, 64, 64)), (4, 4, 4), (8, 8, 10)),
    ]:
        first, second = peak(clean, small), peak(clean, large)
        rows.append([name, round(first), round(second)])
        targets.at_most(f"Zarr {name}: peak at ten times the input, ratio", second / first, 1.3)
    table(["peak MB for Zarr of", "64 MB", "640 MB"], rows)


def large_file(folder: Path, targets: Targets) -> None:
    Image.MAX_IMAGE_PIXELS = None
    Image.fromarray(np.tile(NOISY, (28, 28))).save(folder / "in.jpg", quality=95)
    peak = peak_of_the_command(folder / "in.jpg", folder / "out.jpg")
    with Image.open(folder / "out.jpg") as image:
        quality = psnr(np.asarray(image)[-512:, -512:], data.camera())
    targets.at_least(f"a 206-megapixel JPEG, in {peak:.0f} MB: PSNR", quality, 27)


def start_up(folder: Path, targets: Targets) -> None:
    Image.fromarray(NOISY).save(folder / "in.png")
    # Python's bytecode is kept, as after `pip install`, and the kernels start uncompiled.
    settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}
    run = partial(subprocess.run, check=True, capture_output=True, cwd=folder, env=settings)
    one_file = [*COMMAND, "denoise", "in.png", "-o", "out.png", "--overwrite", "--backend", "cpu"]

    def first_compile() -> None:
        settings["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=folder)
        if b"Compiling" not in run(one_file).stderr:
            raise RuntimeError("The first run did not say that it was compiling.")

    seconds = race({"first compile": first_compile}, 3) | race(
        {
            "import": lambda: run([sys.executable, "-c", "import gpu_nlm"]),
            "--help": lambda: run([*COMMAND, "--help"]),
            "a 512x512 file": lambda: run(one_file),
        },
        10,
    )
    for (name, value), ceiling in zip(seconds.items(), (12, 0.3, 0.5, 1.5), strict=True):
        targets.at_most(f"{name}, seconds for the whole process", value, ceiling)


def main() -> None:
    parts = {f.__name__: f for f in (stacks, start_up, sizes, memory, zarr_memory, large_file)}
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
