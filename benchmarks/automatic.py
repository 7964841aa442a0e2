"""`denoise(image)` on inputs of many kinds: does it harm, and what does it gain?"""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

import gpu_nlm
from devtools.scenes import as_bytes

from .common import Targets, parser, processor, psnr, race, table, with_noise
from .inputs import Input, Inputs

NEAR_THE_TRUE_MAP = ("ramp", "quiet band", "letterbox", "body in air", "scenes")
NEED_A_GAIN = ("noisy text", "mosaics", "enlarged", "photon counts")


def score(case: Input, result: np.ndarray) -> float:
    """The gain in dB. Of a clean input, the PSNR; of labels, the share kept in %."""
    if case.kind == "labels":
        return 100 * float(np.mean(result == case.clean))
    after, before = (psnr(a[case.where], case.clean[case.where]) for a in (result, case.noisy))
    return after if case.kind.startswith("clean") else after - before


def gains(folder: Path, tuning: bool, pictures: Path | None, targets: Targets) -> None:
    found = defaultdict(list)
    for case in Inputs(folder, tuning):
        ours, told = (
            gpu_nlm.denoise(case.noisy, **case.options, **said) for said in ({}, case.truth)
        )
        found[case.kind].append((score(case, ours), score(case, told), case.name))
        if pictures and min(found[case.kind])[2] == case.name:
            _draw(case, ours, pictures / f"{case.kind}.png")

    rows = []
    for kind, scores in found.items():
        ours, told, _ = map(np.array, zip(*scores, strict=True))
        true = (
            [float(told.min()), float(np.median(told))]
            if told.min() < 90 and told.any()
            else ["", ""]
        )
        rows.append([kind, len(ours), ours.min(), float(np.median(ours)), *true, min(scores)[2]])
        floors = {"labels": 99, "clean graphics": 40} | dict.fromkeys(NEED_A_GAIN, 0)
        if kind != "clean photographs":
            targets.at_least(f"{kind}: worst", ours.min(), floors.get(kind, -0.5))
        if kind in NEAR_THE_TRUE_MAP:
            targets.at_most(f"{kind}: most dB under the true map", (told - ours).max(), 0.7)
    header = ["kind", "inputs", "worst", "median", "true noise: worst", "median", "worst input"]
    table(header, rows)


def _draw(case: Input, result: np.ndarray, path: Path) -> None:
    before, after = (a[len(a) // 2] if case.options else a for a in (case.noisy, result))
    black, white = np.quantile(case.clean, [0.002, 0.998])
    pair = (np.hstack([before, after]).astype(float) - black) * 255 / max(white - black, 1e-9)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(as_bytes(pair)).save(path)


def point_sources() -> None:
    """Stars 2.5 pixels wide at half height, far apart, on a flat sky with noise of sigma 10."""
    points = np.zeros((768, 768))
    points[16::32, 16::32] = 1
    stars = ndimage.gaussian_filter(points, 2.5 / 2.355)
    stars, rows = stars / stars.max(), []
    aperture = ndimage.distance_transform_edt(points == 0) <= 4
    for preset in ("fast", "balanced", "high", "best"):
        row: list[object] = [preset]
        for height in (30, 50, 100, 200):
            result = gpu_nlm.denoise(with_noise(100 + height * stars, 10), preset=preset) - 100
            peak, flux = (
                result[points > 0].mean() / height,
                result[aperture].sum() / (height * stars[aperture].sum()),
            )
            row.append(f"{peak:.0%}, {flux:.0%}")
        rows.append(row)
    table(["peak, and flux within 4 pixels, that are kept", "3 sigmas", "5", "10", "20"], rows)


def low_counts(targets: Targets) -> None:
    for mean in (0.1, 0.3, 1, 3):
        counts = np.random.default_rng(0).poisson(data.camera() * (mean / data.camera().mean()))
        kept = gpu_nlm.denoise(counts.astype(np.uint16), dtype="float32").sum() / counts.sum()
        targets.at_most(f"{mean} photons a pixel: flux changed, %", 100 * abs(kept - 1), 3)


def times() -> dict[str, float]:
    frame = as_bytes(with_noise(np.tile(data.astronaut(), (3, 4, 1))[:1080, :1920], 15))
    batch = frame[:1024, :1024].reshape(8, 128, 8, 128, 3).swapaxes(1, 2).reshape(64, 128, 128, 3)
    fast = {"preset": "fast", "batch_axis": 0, "backend": "cpu", "threads": 1}
    runners = {
        "estimate": lambda: gpu_nlm.estimate_noise(frame),
        "automatic": lambda: gpu_nlm.denoise(batch, **fast),
        "given": lambda: gpu_nlm.denoise(batch, 15, **fast),
    }
    if abs(runners["estimate"]().sigma / 15 - 1) > 0.1:
        raise RuntimeError("The estimate is wrong.")
    return race(runners, 10)


def speed(targets: Targets) -> None:
    now = times()
    print(f"{processor()}: estimate_noise on 1080p RGB takes {1000 * now['estimate']:.1f} ms")
    targets.at_least(
        "a batch's speed over that with sigma given", now["given"] / now["automatic"], 0.7
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--tuning", action="store_true", help="the set that was tuned on")
    arguments.add_argument("--pictures", type=Path, help="a folder for each kind's worst input")
    args, targets = arguments.parse_args(), Targets()
    warnings.simplefilter("error")
    gains(args.data, args.tuning, args.pictures, targets)
    point_sources()
    low_counts(targets)
    speed(targets)
    targets.exit()


if __name__ == "__main__":
    main()
