"""Fits our presets' chains for white noise on the tuning images, and writes plan/chains.py.

The sizes are chosen in plan/presets.py, for speed. The other numbers are found by least squares,
for the mean PSNR, from where they stand now.
"""

import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from gpu_nlm.plan import chains, presets
from gpu_nlm.plan.method import Request

from .common import parser, with_noise
from .tune_presets import Remembering, Row, errors_under, fitted, training_sets

BOUNDS = {
    "tilt": (0, 2.6),
    "falloff": (0.4, 3),
    "center": (0.02, 3),
    "noise_in_guide": (-0.5, 1),
    "noise_in_values": (-0.5, 2.5),
    "step": (0.1, 8),
    "caution": (0, 4),
}
"""By the name of a setting, without its "chroma" and its stage's number."""
LIGHT, GENTLE = 10, 8.0
"""Up to that sigma, the highest threshold. A higher one gains a little where sigma is known, but
flattens stars, and loses more where a picture's own grain was measured as noise."""
FIXED = ("level", "leftover")
"""Photographs hardly care about `leftover`. It was chosen on text."""


def tune(preset: str, kind: str, row: Row, clean: np.ndarray) -> Row:
    """A setting of 0 stays so, as that saves work."""
    backend, request = Remembering(threads=1), Request(preset, (), None, clean.shape[1])
    noisy = np.ascontiguousarray(with_noise(clean, row["level"]))

    def errors_of(tried: Row) -> np.ndarray:
        method = presets.from_chain_row(
            presets.CHAIN_SHAPES[preset][kind], {n: np.array([v]) for n, v in tried.items()}
        )
        return errors_under(request, method, row["level"], noisy, clean, backend)

    names = [name for name in row if name not in FIXED and row[name]]
    stems = {name: re.sub(r"^chroma | \d$", "", name) for name in names}
    bounds = {name: BOUNDS[stem] for name, stem in stems.items() if stem in BOUNDS}
    if row["level"] <= LIGHT:
        bounds["threshold"] = 1, GENTLE
        row = row | {"threshold": min(row["threshold"], GENTLE)}
    found, reached = fitted(errors_of, row, names, bounds)
    print(
        f"{preset}, {clean.shape[1]} channels, sigma {row['level']}: {reached:.3f} dB", flush=True
    )
    return {name: round(value, 3) for name, value in found.items()}


def write() -> None:
    lines = [f'"""{chains.__doc__}"""', "", "# fmt: off"]
    lines.append("CHAINS: dict[str, dict[str, dict[str, tuple[float, ...]]]] = {")
    for preset, kinds in chains.CHAINS.items():
        lines.append(f'    "{preset}": {{')
        for kind, table in kinds.items():
            rows = (f'{" " * 12}"{name}": {numbers},' for name, numbers in table.items())
            lines += [f'        "{kind}": {{', *rows, "        },"]
        lines.append("    },")
    Path(chains.__file__).write_text("\n".join([*lines, "}", "# fmt: on", ""]))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("presets", nargs="*", default=list(chains.CHAINS))
    args = arguments.parse_args()
    sets, results = training_sets(args.data), {}
    with ProcessPoolExecutor() as pool:
        for preset in args.presets:
            for kind, table in chains.CHAINS[preset].items():
                rows = [
                    dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)
                ]
                results[preset, kind] = [
                    pool.submit(tune, preset, kind, r, sets[kind]) for r in rows
                ]
    for (preset, kind), futures in results.items():
        rows = [future.result() for future in futures]
        chains.CHAINS[preset][kind] = {name: tuple(r[name] for r in rows) for name in rows[0]}
    write()


if __name__ == "__main__":
    main()
