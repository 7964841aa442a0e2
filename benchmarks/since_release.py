"""The presets' speed and quality on the CPU, beside those of the first release."""

from pathlib import Path

import numpy as np
from skimage import data

import gpu_nlm

from . import released
from .common import (
    Targets,
    as_bytes,
    colour_photographs,
    parser,
    processor,
    psnr,
    race,
    read_all,
    table,
    with_noise,
)

FLOORS = {"best, gray": 2.5, "best, RGB": 3, "balanced, gray": 1.4, "balanced, RGB": 1.4}
PRESETS = ("fast", "balanced", "best", "classic", "ipol", "bnlm")


def timed(names: list[str], rounds: int) -> dict[str, tuple[float, float]]:
    """Seconds and PSNR on one thread, with sigma 25."""
    images = {"gray": data.camera(), "RGB": data.astronaut(), "bricks": data.brick()[:256, :256]}
    found = {}
    for name in names:
        preset, _, kind = name.partition(", ")
        noisy, results = as_bytes(with_noise(images[kind], 25)), []
        denoiser = gpu_nlm.Denoiser(25, preset=preset, backend="cpu", threads=1)
        denoiser(noisy[:16, :16])
        seconds = race({name: lambda: results.append(denoiser(noisy))}, rounds)  # noqa: B023
        found[name] = seconds[name], psnr(results[-1], images[kind])
    return found


def speed(targets: Targets) -> None:
    """The two take turns, each in a process of its own."""
    turns = [(list(FLOORS), 2)] * 3 + [(["texture, bricks"], 1)]
    before, now = {}, {}
    for turn in turns:
        for best, run in ((before, released.on_release), (now, released.on_checkout)):
            best |= {
                name: min(found, best.get(name, found)) for name, found in run(timed, *turn).items()
            }
    rows = [
        [name, f"{before[name][0]:.3f}", f"{now[name][0]:.3f}", before[name][1], now[name][1]]
        for name in now
    ]
    print(f"{processor()}, one thread")
    table(["", f"seconds, {released.COMMIT}", "now", f"PSNR, {released.COMMIT}", "now"], rows)
    for name, floor in (FLOORS | {"texture, bricks": 5}).items():
        targets.at_least(f"{name}: speed over the release", before[name][0] / now[name][0], floor)


def mean_psnrs(folder: Path) -> dict[str, list[float]]:
    sets = list(read_all(folder / "classic").values()), colour_photographs()

    def mean(preset: str, images: list[np.ndarray], sigma: float) -> float:
        denoiser = gpu_nlm.Denoiser(sigma, preset=preset, data_range=255, backend="cpu")
        return float(np.mean([psnr(denoiser(with_noise(a, sigma)), a) for a in images]))

    return {
        p: [mean(p, images, sigma) for images in sets for sigma in (10, 25, 50)] for p in PRESETS
    }


def quality(folder: Path, targets: Targets) -> None:
    before, now = released.on_release(mean_psnrs, folder), mean_psnrs(folder)
    gains = {preset: np.subtract(now[preset], before[preset]) for preset in PRESETS}
    header = [f"{kind} {sigma}" for kind in ("gray", "colour") for sigma in (10, 25, 50)]
    table(["dB gained", *header], [[preset, *row] for preset, row in gains.items()])
    for preset, row in gains.items():
        targets.at_least(f"{preset}: least dB gained", row.min(), -0.02)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=("speed", "quality"))
    args, targets = arguments.parse_args(), Targets()
    if args.only != "quality":
        speed(targets)
    if args.only != "speed":
        quality(args.data, targets)
    targets.exit()


if __name__ == "__main__":
    main()
