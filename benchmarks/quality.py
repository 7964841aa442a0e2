"""PSNR of the presets under white noise, beside each peer at the settings that suit it best.

BM3D is for non-commercial use and is not installed with this project: `pip install bm3d`.
FFmpeg is scored where it is installed.
"""

import functools
import time
from collections.abc import Callable

import numpy as np

import gpu_nlm

from . import ffmpeg, peers
from .common import (
    Targets,
    colour_photographs,
    middle,
    parser,
    processor,
    psnr,
    read_all,
    table,
    with_noise,
)
from .peers import Settings

PRESETS = ("fast", "balanced", "high", "best", "classic", "ipol", "bnlm")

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


def of_peers(images: list[np.ndarray], sigma: float, case: str) -> dict[str, tuple[float, float]]:
    """Sizes are chosen on the middle of each image, and then h on all of it."""
    middles = [middle(image, 160) for image in images]
    starts = {"scikit-image": (peers.scikit, 0.6), "OpenCV": (peers.opencv, 0.9)}
    starts |= {"FFmpeg": (peers.ffmpegs, 0.55)} if ffmpeg.installed() else {}
    found = {}
    for name, (peer, h) in starts.items():

        @functools.cache
        def scored(settings: Settings, whole: bool, peer: peers.Peer = peer) -> tuple[float, float]:
            return score(
                lambda noisy: peer(noisy, sigma, settings), images if whole else middles, sigma
            )

        start = Settings(2, 5, h)
        sized = peers.best_settings(lambda s: scored(s, False)[0], start, peers.FLAT_WINDOWS)
        settings = peers.best_settings(lambda s: scored(s, True)[0], sized)
        found[name] = scored(settings, True)
        print(f"{case}, {name}: patch, window and h / sigma are {settings}", flush=True)
    return found


def of_bm3d(images: list[np.ndarray], sigma: float) -> tuple[float, float]:
    import bm3d

    run = bm3d.bm3d_rgb if images[0].ndim == 3 else bm3d.bm3d
    return score(lambda noisy: run(noisy, sigma), images, sigma)


def plot(results: dict[str, tuple[float, float]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, (quality, seconds) in results.items():
        ours = name in (*PRESETS, "texture")
        axes.scatter(seconds, quality, color="tab:blue" if ours else "tab:gray")
        crowded = name in ("ipol", "classic", "OpenCV")  # Their labels go to the left.
        offset, side = ((-6, -3), "right") if crowded else ((6, -3), "left")
        axes.annotate(name, (seconds, quality), offset, textcoords="offset points", ha=side)
    axes.set(xscale="log", xlabel="seconds a megapixel", ylabel="PSNR (dB)", title="Gray, sigma 25")
    axes.margins(0.15)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--no-peers", action="store_true", help="only our own presets")
    arguments.add_argument("--bm3d", action="store_true", help="add BM3D, which takes minutes")
    arguments.add_argument("--texture", action="store_true", help="add that preset, which is slow")
    arguments.add_argument("--plot", help="write quality against time to this picture")
    args = arguments.parse_args()
    gray = list(read_all(args.data / "classic").values())
    cases = {
        f"{name} {sigma}": (images, sigma)
        for name, images in (("gray", gray), ("colour", colour_photographs()))
        for sigma in (10, 25, 50)
    }
    results = {}
    for case, (images, sigma) in cases.items():
        ours = functools.partial(gpu_nlm.Denoiser, sigma, data_range=255, backend="cpu")
        presets = (*PRESETS, "texture") if args.texture and case == "gray 25" else PRESETS
        results[case] = {preset: score(ours(preset=preset), images, sigma) for preset in presets}
        if not args.no_peers:
            results[case] |= of_peers(images, sigma, case)
        if args.bm3d:
            results[case]["BM3D"] = of_bm3d(images, sigma)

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
        ("gray 10", "balanced", "bnlm", 0),
        ("gray 50", "balanced", "bnlm", 0),
        ("colour 25", "balanced", "ipol", 0.15),
        *((case, "best", "BM3D", 0) for case in cases),
    ]:
        if theirs in results[case]:
            gain = results[case][preset][0] - results[case][theirs][0]
            targets.at_least(f"{case}: {preset} over {theirs}, dB", gain, floor)
    targets.exit()


if __name__ == "__main__":
    main()
