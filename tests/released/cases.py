"""Calls whose results are kept. They use public names only, so that any release can run them."""

import math

import numpy as np

import gpu_nlm
from gpu_nlm import NoiseModel, compat

from ..images import SMALL, noisy, scene

GRAY, RGB = noisy((18, 22)), noisy((14, 17, 3))
STACK, BATCH = noisy((6, 9, 10)), noisy((5, 3, 10, 11))
HOLES = np.zeros(GRAY.shape, bool)
HOLES[4:13, 5:14] = HOLES[15, 3] = HOLES[0, 0] = True
RGB_MASK = ~HOLES[:14, :17]

POISSON = NoiseModel("poisson", 15, gain=1.6, offset=20)
COLOUR_POISSON = NoiseModel("poisson", 15, gain=(1.2, 1.6, 2.2), offset=(9, 20, -5))
GRAIN = NoiseModel(
    "gaussian", 12, channel_sigma=(14, 9, 12), correlation=0.5, channel_correlation=0.4
)
VARYING = {"variation": [[[0.5, 1.3]]], "backdrop": True, "doubt": 0.4, "spread": 200.0}
"""Fields that came after the first release."""
NCHW = {"batch_axis": 0, "channel_axis": 1}


def case(image, sigma=None, **arguments):
    return image, {"sigma": sigma, **arguments}


def small(image, sigma=None, **arguments):
    return case(image, sigma, **SMALL, **arguments)


DENOISE = {
    **{
        f"{preset}, {name}": case(image, 20, preset=preset, data_range=255)
        for preset in ("fast", "balanced", "best", "classic", "ipol", "bnlm")
        for name, image in (("gray", GRAY), ("rgb", RGB))
    },
    **{f"level {level}": small(GRAY, level, data_range=255) for level in (3, 12, 13, 36, 50, 90)},
    **{f"bnlm at {level}": small(GRAY, level, preset="bnlm") for level in (4, 18, 27, 60)},
    **{
        code: small(np.rint(GRAY / 2).clip(0, 127).astype(code), 8)
        for code in ("u1", "i1", ">u2", "i4", "u8", "f2", "f4")
    },
    "range from the data": small(GRAY * 16, 300),
    "far from zero": small(GRAY + 1e9, 15),
    "tiny": small((GRAY * 1e-33).astype("f4"), 15e-33),
    "given weights": small(GRAY, 15, h=14, prune=11, center_weight="sure", subtract_noise=False),
    "gaussian patch": small(GRAY, 15, patch_sigma=0.8, aggregation="pixelwise"),
    "h alone": small(GRAY, 0, h=25),
    "best with h": small(GRAY, 15, preset="best", h=6),
    "by channel": small(RGB, [10, 15, 25]),
    "a clean channel": small(RGB, [15, 0, 20]),
    "best by channel": small(RGB, [10, 15, 25], preset="best"),
    "grain": case(RGB, noise=GRAIN, data_range=255),
    "best on grain": small(RGB, noise=GRAIN, preset="best"),
    "poisson": small(GRAY, noise=POISSON),
    "poisson, rgb": small(RGB, noise=COLOUR_POISSON),
    "poisson, best": small(RGB, noise=COLOUR_POISSON, preset="best"),
    "poisson, rescaled": small(GRAY, 20, noise=POISSON),
    "rician": small(abs(GRAY - 60), 15, noise="rician"),
    "speckle": small(GRAY.clip(0), noise=NoiseModel("speckle", 15, gain=0.12)),
    "a sigma an item": small(BATCH, [5, 45, 0, 15, 60], **NCHW),
    "a sigma an item, own radii": case(BATCH, [5, 45, 0, 15, 60], data_range=255, **NCHW),
    "items and channels": small(BATCH, np.arange(15.0).reshape(5, 3, 1, 1) * 2, **NCHW),
    "volume": case(STACK, 15),
    "volume, best": case(STACK, 15, preset="best"),
    "time": case(STACK, 15, time_axis=0),
    "guide": small(GRAY, 15, guide=scene((18, 22, 3))),
    "guide, by channel": small(RGB, [10, 15, 25], guide=scene(RGB.shape)),
    "guide, far from zero": small(GRAY, 15, guide=scene(GRAY.shape) + 1e7),
    "mask": small(GRAY, 15, mask=~HOLES),
    "nan": small(np.where(HOLES, np.nan, GRAY), 15),
    "mask, best": small(RGB, 15, mask=RGB_MASK, preset="best"),
    "mask, poisson": small(RGB, noise=COLOUR_POISSON, mask=RGB_MASK),
    "mask, guide": small(RGB, [10, 0, 25], mask=RGB_MASK, guide=scene(RGB.shape)),
    "mask, volume": case(STACK, 15, mask=noisy(STACK.shape, seed=3) < 190),
    "iterated": small(GRAY, 15, iterations=3),
    "iterated, mask, guide": small(
        GRAY, 15, iterations=2, step=0.6, mask=~HOLES, guide=scene(GRAY.shape)
    ),
    "iterated best": small(GRAY, 15, iterations=2, preset="best"),
    **{f"adapt {name}": small(GRAY, 15, adapt=name) for name in ("h", "patch", "search")},
    "adapt, rgb, mask": small(RGB, 15, adapt="h", mask=RGB_MASK),
    "tree": case(GRAY, 15, preset="classic", search="tree", search_radius=math.inf, overlap=6),
    "tree in blocks": case(RGB, 15, search="tree", search_radius=5, locality=2),
    "texture": case(GRAY, 15, preset="texture", iterations=2),
}

SPLIT = {
    "plain": {},
    "iterated, by channel": {"iterations": 2, "sigma": [10, 15, 0]},
    "adapt, mask": {"adapt": "h", "mask": RGB_MASK},
    "guide": {"guide": scene(RGB.shape), "sigma": [10, 15, 20]},
}

BYTES = RGB.clip(0, 255).astype("u1")
DROP_INS = {
    "scikit-image": lambda: compat.denoise_nl_means(GRAY, 5, 3, 12, sigma=15),
    "scikit-image, slow": lambda: compat.denoise_nl_means(BYTES, 3, 2, 0.1, False, channel_axis=-1),
    "opencv": lambda: compat.fastNlMeansDenoising(BYTES, None, 20, 3, 5),
}


def denoised(name, backend):
    image, arguments = DENOISE[name]
    return gpu_nlm.denoise(image, backend=backend, **arguments)


def split(name, backend):
    arguments = {"sigma": 15, "backend": backend, **SMALL, **SPLIT[name]}
    found = gpu_nlm.split_error(scene(RGB.shape), RGB, **arguments)
    return np.stack([found.residual_noise, found.distortion, found.denoised])


DENOISERS = {
    "plain": {"sigma": 15, "preset": "fast", "devices": [0]},
    "model": {"noise": COLOUR_POISSON, "devices": "all", "threads": 1, **SMALL},
    "array": {"sigma": np.array([10.0, 15, 25]), "patch_radius": (1, 2), "check_finite": False},
    "tree": {"sigma": 15, "search": "tree", "search_radius": math.inf},
}
