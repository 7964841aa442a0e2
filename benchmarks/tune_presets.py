"""Tune "fast", "balanced" and "best" on the tuning images, and write gpu_nlm/plan/tuned.py.

Radii are chosen below, for speed. The other numbers are found by least squares, for the mean PSNR,
from where they stand now.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from devtools.scenes import panned
from gpu_nlm.backends.cpu import Cpu
from gpu_nlm.backends.interface import Planes
from gpu_nlm.noise import table as noise_table
from gpu_nlm.plan import presets, recipes, tuned
from gpu_nlm.plan.measurements import Measurements
from gpu_nlm.plan.method import Request
from gpu_nlm.run import execute, scaling

from .common import middle, parser, read_all, with_noise
from .stacks import PART, phantom, scan_parts

SIDE = 144
PROBE = -0.04
"""The step by which slopes are measured."""

# (level, patch radius, search radius). Radii change only between rows of the same level.
ROWS = {
    "fast": {
        "gray": [(5, 1, 4), (12, 1, 4), (12, 2, 4), (30, 2, 4), (75, 2, 4)],
        "colour": [(5, 1, 4), (25, 1, 4), (75, 1, 4)],
        "volume": [(5, 1, 1), (25, 1, 1), (75, 1, 1)],
        "slab": [(5, 1, 1), (25, 1, 1), (75, 1, 1)],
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
        "slab": [(5, 1, 3), (25, 1, 3), (75, 1, 3)],
        "time": [(5, 2, 3), (25, 2, 3), (75, 2, 3)],
    },
    "best": {
        "gray": [(5, 3, 8), (25, 3, 8), (75, 3, 8)],
        "colour": [(5, 2, 6), (25, 2, 6), (75, 2, 6)],
        "volume": [(5, 1, 3), (25, 1, 3), (75, 1, 3)],
        "slab": [(5, 2, 5), (25, 2, 5), (75, 2, 5)],
        "time": [(5, 2, 5), (25, 2, 5), (75, 2, 5)],
    },
}

FIRST = ["h", "prune", "falloff"]
LATER = [field.name for field in fields(presets.Refinement)]
SHARES = {"threshold_tilt": 2.0, "wiener_tilt": 3.5, "pilot": 0.95, "guide": 1.0, "kept": 1.0}
"""These lie between 0 and a ceiling. The others are positive, and move by factors."""
CEILINGS = {"prune": 3.0, "falloff": 3.0, "last_falloff": 3.0, "first": 1.2, "threshold": 4.0}

STANDS_STILL = (("patch_radius", (1, 1, 1)),)
"""The "time" rows are for calls that do not follow the motion, as with a patch across frames."""

Row = dict[str, float]


class Remembering(Cpu):
    """Most trials leave the early stages as they were, so recent results are kept."""

    def __init__(self) -> None:
        super().__init__()
        self.kept: dict[Any, np.ndarray] = {}

    def filter(
        self, nlm: Any, parameters: Any, place: Any, planes: Planes, tick: Any
    ) -> np.ndarray:
        return self.recall(Cpu.filter, nlm, parameters, place, planes, tick)

    def shrink(self, wiener: Any, parameters: Any, place: Any, planes: Planes) -> np.ndarray:
        return self.recall(Cpu.shrink, wiener, parameters, place, planes)

    def recall(
        self, primitive: Any, action: Any, parameters: Any, place: Any, planes: Planes, *more: Any
    ) -> np.ndarray:
        digests = (hashlib.md5(array.ravel()[::7].tobytes()).digest() for array in planes[:2])
        key = (action, parameters.tobytes(), *digests)
        run = partial(primitive, self, action, parameters, place, planes, *more)
        self.kept[key] = self.kept.pop(key) if key in self.kept else run()
        if len(self.kept) > 48:
            del self.kept[next(iter(self.kept))]
        return self.kept[key].copy()


def training_sets(data: Path) -> dict[str, np.ndarray]:
    """Planar batches. The gray set also has the colour images' brightness, for their scenes.

    These pictures are all sharp, so some come again enlarged, as through a microscope. Their
    colours are pale, so some come again more saturated.
    """

    def planar(images: list[np.ndarray]) -> np.ndarray:
        parts = [np.atleast_3d(middle(image, SIDE)) for image in images]
        parts += [ndimage.zoom(middle(part, SIDE // 3), (3, 3, 1), float) for part in parts[::5]]
        return np.array(parts, np.float32).transpose(0, 3, 1, 2)

    gray = list(read_all(data / "tuning" / "gray").values())
    photographs = list(read_all(data / "tuning" / "colour").values())
    flat = planar(gray + [image.mean(2) for image in photographs])
    colour = planar(
        photographs
        + [2.5 * image - 1.5 * image.mean(2, keepdims=True) for image in photographs[::2]]
    )
    solid = np.array([*scan_parts(data), phantom(gray[0], PART)], np.float32)[:, None]
    return {
        "gray": flat[:, :, None],
        "colour": colour[:, :, None],
        "volume": solid,
        "slab": np.concatenate([solid[:, :, start : start + 3] for start in (0, 14, 28)]),
        "time": np.array([[panned(image, (8, 96, 96))] for image in gray[:5]]),
    }


def fitted(errors_of: Callable[[Row], np.ndarray], row: Row, names: list[str]) -> tuple[Row, float]:
    """Levenberg and Marquardt's method on each item's relative error, and the mean PSNR reached."""

    def moved(steps: np.ndarray) -> Row:
        found = dict(row)
        for name, step in zip(names, steps.tolist(), strict=True):
            if name in SHARES:
                found[name] = min(max(row[name] + step, 0), SHARES[name])
            else:
                found[name] = min(row[name] * math.exp(step), CEILINGS.get(name, math.inf))
        return found

    def score(errors: np.ndarray) -> float:
        return float(np.mean(10 * np.log10(255**2 / (errors**2).mean(1))))

    errors = errors_of(row)
    for _ in range(6):
        weights = 1 / errors.std(1, keepdims=True)
        steps = np.array([PROBE if row[name] > -PROBE else -PROBE for name in names])
        probes = (errors_of(moved(step)) for step in np.diag(steps))
        slopes = np.array([((probe - errors) * weights).ravel() for probe in probes])
        slopes /= steps[:, None]
        curvature, gradient = slopes @ slopes.T, slopes @ (errors * weights).ravel()
        free = [not _is_held(name, row[name], g) for name, g in zip(names, gradient, strict=True)]
        curvature, gradient = curvature * np.outer(free, free), gradient * free
        damping = np.eye(len(names)) * np.trace(curvature) / len(names) + 1e-9 * np.eye(len(names))
        trials = [
            moved(
                (-length * np.linalg.solve(curvature + share * damping, gradient)).clip(-0.5, 0.5)
            )
            for share, length in ((1e-4, 1), (2e-3, 1), (2e-3, 2.5), (2e-2, 0.5))
        ]
        best = max(trials, key=lambda trial: score(errors_of(trial)))
        if (gain := score(errors_of(best)) - score(errors)) > 0:
            row, errors = best, errors_of(best)
        if gain < 0.002:
            break
    return row, score(errors)


def _is_held(name: str, value: float, gradient: float) -> bool:
    """Whether it is at a bound, and would go past it."""
    ceiling = (SHARES | CEILINGS).get(name, math.inf)
    return value <= 0 if gradient > 0 else value >= ceiling


def tune(preset: str, kind: str, clean: np.ndarray) -> list[Row]:
    backend, table, channels = Remembering(), [], clean.shape[1]
    request = Request(
        preset,
        STANDS_STILL if kind == "time" else (),
        {"volume": "volume", "slab": "volume", "time": "time"}.get(kind),
        channels,
        thin=kind == "slab",
    )
    for index, (level, patch, search) in enumerate(ROWS[preset][kind]):
        rows = tuned.TABLES[preset][kind]
        numbers = {
            name: value
            for name, value in rows[min(index, len(rows) - 1)].items()
            if name in (*FIRST, *LATER)
        }
        noisy = np.ascontiguousarray(with_noise(clean, level))

        def errors_of(row: Row, whole: bool, noisy: Any = noisy) -> np.ndarray:
            method = presets.from_row(preset, row, request.stack)
            method = method if whole else replace(method, refinement=None)
            noise = noise_table.of_sigmas(np.full((1, 1), row["level"]), channels)
            in_pixels = scaling.from_zero(noise, 255.0, None, None)._replace(unit=np.ones(1))
            group = recipes.build(request, method, Measurements(noise, in_pixels))
            result = np.empty_like(noisy)
            execute.run_in_blocks([group], {"image": noisy}, result, backend)
            return (result - clean).reshape(len(clean), -1)

        # The first stage is tuned by itself, so that h means the same in every preset.
        row = {"level": level, "patch": patch, "search": search, **numbers}
        first = [name for name in FIRST if name in row]
        row, reached = fitted(partial(errors_of, whole=False), row, first)
        if preset == "best":
            row, reached = fitted(partial(errors_of, whole=True), row, LATER)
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
