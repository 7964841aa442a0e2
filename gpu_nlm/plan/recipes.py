"""Writes the whole plan for a method: load, find the change, store."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..backends.actions import (
    Conversion,
    Despike,
    Level,
    Load,
    Radii,
    Store,
    channel_strengths,
)
from ..noise import bands
from ..noise.measurements import correlated, spectra, varies
from ..noise.model import KINDS
from .adapting import adapted
from .draft import Draft
from .frames import along_the_motion
from .method import Request, filtered_channels
from .presets import Method
from .stages import Stages
from .steps import Buffer, Group
from .tuned import TABLES

Converting = tuple[Conversion, np.ndarray]
"""A conversion and its strengths."""

SPARED = 0.25
"""Under a map of sigma, the variance that filtering leaves, as a share of the noise around."""


HOT = (3.5, 0.5)
"""With `remove_outliers`, how far outside its neighbours' range a pixel is one: in sigmas, and in
those ranges."""
SURELY_HOT = (5.0, 1.0)
"""The same for those that are only kept out of the filter's way."""
LEAST_HOT = 0.02
"""In place of a smaller sigma, this share of the data's range."""


def write(request: Request, method: Method, rows: np.ndarray) -> Group:
    draft, image = Draft(len(rows)), Buffer("image", request.channels)
    removes_outliers = method.remove_outliers and method.strength > 0
    if method.does_nothing and not removes_outliers:
        unchanged = channel_strengths(len(rows), image.channels)
        return draft.finish(Store(Conversion(())), unchanged, image, None, None, None)

    conversion, strengths = evening = _evening(request, method, rows)
    sigma, unit = rows["sigma"], rows["unit"]
    stages = Stages(
        draft,
        sigma=sigma / unit,
        pedestal=((rows["guide_pedestal"] - rows["zero"]) / unit).clip(-(2.0**30), 2.0**30),
        spectra=_of_planes(spectra(rows), conversion),
        still_spectra=_of_planes(rows["still_spectrum"], conversion),
        unit=np.where(sigma, sigma, 1) / unit,
        white=~correlated(rows) & (conversion.stabiliser != "speckle"),
    )
    # A cosine transform sees a whole patch at once, where the filter sees only its small one.
    reach = method.patch_radius
    if method.shrinkage:
        reach = (3, 3, 3) if method.patch_radius[0] else (0, 7, 7)
    if rows["holes"][0]:
        mask = Buffer("mask", request.mask_channels) if request.mask_channels else None
        plain, scaling = _scaling(evening)
        scaling["weight"] = filtered_channels(rows)
        masked = draft.add("masked", image.channels + 1, Load(plain, True), scaling, image, mask)
        filled = _filled(draft, masked, reach)
        noisy = _evened(draft, "noisy", filled, evening)
        stages = replace(stages, valid=masked, masked={filled: masked})
    else:
        noisy = _loaded(draft, "noisy", image, evening)
    if request.guide_channels:
        converting = _for_guide(request.guide_channels, evening, rows)
        stages = replace(stages, guide=_guide(stages, converting, method.patch_radius))
    local = None
    if request.sigma_channels:
        local = _relative_sigma(draft, request, conversion, rows)
    elif varies(rows)[0] and sigma[0]:
        local = _levelled(draft, noisy, rows)
    if local:
        variance = draft.apply("variance", 1, "variance", local)
        variance = draft.blur("variance", variance, reach)
        stages = replace(stages, scale=draft.apply("scale", 1, "scale", variance))

    values = noisy
    if removes_outliers or (rows["outliers"][0] and request.preset in TABLES):
        values = _despiked(stages, noisy, conversion, rows, removes_outliers)
    if method.does_nothing:
        change = draft.mix("change", (0, noisy))
    else:
        change = _steered(
            stages, method if sigma[0] else replace(method, adapt=None), values, conversion
        )
    if local:
        around = stages.scale
        if (
            not request.sigma_channels
            and method.aggregation == "patchwise"
            and not method.shrinkage
        ):
            # A measured border is ragged, and the patches that cover a pixel see twice as far.
            wider = draft.blur("wider", variance, method.patch_radius)
            around = draft.apply("around", 1, "scale", wider)
        reads = change, local, around
        change = draft.apply("spared", change.channels, "spare", *reads, k=(SPARED,))
    if removes_outliers:
        change = draft.mix("without_outliers", (1, values), (-1, noisy), (1, change))
    loaded = noisy if conversion.stabiliser else None
    return draft.finish(Store(conversion), strengths, image, change, loaded, stages.valid)


def _of_planes(opponent: np.ndarray, conversion: Conversion) -> np.ndarray:
    if conversion.opponent:
        return opponent
    return opponent.mean(1, keepdims=True).repeat(len(conversion.channels), 1)


def _despiked(
    stages: Stages, noisy: Buffer, conversion: Conversion, rows: np.ndarray, for_good: bool
) -> Buffer:
    """The change is found on these, so an outlier leaves no noise around it even where it stays."""
    sigmas, ranges = HOT if for_good else SURELY_HOT
    least = 0 if conversion.stabiliser else LEAST_HOT * rows["data_range"] / rows["unit"]
    strengths = np.zeros((len(rows), 3))
    strengths[:, 0], strengths[:, 1] = sigmas * np.maximum(stages.sigma, least), ranges
    action = Despike(together=conversion.opponent)
    return stages.draft.add("despiked", noisy.channels, action, strengths, noisy, stages.scale)


def _steered(stages: Stages, method: Method, noisy: Buffer, conversion: Conversion) -> Buffer:
    """The change at the caller's strengths. Colours that are filtered harder get their own run."""
    strengths = [
        method.strength,
        method.strength * (method.chroma_strength if conversion.opponent else 1),
    ]
    changes = {}
    for factor in dict.fromkeys(max(strength, 1) for strength in strengths):
        harder = replace(stages, unit=stages.unit * factor)
        if method.frames:
            own = replace(method, tolerance=method.tolerance * factor)
            changes[factor] = along_the_motion(harder, own, noisy, _filtered)
        else:
            changes[factor] = _filtered(harder, method, noisy)
    (share, change), of_colours = terms = [(min(s, 1), changes[max(s, 1)]) for s in strengths]
    if of_colours != terms[0]:
        shares, buffers = zip(*terms, strict=True)
        return stages.draft.apply("recoloured", change.channels, "recolour", *buffers, k=shares)
    return stages.draft.mix("gentler", (share, change)) if share < 1 else change


def _filtered(stages: Stages, method: Method, noisy: Buffer) -> Buffer:
    return adapted(stages, method, noisy) if method.adapt else stages.change(method, noisy)


def _evening(request: Request, method: Method, rows: np.ndarray) -> Converting:
    """What gives every filtered channel the same Gaussian noise."""
    filtered = filtered_channels(rows)[0]
    channels, kind = tuple(np.flatnonzero(filtered).tolist()), KINDS[rows["kind"][0]]
    stabiliser = kind if kind != "gaussian" and rows["sigma"][0] else None
    needs_colours = method.refinement or method.shrinkage or method.chroma_strength != 1
    opponent = bool(needs_colours) and len(channels) == 3 and request.sigma_channels <= 1

    unit, pedestal = rows["unit"][:, None], rows["pedestal"][:, None]
    strengths = channel_strengths(len(rows), request.channels, pedestal=pedestal, unit=unit)
    if stabiliser == "poisson":
        strengths["gain"] = np.maximum(rows["gain"] / unit, 1e-4)
        strengths["offset"] = rows["offset"] / unit / unit
    elif stabiliser:
        strengths["gain"] = np.maximum(rows["gain"], 1e-4)
        strengths["offset"] = rows["offset"] / unit
    elif rows["sigma"][0]:
        own = rows["channel_sigma"][:, filtered]
        strengths["weight"][:, filtered] = rows["sigma"][:, None] / own
    return Conversion(channels, stabiliser, opponent), strengths


def _for_guide(channels: int, of_image: Converting, rows: np.ndarray) -> Converting:
    """A guide with the image's channels is evened as the image is. Another is only scaled."""
    conversion, strengths = of_image
    if channels == strengths.shape[1]:
        strengths = strengths.copy()
    else:
        conversion = Conversion(tuple(range(channels)))
        strengths = channel_strengths(len(rows), channels, unit=rows["unit"][:, None])
    strengths["pedestal"] = rows["guide_pedestal"][:, None]
    return conversion, strengths


def _guide(stages: Stages, converting: Converting, patch_radius: Radii) -> Buffer:
    draft, guide = stages.draft, Buffer("guide", converting[1].shape[1])
    if stages.valid is None:
        return _loaded(draft, "compared", guide, converting)
    scaled = _loaded(draft, "scaled", guide, _scaling(converting))
    masked = draft.apply("masked", guide.channels + 1, "mask", scaled, stages.valid)
    return _evened(draft, "compared", _filled(draft, masked, patch_radius), converting)


def _scaling(converting: Converting) -> Converting:
    """The first half of a conversion, after which holes are filled: pedestal and unit alone."""
    items, channels = converting[1].shape
    kept = {name: converting[1][name] for name in ("pedestal", "unit")}
    return Conversion(tuple(range(channels))), channel_strengths(items, channels, **kept)


def _evened(draft: Draft, name: str, scaled: Buffer, converting: Converting) -> Buffer:
    """The second half, where there is one."""
    conversion, strengths = converting[0], converting[1].copy()
    all_alike = len(conversion.channels) == scaled.channels and (strengths["weight"] == 1).all()
    if all_alike and not conversion.stabiliser and not conversion.opponent:
        return scaled
    strengths["pedestal"], strengths["unit"] = 0, 1
    return _loaded(draft, name, scaled, (conversion, strengths))


def _loaded(draft: Draft, name: str, pixels: Buffer, converting: Converting) -> Buffer:
    conversion, strengths = converting
    return draft.add(name, len(conversion.channels), Load(conversion), strengths, pixels, None)


def _filled(draft: Draft, masked: Buffer, patch_radius: Radii) -> Buffer:
    """Holes are filled as far in as the patches around them look, and a little more."""
    z, y, x = (radius + 1 if radius else 0 for radius in patch_radius)
    near = draft.blur("near", masked, (z, y, x))
    return draft.apply("filled", masked.channels - 1, "fill", masked, near)


def _relative_sigma(
    draft: Draft, request: Request, conversion: Conversion, rows: np.ndarray
) -> Buffer:
    """The map of sigma, in multiples of the sigma that the strengths are for."""
    channels, usual = conversion.channels, rows["channel_sigma"]
    if request.sigma_channels == 1:
        channels, usual = (0,), rows["sigma"][:, None]
    strengths = channel_strengths(*usual.shape, unit=np.where(usual, usual, 1))
    pixels = Buffer("sigma", request.sigma_channels)
    return _loaded(draft, "local_sigma", pixels, (Conversion(channels), strengths))


def _levelled(draft: Draft, noisy: Buffer, rows: np.ndarray) -> Buffer:
    """The same from a model's cells."""
    own = rows["variation"] ** 2
    # Where every slice has its own cells, those of the next slice are no neighbours.
    margins = [0, int(own.shape[1] < rows["extent"][0, 0]), 1, 1]
    padded = np.pad(own, [(margin, margin) for margin in margins], "edge")
    around = sliding_window_view(padded, [2 * margin + 1 for margin in margins])
    grid = np.stack([own, around.min((4, 5, 6, 7)), around.max((4, 5, 6, 7))], -1)
    in_planes = np.where(rows["kind"] == KINDS.index("gaussian"), rows["sigma"] / rows["unit"], 1)
    level = Level(tuple(rows["extent"][0].tolist()))
    # The step compares the cells with mixed differences, which correlated noise has less of.
    in_planes = in_planes * np.sqrt(spectra(rows).mean(1) @ bands.ROUGHNESS)
    grid *= in_planes[:, None, None, None, None] ** 2
    backdrop = np.broadcast_to(rows["backdrop"][:, None, None, None, None], (*own.shape, 1))
    sigma = draft.add("level", 1, level, np.concatenate([grid, backdrop], -1), noisy)
    return draft.mix("local_sigma", (1 / in_planes, sigma))
