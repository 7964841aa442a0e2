"""Writes the whole plan for a method: load, find the change, store."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..backends.actions import Conversion, Follow, Level, Load, Radii, Store, channel_strengths
from ..noise.measurements import varies
from ..noise.model import KINDS
from .adapting import adapted
from .draft import Draft
from .method import Request, filtered_channels
from .presets import Method, blotchiness
from .stages import Stages
from .steps import Buffer, Group

Converting = tuple[Conversion, np.ndarray]
"""A conversion and its strengths."""

SPARED = 0.25
"""Under a map of sigma, the variance that filtering leaves, as a share of the noise around."""


def write(request: Request, method: Method, rows: np.ndarray) -> Group:
    draft, image = Draft(len(rows)), Buffer("image", request.channels)
    if method.does_nothing:
        unchanged = channel_strengths(len(rows), image.channels)
        return draft.finish(Store(Conversion(())), unchanged, image, None, None, None)

    conversion, strengths = evening = _evening(request, method, rows)
    sigma, unit = rows["sigma"], rows["unit"]
    stages = Stages(
        draft,
        sigma=sigma / unit,
        pedestal=((rows["guide_pedestal"] - rows["zero"]) / unit).clip(-(2.0**30), 2.0**30),
        correlation=rows["correlation"],
        least_power=0.1 + 1.3 * blotchiness(rows),
        unit=np.where(sigma, sigma, 1) / unit * max(method.strength, 1),
    )
    if rows["holes"][0]:
        mask = Buffer("mask", request.mask_channels) if request.mask_channels else None
        plain, scaling = _scaling(evening)
        masked = draft.add("masked", image.channels + 1, Load(plain, True), scaling, image, mask)
        filled = _filled(draft, masked, method.patch_radius)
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
        variance = draft.blur("variance", variance, method.patch_radius)
        stages = replace(stages, scale=draft.apply("scale", 1, "scale", variance))

    if not sigma[0]:
        method = replace(method, adapt=None)
    change = (_followed if method.frames else _filtered)(stages, method, noisy)
    if local:
        around = stages.scale
        if not request.sigma_channels and method.aggregation == "patchwise":
            # A measured border is ragged, and the patches that cover a pixel see twice as far.
            wider = draft.blur("wider", variance, method.patch_radius)
            around = draft.apply("around", 1, "scale", wider)
        reads = change, local, around
        change = draft.apply("spared", change.channels, "spare", *reads, k=(SPARED,))
    if method.strength < 1:
        change = draft.mix("gentler", (method.strength, change))
    loaded = noisy if conversion.stabiliser else None
    return draft.finish(Store(conversion), strengths, image, change, loaded, stages.valid)


def _filtered(stages: Stages, method: Method, noisy: Buffer) -> Buffer:
    return adapted(stages, method, noisy) if method.adapt else stages.change(method, noisy)


def _followed(stages: Stages, method: Method, noisy: Buffer) -> Buffer:
    """Frames are averaged along the motion, and then each is filtered for the noise that is left.

    So where no other frame matches, the result is that of the frame alone.
    """
    draft, strengths = stages.draft, np.zeros((stages.draft.rows, 3))
    strengths[:, 0], strengths[:, 1] = stages.sigma, method.tolerance * max(method.strength, 1)
    reads = noisy, noisy, stages.valid, stages.scale
    followed = draft.add("followed", noisy.channels + 1, Follow(method.frames), strengths, *reads)
    if not any(method.search_radius):
        return draft.mix("change", (0, noisy), (1, followed))
    averaged = draft.mix("averaged", (1, noisy), (1, followed))
    if stages.guide is None:  # A guide's own noise is as it was.
        stages = replace(stages, scale=draft.apply("scale", 1, "rescale", followed, stages.scale))
    return draft.mix("both", (1, _filtered(stages, method, averaged)), (1, followed))


def _evening(request: Request, method: Method, rows: np.ndarray) -> Converting:
    """What gives every filtered channel the same Gaussian noise."""
    filtered = filtered_channels(rows)[0]
    channels, kind = tuple(np.flatnonzero(filtered).tolist()), KINDS[rows["kind"][0]]
    stabiliser = kind if kind != "gaussian" and rows["sigma"][0] else None
    opponent = bool(method.refinement) and len(channels) == 3 and request.sigma_channels <= 1

    unit, pedestal = rows["unit"][:, None], rows["pedestal"][:, None]
    strengths = channel_strengths(len(rows), request.channels, pedestal=pedestal, unit=unit)
    if stabiliser == "poisson":
        strengths["gain"] = np.maximum(rows["gain"] / unit, 1e-4)
        strengths["offset"] = rows["offset"] / unit / unit
    elif stabiliser:
        strengths["gain"] = np.maximum(rows["gain"], 1e-4)
    elif rows["sigma"][0]:
        own = rows["channel_sigma"][:, filtered]
        strengths["weight"][:, filtered] = rows["sigma"][:, None] / own
    if opponent:
        # Noise that the channels share ends up in the brightness. What is left in the colours is
        # broad and blotchy, and more than its variance would suggest.
        shared = rows["channel_correlation"]
        colours = np.maximum(1 - shared, 0.5) * (1 + 2.6 * blotchiness(rows))
        variances = np.column_stack([1 + 2 * shared, colours, colours])
        strengths["colour"][:, filtered] = variances**-0.5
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
    grid *= in_planes[:, None, None, None, None] ** 2
    backdrop = np.broadcast_to(rows["backdrop"][:, None, None, None, None], (*own.shape, 1))
    sigma = draft.add("level", 1, level, np.concatenate([grid, backdrop], -1), noisy)
    return draft.mix("local_sigma", (1 / in_planes, sigma))
