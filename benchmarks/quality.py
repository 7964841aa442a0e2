"""PSNR of the presets under white noise, beside each peer at the h that suits it best.

BM3D is for non-commercial use and is not installed with this project: `pip install bm3d`.
FFmpeg is scored where it is installed.
"""

import functools
import time
from collections.abc import Callable

import cv2
import numpy as np
from skimage.restoration import denoise_nl_means

import gpu_nlm

from . import ffmpeg
from .common import Targets, as_bytes, parser, processor, psnr, read_all, table, with_noise

PRESETS = ("fast", "balanced", "best", "classic", "ipol", "bnlm")

Denoise = Callable[[np.ndarray], np.ndarray]


def score(denoise: Denoise, images: list[np.ndarray], sigma: float) -> tuple[float, float]:
    """Mean PSNR, and seconds a megapixel."""
    noisy = [with_noise(clean, sigma) for clean in images]
    denoise(noisy[0][:64, :64])
    start = time.perf_counter()
    results = list(map(denoise, noisy))
    seconds = time.perf_counter() - start
    megapixels = sum(image.shape[0] * image.shape[1] for image in images) / 1e6
    return float(np.mean(list(map(psnr, results, images)))), seconds / megapixels


def best_h(
    denoise: Callable[..., np.ndarray], images: list[np.ndarray], sigma: float, h: float
) -> tuple[float, float]:
    """Climb from h, in steps of 12%, to the best score."""
    at = functools.cache(lambda k: score(lambda noisy: denoise(noisy, h * 1.12**k), images, sigma))
    step, k = 1 if at(1) > at(0) else -1, 0
    while at(k + step) > at(k):
        k += step
    return at(k)


def peers(
    images: list[np.ndarray], sigma: float, with_bm3d: bool
) -> dict[str, tuple[float, float]]:
    colour = images[0].ndim == 3

    def scikit(noisy: np.ndarray, h: float) -> np.ndarray:
        return denoise_nl_means(noisy, h=h, sigma=sigma, channel_axis=-1 if colour else None)

    def opencv(noisy: np.ndarray, h: float) -> np.ndarray:
        return cv2.fastNlMeansDenoising(as_bytes(noisy), None, h)

    found = {
        "scikit-image": best_h(scikit, images, sigma, (0.45 if colour else 0.55) * sigma),
        "OpenCV": best_h(opencv, images, sigma, (0.75 if colour else 0.95) * sigma),
    }
    if ffmpeg.installed():
        found["FFmpeg"] = best_h(
            lambda noisy, h: ffmpeg.nlmeans(as_bytes(noisy), h), images, sigma, 0.65 * sigma
        )
    if with_bm3d:
        import bm3d

        run = bm3d.bm3d_rgb if colour else bm3d.bm3d
        found["BM3D"] = score(lambda noisy: run(noisy, sigma), images, sigma)
    return found


def plot(results: dict[str, tuple[float, float]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, (quality, seconds) in results.items():
        ours = name in (*PRESETS, "texture")
        axes.scatter(seconds, quality, color="tab:blue" if ours else "tab:gray")
        # These two lie on top of their neighbours, so their labels go to the left.
        offset, side = ((-6, -3), "right") if name in ("ipol", "classic") else ((6, -3), "left")
        axes.annotate(name, (seconds, quality), offset, textcoords="offset points", ha=side)
    axes.set(xscale="log", xlabel="seconds a megapixel", ylabel="PSNR (dB)", title="Gray, sigma 25")
    axes.margins(0.15)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--no-peers", action="store_true", help="only our own presets")
    arguments.add_argument("--bm3d", action="store_true", help="add BM3D, which takes minutes")
    arguments.add_argument("--texture", action="store_true", help="add that preset, as slow")
    arguments.add_argument("--plot", help="write quality against time to this picture")
    args = arguments.parse_args()
    gray = list(read_all(args.data / "classic").values())
    colour = [
        image[image.shape[0] // 2 - 128 :, image.shape[1] // 2 - 128 :][:256, :256]
        for image in read_all(args.data / "tuning" / "colour").values()
    ]
    cases = {
        "gray 10": (gray, 10),
        "gray 25": (gray, 25),
        "gray 50": (gray, 50),
        "colour 25": (colour, 25),
    }
    results = {}
    for case, (images, sigma) in cases.items():
        ours = functools.partial(gpu_nlm.Denoiser, sigma, data_range=255, backend="cpu")
        presets = (*PRESETS, "texture") if args.texture and case == "gray 25" else PRESETS
        results[case] = {preset: score(ours(preset=preset), images, sigma) for preset in presets}
        if sigma == 25 and not args.no_peers:
            results[case] |= peers(images, sigma, args.bm3d)

    print(f"{processor()}, each with all the threads that it can use")
    table(
        ["PSNR (dB)", *cases, "s/MP, gray 25"],
        [
            [name, *(results[case].get(name, [""])[0] for case in cases), f"{seconds:.3g}"]
            for name, (_, seconds) in results["gray 25"].items()
        ],
    )
    if args.plot:
        plot(results["gray 25"], args.plot)

    targets = Targets()
    for case, preset, theirs, floor in [
        ("gray 25", "fast", "scikit-image", 0),
        ("gray 25", "balanced", "ipol", 0.35),
        ("gray 25", "best", "BM3D", -0.3),
        ("gray 10", "balanced", "bnlm", 0),
        ("gray 50", "balanced", "bnlm", 0),
        ("colour 25", "balanced", "ipol", 0.15),
        ("colour 25", "best", "BM3D", -0.7),
    ]:
        if theirs in results[case]:
            gain = results[case][preset][0] - results[case][theirs][0]
            targets.at_least(f"{case}: {preset} over {theirs}, dB", gain, floor)
    if "BM3D" in (found := results["gray 25"]):
        targets.at_least(
            "gray 25: best's speed over BM3D's", found["BM3D"][1] / found["best"][1], 20
        )
    targets.exit()


if __name__ == "__main__":
    main()
