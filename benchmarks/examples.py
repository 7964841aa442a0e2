"""Random pictures with random noise, on which the estimate's weights are fitted.

To make the estimate right on a new kind of input, add that kind here and fit again.
"""

from pathlib import Path
from typing import NamedTuple, TypeVar

import cv2
import numpy as np
from scipy import ndimage
from skimage import data

from devtools import scenes
from devtools.pairs import read_pairs
from devtools.scenes import as_bytes

from .inputs import tuning_pictures

Rng = np.random.Generator
T = TypeVar("T")
RESAMPLERS = cv2.INTER_NEAREST, cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_LANCZOS4


class Example(NamedTuple):
    name: str
    clean: np.ndarray
    noisy: np.ndarray
    correlated: bool
    """Whether its tiles are to be measured against its spectrum."""
    mosaic: bool = False


class Examples:
    """Each is made from its number alone."""

    def __init__(self, folder: Path) -> None:
        gray, colour, textures = tuning_pictures(folder)
        self.pairs = [p for p in read_pairs(folder) if p.tuning and p.kind != "render_hdr"]
        self.widefield = next(p for p in read_pairs(folder) if p.kind == "widefield")
        self.photographs = {False: [*gray.values(), *colour.values()], True: list(colour.values())}
        self.references = [p.clean for p in self.pairs if p.kind.startswith(("camera", "phone"))]
        self.textures = 4 * list(textures.values())
        self.textures += [_roughest(image) for image in self.photographs[False]]

    def __getitem__(self, number: int) -> Example:
        rng = np.random.default_rng(number)
        # The last kinds teach the confidence alone, which is fitted on the most examples.
        if number >= 38_000:
            return self.nearly_white(rng)
        if number >= 32_000:
            return self.photographed(rng) if number < 37_000 else self.scanned(rng)
        if number % 4 == 2:
            return self.hard(rng)
        if number % 8 == 0:
            return self.real(rng)
        if number % 16 == 4:
            return self.transplanted(rng)
        if number % 64 == 3:
            sky = scenes.stars(rng, int(_between(rng, 2000, 50000)), _between(rng, 0.6, 1.5))
            return Example("sky", sky / 20, rng.poisson(sky) / 20, False)
        if number % 32 == 1:
            return self.raw(rng)
        name, clean = self.picture(rng, coloured=rng.random() < 0.4)
        spoil = _choice(
            rng, SPOILERS if name in ("photograph", "smooth") or rng.random() < 0.5 else WHITE
        )
        clean, noisy = spoil(rng, clean)
        if rng.random() < 0.7 or spoil is nothing:
            noisy = as_bytes(noisy)
        is_white = spoil in WHITE or (spoil is encoded and rng.random() < 0.5)
        return Example(f"{name}, {spoil.__name__}", clean, noisy, not is_white)

    def hard(self, rng: Rng) -> Example:
        """More of the kinds that lie nearest to the line between noise and texture."""
        if rng.random() < 0.04:  # There is one such pair, so its upper half is for tuning.
            both = _crop(rng, np.dstack(self.widefield[2:4])[:256] * 1.0, (192, 256))
            return Example("widefield", both[..., 1], both[..., 0], True)
        name, spoil = _choice(rng, HARD)
        in_colour = {rendered: 0.8, blotchy: 1, magnitudes: 0}.get(spoil, 0.3)
        coloured = name != "strokes" and rng.random() < in_colour
        if name == "strokes":
            clean = scenes.drawing(rng, int(rng.integers(300, 900)), True).astype(float)
        elif name == "soft":
            clean = _crop(rng, self._one_of(rng, self.photographs[True]), (192, 256)).astype(float)
            clean = _blurred(clean if coloured else clean.mean(2), rng.uniform(0.6, 1)) * 0.8 + 25
        else:
            clean = self.picture(rng, coloured, name)[1]
        clean, noisy = spoil(rng, clean)
        return Example(f"{name}, {spoil.__name__}", clean, as_bytes(noisy), spoil not in WHITE)

    def photographed(self, rng: Rng) -> Example:
        """By many more cameras than the real pairs have; or with next to no noise, for contrast."""
        if rng.random() < 0.3:
            clean = self.picture(rng, rng.random() < 0.25, "photograph")[1]
            noisy = rng.normal(clean, rng.choice([0, _between(rng, 1, 4)]))
            return Example("photograph, faint", clean, as_bytes(noisy), False)
        kinds = {"photograph": 4, "reference": 2, "smooth": 1, "leaves": 1, "texture": 1}
        name, scene = self.picture(rng, True, _choice(rng, kinds))
        both = np.stack(captured(rng, scene))
        clean, noisy = both @ rng.dirichlet([1, 2, 1]) if rng.random() < 0.2 else both
        return Example(f"{name}, captured", clean, as_bytes(noisy), True)

    def scanned(self, rng: Rng) -> Example:
        """With many bits, so that noise is small beside the range; and perhaps with padding."""
        clean = self.picture(rng, False, "smooth")[1]
        clean = np.round(clean / 80) * 80 if rng.random() < 0.4 else clean
        width = rng.choice([0, *rng.uniform(0.5, 1.3, 2)])
        noise = _blurred(rng.normal(size=clean.shape), width)
        noisy = clean + _between(rng, 1, 6) * noise / noise.std()
        if rng.random() < 0.5:
            places = np.indices(clean.shape).T / clean.shape - 0.5
            padding = rng.uniform(0.4, 0.55) < np.linalg.norm(places, axis=2).T
            clean[padding] = noisy[padding] = -rng.uniform(50, 500)
        return Example("scan", clean, noisy, width > 0)

    def nearly_white(self, rng: Rng) -> Example:
        """Or quite white, for contrast; on a flat field too, and within a plain border."""
        name = _choice(rng, {"smooth": 3, "photograph": 1})
        clean = self.picture(rng, rng.random() < 0.5, name)[1]
        clean = np.full_like(clean, 100) if rng.random() < 0.35 else clean
        width = rng.choice([0, rng.uniform(0.36, 0.55)])
        noise = _blurred(rng.normal(size=clean.shape), width)
        pair = clean, clean + _between(rng, 3, 30) * noise / noise.std()
        border = [(rng.choice([0, 0, rng.integers(10, 150)]),) * 2] * 2 + [(0, 0)]
        clean, noisy = (np.pad(a, border[: a.ndim], constant_values=128) for a in pair)
        return Example(f"{name}, nearly white", clean, noisy, width > 0)

    def real(self, rng: Rng) -> Example:
        kind = rng.choice(sorted({pair.kind for pair in self.pairs}))
        pair = _choice(rng, {i: 1 for i, p in enumerate(self.pairs) if p.kind == kind})
        _, _, noisy, clean, _ = self.pairs[pair]
        if kind == "tem":  # Its reference is only another exposure.
            clean = _blurred(clean.astype(float), 3)
        both = np.stack([clean, noisy], 2).astype(float)
        both = _crop(rng, both * 255 / max(both.max(), 255), (192, 256, 384, 512))
        if both.ndim == 4 and rng.random() < 0.35:
            both = both @ rng.dirichlet([0.5] * 3)
        return Example(kind, both[:, :, 0], both[:, :, 1], kind not in ("microscopy", "lowlight"))

    def transplanted(self, rng: Rng) -> Example:
        """The noise of a real pair on another picture, as the real scenes are few and plain."""
        kind, its_clean, its_noisy, correlated, _ = self.real(rng)
        name = rng.choice(["photograph", "photograph", "photograph", "texture", "leaves"])
        clean = self.picture(rng, its_clean.ndim == 3, name)[1]
        clean = _blurred(clean, rng.uniform(0.4, 1.2))
        common = tuple(map(slice, np.minimum(clean.shape, its_clean.shape)))
        noisy = clean[common] + (its_noisy - its_clean)[common] * rng.uniform(0.6, 1.2)
        return Example(f"{name}, from {kind}", clean[common], as_bytes(noisy), correlated)

    def raw(self, rng: Rng) -> Example:
        rgb = _crop(rng, self._one_of(rng, self.photographs[True]), (256, 384, 448))
        light = (rgb / 255) ** 2.2 * 255 * rng.uniform((0.2, 0.7, 0.2), (0.9, 1, 0.9))
        clean, gain = scenes.mosaic(light, "RGGB"), _between(rng, 0.05, 3)
        noisy = gain * rng.poisson(clean / gain) + rng.normal(0, 2 * gain, clean.shape)
        return Example("raw", clean, noisy, False, mosaic=True)

    def picture(self, rng: Rng, coloured: bool, name: str = "") -> tuple[str, np.ndarray]:
        name = name or _choice(rng, PICTURES)
        if name in ("photograph", "texture"):
            sources = (
                self.textures if name == "texture" and not coloured else self.photographs[coloured]
            )
            image, zoom = self._one_of(rng, sources), rng.choice([1, 1, 1, 0.6, 1.5, 2.5])
            image = cv2.resize(
                image,
                None,
                fx=zoom,
                fy=zoom,
                interpolation=cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC,
            )
            if name == "photograph":
                image = _regraded(rng, image)
            if name == "texture" and coloured:
                image = _tinted(rng, self._one_of(rng, self.textures), self.textures)
        elif name == "reference":
            image = self._one_of(rng, self.references)
        elif name == "leaves":
            image = _leaves(rng)
        elif name == "fractal":
            image = scenes.fractal(rng, rng.uniform(0.7, 1.6))
        elif name == "stars" and rng.random() < 0.4:  # Its grain is taken for unresolved sources.
            image = data.hubble_deep_field()[:, 512:]
        elif name == "stars":
            image = scenes.stars(rng, int(_between(rng, 500, 60000)), _between(rng, 0.6, 2))
            image = image * 255 / np.quantile(image, rng.choice([0.99, 0.9995]))
        else:
            image = _drawn(rng) if name == "drawn" else _smooth(rng)
        image = _crop(rng, image.astype(float), (128, 192, 256, 256, 384))
        if image.ndim == 3 and not coloured:
            image = image @ rng.dirichlet([2, 3, 1])
        elif image.ndim == 2 and coloured:
            image = _tinted(rng, image, [])
        if rng.random() < 0.25 and name != "fractal":
            image = _blurred(image, rng.uniform(0.5, 1.2))
        contrast = rng.choice([1, 1, 0.8, 0.5, 0.25])
        return name, (image * contrast + rng.uniform(0, 255 - 255 * contrast)).clip(0, 255)

    @staticmethod
    def _one_of(rng: Rng, pictures: list[np.ndarray]) -> np.ndarray:
        return pictures[rng.integers(len(pictures))]


def _roughest(image: np.ndarray, side: int = 160) -> np.ndarray:
    """The square that has detail most nearly all over."""
    gray = np.atleast_3d(image).mean(2)
    detail = np.log(1 + ndimage.uniform_filter(ndimage.laplace(gray) ** 2, 12))
    half = side // 2
    scores = ndimage.uniform_filter(detail, side)[half:-half, half:-half]
    top, left = np.unravel_index(scores.argmax(), scores.shape)
    return np.pad(
        image[top : top + side, left : left + side],
        [(0, side)] * 2 + [(0, 0)] * (image.ndim - 2),
        "symmetric",
    )


def _regraded(rng: Rng, image: np.ndarray) -> np.ndarray:
    """With another tone curve and other colours, so that a few photographs stand for many."""
    light = image / 255
    if image.ndim == 3 and rng.random() < 0.5:
        gray = light.mean(2, keepdims=True)
        light = gray + rng.uniform(0.5, 2) * (light - gray)[..., rng.permutation(3)]
    return 255 * light.clip(0, 1) ** _between(rng, 0.7, 1.5)


def _leaves(rng: Rng) -> np.ndarray:
    """Discs of all sizes that cover each other, which is much like foliage, gravel or cells."""
    image, least = np.full((512, 512, 3), 128, np.uint8), _between(rng, 2, 12)
    radii = (least / rng.random(int(60_000 / least**1.5)) ** 0.5).clip(0, _between(rng, 15, 150))
    colours = rng.normal(
        rng.uniform(30, 225, (len(radii), 1)), _between(rng, 3, 40), (len(radii), 3)
    )
    places = rng.integers(512, size=(len(radii), 2))
    for place, radius, colour in zip(places.tolist(), radii, colours.tolist(), strict=True):
        cv2.circle(image, place, int(radius), colour, -1)
    return cv2.resize(image, (256, 256), interpolation=cv2.INTER_AREA)


def _drawn(rng: Rng) -> np.ndarray:
    ink, paper = rng.permutation([rng.integers(0, 70), rng.integers(190, 256)]).tolist()
    makers = [
        *[lambda: scenes.page(rng, int(rng.integers(8, 22)), ink, paper, int(rng.choice([0, 50])))]
        * 4,
        lambda: scenes.screenshot(rng, bool(rng.integers(2))),
        *[lambda: scenes.drawing(rng, int(_between(rng, 80, 1000)), True)] * 2,
        *[lambda: list(scenes.patterns(rng).values())[rng.integers(7)]] * 2,
    ]
    return makers[rng.integers(len(makers))]()


def _smooth(rng: Rng) -> np.ndarray:
    """A phantom, a flat field, or tissues that meet in soft edges."""
    if rng.random() < 0.25:
        return 30 + 200 * data.shepp_logan_phantom() * rng.integers(2)
    field = _blurred(rng.normal(size=(384, 384)), _between(rng, 2, 25))
    levels = np.select([field > field.std(), field > 0], *np.split(rng.uniform(20, 235, 3), [2]))
    if rng.random() < 0.5:  # A body in air.
        levels = np.where(
            np.hypot(*np.indices(levels.shape) - 192) < rng.uniform(60, 170), levels, 20
        )
    return _blurred(levels, _between(rng, 0.5, 4))


def _tinted(rng: Rng, image: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Or, as under a microscope, each channel shows something else."""
    if image.ndim == 3:
        return image
    if others and rng.random() < 0.3:
        return np.dstack([np.roll(image, rng.integers(30, 200, 2), (0, 1)) for _ in range(3)])
    return image[..., None] * rng.uniform(0.5, 1, 3)


def _level(rng: Rng, clean: np.ndarray, least: float, regions: bool = False) -> np.ndarray:
    """Sigma at each pixel: even, or varying with the brightness, along a ramp or by region."""
    y, x = np.indices(clean.shape[:2]) / np.reshape(clean.shape[:2], (2, 1, 1))
    light = _blurred(clean if clean.ndim == 2 else clean.mean(2), 1) / 255
    inside = np.hypot(y - rng.uniform(0.3, 0.7), (x - 0.5) * rng.integers(2)) < rng.uniform(
        0.12, 0.35
    )
    shapes = [
        *[np.ones(x.shape)] * 6,
        (light + 0.05) ** 0.5,
        1.1 - light * rng.uniform(0.4, 0.9),
        x + _between(rng, 0.1 if regions else 0.7, 1),
    ]
    if regions:  # Correlated noise does so too rarely to be told from texture.
        shapes += [np.where(where, 1, _between(rng, 0.08, 0.4)) for where in (inside, ~inside)]
    shape = shapes[rng.integers(len(shapes))]
    level = _between(rng, least, 45) * shape / shape.max()
    return level if clean.ndim == 2 else level[..., None] * rng.uniform(0.85, 1.15, 3)


def _added(rng: Rng, clean: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return clean, clean + _level(rng, clean, 4) * noise / noise.std()


def nothing(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return clean, clean


def compressed(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return clean, scenes.through_jpeg(as_bytes(clean), int(rng.integers(50, 96)))


def white(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return clean, clean + _level(rng, clean, 1.5, regions=True) * rng.normal(size=clean.shape)


def framed(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An object on a plain ground, or a picture between bars, with quite another level there."""
    places = np.indices(clean.shape[:2]).T / clean.shape[:2] - rng.uniform(0.4, 0.6, 2)
    distance = np.linalg.norm(places * (1, rng.choice([0, 1, 1])), rng.choice([2, np.inf]), 2).T
    inside = (distance < rng.uniform(0.25, 0.4)).reshape(*clean.shape[:2], *[1] * (clean.ndim - 2))
    levels = rng.permutation([_between(rng, 0.5, 5), _between(rng, 10, 50)])
    clean = np.where(inside, clean, rng.choice([16, 30, 128]))
    return clean, clean + np.where(inside, *levels) * rng.normal(size=clean.shape)


def blurred(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By optics or an amplifier, along one axis or both, and perhaps over a white floor."""
    width = _between(rng, 0.45, 1.6)
    widths = width, width * rng.choice([1, 1, 1, 0.6, 0]), rng.choice([0, 0.5])
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), widths[: clean.ndim])
    floor = rng.choice([0, 0, 0.1, 0.2, 0.5]) * rng.normal(size=clean.shape)
    return _added(rng, clean, noise / noise.std() + floor)


def resampled(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Enlarged or turned, with its noise."""
    pair, (height, width) = _added(rng, clean, rng.normal(size=clean.shape)), clean.shape[:2]
    if rng.random() < 0.35:
        turn = cv2.getRotationMatrix2D((width / 2, height / 2), rng.uniform(1, 8), 1.05)
        clean, noisy = (
            cv2.warpAffine(a, turn, (width, height), borderMode=cv2.BORDER_REFLECT) for a in pair
        )
    else:
        zoom, way = rng.choice([1.5, 2, 2, 3, 4]), int(rng.choice(RESAMPLERS))
        clean, noisy = (
            cv2.resize(a[:150, :150], None, fx=zoom, fy=zoom, interpolation=way) for a in pair
        )
    return clean, noisy


def noisy_jpeg(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    noisy = as_bytes(_added(rng, clean, rng.normal(size=clean.shape))[1])
    return clean, scenes.through_jpeg(noisy, int(rng.integers(35, 93)))


def encoded(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A frame of a noisy pan, after H.264."""
    height, width = (size // 2 * 2 - 8 for size in clean.shape[:2])
    frames = np.stack([clean[step : step + height, step : step + width] for step in range(6)])
    noisy = as_bytes(rng.normal(frames, _between(rng, 5, 16)))
    decoded = scenes.through_h264(noisy, int(rng.integers(20, 30)))
    return frames[chosen := rng.integers(len(frames))], decoded[chosen]


def demosaiced(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    raw = (30000 + 3000 * rng.normal(size=clean.shape[:2])).astype(np.uint16)
    noise = (
        cv2.cvtColor(raw, int(rng.choice([cv2.COLOR_BayerBG2RGB, cv2.COLOR_BayerBG2RGB_EA]))) - 3e4
    )
    noise = noise + rng.uniform(-0.5, 0.8) * (noise - noise.mean(2, keepdims=True))
    return _added(rng, clean, noise if clean.ndim == 3 else noise @ rng.dirichlet([1, 2, 1]))


def captured(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through a sensor's mosaic, demosaicing, white balance, a colour matrix and a tone curve."""
    leaks = rng.uniform(0, 1, (3, 3)) * rng.uniform(0.1, 0.9) * (1 - np.eye(3))
    matrix = np.diag(1 + leaks.sum(1)) - leaks
    matrix *= rng.uniform((1.2, 1, 1.2), (2.6, 1, 2.6))
    light = (_blurred(clean, rng.uniform(0.5, 2)) / 255 * rng.uniform(0.4, 1)) ** 2.2
    even = tuple(slice(size // 2 * 2) for size in clean.shape[:2])
    raw, photon = (
        scenes.mosaic(light[even] @ np.linalg.inv(matrix).T, "RGGB"),
        _between(rng, 2e-5, 4e-3),
    )
    read = rng.standard_t(rng.choice([4, 30]), raw.shape) * photon * rng.uniform(0.5, 4)
    sensed = photon * rng.poisson(raw.clip(0) / photon) + read
    way = int(rng.choice([cv2.COLOR_BayerBG2RGB, *[cv2.COLOR_BayerBG2RGB_EA] * 2]))
    sharpening, curve = rng.choice([0, rng.uniform(0, 1.5)]), rng.uniform(1.8, 2.6)

    def shown(mosaic: np.ndarray) -> np.ndarray:
        rgb = cv2.cvtColor((mosaic.clip(0, 1) * 65535).astype(np.uint16), way) / 65535
        rgb += sharpening * (rgb - _blurred(rgb, 1)).mean(2, keepdims=True)
        return 255 * (rgb @ matrix.T).clip(0, 1) ** (1 / curve)

    return shown(raw), shown(sensed)


def developed(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By a camera, which smooths the picture a little, its noise more, and the colours' most."""
    noise = _blurred(demosaiced(rng, 0 * clean)[1], rng.uniform(0.3, 0.9))
    if clean.ndim == 3:
        colours = _blurred(rng.normal(size=clean.shape), rng.uniform(1.2, 3))
        colours *= rng.uniform(0.3, 1) / colours.std()
        noise = (
            noise.mean(2, keepdims=True) / noise.mean(2).std()
            + colours
            - colours.mean(2, keepdims=True)
        )
    clean = _blurred(clean, rng.uniform(0.6, 1.6))
    midtones = 0.35 + np.sin(np.pi * (np.atleast_3d(clean).mean(2) / 255) ** rng.uniform(0.5, 1))
    noisy = clean + _between(rng, 2.5, 12) * (midtones.T * noise.T).T / noise.std()
    return clean, scenes.through_jpeg(as_bytes(noisy), int(rng.integers(85, 100)))


def imaged(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through soft optics in little light, by a detector whose pixels share their counts."""
    clean, counts = _blurred(clean, rng.uniform(1, 3)) + 10, _between(rng, 0.3, 12)
    noise = rng.poisson(rate := clean * counts / clean.mean()) - rate
    if rng.random() < 0.65:
        noise = _blurred(noise, rng.choice([rng.uniform(0.3, 0.45), rng.uniform(0.45, 1.1)]))
    else:
        for side in rng.choice([2, 2, 3], rng.integers(1, 3)):
            noise = ndimage.uniform_filter(noise, (side, side, 1)[: clean.ndim])
    noise += rng.choice([0, 0.1, 0.2, 0.35]) * noise.std() * rng.normal(size=clean.shape)
    return clean, clean + noise * clean.mean() / counts * rng.uniform(0.5, 1.5)


def reconstructed(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By filtered back projection, or from a part of k-space."""
    down, across = np.meshgrid(*map(np.fft.fftfreq, clean.shape[:2]), indexing="ij")
    edge, radius = rng.uniform(0.22, 0.55), np.hypot(down, across)
    response = np.maximum(abs(down), abs(across)) < min(edge, 0.4)
    if rng.random() < 0.65:
        response = radius**0.5 * np.cos(np.pi / 2 * np.minimum(radius / edge, 1)) ** rng.uniform(
            1, 2
        )
    noise = np.fft.ifft2(np.fft.fft2(rng.normal(size=clean.shape).T) * response.T).real.T
    clean, noisy = _added(rng, _blurred(clean, 0.25 / edge), noise)
    if rng.random() < 0.5:  # Outside the field of view there is nothing.
        outside = np.hypot(*np.fft.fftshift((down, across), (1, 2))) > 0.5
        clean[outside] = noisy[outside] = rng.choice([0, np.quantile(clean, 0.1)])
    return clean, noisy


def magnitudes(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of MRI from a part of k-space, with air that has no signal."""
    down, across = (abs(np.fft.fftfreq(size)) <= rng.uniform(0.2, 0.35) for size in clean.shape[:2])
    signal, (real, imaginary) = (
        (clean - np.quantile(clean, 0.2)).clip(0),
        rng.normal(size=(2, *clean.shape)),
    )
    signal, noise = (
        np.fft.ifft2(np.fft.fft2(a.T) * np.outer(across, down)).T
        for a in (signal, real + 1j * imaginary)
    )
    return abs(signal), abs(signal + _between(rng, 6, 25) * noise / noise.real.std())


def speckled(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By radar or ultrasound: the echoes of a few looks, as an amplitude or in decibels."""
    widths = 0, 0, *(_between(rng, 0.3, 1.2) * np.array([1, rng.choice([1, 1, 2])]))
    echoes = rng.normal(size=(rng.choice([1, 2, 4, 8]), 2, *clean.shape[:2]))
    power = (ndimage.gaussian_filter(echoes, widths) ** 2).sum((0, 1))
    clean = _blurred(np.atleast_3d(clean).mean(2), widths[2] + 0.5)
    if rng.random() < 0.5:
        return 0.6 * clean, 0.6 * clean * power**0.5 / np.mean(power**0.5)
    return clean, clean + rng.uniform(8, 25) * (np.log(power) - np.log(power).mean())


def striped(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = rng.normal(size=(len(clean), *[1] * (clean.ndim - 1)))
    return _added(rng, clean, rng.normal(size=clean.shape) + rng.uniform(0.3, 1.5) * rows)


def blotchy(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coarse noise in the colours, under fine."""
    if clean.ndim == 2:
        return blurred(rng, clean)
    blotches = _blurred(rng.normal(size=clean.shape), rng.uniform(1, 2.5))
    blotches -= blotches.mean(2, keepdims=True)
    return _added(
        rng, clean, blotches / blotches.std() + rng.uniform(0.25, 1) * rng.normal(size=clean.shape)
    )


def rendered(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Skewed, shared by the channels, with fireflies, and perhaps through a pixel filter."""
    light, samples = (clean / 255) ** 2.2, _between(rng, 0.3, 20)
    shape = (*clean.shape[:2], 1)[: clean.ndim]
    flies = (rng.random(shape) < rng.choice([0, 0.002])) * rng.uniform(1, 8, clean.shape)
    tints = rng.gamma(steady := _between(rng, 4, 400), 1 / steady, clean.shape)
    sampled, width = (
        light * rng.gamma(samples, 1 / samples, shape) * tints + flies,
        rng.choice([0, rng.uniform(0.4, 0.8)]),
    )
    clean, noisy = (255 * _blurred(a, width).clip(0, 1) ** (1 / 2.2) for a in (light, sampled))
    return clean, noisy


WHITE = {nothing: 5, compressed: 1.5, white: 13, framed: 2.5}
SPOILERS = WHITE | {
    blurred: 4,
    resampled: 3,
    noisy_jpeg: 2,
    encoded: 2,
    demosaiced: 1.5,
    developed: 3,
    imaged: 3.5,
    reconstructed: 2.5,
    striped: 0.5,
    speckled: 1,
    blotchy: 1,
    rendered: 2,
}
PICTURES = {"photograph": 10, "texture": 4, "fractal": 2, "drawn": 3.5, "smooth": 3, "stars": 2}
PICTURES |= {"leaves": 2, "reference": 1.5}
HARD = {
    ("strokes", nothing): 0.7,
    ("stars", nothing): 1,
    ("stars", white): 1,
    ("texture", nothing): 1.5,
    ("texture", white): 1.5,
    ("texture", blurred): 2.5,
    ("photograph", framed): 2,
    ("soft", rendered): 3,
    ("soft", blotchy): 1.5,
    ("soft", encoded): 2,
    ("soft", resampled): 1.5,
    ("smooth", magnitudes): 2.5,
    ("smooth", blurred): 1,
    ("smooth", striped): 0.5,
}
"""These three say how often each is drawn."""


def _crop(rng: Rng, image: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    side = rng.choice(sides)
    top, left = (rng.integers(max(size - side, 0) + 1) for size in image.shape[:2])
    return np.ascontiguousarray(
        np.rot90(image[top : top + side, left : left + side], rng.integers(4))
    )


def _blurred(image: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, (width, width, 0)[: image.ndim])


def _between(rng: Rng, least: float, most: float) -> float:
    """Evenly in the logarithm."""
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def _choice(rng: Rng, weights: dict[T, float]) -> T:
    chances = np.array(list(weights.values()))
    return list(weights)[rng.choice(len(weights), p=chances / chances.sum())]
