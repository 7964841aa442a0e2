"""Fits the noise estimate's networks, and writes gpu_nlm/noise/weights.json. It needs PyTorch.

The share of noise in a tile is fitted to the truth. The confidence in a measured spectrum is fitted
to what believing it gains or loses, on noise and on clean texture in one run.
"""

import functools
import itertools
import multiprocessing
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import nn

import gpu_nlm
from devtools.pairs import KINDS, read_pairs
from gpu_nlm import backends
from gpu_nlm.noise import constants, estimate, level, sampling, spectrum
from gpu_nlm.noise.robust import mean
from gpu_nlm.noise.tiles import Scale, Tiles

from .automatic import score
from .common import parser, table
from .examples import Example, Examples
from .inputs import Inputs

TILES, VOTERS = 16, 128
"""That are taken from each example, for the share and for the confidence."""
HARMLESS = 0.6
"""An error of this variance, on a range of 255, is taken to cost nothing."""
INVISIBLE = 4.0
"""The same for a picture that had no noise."""
CONFIDENCES = (0.0, 0.15, 0.5, 1.0)
"""Those that each example is filtered with."""
STEPS = 20_000
JITTER = 0.08, 0.15
"""Noise on the inputs of the share and of the confidence, so that no example is learnt by heart."""
REAL = 2.0
"""The weight of an example of real noise."""
PLAIN = 0.5
"""What it costs to take white noise for correlated, even where the PSNR is the same."""
CAUTION, HARM = 2.0, 0.8
"""How many times as much detail counts as noise, and the weight of a further term for losing it."""

Rows = tuple[np.ndarray, ...]
"""Of an example: what its loss needs, and then the inputs."""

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
def floor_rows(folder: Path, number: int) -> Rows:
    """The harmless and the true share of the flattest tiles, and the inputs."""
    noise, *variances = _with_truth(examples_in(folder)[number])
    shares = np.array(
        [mean(a, noise.flattest) / mean(noise.high, noise.flattest) for a in variances]
    )
    usable = np.isfinite(shares).all(0) & ~noise.tiles.are_mostly_drawn
    return shares.T[usable], noise.floor_inputs()[usable, :, 0]


@np.errstate(all="ignore")
def share_rows(folder: Path, number: int) -> Rows:
    """The same for some of its tiles."""
    noise, *variances = _with_truth(examples_in(folder)[number])
    shares = np.vstack([a / noise.high for a in variances])
    usable = np.isfinite(shares).all(0) & noise.tiles.natural[0] & ~noise.tiles.are_mostly_drawn
    chosen = np.random.default_rng(number).permutation(np.flatnonzero(usable))[:TILES]
    return shares.T[chosen], noise.share_inputs[0].T[chosen]


def share_loss(logits: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
    """The error of a Wiener filter that takes this share for noise, and a little for its ratio."""
    found, harmless, true = logits.sigmoid(), shares[:, 0], shares[:, 1].clip(max=1)
    error = (1 - true) * found**2 * CAUTION + true * (1 - found) ** 2 + 0.1 * true + harmless
    off = torch.log((found + harmless) / (true + harmless))
    return error.log() + 0.3 * torch.log1p(4 * off**2) + HARM * off.clip(0) ** 2


def confidence_rows(folder: Path, number: int) -> Rows:
    """A weight, whether it is white, and its gains in dB; the evidence of tiles, and of all."""
    example, errors = examples_in(folder)[number], []
    with np.errstate(all="ignore"):
        calmest = spectrum.Calmest(_with_truth(example._replace(correlated=False))[0])
        of_tiles, of_item = calmest.evidence()
    if example.mosaic or not calmest.enough[0]:
        return ()
    unseen = INVISIBLE if np.abs(example.noisy - example.clean).max() <= 0.5 else HARMLESS
    for sure in CONFIDENCES:
        with (
            mock.patch.object(
                spectrum.Calmest, "confidence", lambda *_, sure=sure: np.array([sure])
            ),
            warnings.catch_warnings(action="ignore"),
        ):
            result = gpu_nlm.denoise(example.noisy, mosaic=False, threads=1)
        errors.append(np.mean((result - example.clean) ** 2) + unseen)
    before = np.mean((example.noisy - example.clean) ** 2) + unseen
    is_real = example.name in KINDS
    is_white = not (example.correlated or is_real)
    gains = [REAL if is_real else 1, is_white, *10 * np.log10(before / np.array(errors))]
    voters = np.resize(
        np.random.default_rng(number).permutation(np.flatnonzero(calmest.among)), VOTERS
    )
    return np.array([gains]), of_tiles[0].T[None, voters], of_item


def confidence_loss(logits: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    """What is lost against the best confidence. A result worse than the input counts more."""
    weight, is_white, gains = rows[:, 0], rows[:, 1:2], rows[:, 2:]
    worth = 2 * (gains.clip(0) + 1).sqrt() - 6 * torch.log1p(-gains.clip(max=0))
    worth -= PLAIN * is_white * torch.tensor(CONFIDENCES).sqrt()
    regrets = worth.max(1, keepdim=True).values - worth
    # The confidence is drawn for a range of answers, so that the loss has a slope everywhere.
    least, most = constants.TUNED.confident
    answers = torch.linspace(-4, 4, 33)
    sure = ((answers.sigmoid() - least) / (most - least)).clip(0, 1)
    between = np.array([np.interp(sure, CONFIDENCES, row) for row in np.eye(len(CONFIDENCES))])
    chances = torch.softmax(-((answers - logits[:, None].clip(-4, 4)) ** 2) / 0.5, 1)
    expected = (chances * (regrets @ torch.tensor(between).float())).sum(1)
    entropy = regrets[:, 0] * nn.functional.softplus(-logits)
    entropy += regrets[:, -1] * nn.functional.softplus(logits)
    return weight * (expected + 0.3 * entropy)


class Network(nn.Module):
    """`robust.network`, on standardised inputs. `passed` more come first, and stay as they are."""

    def __init__(self, inputs: torch.Tensor, *widths: int, jitter: float, passed: int = 0) -> None:
        super().__init__()
        self.jitter = jitter
        flat = inputs.flatten(0, -2)
        self.middle = torch.cat([torch.zeros(passed), flat.mean(0)])
        self.size = torch.cat([torch.ones(passed), flat.std(0) + 0.02])
        sizes = itertools.pairwise([len(self.size), *widths])
        self.layers = nn.ModuleList(itertools.starmap(nn.Linear, sizes))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        standard = (inputs - self.middle) / self.size
        shape = len(inputs), *[1] * (inputs.ndim - 2), inputs.shape[-1]  # Alike for all its tiles.
        values = self.layers[0](standard + self.jitter * torch.randn(shape))
        for layer in self.layers[1:]:
            values = layer(values.relu())
        return values

    def weights(self) -> list[np.ndarray]:
        """With the standardising folded into the first layer."""
        layers = [torch.column_stack([one.bias, one.weight]).detach() for one in self.layers]
        layers[0][:, 1:] /= self.size
        layers[0][:, 0] -= layers[0][:, 1:] @ self.middle
        return [layer.numpy().round(3) for layer in layers]


def train(
    networks: dict[str, Network], loss: Callable[..., torch.Tensor], *rows: torch.Tensor, steps: int
) -> None:
    """`loss` takes a batch of each of the rows. The weights then take the estimate's place."""
    parameters = nn.ModuleDict(networks).parameters()
    optimiser = torch.optim.AdamW(parameters, weight_decay=0.08)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(len(rows[0]), (256,))
        optimiser.zero_grad()
        loss(*(array[batch] for array in rows)).mean().backward()
        optimiser.step()
        schedule.step()
    constants.WEIGHTS.update({name: network.weights() for name, network in networks.items()})


def fit_share(name: str, shares: torch.Tensor, inputs: torch.Tensor) -> None:
    network = Network(inputs, 24, 12, 1, jitter=JITTER[0])

    def loss(shares: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
        return share_loss(network(inputs)[:, 0], shares)

    train({name: network}, loss, shares, inputs, steps=STEPS)


def fit_confidence(name: str, *rows: torch.Tensor) -> None:
    votes = Network(rows[1], 24, jitter=JITTER[1])
    verdict = Network(rows[2], 48, 24, 1, jitter=JITTER[1], passed=24)

    def loss(gains: torch.Tensor, of_tiles: torch.Tensor, of_items: torch.Tensor) -> torch.Tensor:
        some = of_tiles[:, torch.randperm(VOTERS)[:48]]
        logits = verdict(torch.hstack([votes(some).relu().mean(1), of_items]))
        return confidence_loss(logits[:, 0], gains)

    train({"votes": votes, name: verdict}, loss, *rows, steps=STEPS)


STAGES = {
    "floor": (floor_rows, fit_share, 24_000),
    "share": (share_rows, fit_share, 10_000),
    "confidence": (confidence_rows, fit_confidence, 39_500),
}
"""With their numbers of examples. Each stage is an input of the next."""


def gathered(rows_of: Callable[[Path, int], Rows], folder: Path, count: int) -> list[torch.Tensor]:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as pool:
        found = filter(
            None, pool.map(functools.partial(rows_of, folder), range(count), chunksize=50)
        )
        columns = zip(*found, strict=True)
        return [torch.tensor(np.concatenate(arrays, dtype=np.float32)) for arrays in columns]


def write() -> None:
    """A line for each unit: its bias, and weights in the order of the inputs in the code."""

    def listed(weights: np.ndarray | list[np.ndarray]) -> str:
        if np.ndim(weights[0]) == 0:
            return str(np.round(np.asarray(weights, float), 3).tolist())
        return "[" + ",\n".join(map(listed, weights)) + "]"

    tables = (f'"{name}":\n{listed(layers)}' for name, layers in constants.WEIGHTS.items())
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
    arguments.add_argument("--vary", choices=vars(constants.TUNED), metavar="NAME")
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", "These counts are so low")
    if args.vary:
        return vary(args.data, args.vary)
    examples_in(args.data)
    torch.set_num_threads(1)  # Or the forked workers hang.
    for name, (rows_of, fit, count) in STAGES.items():
        torch.manual_seed(0)
        fit(name, *gathered(rows_of, args.data, count))
    write()


if __name__ == "__main__":
    main()
