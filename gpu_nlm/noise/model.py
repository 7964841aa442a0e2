"""A description of an image's noise."""

import math
import os
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path

from ..backends.statistics import GRID

KINDS = ("gaussian", "poisson", "rician", "speckle")

Grids = tuple[tuple[tuple[float, ...], ...], ...]


@dataclass(frozen=True)
class NoiseModel:
    """What `estimate_noise` returns and `denoise(noise=...)` takes. Units are the image's own.

    Tuples hold one number for each channel, or one for all.
    """

    kind: str
    """"gaussian", "poisson", "rician" or "speckle"."""
    sigma: float
    """The noise's standard deviation: its root mean square, where it varies over the image. For
    Rician noise, that of the Gaussian noise before the magnitude was taken."""
    _: KW_ONLY
    channel_sigma: tuple[float, ...] = ()
    correlation: float = 0.0
    """Between the noise of neighbouring pixels. White noise has 0. A `spectrum` takes its place."""
    channel_correlation: float = 0.0
    """Between the channels of a pixel. Likewise."""
    gain: tuple[float, ...] = ()
    """Poisson: variance = gain * value + offset. Speckle: the standard deviation of log(value +
    offset), which is about the noise's share of that sum."""
    offset: tuple[float, ...] = ()
    variation: Grids = field(default=(), repr=False)
    """Where the noise varies, its multiple of sigma in each cell of a grid (z, y, x) that is
    stretched over the whole image."""
    backdrop: bool = False
    """The loudest cells hold nothing but noise, around a quieter object whose rim is spared."""
    mosaic: bool = False
    """The image is raw data under a 2 x 2 colour filter, whose four sites are the channels."""
    doubt: float = 0.0
    """From 0 to 1, how far texture may have passed for noise. Rare patches are then spared."""
    spread: float = 0.0
    """The range of the data that it was measured on, or 0. It stands in for a `data_range`."""
    spectrum: Grids = field(default=(), repr=False)
    """The variance of the cosine coefficients of 16 x 16 pixels, as multiples of sigma^2, in 6 x 6
    bands that start at frequencies 0, 1, 3, 5, 8 and 12 on y and x. One grid serves all channels;
    three are for brightness, red less blue, and green against both."""
    still_spectrum: Grids = field(default=(), repr=False)
    """The part of that which is the same in every frame of a clip."""
    outliers: bool = False
    """Lone pixels lie far off, as hot ones do. Our presets filter as if they were not there."""
    padding: tuple[float, ...] = ()
    """The one value that pads a gray scan, far under its picture. Our presets leave it as it is."""

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(
                f"Unknown noise {self.kind!r}. Choose from {', '.join(map(repr, KINDS))}."
            )
        for name in ("channel_sigma", "gain", "offset", "padding"):
            given = getattr(self, name)
            values = tuple(map(float, given)) if hasattr(given, "__len__") else (float(given),)
            object.__setattr__(self, name, values)
        for name in ("variation", "spectrum", "still_spectrum"):
            grids = tuple(tuple(tuple(map(float, r)) for r in rows) for rows in getattr(self, name))
            object.__setattr__(self, name, grids)
            shapes = {(len(grids), len(rows), len(row)) for rows in grids for row in rows}
            if name == "variation" and len(shapes) > 1:
                raise ValueError("A noise model's variation must be a grid with axes (z, y, x).")
            if name != "variation" and shapes - {(1, GRID, GRID), (3, GRID, GRID)}:
                raise ValueError(f"A noise model's {name} must be 1 or 3 grids of {GRID} x {GRID}.")
        sizes = (self.sigma, *self.channel_sigma, *self.gain, self.spread)
        sizes += _cells(self.variation + self.spectrum + self.still_spectrum)
        if not all(0 <= size < math.inf for size in sizes) or not all(
            map(math.isfinite, self.offset)
        ):
            raise ValueError(
                f"A noise model's sigmas and gains must be finite and 0 or more: {self!r}."
            )
        if not (0 <= self.correlation < 1 and 0 <= self.channel_correlation < 1):
            raise ValueError(f"A noise model's correlations must be from 0 to under 1: {self!r}.")
        if len(self.padding) > 1 or not all(map(math.isfinite, self.padding)):
            raise ValueError(f"A noise model's padding must be one finite number: {self!r}.")
        if not 0 <= self.doubt <= 1:
            raise ValueError(f"A noise model's doubt must be from 0 to 1: {self!r}.")
        if self.kind in ("poisson", "speckle") and self.sigma and not any(self.gain):
            raise ValueError(f"A {self.kind} model needs a gain.")

    @classmethod
    def from_camera(cls, gain: float, black_level: float, read_noise: float) -> "NoiseModel":
        """From a data sheet: counts an electron, counts with no light, and counts of read noise.

        Its sigma is that at 100 electrons. The filter follows the gain at every brightness.
        """
        if not (0 < gain < math.inf and 0 <= read_noise < math.inf and math.isfinite(black_level)):
            raise ValueError(
                "A camera needs a gain over 0, a black level, and a read noise of 0 or more, not "
                f"gain={gain}, black_level={black_level} and read_noise={read_noise}."
            )
        offset = read_noise**2 - gain * black_level
        return cls("poisson", math.hypot(10 * gain, read_noise), gain=(gain,), offset=(offset,))

    def save(self, path: str | os.PathLike[str]) -> None:
        """As JSON that can be read and edited, with a format version."""
        from . import storing

        Path(path).write_text(storing.to_text(self), "utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "NoiseModel":
        """What `save` or `gpu-nlm estimate -o` wrote."""
        from . import storing

        try:
            return storing.from_bytes(Path(path).read_bytes())
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)} is no noise model: {error}") from None

    def with_sigma(self, sigma: float) -> "NoiseModel":
        """The same kind of noise at another strength."""
        if not self.sigma:
            kind = "rician" if self.kind == "rician" else "gaussian"
            return NoiseModel(kind, sigma, mosaic=self.mosaic)
        factor = sigma / self.sigma
        on_gain, on_offset = (factor**2, factor**2) if self.kind == "poisson" else (factor, 1)
        return replace(
            self,
            sigma=sigma,
            channel_sigma=tuple(value * factor for value in self.channel_sigma),
            gain=tuple(value * on_gain for value in self.gain),
            offset=tuple(value * on_offset for value in self.offset),
        )

    def for_channels(self, name: str, channels: int, default: float = 0.0) -> tuple[float, ...]:
        values: tuple[float, ...] = getattr(self, name) or (default,)
        if len(values) not in (1, channels):
            raise ValueError(
                f"The noise model is for {len(values)} channels, but the image has {channels}."
            )
        return values * (channels // len(values))

    def __str__(self) -> str:
        def listed(values: tuple[float, ...]) -> str:
            return ", ".join(dict.fromkeys(f"{value:.3g}" for value in values))

        details = [self.kind]
        if len(set(self.channel_sigma)) > 1:
            details.append(
                "by channel " + ", ".join(f"{value:.3g}" for value in self.channel_sigma)
            )
        if multiples := _cells(self.variation):
            least, most = (self.sigma * round(end(multiples), 6) for end in (min, max))
            details.append(f"varying from {least:.3g} to {most:.3g}")
        if self.mosaic:
            details.append("a colour mosaic")
        details += [f"correlation {self.correlation:.2f}"] * (self.correlation > 0)
        details += [
            f"{name} {listed(getattr(self, name))}"
            for name in ("gain", "offset")
            if getattr(self, name)
        ]
        return f"sigma {self.sigma:.4g} ({'; '.join(details)})"


def _cells(grids: Grids) -> tuple[float, ...]:
    return tuple(cell for rows in grids for row in rows for cell in row)
