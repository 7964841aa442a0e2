"""Reproduce the papers' tables beside their published figures."""

import csv
import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

import gpu_nlm
from devtools.scenes import as_bytes

from . import baselines
from .baselines import BROX
from .common import Targets, need, parser, processor, psnr, read_all, table, with_noise

Images = dict[str, np.ndarray]

BROX_IMAGES = ("barbara", "house", "lena", "peppers", "boat")


def run(
    clean: np.ndarray, sigma: float, in_bytes: bool = False, **options: Any
) -> tuple[float, float]:
    """PSNR and seconds. `in_bytes` rounds and clips the noisy image, and so the result."""
    noisy = as_bytes(with_noise(clean, sigma)) if in_bytes else with_noise(clean, sigma)
    start = time.perf_counter()
    result = gpu_nlm.denoise(noisy, sigma, data_range=255, **options)
    return psnr(result, clean), time.perf_counter() - start


def climbed(score: Callable[[float], float], start: float, by: float = 1.08) -> tuple[float, float]:
    """The best score as h moves from `start` by a factor, and that h."""
    at = functools.cache(lambda k: score(start * by**k))
    step, k = 1 if at(1) > at(0) else -1, 0
    while at(k + step) > at(k) + 0.005:
        k += step
    return at(k), start * by**k


def swept(clean: np.ndarray, sigma: float, start: float, **options: Any) -> tuple[float, float]:
    return climbed(lambda h: run(clean, sigma, h=h, **options)[0], start)


def tombari(images: Images, data: Path, targets: Targets) -> None:
    with need(data.parent / "papers" / "tombari-2015-table1.csv").open() as file:
        cells = list(csv.DictReader(file))
    ours = np.array(
        [
            [
                run(images[cell["image"]], float(cell["sigma"]), in_bytes=True, preset=p)[0]
                for p in ("ipol", "bnlm")
            ]
            for cell in cells
        ]
    )
    theirs = np.array([[float(cell["psnr_nlm"]), float(cell["psnr_bnlm"])] for cell in cells])
    names, sigmas = (list(dict.fromkeys(cell[key] for cell in cells)) for key in ("image", "sigma"))
    ours, theirs = (a.reshape(len(names), len(sigmas), 2).swapaxes(0, 1) for a in (ours, theirs))
    for index, (method, mean, worst) in enumerate([("NLM", 0.1, 0.35), ("bNLM", 0.15, 0.55)]):
        table(
            [f"{method}, sigma", *names],
            [
                [sigma, *map("{:.2f} ({:.2f})".format, mine[:, index], paper[:, index])]
                for sigma, mine, paper in zip(sigmas, ours, theirs, strict=True)
            ],
        )
        under = (theirs - ours)[..., index]
        targets.at_most(f"{method}: mean under the paper, dB", under.mean(), mean)
        targets.at_most(f"{method}: worst cell under it, dB", under.max(), worst)
    gains = [[name, *np.diff(a).mean((1, 2))] for name, a in (("ours", ours), ("paper", theirs))]
    table(["gain from pruning, sigma", *sigmas], gains)


def wide_patches(images: Images, _: Path, __: Targets) -> None:
    """Tombari's Tables 3 and 4 give no h or threshold. We sweep h, and prune as in Table 1."""
    rows = []
    for name, patch, search, published in [
        ("barbara", 4, 10, (30.31, 30.70, 30.72)),
        ("peppers", 3, 11, (27.83, 30.47, 30.63)),
    ]:
        ours = [
            swept(images[name], 20, h, preset=preset, patch_radius=patch, search_radius=search)[0]
            for preset, h in (("classic", 17), ("ipol", 8), ("bnlm", 8))
        ]
        rows.append([name, *map("{:.2f} ({:.2f})".format, ours, published)])
    table(["Tables 3 and 4", "classic", "ipol", "bnlm"], rows)


def tree(images: Images, _: Path, targets: Targets) -> None:
    plain = swept(images["barbara"], 20, 17, **BROX)
    rows = [["window", 30.31, *plain]]
    for overlap, published in ((0, 29.83), (5, 30.08), (10, 30.26)):
        found = swept(images["barbara"], 20, plain[1], search="tree", overlap=overlap, **BROX)
        rows.append([f"tree, overlap {overlap}", published, *found])
        targets.at_most(f"overlap {overlap}: under Table I, dB", published - found[0], 0.25)
    table(["Table I, Barbara", "paper", "ours", "h"], rows)

    whole = BROX | {"search": "tree", "search_radius": math.inf, "h": 17, "threads": 1}
    window = run(images["barbara"], 20, **BROX | {"search_radius": 64, "h": 17, "threads": 1})
    small = run(images["barbara"], 20, **whole)
    large = [image for image in images.values() if image.shape == (512, 512)]
    mosaic = np.block(
        [[np.rot90(large[(3 * y + x) % len(large)], y) for x in range(5)] for y in range(2)]
    )
    print(f"{processor()}, one thread")
    table(
        ["search", "PSNR", "seconds"],
        [
            ["129x129 window, 512x512", *window],
            ["whole-image tree, 512x512", *small],
            ["whole-image tree, 1024x2560", *run(mosaic, 20, **whole)],
        ],
    )
    targets.at_least("whole-image tree: speed over the 129x129 window", window[1] / small[1], 1)


def shortcuts(images: Images, _: Path, __: Targets) -> None:
    """The other rows of Brox's Table I."""
    clean = images["barbara"]
    noisy = with_noise(clean, 20)
    squares = baselines.distances(noisy)
    if psnr(baselines.averaged(noisy, squares, 17), gpu_nlm.denoise(noisy, 20, h=17, **BROX)) < 70:
        raise RuntimeError("With every candidate, the baselines' filter is not ours.")
    rows = []
    for name, published, used, counts in [
        ("random sampling, 100", 29.55, squares, baselines.random_samples(clean.shape, 100)),
        ("random sampling, 200", 30.16, squares, baselines.random_samples(clean.shape, 200)),
        ("spatial sub-sampling", 29.51, baselines.sub_sampled(squares), np.uint8(1)),
        ("preselection by mean and variance", 29.80, squares, baselines.preselected(noisy)),
    ]:
        filtered = functools.partial(baselines.averaged, noisy, used, counts=counts)
        rows.append([name, published, *climbed(lambda h, f=filtered: psnr(f(h), clean), 17)])
    table(["Table I, Barbara", "paper", "ours", "h"], rows)


def other_iterations(images: Images, _: Path, __: Targets) -> None:
    """The other iterated rows of Brox's Table IV, each stopped where it is best."""
    published = {
        "UINTA": (30.14, 32.59, 31.79, 29.75, 29.54),
        "Gilboa-Osher": (30.20, 32.55, 31.95, 30.28, 29.89),
        "Gilboa-Osher, L1": (29.43, 32.17, 31.39, 30.04, 29.53),
    }
    found: dict[str, list[float]] = {name: [] for name in published}
    for clean in map(images.__getitem__, BROX_IMAGES):
        noisy = with_noise(clean, 20)
        pairs = baselines.nearest_pairs(baselines.distances(noisy))
        diffusion = functools.partial(baselines.gilboa_osher, noisy, pairs)
        methods = (
            functools.partial(baselines.uinta, noisy),
            diffusion,
            functools.partial(diffusion, l1=True),
        )
        for scores, method, h in zip(found.values(), methods, (13, 26, 30), strict=True):
            scores.append(climbed(lambda h, m=method, c=clean: _at_its_best(m(h), c), h, 1.15)[0])
    rows = [[name, *map("{:.2f} ({:.2f})".format, found[name], published[name])] for name in found]
    table(["Table IV", *BROX_IMAGES], rows)


def _at_its_best(iterates: Iterator[np.ndarray], clean: np.ndarray) -> float:
    best = -math.inf
    while (score := psnr(next(iterates), clean)) > best + 0.001:
        best = score
    return best


def textures(_: Images, __: Path, targets: Targets) -> None:
    y, x = np.indices((120, 120))
    motif = np.random.default_rng(0).uniform(40, 215, (12, 12)).repeat(2, 0).repeat(2, 1)
    stripes = np.sign(np.sin(np.pi * (x + 0.5) / 4))
    patterns = {
        "weave, period 8": 128 + 70 * stripes * np.cos(np.pi * y / 4),
        "bricks, 12 by 6": np.where((y % 6 == 0) | ((x + y // 6 * 6) % 12 == 0), 200.0, 70.0),
        "motif, period 24": motif[y % 24, x % 24],
    }
    wide = BROX | {"search_radius": 20}
    whole = BROX | {"search": "tree", "search_radius": math.inf, "overlap": 20}
    rows = [
        [
            name,
            swept(clean, 40, 27, **BROX)[0],
            swept(clean, 40, 27, **whole)[0],
            swept(clean, 70, 41, **wide)[0],
            swept(clean, 70, 28, iterations=14, step=0.2, **wide)[0],
            run(clean, 70, preset="texture")[0],
        ]
        for name, clean in patterns.items()
    ]
    header = ["sigma 40: 21x21", "whole-image tree", "sigma 70: 41x41", "iterated", '"texture"']
    table(["texture", *header], rows)
    # The motif does not repeat within either window, so only the tree can find its repeats.
    gain = min(row[4] - row[3] for row in rows[:2])
    targets.at_least("iterating, where the texture repeats in the window, dB", gain, 1.5)
    targets.at_least("the tree over the 21x21 window, on the motif, dB", rows[2][2] - rows[2][1], 0)


def iterated(images: Images, _: Path, targets: Targets) -> None:
    """The paper chose h and the number of iterations for each image, and so do we."""
    rows = []
    for name, published, start, step, counts in [
        ("NLM", (30.31, 32.49, 31.78, 29.62, 29.34), 17, 1, (1,)),
        ("iterated", (30.33, 32.74, 32.08, 30.04, 29.69), 12, 0.2, (10, 12, 14, 18)),
    ]:
        found = [
            max((*swept(images[i], 20, start, iterations=n, step=step, **BROX), n) for n in counts)
            for i in BROX_IMAGES
        ]
        ours = np.array(found)[:, 0]
        rows.append([name, *map("{:.2f} ({:.2f})".format, ours, published)])
        rows.append(["h, iterations", *(f"{h:.1f}, {n}" for _, h, n in found)])
        targets.at_most(f"Table IV, {name}: worst under the paper, dB", max(published - ours), 0.2)
    table(["Table IV", *BROX_IMAGES], rows)


def centre(images: Images, _: Path, __: Targets) -> None:
    """The survey's Table I gives no settings, so this is "classic" with h swept."""
    weights, rows = ("zero", "one", "max", "sure"), []
    for name, published in [
        ("cameraman", (27.88, 28.53, 29.08, 29.14)),
        ("lena", (28.02, 28.25, 28.89, 28.43)),
    ]:
        ours = [swept(images[name], 20, 17, preset="classic", center_weight=w)[0] for w in weights]
        rows.append([name, *map("{:.2f} ({:.2f})".format, ours, published)])
    table(["centre weight", *weights], rows)


def adaptive(images: Images, _: Path, targets: Targets) -> None:
    means = {
        adapt: fmean(run(clean, 20, preset="ipol", adapt=adapt)[0] for clean in images.values())
        for adapt in (None, "h", "patch", "search")
    }
    table(['"ipol", sigma 20, adapt', *means], [["PSNR", *means.values()]])
    for adapt in ("h", "patch", "search"):
        targets.at_least(f"adapt={adapt}: over fixed settings, dB", means[adapt] - means[None], 0)


def russo(images: Images, _: Path, __: Targets) -> None:
    """The paper gives curves, not a table. Its Gaussian has a peak of 1, and so sums to `mass`."""
    mass = np.exp(-(np.arange(-3, 4) ** 2) / 8).sum() ** 2
    sigma, rows = math.sqrt(200), []
    for h in (10, 30, 50, 70, 90, 110, 150):
        found = gpu_nlm.split_error(
            images["lena"],
            with_noise(images["lena"], sigma),
            sigma,
            preset="classic",
            search_radius=7,
            center_weight="one",
            h=h / math.sqrt(mass),
        )
        parts = found.mae_rn, found.mae_cd
        rows.append([h, h / math.sqrt(mass), sum(parts), *parts])
    table(["Russo's h", "our h", "MAE", "MAE_RN", "MAE_CD"], rows)


def main() -> None:
    every = (
        tombari,
        wide_patches,
        tree,
        shortcuts,
        iterated,
        other_iterations,
        textures,
        centre,
        adaptive,
        russo,
    )
    parts = {f.__name__: f for f in every}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=list(parts), choices=parts)
    args, targets = arguments.parse_args(), Targets()
    images = read_all(args.data / "classic")
    gpu_nlm.denoise(images["house"], 20, search="tree")  # Compile before anything is timed.
    gpu_nlm.denoise(images["house"], 20)
    for name in args.only:
        parts[name](images, args.data, targets)
    targets.exit()


if __name__ == "__main__":
    main()
