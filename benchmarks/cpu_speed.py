"""The cpu back end against its peers: uint8, one megapixel, end to end, with the same threads.

DIPY and FFmpeg are timed where they are installed. To see the speed without AVX-512, set
NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx,+avx2,+fma.
"""

import importlib.util
import math
import shutil
import subprocess
from collections.abc import Callable
from functools import partial

import cv2
import numpy as np
from skimage import data
from skimage.restoration import denoise_nl_means

import gpu_nlm

from .common import Targets, as_bytes, parser, processor, psnr, race, table, with_noise
from .stacks import phantom

SIGMA = 25
SIZES = {"patch_radius": 2, "search_radius": 10}
PIXELWISE = {
    "preset": "classic", "patch_sigma": math.inf, "center_weight": "one", "h": SIGMA, **SIZES,
}  # fmt: skip

Runners = dict[str, tuple[Callable[[], np.ndarray], np.ndarray]]


def ffmpeg(image: np.ndarray, threads: int) -> np.ndarray:
    raw = ["-f", "rawvideo", "-pix_fmt", "gray"]
    command = [
        "ffmpeg", "-v", "error", "-filter_threads", str(threads), *raw, "-s", "1024x1024",
        "-i", "-", "-vf", "nlmeans=s=13:p=5:r=21", *raw, "-",
    ]  # fmt: skip
    done = subprocess.run(command, input=image.tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.uint8).reshape(image.shape)


def runners(threads: int) -> Runners:
    """Each with its clean image."""
    ours = partial(gpu_nlm.denoise, backend="cpu", threads=threads)
    clean = np.block([[data.camera(), data.brick()], [data.moon(), data.astronaut()[..., 1]]])
    clean_rgb, clean_3d = (
        np.tile(data.astronaut(), (2, 2, 1)),
        phantom(data.camera(), (64, 128, 128)),
    )
    gray, rgb, volume = (as_bytes(with_noise(a, SIGMA)) for a in (clean, clean_rgb, clean_3d))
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
    if shutil.which("ffmpeg"):
        flat["FFmpeg 5x5"] = lambda: ffmpeg(gray, threads)
    colour = {
        "OpenCV 5x5, RGB": lambda: cv2.fastNlMeansDenoising(rgb, None, SIGMA, 5, 21),
        "pixelwise 5x5, RGB": lambda: ours(rgb, SIGMA, **PIXELWISE),
    }
    solid = {
        "default, volume": lambda: ours(volume, SIGMA),
        "scikit-image, volume": lambda: scikit(volume, 3, 2),
    }
    if importlib.util.find_spec("dipy"):
        from dipy.denoise.nlmeans import nlmeans

        settings = {"patch_radius": 1, "block_radius": 2, "rician": False, "num_threads": threads}
        solid["DIPY, volume"] = lambda: nlmeans(volume.astype(float), SIGMA, **settings)
    groups = ((flat, clean), (colour, clean_rgb), (solid, clean_3d))
    return {name: (run, truth) for group, truth in groups for name, run in group.items()}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--threads", type=int, default=1)
    arguments.add_argument("--rounds", type=int, default=3)
    args, targets = arguments.parse_args(), Targets()
    cv2.setNumThreads(args.threads)
    cases = runners(args.threads)

    results = {name: run() for name, (run, _) in cases.items()}
    quality = {name: psnr(results[name], clean) for name, (_, clean) in cases.items()}
    for suffix in ("", ", RGB"):
        if psnr(results[f"pixelwise 5x5{suffix}"], results[f"OpenCV 5x5{suffix}"]) < 50:
            raise RuntimeError("With the same settings, our result is not OpenCV's.")
    if min(quality.values()) < 24:
        raise RuntimeError(f"One of these did not denoise: {quality}")
    seconds = race({name: run for name, (run, _) in cases.items()}, args.rounds)

    print(f"{processor()}, {args.threads} threads. Windows are 21x21, or 5x5x5 in the volume.")
    table(
        ["", "seconds", "PSNR"], [[name, f"{seconds[name]:.3f}", quality[name]] for name in cases]
    )
    for ours, theirs, floor in [
        ("pixelwise 5x5", "scikit-image 5x5", 15), ("pixelwise 5x5", "OpenCV 5x5", 5),
        ("pixelwise 5x5, RGB", "OpenCV 5x5, RGB", 5), ("patchwise bNLM 5x5", "OpenCV 5x5", 2),
        ("default", "OpenCV 7x7", 4), ("fast", "OpenCV 7x7", 15),
    ]:  # fmt: skip
        targets.at_least(f"{ours}: speed over {theirs}", seconds[theirs] / seconds[ours], floor)
    for name in ("default", "fast"):
        targets.at_least(f"{name}: dB over OpenCV 7x7", quality[name] - quality["OpenCV 7x7"], 0)
    targets.exit()


if __name__ == "__main__":
    main()
