"""The presets on real scans with added noise, beside DIPY and BM4D.

BM4D is for non-commercial use and is not installed with this project: `pip install bm4d dipy`.
"""

import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import gpu_nlm

from .common import Targets, parser, processor, psnr, table, with_noise
from .stacks import held_out

SIGMA = 20

Scans = dict[str, np.ndarray]


def scores(denoise: Callable[[np.ndarray], np.ndarray], scans: Scans) -> list[float]:
    """Each scan's PSNR, and then the seconds for a million voxels."""
    noisy = [with_noise(clean, SIGMA) for clean in scans.values()]
    denoise(noisy[0][:16, :16, :16].copy())
    passes: list[float] = []
    while len(passes) < 5 and sum(passes) < 10:  # The best of several, where they are quick.
        start = time.perf_counter()
        results = list(map(denoise, noisy))
        passes.append(time.perf_counter() - start)
    seconds = min(passes) / sum(scan.size for scan in noisy) * 1e6
    return [*map(psnr, results, scans.values()), seconds]


def of_presets(scans: Scans) -> dict[str, list[float]]:
    ours = functools.partial(gpu_nlm.Denoiser, SIGMA, data_range=255, backend="cpu", threads=1)
    return {
        preset: scores(ours(preset=preset), scans)
        for preset in ("fast", "balanced", "high", "best")
    }


def of_peers(scans: Scans) -> dict[str, list[float]]:
    """Each NLM peer's settings are chosen on a part of the first scan."""
    from . import peers

    every: dict[str, Any] = {"scikit-image": peers.scikit}
    if importlib.util.find_spec("dipy"):
        for method in ("classic", "blockwise"):
            every[f"DIPY, {method}"] = functools.partial(peers.dipy, method=method)
    part, found = {"": next(iter(scans.values()))[30:62, 30:62, 30:62]}, {}
    for name, peer in every.items():

        def scored(settings: peers.Settings, on: Scans = part, peer: Any = peer) -> list[float]:
            return scores(lambda noisy: peer(noisy, SIGMA, settings), on)

        start = peers.Settings(1, 2, 0.8)
        best = peers.best_settings(lambda s: scored(s)[0], start, peers.SOLID_WINDOWS)
        found[f"{name} ({best})"] = scored(best, scans)
    if importlib.util.find_spec("bm4d"):
        import bm4d

        profile = bm4d.BM4DProfile()
        profile.num_threads = 1
        found["BM4D"] = scores(lambda noisy: bm4d.bm4d(noisy, SIGMA, profile), scans)
    return found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--no-peers", action="store_true")
    args, targets = arguments.parse_args(), Targets()
    scans = held_out(args.data)
    rows = of_presets(scans)
    rows |= {} if args.no_peers else of_peers(scans)
    print(f"{processor()}, one thread. In brackets are a peer's patch, window and h / sigma.")
    table(["PSNR (dB)", *scans, "s/MV"], [[name, *row] for name, row in rows.items()])

    if "BM4D" in rows:
        targets.at_least('"best": speed over BM4D', rows["BM4D"][-1] / rows["best"][-1], 20)
        for name, ours, theirs in zip(scans, rows["best"], rows["BM4D"], strict=False):
            targets.at_least(f'"best": dB over BM4D on {name}', ours - theirs, 0)
    else:
        targets.not_measured("the speed over BM4D", "it needs the bm4d package, and no --no-peers")
    targets.exit()


if __name__ == "__main__":
    main()
