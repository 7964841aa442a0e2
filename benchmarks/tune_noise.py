"""Fits the noise estimate's three logistic models, and writes gpu_nlm/noise/weights.json.

The share of noise in a tile is fitted to the truth. The confidence in a measured spectrum is fitted
to what believing it gains or loses, on noise and on clean texture in one run.
"""

import functools
import multiprocessing
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import optimize, special

import gpu_nlm
from devtools.pairs import KINDS, read_pairs
from gpu_nlm import backends
from gpu_nlm.noise import constants, estimate, level, sampling, spectrum
from gpu_nlm.noise.robust import mean
from gpu_nlm.noise.tiles import Scale, Tiles
from gpu_nlm.plan import presets

from .automatic import score
from .common import parser, table
from .examples import Example, Examples
from .inputs import Inputs

TILES = 24
"""That are taken from each example."""
HARMLESS = 0.6
"""An error of this variance, on a range of 255, is taken to cost nothing."""
INVISIBLE = 4.0
"""The same for a picture that had no noise."""
CONFIDENCES = (0.0, 0.45, 1.0)
"""Those that each example is filtered with."""
REAL = 8.0
"""The weight of an example of real noise."""
CAUTION, HARM = 2.0, 0.8
"""How many times as much detail counts as noise, and the weight of a further term for losing it."""
MEMBERS, RIDGES = 4, (1.0, 0.5, 5.0)
"""The confidence is the mean of so many fits for each of these factors on its ridge."""

examples_in = functools.cache(Examples)


def _surveyed(image: np.ndarray, example: Example) -> sampling.Sample:
    planar = np.moveaxis(np.atleast_3d(image.astype(np.float32)), 2, 0)[None, :, None]
    subject = sampling.Subject(period=2 if example.mosaic else 1)
    return sampling.take(backends.on_host(1), planar, None, subject)


def _with_truth(example: Example) -> tuple[level.Whitened, np.ndarray, np.ndarray]:
    """The tiles; the variance that is harmless in each; and that of its noise."""
    sample, of_noise = (
        _surveyed(a, example) for a in (example.noisy, example.noisy - example.clean)
    )
    middle, spread = estimate.span(sample.tiles)
    scale = Scale(middle, np.where(spread, spread, 1))
    tiles, truth = (Tiles(s.tiles, 256, scale, example.mosaic) for s in (sample, of_noise))
    noise = level.Whitened(tiles)
    if example.correlated:
        noise = level.Whitened(tiles, spectrum.Calmest(noise).spectrum(np.ones(1)).divisors)
    true = level.HIGH @ noise.pool(noise.to_rings @ truth.power)
    return noise, np.full(true.shape, HARMLESS / scale.unit**2 * noise.balance.sum()), true


@np.errstate(all="ignore")
def floor_rows(folder: Path, number: int) -> tuple[int, np.ndarray]:
    """Its family, and a row of a weight, the harmless and the true share, and the inputs."""
    noise, *variances = _with_truth(examples_in(folder)[number])
    shares = [mean(a, noise.flattest) / mean(noise.high, noise.flattest) for a in variances]
    return _usable(noise, np.vstack([[1], *shares, noise.floor_inputs()[0]]).T)


@np.errstate(all="ignore")
def share_rows(folder: Path, number: int) -> tuple[int, np.ndarray]:
    """The same for some of its tiles."""
    noise, *variances = _with_truth(examples_in(folder)[number])
    shares = [a / noise.high for a in variances]
    rows = np.vstack([np.full(noise.high.shape, 1 / TILES), *shares, noise.share_inputs()[0]]).T
    return _usable(
        noise, np.random.default_rng(number).permutation(rows[noise.tiles.natural[0]])[:TILES]
    )


def _usable(noise: level.Whitened, rows: np.ndarray) -> tuple[int, np.ndarray]:
    return int(noise.family[0]), rows[np.isfinite(rows).all(1) & ~noise.tiles.are_mostly_drawn]


def share_loss(found: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The error of a Wiener filter that takes this share for noise, and a little for its ratio."""
    weight, harmless, true = rows[:, 0], rows[:, 1], np.minimum(rows[:, 2], 1)
    error = (1 - true) * found**2 * CAUTION + true * (1 - found) ** 2 + 0.1 * true + harmless
    off = np.log((found + harmless) / (true + harmless))
    return weight * (np.log(error) + 0.3 * np.log1p(4 * off**2) + HARM * off.clip(0) ** 2)


def confidence_rows(folder: Path, number: int) -> tuple[int, np.ndarray]:
    """Its family, and a row: a weight, the gain in dB at each of CONFIDENCES, the evidence."""
    example, errors = examples_in(folder)[number], []

    for sure in CONFIDENCES:
        # All are filtered alike, so that only the model makes the difference.
        with (
            mock.patch.object(
                spectrum.Calmest, "confidence", lambda own, _, sure=sure: sure * own.enough
            ),
            mock.patch.dict(presets.HEAVY, fast=0),
            warnings.catch_warnings(action="ignore"),
        ):
            result = gpu_nlm.denoise(example.noisy, preset="fast", mosaic=example.mosaic, threads=1)
        unseen = INVISIBLE if np.abs(example.noisy - example.clean).max() <= 0.5 else HARMLESS
        errors.append(np.mean((result - example.clean) ** 2) + unseen)
    with np.errstate(all="ignore"):  # Measured again, as stabilising has changed those tiles.
        calmest = spectrum.Calmest(_with_truth(example._replace(correlated=False))[0])
        evidence = calmest.evidence()[0]
    weight = REAL if example.name in KINDS else 1
    row = np.array([[weight, *10 * np.log10(errors[0] / np.array(errors)), *evidence]])
    return int(calmest.white.coloured[0]), row[calmest.enough & (not example.mosaic)]


def confidence_loss(found: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The cross entropy, in which each example counts by what is at stake."""
    weight, gains = rows[:, 0], rows[:, 1 : 1 + len(CONFIDENCES)]
    best = gains.max(1)
    won = np.sqrt(best - gains[:, 0] + 0.25) - 0.5
    lost = np.sqrt(best - gains[:, -1] + 0.25) - 0.5 + HARM * (-gains[:, -1]).clip(0, 10)
    return -weight * (won * np.log(0.002 + found) + lost * np.log(1.002 - found))


def fitted(
    loss: Callable[..., np.ndarray], rows: np.ndarray, skipped: int, ridge: float, gates: int
) -> np.ndarray:
    """For each gate a constant, and weights on the inputs. It is the best of several starts."""
    count = rows.shape[1] - skipped
    middle, size = rows[:, -count:].mean(0), rows[:, -count:].std(0) + 1e-3
    standard = (rows[:, -count:] - middle) / size
    # The search converges far sooner on inputs that are uncorrelated.
    variances, axes = np.linalg.eigh(standard.T @ standard / len(rows))
    rotation = axes / np.sqrt(variances + 0.02)
    inputs, costs = (
        np.insert(standard @ rotation, 0, 1, 1),
        np.insert(ridge / (variances + 0.02), 0, ridge / 10),
    )

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(gates, -1)
        each = special.expit(weights @ inputs.T)
        found = each.prod(0)
        losses = loss(found, rows)
        slopes = (loss(found * (1 - 1e-7), rows) - losses) / -1e-7  # By the logarithm of `found`.
        gradient = (slopes * (1 - each)) @ inputs + costs * weights
        return losses.sum() + (costs * weights**2).sum() / 2, gradient.ravel()

    starts = np.random.default_rng(0).normal(0, 0.3, (3, gates, count + 1))
    starts[..., 0] = 2
    search = functools.partial(
        optimize.minimize, jac=True, method="L-BFGS-B", options={"maxiter": 300}
    )
    best = min((search(objective, start.ravel()) for start in starts), key=lambda found: found.fun)
    constant, weights = np.split(best.x.reshape(gates, -1), [1], 1)
    weights = weights @ rotation.T / size
    return np.hstack([constant - weights @ middle[:, None], weights])


def bagged(
    loss: Callable[..., np.ndarray], rows: np.ndarray, skipped: int, ridge: float, gates: int
) -> np.ndarray:
    """Single fits differ much on inputs unlike the examples, so the mean of some is taken."""
    samples = np.random.default_rng(0).integers(len(rows), size=(MEMBERS, len(rows)))
    return np.array(
        [fitted(loss, rows[s], skipped, ridge * k, gates) for k in RIDGES for s in samples]
    )


# name: (the table that it fills, its rows, their loss, the columns before the inputs, the ridge)
MODELS = {
    "floor": (constants.FLOOR, floor_rows, share_loss, 3, 0.3),
    "share": (constants.SHARE, share_rows, share_loss, 3, 0.3),
    "confidence": (
        constants.CONFIDENCE,
        confidence_rows,
        confidence_loss,
        1 + len(CONFIDENCES),
        0.1,
    ),
}
"""In this order, as each is an input of the next."""


def fit(name: str, folder: Path, count: int) -> None:
    weights, rows_of, loss, skipped, ridge = MODELS[name]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as pool:
        found = list(pool.map(functools.partial(rows_of, folder), range(count), chunksize=50))
        families = [
            np.vstack([rows for own, rows in found if own == n]) for n in range(len(weights))
        ]
        settings = {"skipped": skipped, "ridge": ridge, "gates": weights.shape[-2]}
        one = functools.partial(bagged if name == "confidence" else fitted, loss, **settings)
        weights[...] = list(pool.map(one, families))
    print(f"{name}: fitted on {list(map(len, families))} rows", flush=True)


def write() -> None:
    """A line for each gate. Its weights follow the order of the inputs in the code."""

    def listed(weights: np.ndarray) -> str:
        if weights.ndim == 1:
            return str(weights.astype(float).round(3).tolist())
        return "[" + ",\n".join(map(listed, weights)) + "]"

    tables = (f'"{name}":\n{listed(model[0])}' for name, model in MODELS.items())
    Path(constants.__file__).with_name("weights.json").write_text("{" + ",\n".join(tables) + "}\n")


def vary(folder: Path, name: str) -> None:
    """The mean and the worst gain on the tuning inputs, with one constant lower and higher."""
    pairs = [pair for pair in read_pairs(folder) if pair.tuning]
    inputs, usual, rows = list(Inputs(folder, tuning=True)), getattr(constants.TUNED, name), {}
    for factor in (0.8, 1, 1.25):
        setattr(
            constants.TUNED,
            name,
            np.multiply(usual, factor)
            if np.ndim(usual) == 0
            else tuple(np.multiply(usual, factor)),
        )
        gains = defaultdict(list)
        for pair in pairs:
            gains[pair.kind].append(pair.gain(gpu_nlm.denoise(pair.noisy)))
        for case in inputs:
            gains[case.kind].append(score(case, gpu_nlm.denoise(case.noisy, **case.options)))
        for kind, found in gains.items():
            rows.setdefault(kind, [kind]).append(f"{np.mean(found):.2f}, {min(found):.2f}")
    table([f"{name} = {usual}", "times 0.8", "as it is", "times 1.25"], rows.values())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--examples", type=int, default=15000)
    arguments.add_argument("--vary", choices=vars(constants.TUNED), metavar="NAME")
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", "These counts are so low")
    if args.vary:
        return vary(args.data, args.vary)
    examples_in(args.data)
    for name in MODELS:
        fit(name, args.data, args.examples)
    write()


if __name__ == "__main__":
    main()
