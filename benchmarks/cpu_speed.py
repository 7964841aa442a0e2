"""The cpu back end against its peers: uint8, one megapixel, end to end, with the same threads.

FFmpeg is timed where it is installed. To see the speed without AVX-512, set
NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx,+avx2,+fma.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import cv2
import numba
import numpy as np
from skimage import data
from skimage.restoration import denoise_nl_means

import gpu_nlm
from devtools.scenes import as_bytes
from gpu_nlm.backends.actions import Filter, weighting
from gpu_nlm.backends.cpu.scratch import BLOCK, STRIP
from gpu_nlm.backends.cpu.vector import LANES, address, fma, load, store
from gpu_nlm.backends.interface import Planes
from gpu_nlm.backends.reference import weights

from . import ffmpeg
from .common import Targets, parser, processor, psnr, race, table, with_noise

SIGMA = 25
SIZES = {"patch_radius": 2, "search_radius": 10}
PIXELWISE = {
    "preset": "classic",
    "patch_sigma": math.inf,
    "center_weight": "one",
    "h": SIGMA,
    **SIZES,
}

OPERATIONS = 2 + 2 + 4 + 2 + 7 + 6
"""What pixelwise 5x5 needs for a pair of pixels: the square, the sums down and across, the
exponent, the exponential, and each pixel's share of Z and of the change."""

Runners = dict[str, tuple[Callable[[], np.ndarray], np.ndarray]]


def peak_work() -> tuple[Callable[[], None], int]:
    """Work that runs at one core's peak, and its operations, a fused multiply-add being one."""

    @numba.njit
    def spin(memory: np.ndarray, turns: int) -> None:
        m = address(memory)
        a, b, c, k = load(m, 0), load(m, LANES), load(m, 2 * LANES), load(m, 3 * LANES)
        for _ in range(turns):
            a, b, c = fma(a, k, k), fma(b, k, k), fma(c, k, k)
        store(m, 0, a + b + c)

    memory, turns = np.zeros(BLOCK, np.float32), 20_000_000
    return partial(spin, memory, turns), 3 * STRIP * LANES * turns


def pruned_shares(image: np.ndarray) -> dict[str, float]:
    """How much "bnlm" prunes, and how often it prunes all of what is worked on together."""
    nlm = Filter((0, 2, 2), (0, 10, 10), prunes=True)
    planes = image[None, None, None].astype(float)
    found = weights(nlm, weighting(math.inf, prune=10), Planes(planes, planes), lambda _: None)
    pruned = np.array([weight[0, 0, 0] == 0 for _, weight in itertools.islice(found, 220)])
    shapes = {
        "candidates": (1, 1),
        "4x16 vectors": (4, 16),
        "4x128 strips": (4, 128),
        "8x128 tiles": (8, 128),
    }
    return {
        name: float(
            pruned.reshape(220, -1, rows, image.shape[1] // columns, columns).all((2, 4)).mean()
        )
        for name, (rows, columns) in shapes.items()
    }


def runners(threads: int) -> Runners:
    """Each with its clean image."""
    ours = partial(gpu_nlm.denoise, backend="cpu", threads=threads)
    clean = np.block([[data.camera(), data.brick()], [data.moon(), data.astronaut()[..., 1]]])
    clean_rgb = np.tile(data.astronaut(), (2, 2, 1))
    gray, rgb = (as_bytes(with_noise(a, SIGMA)) for a in (clean, clean_rgb))
    scikit = partial(denoise_nl_means, h=0.6 * SIGMA, sigma=SIGMA, preserve_range=True)

    flat = {
        "OpenCV 5x5": lambda: cv2.fastNlMeansDenoising(gray, None, SIGMA, 5, 21),
        "OpenCV 7x7": lambda: cv2.fastNlMeansDenoising(gray, None, 0.9 * SIGMA),
        "scikit-image 5x5": lambda: scikit(gray, 5, 10),
        "pixelwise 5x5": lambda: ours(gray, SIGMA, **PIXELWISE),
        "patchwise NLM 5x5": lambda: ours(gray, SIGMA, preset="ipol"),
        "patchwise bNLM 5x5": lambda: ours(gray, SIGMA, preset="bnlm"),
        "default": lambda: ours(gray),
        "fast": lambda: ours(gray, SIGMA, preset="fast"),
    }
    if ffmpeg.installed():
        flat["FFmpeg 5x5"] = lambda: ffmpeg.nlmeans(gray, 13, "p=5:r=21", threads)
    colour = {
        "OpenCV 5x5, RGB": lambda: cv2.fastNlMeansDenoising(rgb, None, SIGMA, 5, 21),
        "pixelwise 5x5, RGB": lambda: ours(rgb, SIGMA, **PIXELWISE),
    }
    groups = ((flat, clean), (colour, clean_rgb))
    return {name: (run, truth) for group, truth in groups for name, run in group.items()}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--threads", type=int, default=1)
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--quick", action="store_true", help="OpenCV is the only peer")
    args, targets = arguments.parse_args(), Targets()
    cv2.setNumThreads(args.threads)
    cases = runners(args.threads)
    if args.quick:
        cases = {
            name: case for name, case in cases.items() if not name.startswith(("scikit", "FF"))
        }

    results = {name: run() for name, (run, _) in cases.items()}
    quality = {name: psnr(results[name], clean) for name, (_, clean) in cases.items()}
    for suffix in ("", ", RGB"):
        if psnr(results[f"pixelwise 5x5{suffix}"], results[f"OpenCV 5x5{suffix}"]) < 50:
            raise RuntimeError("With the same settings, our result is not OpenCV's.")
    if min(quality.values()) < 24:
        raise RuntimeError(f"One of these did not denoise: {quality}")
    # The peak runs after every case, or one slow spell of the machine would flatter our share.
    spin, operations = peak_work()
    timed: dict[str, Callable[[], object]] = {}
    for name, (run, _) in cases.items():
        timed |= {name: run, f"peak after {name}": spin}
    seconds = race(timed, args.rounds)
    peak = operations / min(seconds[f"peak after {name}"] for name in cases)

    print(f"{processor()}, {args.threads} threads. Windows are 21x21.")
    table(
        ["", "seconds", "PSNR"], [[name, f"{seconds[name]:.3f}", quality[name]] for name in cases]
    )
    share = OPERATIONS * 220 * 2**20 / seconds["pixelwise 5x5"] / peak / args.threads
    print(f"Pixelwise 5x5 reaches {share:.0%} of the arithmetic peak, with {LANES} lanes.")
    shares = pruned_shares(with_noise(data.camera(), SIGMA))
    table(["wholly pruned", *shares], [["share", *shares.values()]])
    for ours, theirs, floor in [
        ("pixelwise 5x5", "scikit-image 5x5", 15),
        ("pixelwise 5x5", "OpenCV 5x5", 5),
        ("pixelwise 5x5, RGB", "OpenCV 5x5, RGB", 5),
        ("patchwise bNLM 5x5", "OpenCV 5x5", 2),
        ("default", "OpenCV 7x7", 4),
        ("fast", "OpenCV 7x7", 15),
    ]:
        if theirs in seconds:
            targets.at_least(f"{ours}: speed over {theirs}", seconds[theirs] / seconds[ours], floor)
    for name in ("default", "fast"):
        targets.at_least(f"{name}: dB over OpenCV 7x7", quality[name] - quality["OpenCV 7x7"], 0)
    targets.exit()


if __name__ == "__main__":
    main()
