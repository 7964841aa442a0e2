"""`denoise(image)` with no arguments: on real noise, clean photographs and simulated noise."""

from pathlib import Path

import numpy as np

import gpu_nlm

from .common import Targets, as_bytes, need, parser, psnr, read, read_all, table, with_noise

SETS = {
    "cameras, PNG": "camera/*_real.png",
    "cameras, JPEG": "camera/*_real.JPG",
    "confocal": "microscopy/*_real.png",
}


def real_pairs(folder: Path, preset: str, targets: Targets) -> None:
    rows = []
    for name, pattern in SETS.items():
        gains = []
        for path in sorted(need(folder).glob(pattern)):
            noisy, clean = read(path), read(path.with_name(path.name.replace("_real", "_mean")))
            tried = [
                gpu_nlm.denoise(noisy, s, preset=preset) for s in (None, *np.geomspace(2, 64, 16))
            ]
            ours, *by_sigma = (psnr(result, clean) - psnr(noisy, clean) for result in tried)
            gains.append((ours, max(by_sigma)))
            print(
                f"{path.name}: {ours:+.2f} ({max(by_sigma):+.2f}), {gpu_nlm.estimate_noise(noisy)}"
            )
        (ours, oracle), least = np.mean(gains, 0), min(gain for gain, _ in gains)
        rows.append([name, len(gains), ours, least, oracle])
        targets.at_least(f"{name}: least gain, dB", least, 0)
        targets.at_least(f"{name}: mean over the best single sigma's, dB", ours - oracle, -0.3)
    table(["set", "pairs", "mean gain (dB)", "least gain", "best single sigma"], rows)


def against_bm3d(folder: Path, targets: Targets) -> None:
    """On the middle 256 x 256 pixels, as BM3D is slow. We measure the noise of the whole."""
    import bm3d

    rows, middle = [], np.s_[128:384, 128:384]
    for name, pattern in SETS.items():
        gains = []
        for path in sorted(need(folder).glob(pattern)):
            noisy, clean = read(path), read(path.with_name(path.name.replace("_real", "_mean")))
            peer = bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d
            results = [as_bytes(255 * peer(noisy[middle] / 255, s / 255)) for s in (8, 14, 24)]
            ours = gpu_nlm.denoise(noisy, preset="best")[middle]
            before, best, *theirs = (
                psnr(r, clean[middle]) for r in (noisy[middle], ours, *results)
            )
            gains.append((best - before, max(theirs) - before))
        rows.append([name, *np.mean(gains, 0)])
        targets.at_least(f'{name}: "best" over BM3D, dB', rows[-1][1] - rows[-1][2], 0)
    table(["mean gain (dB)", '"best", no arguments', "BM3D, best sigma for each image"], rows)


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
    arguments.add_argument("--bm3d", action="store_true", help="needs the bm3d package")
    args, targets = arguments.parse_args(), Targets()
    classic, *tuning = (
        list(read_all(args.data / folder).values())
        for folder in ("classic", "tuning/gray", "tuning/colour")
    )
    real_pairs(args.data / "real", args.preset, targets)
    harmless([*classic, *tuning[0], *tuning[1]], args.preset, targets)
    simulated(classic, args.preset, targets)
    if args.bm3d:
        against_bm3d(args.data / "real", targets)
    targets.exit()


if __name__ == "__main__":
    main()
