"""What a map of sigma gains over one sigma for the whole picture, and what it costs."""

from pathlib import Path

import numpy as np
from skimage import data

import gpu_nlm

from .common import parser, psnr, race, read_all, table

PRESETS = ("fast", "balanced", "high", "best")
Y, X = np.mgrid[:256, :256]
RADIUS = np.hypot(Y - 128, X - 128)


def maps(clean: np.ndarray) -> dict[str, np.ndarray]:
    brightness = clean.reshape(256, 256, -1).mean(2)
    return {
        "ramp, 3 to 25": 3 + 22 * X / 255,
        "ramp, 5 to 50": 5 + 45 * X / 255,
        "with brightness": np.sqrt(3 * brightness + 9),
        "by pixel, 5 to 35": np.random.default_rng(1).uniform(5, 35, X.shape),
        "halves, 5 and 40": np.where(X < 128, 5, 40),
        "a disc of 40 in 6": np.where(RADIUS < 30, 40, 6),
    }


def measured(folder: Path) -> tuple[dict[tuple[str, str], list[float]], float]:
    """The dB gained by preset and map, and the time of a map over that of a number."""
    images = [*read_all(folder / "classic").values(), data.astronaut(), data.chelsea()]
    found: dict[tuple[str, str], list[float]] = {}
    for clean in (image[:256, :256] for image in images):
        for name, sigma in maps(clean).items():
            noise = np.random.default_rng(2).normal(size=clean.shape)
            noisy = (clean + (noise.T * sigma.T).T).astype(np.float32)
            for preset in PRESETS:
                with_map, with_one = (
                    psnr(gpu_nlm.denoise(noisy, given, preset=preset, data_range=255), clean)
                    for given in (sigma, np.sqrt(np.mean(sigma**2)))
                )
                found.setdefault((preset, name), []).append(with_map - with_one)
    noisy, ramp = np.tile(noisy, (2, 2, 1)), np.tile(3 + 22 * X / 255, (2, 2))
    one, mapped = race(
        {
            "one": lambda: gpu_nlm.denoise(noisy, 20, threads=1),
            "map": lambda: gpu_nlm.denoise(noisy, ramp, threads=1),
        },
        5,
    ).values()
    return found, mapped / one


def main() -> None:
    folder = parser(__doc__).parse_args().data
    (gains, cost), names = measured(folder), list(maps(X))
    rows = [[preset, *(np.mean(gains[preset, name]) for name in names)] for preset in PRESETS]
    table(["dB over the map's root mean square", *names], rows)
    print(f"A ramp takes {cost:.2f} times as long as one sigma.")


if __name__ == "__main__":
    main()
