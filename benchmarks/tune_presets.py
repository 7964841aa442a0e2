"""Tune "fast", "balanced" and "best" on the tuning images, and write gpu_nlm/plan/tuned.py.

Radii are chosen below, for speed. The other numbers are found by coordinate ascent on mean PSNR.
"""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpu_nlm.backends.cpu import Cpu
from gpu_nlm.backends.interface import Planes
from gpu_nlm.noise import measurements
from gpu_nlm.plan import presets, recipes, tuned
from gpu_nlm.plan.method import Request
from gpu_nlm.run import execute

from .common import parser, read_all, with_noise
from .stacks import panned, phantom

SIDE = 160

# (level, patch radius, search radius). Radii change only between rows of the same level.
ROWS = {
    "fast": {
        "gray": [(5, 1, 4), (12, 1, 4), (12, 2, 4), (30, 2, 4), (75, 2, 4)],
        "colour": [(5, 1, 4), (25, 1, 4), (75, 1, 4)],
        "volume": [(5, 1, 1), (25, 1, 1), (75, 1, 1)],
        "time": [(5, 2, 1), (25, 2, 1), (75, 2, 1)],
    },
    "balanced": {
        "gray": [
            (5, 1, 5),
            (12, 1, 5),
            (12, 2, 5),
            (22, 2, 5),
            (36, 2, 5),
            (36, 3, 10),
            (50, 3, 10),
            (75, 3, 10),
        ],
        "colour": [(5, 1, 7), (15, 1, 7), (36, 1, 7), (36, 2, 10), (75, 2, 10)],
        "volume": [(5, 1, 2), (25, 1, 2), (75, 1, 2)],
        "time": [(5, 2, 3), (25, 2, 3), (75, 2, 3)],
    },
    "best": {
        "gray": [(5, 3, 8), (25, 3, 8), (75, 3, 8)],
        "colour": [(5, 2, 8), (25, 2, 8), (75, 2, 8)],
        "volume": [(5, 1, 3), (25, 1, 3), (75, 1, 3)],
        "time": [(5, 2, 5), (25, 2, 5), (75, 2, 5)],
    },
}

START = {"h": 0.8, "prune": 0.6, "falloff": 0.6}
REFINEMENT = {
    "threshold": 2.2,
    "pilot": 0.4,
    "wiener": 0.75,
    "guide": 0.5,
    "kept": 0.3,
    "last_h": 0.3,
    "last_falloff": 0.6,
}
CEILINGS = {
    "prune": 3.0,
    "falloff": 3.0,
    "last_falloff": 3.0,
    "threshold": 5.0,
    "pilot": 0.7,
    "guide": 1.0,
    "kept": 1.0,
}


class Remembering(Cpu):
    """Most trials leave the early stages as they were, so recent results are kept."""

    def __init__(self) -> None:
        super().__init__()
        self.kept: dict[Any, np.ndarray] = {}

    def filter(self, nlm: Any, strengths: np.ndarray, planes: Planes, tick: Any) -> np.ndarray:
        return self.recall(Cpu.filter, nlm, strengths, planes, tick)

    def shrink(self, wiener: Any, strengths: np.ndarray, planes: Planes) -> np.ndarray:
        return self.recall(Cpu.shrink, wiener, strengths, planes)

    def recall(
        self, primitive: Any, action: Any, strengths: np.ndarray, planes: Planes, *more: Any
    ) -> np.ndarray:
        digests = (hashlib.md5(array.ravel()[::7].tobytes()).digest() for array in planes[:2])
        key = (action, strengths.tobytes(), *digests)
        run = partial(primitive, self, action, strengths, planes, *more)
        self.kept[key] = self.kept.pop(key) if key in self.kept else run()
        if len(self.kept) > 24:
            del self.kept[next(iter(self.kept))]
        return self.kept[key].copy()


def training_sets(data: Path) -> dict[str, np.ndarray]:
    """Planar batches. The gray set also has the colour images' brightness, for their scenes."""

    def middle(image: np.ndarray) -> np.ndarray:
        top, left = ((size - SIDE) // 2 for size in image.shape[:2])
        return np.atleast_3d(image[top : top + SIDE, left : left + SIDE]).transpose(2, 0, 1)

    gray = list(read_all(data / "tuning" / "gray").values())
    colour = np.array([middle(image) for image in read_all(data / "tuning" / "colour").values()])
    flat = np.concatenate([[middle(image) for image in gray], colour.mean(1, keepdims=True)])
    return {
        "gray": flat[:, :, None],
        "colour": colour[:, :, None],
        "volume": np.array([[phantom(image, (24, 64, 64))] for image in gray[:3]]),
        "time": np.array([[panned(image, (8, 96, 96))] for image in gray[:5]]),
    }


def ascend(
    score: Callable[[dict[str, float]], float], row: dict[str, float], names: list[str]
) -> float:
    """Move `row` uphill until no step gains. A larger h trades against a narrower fall-off, so
    there are ridges, and steps along those two together follow them."""
    directions = [{name: 1} for name in names]
    directions += [{"h": 1, "falloff": -2}] * ("falloff" in names)
    best = score(row)
    for factor in (1.3, 1.1):
        before = -np.inf
        while best > before:
            before = best
            for direction, move in itertools.product(directions, (factor, 1 / factor)):
                while True:
                    tried = {name: row[name] * move**power for name, power in direction.items()}
                    if any(value > CEILINGS.get(name, np.inf) for name, value in tried.items()):
                        break
                    if (found := score(row | tried)) < best + 0.002:
                        break
                    best = found
                    row |= tried
    return best


def tune(preset: str, kind: str, clean: np.ndarray) -> list[dict[str, float]]:
    backend, table, channels = Remembering(), [], clean.shape[1]
    request = Request(preset, (), kind if kind in ("volume", "time") else None, channels)
    numbers = START | (REFINEMENT if preset == "best" else {})
    if preset == "fast":
        del numbers["prune"]
    for level, patch, search in ROWS[preset][kind]:
        noisy = np.ascontiguousarray(with_noise(clean, level))

        def score(
            row: dict[str, float], whole: bool, noisy: Any = noisy, level: float = level
        ) -> float:
            method = presets.from_row(preset, row, request.third_axis)
            method = method if whole else replace(method, refinement=None)
            rows = measurements.of_sigmas(np.full((1, 1), level), channels)
            rows["unit"], result = 1, np.empty_like(noisy)
            execute.run([recipes.write(request, method, rows)], {"image": noisy}, result, backend)
            return float(
                np.mean(10 * np.log10(255**2 / ((result - clean) ** 2).mean((1, 2, 3, 4))))
            )

        # The first stage is tuned by itself. Later stages would hide it, and let it drift.
        row = {"level": level, "patch": patch, "search": search, **numbers}
        reached = ascend(partial(score, whole=False), row, [name for name in START if name in row])
        if preset == "best":
            row |= REFINEMENT
            reached = ascend(partial(score, whole=True), row, list(REFINEMENT))
        numbers = {name: round(row[name], 3) for name in numbers}
        table.append(row | numbers)
        print(f"{preset} {kind}: {reached:.2f} dB with {table[-1]}", flush=True)
    return table


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--presets", nargs="+", default=list(ROWS), choices=ROWS)
    arguments.add_argument("--kinds", nargs="+", default=list(ROWS["fast"]), choices=ROWS["fast"])
    args = arguments.parse_args()
    sets, tables = training_sets(args.data), tuned.TABLES
    for preset in args.presets:
        for kind in args.kinds:
            tables.setdefault(preset, {})[kind] = tune(preset, kind, sets[kind])

    lines = [
        '"""Written by `python -m benchmarks.tune_presets`."""',
        "",
        "# fmt: off",
        "_ROWS: dict[str, tuple[str, dict[str, list[tuple[float, ...]]]]] = {",
    ]
    for preset, kinds in tables.items():
        lines.append(f'    "{preset}": ("{" ".join(kinds["gray"][0])}", {{')
        for kind, rows in kinds.items():
            lines += [
                f'        "{kind}": [',
                *(f"{' ' * 12}{tuple(r.values())}," for r in rows),
                "        ],",
            ]
        lines.append("    }),")
    Path(tuned.__file__).write_text("\n".join(lines) + FOOTER)


FOOTER = """
}
# fmt: on

TABLES: dict[str, dict[str, list[dict[str, float]]]] = {
    preset: {
        kind: [dict(zip(names.split(), row, strict=True)) for row in rows]
        for kind, rows in kinds.items()
    }
    for preset, (names, kinds) in _ROWS.items()
}
"""

if __name__ == "__main__":
    main()
