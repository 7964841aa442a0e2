"""Fits the settings of the presets' cosine estimate, and writes gpu_nlm/plan/shrinking.py.

It climbs the mean gain of the automatic call over kinds of noise: the real pairs that are for
tuning, and simulated ones.
"""

import functools
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import gpu_nlm
from devtools.pairs import Pair, read_pairs
from gpu_nlm.plan import planner, presets, shrinking

from .common import middle, parser, with_noise
from .examples import Examples

FACTORS = {
    "threshold": 1.2,
    "chroma": 1.25,
    "h": 1.15,
    "center": 2,
    "falloff": 1.4,
    "floor": 2.5,
    "blotches": 2,
    "ridge": 1.8,
    "step": 1.3,
}
STEPS = {"tilt": 0.25, "kept": 0.1}
"""How each setting is varied. One that is 0 stays so under a factor."""
MOST = {"tilt": 2.6, "floor": 0.75, "blotches": 2.4}
"""Beyond these, soft photographs still gain a little, but sharp ones lose their finest detail."""

Settings = dict[str, float]


@functools.cache
def problems(folder: Path) -> dict[str, list[tuple[Pair, gpu_nlm.NoiseModel]]]:
    """For each end of the table, pairs with their measured noise."""
    tuning = [pair for pair in read_pairs(folder) if pair.tuning and pair.kind != "render_hdr"]
    pairs = [pair for pair in tuning if pair.kind != "phone"]
    pairs += [pair for pair in tuning if pair.kind == "phone"][::3]
    examples = Examples(folder)
    for index, photograph in enumerate(examples.photographs[False][::6]):
        clean = middle(photograph, 192)
        pairs.append(Pair(f"heavy {clean.ndim}", "", with_noise(clean, 45, index), clean, True))
    for number in range(2, 600, 2):
        name, clean, noisy, correlated, _ = examples[number]
        if correlated and name.startswith(("photograph", "texture")) and clean.size < 200_000:
            pairs.append(Pair(f"simulated {clean.ndim}", name, noisy, clean, True))

    found = defaultdict(list)
    for pair in pairs:
        model = gpu_nlm.estimate_noise(pair.noisy)
        if model.spectrum or pair.kind.startswith("heavy"):
            is_faint = 255 * model.sigma / model.spread < np.mean(presets.FAINT)
            narrow = "white" if model.correlation < presets.FINE / 2 else "fine"
            broad = "faint" if is_faint else "loud"
            found[narrow if model.correlation < 0.2 else broad].append((pair, model))
    return found


def mean_gain(folder: Path, preset: str, end: str, settings: Settings) -> float:
    shrinking.SHRINKING[preset] = dict.fromkeys(shrinking.SHRINKING[preset], settings)
    planner._cached.cache_clear()
    gains = defaultdict(list)
    for pair, model in problems(folder)[end]:
        result = gpu_nlm.denoise(pair.noisy, model, preset=preset, threads=1)
        gain = pair.gain(result)  # The first dB counts most, and a loss more still.
        gains[pair.kind].append(2 * np.sqrt(max(gain, 0) + 1) + 2 * min(gain, 0))
    return float(np.mean(list(map(np.mean, gains.values()))))


def climbed(folder: Path, preset: str, end: str, settings: Settings, rounds: int = 2) -> Settings:
    warnings.filterwarnings("ignore", "These counts are so low")
    best = mean_gain(folder, preset, end, settings)
    for name in [*settings] * rounds:
        for direction in (1, -1):
            start = best
            while settings[name] or name in STEPS:
                value = settings[name] * FACTORS.get(name, 1) ** direction
                tried = settings | {name: round(value + direction * STEPS.get(name, 0), 3)}
                if tried[name] > MOST.get(name, np.inf):
                    break
                if (gain := mean_gain(folder, preset, end, tried)) < best + 0.002:
                    break
                settings, best = tried, gain
            if best > start:
                break
    print(f"{preset}, {end}: a score of {best:.3f} with {settings}", flush=True)
    return settings


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("presets", nargs="*", default=list(shrinking.SHRINKING))
    args, table = arguments.parse_args(), shrinking.SHRINKING
    jobs = [(preset, *row) for preset in args.presets for row in table[preset].items()]
    with ProcessPoolExecutor() as pool:
        results = [pool.submit(climbed, args.data, *job) for job in jobs]
    for (preset, end, _), result in zip(jobs, results, strict=True):
        table[preset][end] = result.result()
    lines = [f'"""{shrinking.__doc__}"""', "", "# fmt: off"]
    lines.append("SHRINKING: dict[str, dict[str, dict[str, float]]] = {")
    for preset, ends in table.items():
        rows = (f'        "{end}": {row},'.replace("'", '"') for end, row in ends.items())
        lines += [f'    "{preset}": {{', *rows, "    },"]
    Path(shrinking.__file__).write_text("\n".join([*lines, "}", "# fmt: on", ""]))


if __name__ == "__main__":
    main()
