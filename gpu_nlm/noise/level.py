"""How much noise of a given spectrum each tile holds, and the level of the flattest tiles.

A tile's power is divided by the spectrum, so that such noise is white, and averaged in rings. What
the highest rings hold is noise and some picture. A small network gives the noise's share.
"""

from functools import cached_property

import numpy as np

from . import bands, cells
from .constants import TUNED, WEIGHTS
from .robust import log_ratio, logistic, mean, network, quantile, safe_divide
from .tiles import Tiles

CALM, REACH = 0.27, 32
"""Under Gaussian noise: the calmest block's share of the roughness, and span^2 / variance."""

HIGH, MIDDLE = (bands.normalised(bands.RING_SIZES * a) for a in ([0, 0, 0, 1, 1], [0, 1, 1, 0, 0]))
_AXES = bands.normalised(bands.SHARES * (bands.BAND_Y * bands.BAND_X == 0) * (bands.RADII > 3))
_EVENLY = bands.normalised(np.sqrt(bands.SHARES) * (bands.RADII > 3))
_WHITE = np.ones((1, len(bands.SHARES)), np.float32)
_CIRCLES = bands.rings(_WHITE)


class Whitened:
    """Tiles, measured against the spectrum of the channels and that of their differences.

    Variances without a channel axis are pooled: means in which each channel counts alike.
    """

    def __init__(self, tiles: Tiles, spectra: np.ndarray | None = None) -> None:
        own, of_colours = (_WHITE, _WHITE) if spectra is None else spectra.astype(np.float32)
        rings = _CIRCLES if spectra is None else bands.rings(own)
        self.tiles, self.to_rings = tiles, (rings / own[:, None])[:, None]
        self.unlike_white = abs(np.log(own)) @ bands.SHARES + np.zeros(len(tiles.live))
        self.by_channel = self.to_rings @ tiles.power
        self.channel_high = HIGH @ self.by_channel

        self.typical = quantile(self.channel_high, tiles.active, 0.3)
        self.balance = safe_divide(1.0, self.typical * np.count_nonzero(self.typical, 1)[:, None])
        self.power, self.rings = self.pool(tiles.power), self.pool(self.by_channel)
        self.whitened = self.power / own[..., None]
        self.middle, self.high = MIDDLE @ self.rings, HIGH @ self.rings
        self.calm = self.pool(tiles.calm) / (own @ bands.ROUGHNESS)[:, None]

        # Half the mean square difference between channels. It is all of independent noise.
        pairs = safe_divide(1.0, np.sqrt(self.typical * self.typical[:, tiles.next_channel]))
        pairs = safe_divide(pairs, np.count_nonzero(pairs, 1)[:, None])
        self.colour_power = np.maximum(self.power - _weighted(pairs, tiles.cross), 0)
        self.colours = (rings / of_colours[:, None]) @ self.colour_power
        self.coloured = self.colours[:, -1].sum(1) > 1e-4 * self.rings[:, -1].sum(1)
        self.coloured &= pairs.any(1)
        sites = np.full(len(self.high), tiles.are_sites)
        self.context = np.array([self.unlike_white, self.coloured, sites], np.float32).T[..., None]
        """What the networks are told of each item. Equal channels count as gray."""

        # Detail only adds variance, so the noise shows in the tiles around the lowest tenth. They
        # are chosen by the middle rings, so that the highest measure them without bias.
        off = safe_divide(self.middle, quantile(self.middle, tiles.usable, 0.1)[:, None])
        self.flattest = tiles.usable & (off <= TUNED.flat_width) & (off >= TUNED.flat_width**-3)

    def pool(self, variances: np.ndarray) -> np.ndarray:
        return _weighted(self.balance, variances)

    @cached_property
    def features(self) -> np.ndarray:
        """On the second axis. All but the size are about 0 for Gaussian noise alone."""
        tiles, rings, high, colours = self.tiles, self.rings, self.high, HIGH @ self.colours
        in_the_range = safe_divide(tiles.typical(tiles.unstabilised), self.pool(tiles.variance))
        features = {
            "top": log_ratio(rings[:, 3], rings[:, 4], 3),
            "upper": log_ratio(rings[:, 2], high, 8),
            "lower": log_ratio(rings[:, 1], high, 30),
            "lowest": log_ratio(rings[:, 0], high, 100),
            "axes": log_ratio(_AXES @ self.whitened, high, 100),
            "misfit": misfit(self.whitened),
            "kurtosis": log_ratio(tiles.averaged("kurtosis") * (1 - tiles.repeats), 3, 5),
            "calm": log_ratio(self.calm, CALM * high, 100) * tiles.whole,
            "reach": log_ratio(tiles.typical(tiles.reach), REACH, 5),
            "skew": tiles.skew,
            "clipped": tiles.clipped,
            "size": log_ratio(high * mean(in_the_range, self.flattest)[:, None], 1e-3, 1e3) / 4,
            "shared": log_ratio(high, colours, 100) * self.coloured[:, None],
            "colour slope": log_ratio(MIDDLE @ self.colours, colours, 30) * self.coloured[:, None],
        }
        return np.stack(list(features.values()), 1, dtype=np.float32)

    def floor_inputs(self) -> np.ndarray:
        return np.hstack([mean(self.features, self.flattest)[..., None], self.context])

    @cached_property
    def fitted_share(self) -> np.ndarray:
        """By item, of the flattest tiles' highest rings."""
        logits = network(WEIGHTS["floor"], self.floor_inputs())[:, 0, 0]
        return logistic(logits) * ~self.tiles.are_mostly_drawn

    @cached_property
    def floor_share(self) -> np.ndarray:
        """The same, within the bounds that hold for any input."""
        tiles, flat = self.tiles, self.flattest
        rings = mean(self.rings, flat)
        rings, calm = (
            safe_divide(a, (rings @ HIGH)[:, None]) for a in (rings, mean(self.calm[:, None], flat))
        )
        chance, calm = 4 / np.sqrt(flat.sum(1).clip(1) * tiles.area), calm[:, 0] / CALM
        # A level spectrum is noise, and so is what lies between strokes, unless that is clipped.
        falling = (safe_divide(rings[:, 3], rings[:, 4]) - 1 - chance).clip(0)
        steepness = np.interp(safe_divide(rings[:, 1], rings[:, 4]) - 4 * chance, *TUNED.falling)
        strokes = (mean(tiles.skew, flat) > TUNED.skewed) | (
            rings[:, 0] > TUNED.edges * rings[:, 1]
        )
        on_paper = strokes & (mean(tiles.clipped, flat) * calm < 0.05)
        least = np.where(
            calm > TUNED.paper, rings[:, 4] * (1 - steepness * falling), on_paper * calm / 1.3
        )
        share = (
            np.maximum(self.fitted_share, least * (not tiles.are_sites)) * ~tiles.are_mostly_drawn
        )
        return np.minimum(share, rings[:, 1:].min(1) * (1 + 6 * chance))  # Unlike a pattern.

    @cached_property
    def floor(self) -> np.ndarray:
        """The noise's variance there, by item and channel."""
        return mean(self.channel_high, self.flattest) * self.floor_share[:, None]

    @cached_property
    def peers(self) -> np.ndarray:
        """For each tile, the level of the calmer ones that are about as bright."""
        tiles, steps, light = self.tiles, np.arange(8), self.tiles.mean.sum(1)
        darkest, brightest = quantile(light, tiles.natural, (0.02, 0.98))[..., None]
        place = safe_divide(light - darkest, brightest - darkest).clip(0, 1) * steps[-1]
        members = tiles.natural[:, None] & (abs(place[:, None] - steps[:, None]) <= 1)
        levels = quantile(self.high[:, None], members, 0.15)
        return np.take_along_axis(levels, np.rint(place).astype(int), 1)

    @cached_property
    def share_inputs(self) -> np.ndarray:
        """A tile's features, its neighbours', how loud it is, and what the flattest showed."""
        natural = self.tiles.natural[:, None]
        both = np.concatenate([self.features * natural, natural], 1)
        near = cells.blurred(both.reshape(*both.shape[:2], *self.tiles.cells), 0.9)
        near = safe_divide(near[:, :-1], near[:, -1:]).reshape(self.features.shape)
        others = mean(self.high, self.flattest)[:, None], self.peers
        louder = np.stack([log_ratio(self.high, level, 30).clip(0) for level in others], 1)
        of_item = np.hstack([np.log(self.fitted_share.clip(0.03))[:, None, None], self.context])
        parts = self.features, near, louder, of_item.repeat(self.high.shape[1], 2)
        return np.concatenate(parts, 1, dtype=np.float32)

    @cached_property
    def ceiling(self) -> np.ndarray:
        """The most noise that each tile can hold. It is in every block too, unlike text."""
        by_calm = np.where(self.tiles.whole, TUNED.over_calm * self.calm, np.inf)
        return np.minimum(TUNED.over_top * self.rings[:, -1], by_calm) * ~self.tiles.drawn

    @cached_property
    def shares(self) -> np.ndarray:
        """Of each tile's highest rings."""
        share = logistic(network(WEIGHTS["share"], self.share_inputs)[:, 0])
        return np.minimum(share, safe_divide(self.ceiling, self.high)) * self.tiles.varied

    @cached_property
    def sureness(self) -> np.ndarray:
        """From 0 to 1, how well each tile shows its noise."""
        return np.asarray(
            np.interp(self.shares, (TUNED.unsure, 1), (0, 1)) ** 3 * self.tiles.natural
        )


def misfit(whitened: np.ndarray) -> np.ndarray:
    """How far each tile's spectrum is from level: the log of its mean over its geometric mean."""
    excess = np.log(_EVENLY @ whitened + 1e-30) - _EVENLY @ np.log(whitened + 1e-30)
    return log_ratio(excess.clip(0), 0.1, 30)


def _weighted(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum over the channels."""
    sums = weights.astype(np.float32)[:, None] @ values.reshape(*values.shape[:2], -1)
    return sums.reshape(len(values), *values.shape[2:])
