"""A settled way to denoise, and how it is applied to one block of an image."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from . import planes
from .backends.interface import Array, Backend, Radii, Tick
from .methods import holes
from .methods.colour import mixed
from .methods.context import Context
from .methods.passes import Method, total
from .methods.presets import Settings
from .noise.model import NoiseModel
from .noise.stabilise import Stabiliser


class Inputs(NamedTuple):
    """Planar arrays with the same pixels."""

    image: Array
    guide: Array | None = None
    mask: Array | None = None
    sigma: Array | None = None
    """A map, where the noise varies from pixel to pixel."""


@dataclass(frozen=True)
class Job:
    """Everything about denoising some items of a batch that does not depend on where it runs."""

    items: range
    noise: NoiseModel
    settings: Settings
    unit: float = 1.0
    """What 1 is in the back end's floats, so that they stay near 1 at any scale."""
    methods: tuple[Method, ...] = ()
    """None where there is nothing to do. With a map of sigma, one for each of `levels`."""
    levels: tuple[float, ...] = ()
    pedestal: float = 0.0
    guide_pedestal: float = 0.0
    channels: tuple[int, ...] = ()
    """Those that are filtered, if not all: a channel with no noise is left alone."""
    stabilisers: tuple[Stabiliser, ...] = ()
    mixing: np.ndarray | None = None
    """The matrix that gives all channels the same noise, and makes opponent colours."""
    has_holes: bool = False
    passengers: int = 0

    @property
    def halo(self) -> Radii:
        z, y, x = map(max, zip((0, 0, 0), *(method.halo for method in self.methods), strict=True))
        return total((z, y, x), self._fill_radii) if self.has_holes and self.methods else (z, y, x)

    @property
    def _fill_radii(self) -> Radii:
        return holes.reach(self.methods[-1].nlm.patch_radius)

    def carrying(self, count: int) -> "Job":
        """For an image whose `count` channels are followed by as many passengers."""
        return replace(
            self, passengers=len(self.channels) or count,
            channels=self.channels + tuple(count + c for c in self.channels),
            mixing=None if self.mixing is None else np.kron(np.eye(2), self.mixing),
        )  # fmt: skip

    def bytes_per_pixel(self, backend: Backend, inputs: Inputs) -> int:
        """An upper bound on the memory that a block takes, beyond the arrays it is cut from."""
        given = [array for array in inputs if array is not None]
        fetched = sum(a.shape[1] * a.dtype.itemsize for a in given if not backend.owns(a))
        channels, real = inputs.image.shape[1], np.dtype(backend.real).itemsize
        compared = channels if inputs.guide is None else inputs.guide.shape[1]

        copies = 1 + max(method.copies for method in self.methods)
        copies += (self.mixing is not None) + bool(self.channels) + bool(self.passengers)
        copies += 2 * bool(self.levels) + 3 * self.has_holes + 4 * bool(self.stabilisers)
        held = copies * channels + 3 * self.has_holes + 2 * compared * (inputs.guide is not None)
        separate = (channels + self.has_holes) * (copies > 1 or inputs.guide is not None)
        filtering = max(backend.planes_needed(m.nlm, compared, separate) for m in self.methods)
        converting = max(a.shape[1] * planes.scratch_bytes(a.dtype, self.unit) for a in given)
        return fetched + held * real + max(filtering * real, converting)

    def change(self, backend: Backend, block: Inputs, origin: Radii, tick: Tick) -> Array:
        """What to add to a block of the image, in units."""
        context = Context(backend, tick, origin, passengers=self.passengers)
        if self.has_holes:
            valid = holes.validity(backend.xp, block.image, block.mask, backend.real)
            if not (isinstance(valid, np.ndarray) and valid.all()):
                context = replace(context, valid=valid)
        values = self._load(context, block.image, self.pedestal)
        even = self._evened(context, values)
        if block.guide is not None:
            guide = self._load(context, block.guide, self.guide_pedestal)
            if self.passengers and 2 * guide.shape[1] == values.shape[1]:
                guide = context.compared(self._evened(context, context.joined(guide, guide)))
            elif not self.passengers and guide.shape[1] == values.shape[1]:
                guide = self._evened(context, guide)
            context = replace(context, guide=guide)

        if block.sigma is None:
            change = self.methods[0](context, even)
        else:
            change = self._blended(context, even, planes.load(backend, block.sigma, 0.0, self.unit))
        change = self._restored(context, values, even, change)
        if context.valid is not None:
            change *= context.valid
        return change

    def _load(self, context: Context, pixels: Array, pedestal: float) -> Array:
        loaded = planes.load(context.backend, pixels, pedestal, self.unit)
        return loaded if context.valid is None else holes.filled(context, loaded, self._fill_radii)

    def _evened(self, context: Context, values: Array) -> Array:
        """The noisy channels, with the same Gaussian noise in each."""
        if self.channels:
            values = context.joined(*(values[:, c : c + 1] for c in self.channels))
        if self.stabilisers:
            xp, each = context.backend.xp, enumerate(self.stabilisers)
            values = context.joined(*(s.forward(xp, values[:, c : c + 1]) for c, s in each))
        return values if self.mixing is None else mixed(context.backend, self.mixing, values)

    def _restored(self, context: Context, values: Array, even: Array, change: Array) -> Array:
        """A change to what `_evened` returned, as a change to what it was given."""
        backend = context.backend
        if self.stabilisers:
            change += even
        if self.mixing is not None:
            change = mixed(backend, np.linalg.inv(self.mixing), change)
        channels = self.channels or range(values.shape[1])
        for index, stabiliser in enumerate(self.stabilisers):
            clean = stabiliser.inverse(backend.xp, change[:, index])
            change[:, index] = clean - values[:, channels[index]]
        if not self.channels:
            return change
        whole = values * 0.0
        for index, channel in enumerate(channels):
            whole[:, channel] = change[:, index]
        return whole

    def _blended(self, context: Context, noisy: Array, sigma: Array) -> Array:
        """Each pixel interpolates between the two runs whose sigmas lie around its own."""
        xp, levels = context.backend.xp, [level / self.unit for level in (0, *self.levels)]
        change = noisy * 0.0
        for index, method in enumerate(self.methods):
            below, level, *above = levels[index : index + 3]
            share = (sigma - below) / (level - below)
            if above:
                share = xp.fmin(share, (above[0] - sigma) / (above[0] - level))
            share = xp.clip(share, 0.0, 1.0)
            change += method(context.part(index, len(self.methods)), noisy) * share
        return change
