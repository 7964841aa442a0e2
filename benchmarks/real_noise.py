"""`denoise(image)` with no arguments: on real noise, clean photographs and simulated noise."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.restoration import denoise_nl_means

import gpu_nlm
from devtools.pairs import KINDS, Pair, read_pairs, read_unpaired
from devtools.scenes import as_bytes

from .common import Targets, middle, parser, psnr, race, read_all, table, with_noise

FLOORS = dict(
    zip(KINDS, (11, 8.5, 18.4, 9.2, 10.2, 2.4, 7.5, 2.6, 2.8, 2.0, 7.3, 6.0), strict=True)
)
PRESETS = ("fast", "balanced", "high", "best")
SIDE = 192
"""Of the middle of each pair, on which the peers run. BM3D is slow."""


def ours(pair: Pair, preset: str = "balanced") -> np.ndarray:
    """With no arguments, but that fireflies are to go."""
    return gpu_nlm.denoise(pair.noisy, preset=preset, remove_outliers=pair.kind == "render_hdr")


def real_pairs(pairs: list[Pair], targets: Targets) -> None:
    rows = []
    for kind, floor in FLOORS.items():
        own = [pair for pair in pairs if pair.kind == kind]
        gains = {p: np.array([pair.gain(ours(pair, p)) for pair in own]) for p in PRESETS}
        usual, means = gains["balanced"], (gains[preset].mean() for preset in PRESETS)
        rows.append([kind, len(own), *means, usual.min()])
        targets.at_least(f"{kind}: mean gain, dB", usual.mean(), floor)
        targets.at_least(f"{kind}: least gain, dB", usual.min(), -0.3)
        targets.at_least(f'{kind}: "best" over the default', (gains["best"] - usual).mean(), -0.15)
    table(["kind", "pairs", *PRESETS, "least"], rows)
    costs = [
        pair.gain(ours(pair)) - pair.gain(gpu_nlm.denoise(pair.noisy, noise="speckle"))
        for pair in pairs
        if pair.kind == "oct"
    ]
    targets.at_most('oct: noise="speckle" under no arguments, dB', max(costs), 0.5)


def _blur(noisy: np.ndarray, sigma: float, factor: float) -> np.ndarray:
    return ndimage.gaussian_filter(noisy.astype(float), (factor, factor, 0)[: noisy.ndim])


def _scikit(noisy: np.ndarray, sigma: float, factor: float, size: int = 5) -> np.ndarray:
    axis = -1 if noisy.ndim == 3 else None
    return denoise_nl_means(
        noisy.astype(float), size, 10, factor * sigma, sigma=sigma, channel_axis=axis
    )


def _opencv(noisy: np.ndarray, sigma: float, factor: float, size: int = 5) -> np.ndarray:
    """It takes 16 bits only with its L1 norm."""
    if noisy.dtype == np.uint8:
        return cv2.fastNlMeansDenoising(noisy, None, factor * sigma, size, 21)
    scale = 65535 / noisy.max()
    words, h = np.rint(noisy * scale).astype(np.uint16), [factor * sigma * scale]
    return cv2.fastNlMeansDenoising(words, h, None, size, 21, cv2.NORM_L1) / scale


def _opencv_coloured(noisy: np.ndarray, sigma: float, factor: float) -> np.ndarray:
    if noisy.ndim == 2 or noisy.dtype != np.uint8:
        return noisy
    return cv2.fastNlMeansDenoisingColored(noisy, None, factor * sigma, 2 * factor * sigma)


def _bm3d(noisy: np.ndarray, sigma: float, factor: float) -> np.ndarray:
    import bm3d

    peer, scale = bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d, float(noisy.max())
    return scale * peer(noisy / scale, factor * sigma / scale)


Peer = Callable[[np.ndarray, float, float], np.ndarray]
PEERS: dict[str, list[Peer]] = {
    "Gaussian blur": [_blur],
    "scikit-image": [functools.partial(_scikit, size=size) for size in (3, 5, 7)],
    "OpenCV": [*(functools.partial(_opencv, size=size) for size in (3, 5, 7)), _opencv_coloured],
    "BM3D": [_bm3d],
}


def at_its_best(peer: Peer, pairs: list[Pair]) -> float:
    """It is told each pair's true sigma, times the factor that suits up to five of them best."""

    @functools.cache
    def gain(index: int, steps: int) -> float:
        pair = pairs[index]
        error = np.std(pair.noisy - pair.clean.astype(float)) / (
            2**0.5 if pair.kind == "tem" else 1
        )
        return pair.gain(peer(pair.noisy, error, 1.25**steps))

    some, steps = range(0, len(pairs), -(-len(pairs) // 5)), 2
    for step in (1, -1):
        while sum(gain(i, steps + step) - gain(i, steps) for i in some) > 0.01:
            steps += step
    return float(np.mean([gain(index, steps) for index in range(len(pairs))]))


def against_peers(pairs: list[Pair]) -> None:
    """We measure the noise of the whole."""
    rows = []
    for kind in KINDS:
        whole = [pair for pair in pairs if pair.kind == kind]
        side = min(SIDE, *whole[0].noisy.shape[:2])
        cut = [p._replace(noisy=middle(p.noisy, side), clean=middle(p.clean, side)) for p in whole]
        own = [
            np.mean(
                [c.gain(middle(ours(w, preset), side)) for w, c in zip(whole, cut, strict=True)]
            )
            for preset in PRESETS[1:]
        ]
        theirs = [max(at_its_best(form, cut) for form in forms) for forms in PEERS.values()]
        rows.append([kind, *own, *theirs])
    table(["kind", *PRESETS[1:], *PEERS], rows)


def flat_fields(targets: Targets) -> None:
    for width in (0, 0.42):
        noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(512, 512)), width)
        left = gpu_nlm.denoise(100 + 10 * noise / noise.std()).std() / 10
        targets.at_most(f"a flat field, blurred by {width}: % left", 100 * left, 8)


def speed(pairs: list[Pair], targets: Targets) -> None:
    pair = next(pair for pair in pairs if pair.kind == "phone")
    picture = np.pad(pair.noisy, [(0, 768), (0, 768), (0, 0)], "symmetric")
    cv2.setNumThreads(1)
    runners = {
        "ours": lambda: gpu_nlm.denoise(picture, backend="cpu", threads=1),
        "OpenCV": lambda: cv2.fastNlMeansDenoisingColored(picture, None, 15, 15),
    }
    if pair.gain(runners["ours"]()[:256, :256]) < 5:
        raise RuntimeError("The result is wrong.")
    times = race(runners, 3)
    print(f"a megapixel from a phone takes {times['ours']:.3f} s on one thread")
    targets.at_least("its speed over OpenCV's coloured form", times["OpenCV"] / times["ours"], 4)


def draw(folder: Path, pairs: list[Pair], pictures: Path) -> None:
    """Before and after, at full size."""
    pictures.mkdir(parents=True, exist_ok=True)
    both = {f"{pair.kind} {pair.name}": (pair.noisy, ours(pair)) for pair in pairs}
    both |= {name: (a, gpu_nlm.denoise(a)) for name, a in read_unpaired(folder).items()}
    for name, (before, after) in both.items():
        black, white = np.quantile(before, [0.005, 0.995])
        sheet = (np.hstack([before, after]).astype(float) - black) * 255 / (white - black)
        Image.fromarray(as_bytes(sheet)).save(pictures / f"{name}.png")


def harmless(images: list[np.ndarray], preset: str, targets: Targets) -> None:
    scores = [psnr(gpu_nlm.denoise(image, preset=preset), image) for image in images]
    print(f"{len(images)} clean photographs come back at {min(scores):.1f} dB or more")
    targets.at_least("clean photographs: median PSNR", float(np.median(scores)), 40)
    errors = [gpu_nlm.estimate_noise(with_noise(image, 20)).sigma / 20 - 1 for image in images]
    targets.at_most(
        "white noise of sigma 20: mean error of the estimate, %", 100 * np.abs(errors).mean(), 5
    )


def simulate(kind: str, clean: np.ndarray) -> np.ndarray:
    """At a value of 100, each has a signal-to-noise ratio of 4."""
    rng = np.random.default_rng(0)
    if kind == "poisson":
        return 6 * rng.poisson(clean / 6) + rng.normal(0, 5, clean.shape)
    if kind == "rician":
        return np.hypot(clean + rng.normal(0, 25, clean.shape), rng.normal(0, 25, clean.shape))
    return clean * rng.gamma(16, 1 / 16, clean.shape)


def simulated(images: list[np.ndarray], preset: str, targets: Targets) -> None:
    rows, levels = [], np.array([70.0, 100.0, 200.0])
    steps = np.repeat(levels, 256)[:, None] * np.ones(384)
    for kind in ("poisson", "rician", "speckle"):
        scores, biases = [], []
        for model in (kind, "gaussian"):
            denoise = gpu_nlm.Denoiser(noise=model, preset=preset)
            scores.append(
                np.mean([psnr(denoise(simulate(kind, image)), image) for image in images])
            )
            means = denoise(simulate(kind, steps)).reshape(3, 256, -1)[:, 16:-16].mean((1, 2))
            biases.append(100 * abs(means / levels - 1).max())
        rows.append([kind, *scores, *biases])
        targets.at_least(f"{kind}: over the Gaussian model, dB", scores[0] - scores[1], 0)
        targets.at_most(f"{kind}: worst bias in flat regions, %", biases[0], 1)
    table(
        ["noise", "matching model (dB)", "Gaussian model", "bias, matching (%)", "bias, Gaussian"],
        rows,
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--preset", default="balanced")
    arguments.add_argument("--peers", action="store_true", help="needs the bm3d package")
    arguments.add_argument("--pictures", type=Path, help="a folder for every result")
    args, targets = arguments.parse_args(), Targets()
    classic, *tuning = (
        list(read_all(args.data / folder).values())
        for folder in ("classic", "tuning/gray", "tuning/colour")
    )
    warnings.filterwarnings("ignore", "These counts are so low")
    pairs = list(read_pairs(args.data))
    real_pairs(pairs, targets)
    flat_fields(targets)
    speed(pairs, targets)
    harmless([*classic, *tuning[0], *tuning[1]], args.preset, targets)
    simulated(classic, args.preset, targets)
    if args.pictures:
        draw(args.data, pairs, args.pictures)
    if args.peers:
        against_peers(pairs)
    targets.exit()


if __name__ == "__main__":
    main()
