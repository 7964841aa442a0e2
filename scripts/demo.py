"""Denoise a real photograph, and write it before and after, side by side."""

import sys
import time

import numpy as np
from PIL import Image, ImageDraw
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

import gpu_nlm
from gpu_nlm import backends

SIGMA = 25


def main(output: str) -> None:
    clean = data.astronaut()  # Eileen Collins, by NASA; public domain.
    noise = np.random.default_rng(0).normal(0, SIGMA, clean.shape)
    noisy = np.rint(clean + noise).clip(0, 255).astype(np.uint8)

    print(f"Back end: {backends.select('auto').describe()}")
    gpu_nlm.denoise(noisy)  # So that compiling is not timed.
    start = time.perf_counter()
    denoised = gpu_nlm.denoise(noisy)
    print(f"Denoised 512x512 RGB with no settings in {time.perf_counter() - start:.3f} s")

    picture = Image.fromarray(np.hstack([noisy, denoised]))
    for side, (name, image) in enumerate([("before", noisy), ("after", denoised)]):
        label = f"PSNR {name}: {psnr(clean, image):.2f} dB"
        print(label)
        place = (side * clean.shape[1] + 10, clean.shape[0] - 30)
        ImageDraw.Draw(picture).text(
            place, label, font_size=18, stroke_width=2, stroke_fill="black"
        )
    picture.save(output, quality=92, subsampling=0)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main(sys.argv[1])
