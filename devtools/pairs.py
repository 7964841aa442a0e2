"""The pairs of real noise: one exposure, and a reference with far less noise."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np

KINDS = {
    "phone": "phone/*_real.png",
    "widefield": "widefield/*_real.png",
    "tem": "tem/*_real.png",
    "oct": "oct/*_real.png",
    "calcium": "calcium/*_real.png",
    "render": "render/*_real.png",
    "render_hdr": "render_hdr/*_real.tif",
    "ct": "ct/*_real.png",
    "camera, PNG": "camera/*_real.png",
    "camera, JPEG": "camera/*_real.JPG",
    "lowlight": "lowlight/*_real.png",
    "microscopy": "microscopy/*_real.png",
}


class Pair(NamedTuple):
    kind: str
    name: str
    noisy: np.ndarray
    clean: np.ndarray
    tuning: bool
    """Whether constants may be fitted on it. That is every other scene, and none that is alone."""

    def gain(self, result: np.ndarray) -> float:
        """In dB."""
        before, after = (
            np.mean((np.asarray(a, float) - self.clean) ** 2) for a in (self.noisy, result)
        )
        if self.kind == "tem":  # Its reference is a second exposure, with as much noise.
            before, after = before / 2, after - before / 2
        return float(10 * np.log10(before / max(after, 1e-9 * before)))


def read_pairs(folder: Path) -> Iterator[Pair]:
    if not (folder / "real").is_dir():
        sys.exit(f"Not run: {folder / 'real'} is absent. Name its parent with --data.")
    for kind, pattern in KINDS.items():
        paths = sorted((folder / "real").glob(pattern))
        names = [path.stem.removesuffix("_real") for path in paths]
        scenes = [name.split("_")[0] if kind == "phone" else name for name in names]
        for path, name, scene in zip(paths, names, scenes, strict=True):
            reference = next(path.parent.glob(f"{name}_mean.*"))
            tuning = list(dict.fromkeys(scenes)).index(scene) % 2 == 1
            yield Pair(kind, name, iio.imread(path), iio.imread(reference), tuning)


def read_unpaired(folder: Path) -> dict[str, np.ndarray]:
    """Real noise with no reference, to be looked at."""
    return {path.stem: iio.imread(path) for path in sorted((folder / "real/unpaired").iterdir())}
