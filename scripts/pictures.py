"""Redraw the photographs in docs/."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from skimage import data

import gpu_nlm

DOCS = Path(__file__).resolve().parents[1] / "docs"


def write(name: str, panels: dict[str, np.ndarray], crop: tuple[slice, slice]) -> None:
    parts = [panel[crop] for panel in panels.values()]
    picture = Image.fromarray(np.hstack(parts))
    for index, label in enumerate(panels):
        place = (index * parts[0].shape[1] + 6, picture.height - 24)
        ImageDraw.Draw(picture).text(
            place, label, font_size=15, stroke_width=2, stroke_fill="black"
        )
    picture.save(DOCS / name, optimize=True)


def main() -> None:
    clean = data.astronaut()
    noisy = np.rint(clean + np.random.default_rng(0).normal(0, 25, clean.shape))
    noisy = noisy.clip(0, 255).astype(np.uint8)
    write(
        "before-after.png",
        {"noisy": noisy, "denoise(image)": gpu_nlm.denoise(noisy)},
        np.s_[20:320, 50:450],
    )
    presets = {name: gpu_nlm.denoise(noisy, preset=name) for name in ("fast", "balanced", "best")}
    write("presets.png", {"noisy": noisy, **presets}, np.s_[30:290, 120:340])


if __name__ == "__main__":
    main()
