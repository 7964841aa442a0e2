"""Fits a model to each item of a sample: noise = stabiliser x level map x spectrum.

docs/noise.md explains the steps. Rows are in the units of the tiles' scale until the last one.
"""

import numpy as np

from ..backends.statistics import PERIODS
from . import differences, stabilisers, variation
from .constants import TUNED
from .level import Whitened
from .model import KINDS
from .robust import mean, quantile, safe_divide
from .sampling import Sample, Subject
from .spectrum import Calmest, Spectrum
from .stabilisers import Curve
from .table import EVEN, empty, set_spectra, set_variances
from .tiles import Scale, Tiles

GAUSSIAN, POISSON, SPECKLE = map(KINDS.index, ("gaussian", "poisson", "speckle"))


@np.errstate(all="ignore")
def fit(sample: Sample, kind: str | None, zero: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Rows of noise, of the named kind or of the one that fits, and each item's middle value.

    Where the sample is too small or too flat to tell, sigma is 0. `zero` is the pixel that stands
    for no signal.
    """
    table, subject = sample.tiles, sample.subject
    if table is None:
        rows = empty(1, sample.channels)
        rows["kind"], rows["mosaic"] = KINDS.index(kind or "gaussian"), subject.mosaic
        return rows, np.zeros(1)
    (middle, spread), items = span(table), len(table)
    if sample.differences is not None and subject.period == PERIODS[1]:
        table = differences.in_place_of(table, sample.differences)
    elif sample.differences is not None:  # Items come twice: whole, and with only what is fresh.
        table = np.concatenate([table, differences.fresh(table, sample.differences)])
        middle, spread = np.tile([middle, spread], 2)
    origin = np.full_like(middle, zero) if kind in ("rician", "speckle") else middle
    scale = Scale(origin, np.where(spread, spread, 1.0))
    tiles = Tiles(table, sample.survey.tall * sample.survey.wide, scale, subject.mosaic)
    rows = _fitted(tiles, subject, sample.mapped, kind, (zero - origin) / scale.unit)
    rows["spread"], rows["mosaic"] = rows["spread"] * spread, subject.mosaic
    _to_the_images_units(rows, scale, zero)
    if len(rows) > items:
        rows = differences.with_what_stands_still(*np.split(rows, 2))
    return rows, middle[:items]


def period(sample: Sample) -> int:
    """That of a colour filter over gray items, or 1. Its pattern repeats along both axes."""
    if (
        sample.channels > 1
        or sample.tiles is None
        or min(sample.survey.tall, sample.survey.wide) < 8
    ):
        return 1
    short, long = sample.tiles["aperiodic"][sample.tiles["span"] > 0].T
    # What repeats every 2 pixels does so every 6 too, but then less well.
    for found, ratios in ((PERIODS[1], long / np.minimum(short, 1)), (PERIODS[0], short)):
        if np.count_nonzero(ratios < TUNED.periodic) > TUNED.periodic_tiles * len(ratios):
            return found
    return 1


def span(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's middle value, and its range without the odd hot or dead pixel."""
    low, span, share, valid = (
        table[n].reshape(len(table), -1) for n in ("low", "span", "mean", "valid")
    )
    middle, held = low + share * span, valid > 0
    # A tile's extremes count only as far out as is usual among tiles.
    reach = 8 * quantile(span, span > 0, 0.7)[:, None]
    spread = quantile(np.minimum(low + span, middle + reach), held, 0.97)
    spread -= quantile(np.maximum(low, middle - reach), held, 0.03)
    return quantile(middle, held, 0.5), np.minimum(np.where(spread, spread, span.max(1)), 1e308)


def _fitted(
    tiles: Tiles, subject: Subject, mapped: bool, kind: str | None, zero: np.ndarray
) -> np.ndarray:
    calmest = Calmest(Whitened(tiles))
    confidence = calmest.confidence(subject.in_time) * (
        subject.period == 1
    )  # Nothing has correlated raw noise.
    if subject.in_time and confidence.any():  # The frames decide, and not their differences.
        confidence = np.tile(confidence[: len(confidence) // 2], 2)
    noise, spectrum = _whitened(calmest, confidence)
    curve = stabilisers.none(tiles)
    if kind is None:
        curve = stabilisers.choose(noise)
    elif kind in ("poisson", "speckle"):
        curve = stabilisers.fit(noise, 1 if kind == "poisson" else 2, zero)
    expected = curve.at(tiles.mean)
    if kind == "rician" or curve.power.any():
        least = quantile(expected, tiles.active & (expected > 0), 0.02)[..., None]
        tiles.stabilise(
            stabilisers.rician(noise) if kind == "rician" else np.maximum(expected, least)
        )
        noise, spectrum = _whitened(Calmest(Whitened(tiles)), confidence)

    floor = noise.floor
    if subject.in_time and not spectrum.planes.any():
        seen = mean(noise.channel_high, noise.flattest) * ~tiles.are_mostly_drawn[:, None]
        floor = np.maximum(floor, np.minimum(seen / 2, TUNED.least_in_a_clip))
    floor = np.where(curve.power[:, None], tiles.live, floor)  # A curve has its own level.
    pooled, usual = (floor * noise.balance).sum(1), mean(expected, tiles.valid)
    field, uneven = variation.fit(noise, pooled, subject.in_time)
    # With a photon or two a pixel, a tile's variance is mostly chance.
    sparse = (curve.power == 1) & (safe_divide(usual, curve.gain**2).mean(1) < TUNED.few_photons)
    uneven &= field.any(1) & ~sparse & (mapped and subject.period != PERIODS[1])
    overall = np.where(uneven, mean(field, field > field.max(1, keepdims=True) / 1000), pooled)
    factors = floor * safe_divide(overall, pooled)[:, None]

    rows = empty(len(floor), floor.shape[1], tiles.cells if uneven.any() else EVEN)
    rows["kind"] = np.choose(curve.power, [KINDS.index(kind or "gaussian"), POISSON, SPECKLE])
    set_variances(rows, factors * usual)
    set_spectra(rows, spectrum.planes)
    _set_curve(rows, curve, factors)
    if uneven.any():
        rows["variation"][uneven] = np.sqrt(field / overall[:, None])[uneven].reshape(
            -1, *tiles.cells
        )
        rows["backdrop"] = uneven & variation.on_a_backdrop(noise, field)
    rings = mean(noise.rings, noise.flattest)
    rows["doubt"] = np.interp(safe_divide(rings[:, 1], rings[:, -1]), TUNED.doubtful, (0, 1))
    lone = (tiles.reach > TUNED.outlier_reach).any(1)
    if tiles.mean.shape[1] == 1 and not subject.in_time:
        rows["is_padded"], rows["padding"] = _padding(tiles, rows["sigma"])
    rows["outliers"] = mean(lone, tiles.natural) > TUNED.outlier_tiles
    # Photons one by one, and outliers, reach far beyond the scene. The tiles' means tell its range.
    scene = 1.5 * np.subtract(*quantile(tiles.mean.mean(1), tiles.varied, (0.99, 0.01)))
    scene += np.where(sparse, 0, 8 * rows["sigma"])
    rows["spread"] = np.where(
        sparse | (rows["outliers"] * rows["sigma"] > 0), scene.clip(1e-3, 1), 1
    )
    return rows


def _padding(tiles: Tiles, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By gray item, whether a flat tile lies far under all the picture; and its value, unscaled."""
    is_flat = ~tiles.active[:, 0] & (tiles.column("valid")[:, 0] > TUNED.least_valid)
    lowest = np.where(is_flat, tiles.low[:, 0], np.inf).min(1)
    darkest = quantile(tiles.mean[:, 0], tiles.natural & ~tiles.padded, 0)
    is_far = (sigma > 0) & (darkest - lowest > TUNED.far_under**0.5 * sigma)
    return is_far, np.where(is_far, np.where(is_flat, tiles.column("low")[:, 0], np.inf).min(1), 0)


def _whitened(calmest: Calmest, confidence: np.ndarray) -> tuple[Whitened, Spectrum]:
    spectrum, white = calmest.spectrum(confidence), calmest.white
    return Whitened(white.tiles, spectrum.divisors) if spectrum.planes.any() else white, spectrum


def _set_curve(rows: np.ndarray, curve: Curve, factors: np.ndarray) -> None:
    # For speckle the gain is the logarithm's standard deviation, here under a gamma distribution.
    relative, is_speckle = factors * curve.gain**2, curve.power[:, None] == 2
    of_log = np.sqrt(relative + relative**2 / 2 + relative**3 / 6)
    rows["gain"] = np.where(is_speckle, of_log, factors * curve.gain)
    rows["offset"] = np.where(
        is_speckle, safe_divide(curve.offset, curve.gain), factors * curve.offset
    )
    rows["gain"][curve.power == 0] = rows["offset"][curve.power == 0] = 0


def _to_the_images_units(rows: np.ndarray, scale: Scale, zero: float) -> None:
    origin, unit = (numbers[:, None] for numbers in scale)
    photons, speckle = (rows["kind"] == kind for kind in (POISSON, SPECKLE))
    offsets = (
        (rows["offset"] * unit - rows["gain"] * origin) * unit,
        rows["offset"] * unit + zero - origin,
    )
    rows["offset"] = np.select([photons[:, None], speckle[:, None] & (rows["gain"] > 0)], offsets)
    rows["gain"][photons] *= unit[photons]
    # A variance may be beyond a float's range where a sigma is not.
    lost = photons & ~(
        np.isfinite(rows["offset"]).all(1) & (rows["gain"].any(1) | (rows["sigma"] == 0))
    )
    rows["kind"][lost], rows["gain"][lost], rows["offset"][lost] = GAUSSIAN, 0, 0
    rows["sigma"] = np.minimum(rows["sigma"] * scale.unit, 1e308)
    rows["channel_sigma"] = np.minimum(rows["channel_sigma"] * unit, 1e308)
