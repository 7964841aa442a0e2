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
from gpu_nlm.backends.actions import Filter, Wiener
from gpu_nlm.backends.cpu import Cpu
from gpu_nlm.backends.groups import Groups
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
Bounds = dict[str, tuple[float, float]]
"""A setting whose least value is positive moves by factors, and any other by steps."""
POSITIVE = (1e-3, math.inf)
BOUNDS: Bounds = {
    **{"threshold_tilt": (0, 2), "wiener_tilt": (0, 3.5), "pilot": (0, 0.95)},
    **dict.fromkeys(["guide", "kept"], (0, 1)),
    **dict.fromkeys(["prune", "falloff", "last_falloff"], (1e-3, 3)),
    **{"first": (1e-3, 1.2), "threshold": (1e-3, 4)},
}

STANDS_STILL = (("patch_radius", (1, 1, 1)),)
"""The "time" rows are for calls that do not follow the motion, as with a patch across frames."""

Row = dict[str, float]


class Remembering(Cpu):
    """Most trials leave the early stages as they were, so recent results are kept."""

    def __init__(self, threads: int | None = None) -> None:
        super().__init__(threads)
        self.kept: dict[Any, np.ndarray] = {}

    def run(self, action: Any, parameters: Any, place: Any, reads: Any, *more: Any) -> Any:
        run = partial(super().run, action, parameters, place, reads, *more)
        if not isinstance(action, Filter | Wiener | Groups):
            return run()
        digests = (
            hashlib.md5(array.ravel()[::37].tobytes()).digest()
            for array in reads
            if array is not None
        )
        key = (action, parameters.tobytes(), *digests)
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


def fitted(
    errors_of: Callable[[Row], np.ndarray], row: Row, names: list[str], bounds: Bounds = BOUNDS
) -> tuple[Row, float]:
    """Levenberg and Marquardt's method on each item's relative error, and the mean PSNR reached."""

    def is_held(name: str, gradient: float) -> bool:
        """Whether it is at a bound, and would go past it."""
        least, most = bounds.get(name, POSITIVE)
        return row[name] <= least if gradient > 0 else row[name] >= most

    def moved(steps: np.ndarray) -> Row:
        found = dict(row)
        for name, step in zip(names, steps.tolist(), strict=True):
            least, most = bounds.get(name, POSITIVE)
            value = row[name] * math.exp(step) if least > 0 else row[name] + step
            found[name] = min(max(value, least), most)
        return found

    def score(errors: np.ndarray) -> float:
        return float(np.mean(10 * np.log10(255**2 / (errors**2).mean(1))))

    errors = errors_of(row)
    for _ in range(8):
        weights = 1 / errors.std(1, keepdims=True)
        steps = np.array(
            [-PROBE if row[n] + PROBE < bounds.get(n, POSITIVE)[0] else PROBE for n in names]
        )
        probes = (errors_of(moved(step)) for step in np.diag(steps))
        slopes = np.array([((probe - errors) * weights).ravel() for probe in probes])
        slopes /= steps[:, None]
        curvature, gradient = slopes @ slopes.T, slopes @ (errors * weights).ravel()
        free = [not is_held(name, g) for name, g in zip(names, gradient, strict=True)]
        curvature, gradient = curvature * np.outer(free, free), gradient * free
        damping = np.eye(len(names)) * np.trace(curvature) / len(names) + 1e-9 * np.eye(len(names))
        trials = [
            moved(
                (-length * np.linalg.solve(curvature + share * damping, gradient)).clip(-0.5, 0.5)
            )
            for share, length in ((1e-4, 1), (2e-3, 1), (2e-3, 2.5), (2e-2, 0.5))
        ]
        best = max(((trial, errors_of(trial)) for trial in trials), key=lambda t: score(t[1]))
        if (gain := score(best[1]) - score(errors)) > 0:
            row, errors = best
        if gain < 0.001:
            break
    return row, score(errors)


def errors_under(
    request: Request, method: Any, sigma: float, noisy: np.ndarray, clean: np.ndarray, backend: Cpu
) -> np.ndarray:
    """A row for each item."""
    noise = noise_table.of_sigmas(np.full((1, 1), sigma), clean.shape[1])
    in_pixels = scaling.from_zero(noise, 255.0, None, None)._replace(unit=np.ones(1))
    group, result = recipes.build(request, method, Measurements(noise, in_pixels)), noisy.copy()
    execute.run_in_blocks([group], {"image": noisy}, result, backend)
    return (result - clean).reshape(len(clean), -1)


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
            return errors_under(request, method, row["level"], noisy, clean, backend)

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
    for preset, kinds in ((preset, tables[preset]) for preset in ROWS):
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
TABLES["high"] = TABLES["best"]  # They differ in their groups.
"""

if __name__ == "__main__":
    main()
