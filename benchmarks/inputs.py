"""Inputs of many kinds for the automatic call, each with its truth.

There are two sets with different pictures and seeds. The estimator's constants were chosen on the
tuning set. Some of its tests were added after failures on the other, so that is no blind test.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy import ndimage
from skimage import data

from devtools import scenes
from devtools.scenes import as_bytes
from gpu_nlm import NoiseModel

from .common import read_all

Pictures = dict[str, np.ndarray]


@dataclass(frozen=True)
class Input:
    kind: str
    name: str
    clean: np.ndarray
    noisy: np.ndarray
    truth: dict[str, Any]
    """The arguments that say what the noise really is."""
    options: dict[str, Any] = field(default_factory=dict)
    where: Any = ...
    """The pixels that count."""


class Inputs:
    def __init__(self, folder: Path, tuning: bool) -> None:
        self.rng = np.random.default_rng(1 if tuning else 3)
        self.gray, self.colour, self.textures = (tuning_pictures if tuning else _others)(folder)
        self.few = [*list(self.gray.items())[::4], *list(self.colour.items())[::3]]

    def __iter__(self) -> Iterator[Input]:
        yield from itertools.chain(
            self.graphics(),
            self.photographs(),
            self.fine_textures(),
            self.text(),
            self.star_fields(),
            self.mosaics(),
            self.varying(),
            self.grain(),
            self.counts(),
            self.scenes_in_time(),
            self.regions(),
        )

    def white(self, kind: str, name: str, clean: np.ndarray, sigma: Any, **more: Any) -> Input:
        spread = np.reshape(sigma, np.shape(sigma) + (1,) * (clean.ndim - np.ndim(sigma)))
        noisy = as_bytes(clean + spread * self.rng.normal(size=clean.shape))
        label = name if np.ndim(sigma) else f"{name}, {sigma}"
        return Input(kind, label, clean, noisy, {"sigma": sigma}, **more)

    def graphics(self) -> Iterator[Input]:
        rng = self.rng
        made = {
            f"text {size}": scenes.page(rng, size, margin=size % 2 * 60) for size in (8, 11, 20)
        }
        made["light text"] = scenes.page(rng, 10, 212, 30)
        made |= {f"screen, dark {dark}": scenes.screenshot(rng, dark) for dark in (False, True)}
        made |= {f"{n} strokes": scenes.drawing(rng, n, n != 200) for n in (40, 200, 600)}
        made |= {f"plot of {n}": scenes.plot(rng, n) for n in (500, 20000)}
        for name, image in (made | scenes.patterns(rng)).items():
            yield Input("clean graphics", name, as_bytes(image), as_bytes(image), {"sigma": 0})
        for regions in (30, 600, 6000):
            image = scenes.labels(rng, regions)
            yield Input("labels", f"{regions} regions", image, image, {"sigma": 0})

    def photographs(self) -> Iterator[Input]:
        for name, image in (self.gray | self.colour).items():
            yield Input("clean photographs", name, image, image, {"sigma": 0})
            yield self.white("faint noise", name, image, 3)
            yield self.white("white noise", name, image, int(self.rng.choice([8, 15, 25, 50])))

    def fine_textures(self) -> Iterator[Input]:
        made = {f"fractal {slope}": scenes.fractal(self.rng, slope) for slope in (0.8, 1.2)}
        for (name, image), sigma in itertools.product((self.textures | made).items(), (2, 5, 20)):
            yield self.white("textures", name, image, sigma)

    def text(self) -> Iterator[Input]:
        for size, ink, paper, margin in ((9, 0, 255, 0), (12, 212, 30, 90), (16, 40, 215, 0)):
            page = scenes.page(self.rng, size, ink, paper, margin)
            for quality in (50, 75, 92):
                saved = scenes.through_jpeg(page, quality)
                yield Input("JPEG text", f"{size}, quality {quality}", page, saved, {"sigma": 0})
            for sigma in (3, 10, 25):
                yield self.white("noisy text", f"size {size}", page, sigma)
        yield self.white("noisy text", "screen", scenes.screenshot(self.rng, dark=True), 8)

    def star_fields(self) -> Iterator[Input]:
        for count, width in itertools.product((300, 4000, 15000), (0.7, 1.1, 2)):
            sky, model = scenes.stars(self.rng, count, width), NoiseModel("poisson", 11, gain=1)
            noisy = self.rng.poisson(sky).astype(np.float32)
            yield Input("star fields", f"{count} of width {width}", sky, noisy, {"noise": model})

    def mosaics(self) -> Iterator[Input]:
        patterns = itertools.cycle(["RGGB", "GRBG", "BGGR", "GBRG"])
        for index, (name, rgb) in enumerate(self.colour.items()):
            light, gain = (rgb[index % 2 :] / 255) ** 2.2 * (1900, 3800, 2280), (2, 12)[index % 2]
            clean = scenes.mosaic(light, next(patterns))
            noisy = gain * self.rng.poisson(clean / gain) + self.rng.normal(256, 4, clean.shape)
            sigma = (gain * clean.mean()) ** 0.5
            model = NoiseModel("poisson", sigma, gain=gain, offset=16 - 256 * gain)
            truth = {"noise": model, "mosaic": True}
            yield Input("mosaics", name, clean + 256, np.rint(noisy).astype(np.uint16), truth)

    def varying(self) -> Iterator[Input]:
        for name, image in self.few:
            y, x = np.indices(image.shape[:2]) / np.reshape(image.shape[:2], (2, 1, 1))
            start = self.rng.uniform(0, 0.6)
            yield self.white("ramp", name, image, 3 + 22 * x)
            yield self.white("quiet band", name, image, np.where(abs(y - start) < 0.13, 2, 15))
            inside = np.hypot(x - 0.5, y - 0.45) < 0.3
            cut_out = np.where(inside.T, image.T, 128).T
            yield self.white("object in loud noise", name, cut_out, 40 - 37 * inside, where=inside)
            bars = [(57, 57)] + [(0, 0)] * (image.ndim - 1)
            sigma = np.pad(12 + 0 * x, bars[:2], constant_values=0.5)
            yield self.white("letterbox", name, np.pad(image, bars, constant_values=16), sigma)
        phantom = data.shepp_logan_phantom()
        body = ndimage.binary_fill_holes(phantom > 0.9)
        scan = np.where(phantom > 0.9, 1000, np.where(body, phantom * 300 - 20, -1000))
        padding = np.hypot(*(np.indices(scan.shape) - 200)) >= 198
        for inner, outer in ((20, 5), (12, 3), (40, 20)):
            sigma = np.where(body, inner, outer) * ~padding
            clean = np.where(padding, -3024, scan)
            noisy = np.rint(clean + sigma * self.rng.normal(size=scan.shape)).astype(np.int16)
            yield Input("body in air", f"{inner} in {outer}", clean, noisy, {"sigma": sigma})

    def grain(self) -> Iterator[Input]:
        ways = [(2, cv2.INTER_LINEAR), (3, cv2.INTER_NEAREST), (4, cv2.INTER_CUBIC)]
        ways = itertools.cycle([*ways, (2, cv2.INTER_NEAREST), (3, cv2.INTER_LANCZOS4)])
        for name, image in self.few * 2:
            (factor, way), sigma = next(ways), int(self.rng.choice([10, 20]))
            small = self.white("", "", image[20:200, 60:240], sigma)
            clean, noisy = (
                cv2.resize(picture, None, fx=factor, fy=factor, interpolation=way)
                for picture in (small.clean, small.noisy)
            )
            yield _correlated("enlarged", f"{name}, {sigma}, {factor} times, {way}", clean, noisy)
        for name, image in self.few * 2:
            width, sigma = self.rng.choice([0.6, 0.9, 1.3]), self.rng.choice([6, 12])
            widths = (width, width, 0.5)[: image.ndim]
            noise = ndimage.gaussian_filter(self.rng.normal(size=image.shape), widths)
            noisy = as_bytes(image + noise * sigma / noise.std())
            yield _correlated("blurred noise", f"{name}, {sigma}, width {width}", image, noisy)

    def counts(self) -> Iterator[Input]:
        means = itertools.cycle([0.1, 0.5, 3, 30, 200])
        for name, image in self.few * 2:
            mean = next(means)
            rate = image * (mean / image.mean())
            noisy, model = self.rng.poisson(rate), NoiseModel("poisson", mean**0.5, gain=1)
            label = f"{name}, {mean}"
            yield Input("photon counts", label, rate, noisy.astype(np.float32), {"noise": model})

    def scenes_in_time(self) -> Iterator[Input]:
        pictures = list(self.gray.values())
        for index, levels in enumerate([(3, 20), (25, 6), (8, 16, 4)]):
            frames = [
                pictures[index + scene][30:190, 30 + step : 222 + step]
                for scene in range(len(levels))
                for step in range(5)
            ]
            sigma = np.repeat(levels, 5)[:, None, None] * np.ones((1, 160, 192))
            yield self.white(
                "scenes", str(levels), np.stack(frames), sigma, options={"time_axis": 0}
            )

    def regions(self) -> Iterator[Input]:
        """Every picture, as a disc or a square that lies anywhere on the grid of tiles."""
        for index, (name, image) in enumerate((self.gray | self.colour).items()):
            places = np.indices(image.shape[:2]).T / image.shape[:2] - self.rng.uniform(0.4, 0.6, 2)
            inside = np.linalg.norm(places, (2, np.inf)[index % 2], 2).T < 0.3
            on_gray, on_black = (np.where(inside.T, image.T, ground).T for ground in (128, 30))
            sigma = np.where(inside, 3, self.rng.choice([25, 40, 50]))
            yield self.white("object in loud noise", name, on_gray, sigma, where=inside)
            yield self.white("body in air", name, on_black, np.where(inside, 15, 4))


def _correlated(kind: str, name: str, clean: np.ndarray, noisy: np.ndarray) -> Input:
    noise = noisy - clean.astype(float)
    correlation = float(np.mean(noise[1:] * noise[:-1]) / np.mean(noise**2))
    model = NoiseModel("gaussian", float(noise.std()), correlation=max(correlation, 0))
    return Input(kind, name, clean, noisy, {"noise": model})


def tuning_pictures(folder: Path) -> tuple[Pictures, Pictures, Pictures]:
    """Gray, colour and textures."""
    gray, kodak = (read_all(folder / "tuning" / kind) for kind in ("gray", "colour"))
    gray |= read_all(folder / "classic") | _of_skimage("camera coins moon cell")
    colour = {name: image[:448, :448] for name, image in kodak.items()}
    colour |= _of_skimage("astronaut chelsea coffee rocket immunohistochemistry")
    textures = {"wall": colour["kodim01"], "print": gray["fingerprint"]}
    return gray, colour, textures | _of_skimage("grass gravel brick")


def _others(folder: Path) -> tuple[Pictures, Pictures, Pictures]:
    """The parts of the Kodak images that tuning leaves out, and other pictures of scikit-image."""
    kodak = read_all(folder / "tuning" / "colour")
    colour = {
        name: image[:, 448:] if image.shape[1] > image.shape[0] else image[448:]
        for name, image in kodak.items()
    }
    colour |= _of_skimage("hubble_deep_field") | {"retina": data.retina()[500:1000, 100:600]}
    colour["motorcycle"] = data.stereo_motorcycle()[0][:480, :640]
    gray = {f"{name}, green": image[..., 1] for name, image in colour.items()}
    gray |= _of_skimage("clock")
    textures = {name: gray[f"{name}, green"] for name in ("kodim01", "kodim05", "kodim19")}
    return gray, colour, textures | _of_skimage("page text")


def _of_skimage(names: str) -> Pictures:
    return {name: getattr(data, name)()[:512, :512] for name in names.split()}
