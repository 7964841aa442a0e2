"""Builds the whole plan for a method: load, find the change, store."""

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
    channel_parameters,
)
from ..noise import bands
from ..noise.model import KINDS
from ..noise.table import correlated, spectra, varies
from .adapting import adapted
from .builder import PlanBuilder
from .frames import motion_compensated
from .measurements import Measurements
from .method import Request, decorrelated_channels, filtered_channels
from .presets import Method
from .stages import Stages
from .steps import Buffer, Group
from .tuned import TABLES

Normalisation = tuple[Conversion, np.ndarray]
"""A conversion and its parameters."""

SPARED = 0.25
"""Under a map of sigma, the variance that filtering leaves, as a share of the noise around."""


HOT = (3.5, 0.5)
"""With `remove_outliers`, how far outside its neighbours' range a pixel is one: in sigmas, and in
those ranges."""
SURELY_HOT = (5.0, 1.0)
"""The same for those that are only kept out of the filter's way."""
LEAST_HOT = 0.02
"""In place of a smaller sigma, this share of the data's range."""


def build(request: Request, method: Method, measured: Measurements) -> Group:
    builder, image = PlanBuilder(len(measured)), Buffer("image", request.channels)
    removes_outliers = method.remove_outliers and method.strength > 0
    if method.does_nothing and not removes_outliers:
        unchanged = channel_parameters(len(measured), image.channels)
        return builder.finish(Store(Conversion(())), unchanged, image, None, None, None)

    conversion, parameters = normalisation = _normalisation(request, method, measured)
    sigma, unit = measured.noise["sigma"], measured.scaling.unit
    stages = Stages(
        builder,
        sigma=sigma / unit,
        pedestal=((measured.scaling.guide_pedestal - measured.scaling.zero) / unit).clip(
            -(2.0**30), 2.0**30
        ),
        spectra=_of_planes(spectra(measured.noise), conversion),
        still_spectra=_of_planes(measured.noise["still_spectrum"], conversion),
        unit=np.where(sigma, sigma, 1) / unit,
        white=~correlated(measured.noise) & (conversion.stabiliser != "speckle"),
        decorrelated=int(decorrelated_channels(measured.noise)[0]),
    )
    # A cosine transform sees a whole patch at once, where the filter sees only its small one.
    reach = method.patch_radius
    if method.shrinkage:
        reach = (3, 3, 3) if method.patch_radius[0] else (0, 7, 7)
    # A cosine estimate would ring into padding, which the filter alone leaves as it is.
    is_padded = measured.noise["is_padded"][0] and (method.shrinkage or method.refinement)
    if measured.holes or is_padded:
        mask = Buffer("mask", request.mask_channels) if request.mask_channels else None
        plain, scaling = _scaling(normalisation)
        scaling["weight"] = filtered_channels(measured.noise)
        masked = builder.add("masked", image.channels + 1, Load(plain, True), scaling, image, mask)
        masked = _unpadded(builder, masked, measured) if is_padded else masked
        filled = _filled(builder, masked, reach)
        noisy = _normalised(builder, "noisy", filled, normalisation)
        stages = replace(stages, valid=masked, masked={filled: masked})
    else:
        noisy = _loaded(builder, "noisy", image, normalisation)
    if request.guide_channels:
        normalisation = _for_guide(request.guide_channels, normalisation, measured)
        stages = replace(stages, guide=_guide(stages, normalisation, method.patch_radius))
    local = None
    if request.sigma_channels:
        local = _relative_sigma(builder, request, conversion, measured)
    elif varies(measured.noise)[0] and sigma[0]:
        local = _levelled(builder, noisy, measured)
    if local:
        variance = builder.apply("variance", 1, "variance", local)
        variance = builder.blur("variance", variance, reach)
        stages = replace(stages, scale=builder.apply("scale", 1, "scale", variance))

    values = noisy
    if removes_outliers or (measured.noise["outliers"][0] and request.preset in TABLES):
        values = _despiked(stages, noisy, conversion, measured, removes_outliers)
    if method.does_nothing:
        change = builder.mix("change", (0, noisy))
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
            wider = builder.blur("wider", variance, method.patch_radius)
            around = builder.apply("around", 1, "scale", wider)
        reads = change, local, around
        change = builder.apply("spared", change.channels, "spare", *reads, k=(SPARED,))
    if removes_outliers:
        change = builder.mix("without_outliers", (1, values), (-1, noisy), (1, change))
    loaded = noisy if conversion.stabiliser else None
    return builder.finish(Store(conversion), parameters, image, change, loaded, stages.valid)


def _unpadded(builder: PlanBuilder, masked: Buffer, measured: Measurements) -> Buffer:
    padding = (measured.noise["padding"] - measured.scaling.pedestal) / measured.scaling.unit
    rounding = 1e-6 * (1 + abs(padding))
    limits = padding - rounding, padding + rounding
    return builder.apply("masked", masked.channels, "unpad", masked, k=limits)


def _of_planes(opponent: np.ndarray, conversion: Conversion) -> np.ndarray:
    if conversion.opponent:
        return opponent
    return opponent.mean(1, keepdims=True).repeat(len(conversion.channels), 1)


def _despiked(
    stages: Stages, noisy: Buffer, conversion: Conversion, measured: Measurements, for_good: bool
) -> Buffer:
    """The change is found on these, so an outlier leaves no noise around it even where it stays."""
    sigmas, ranges = HOT if for_good else SURELY_HOT
    least = (
        0
        if conversion.stabiliser
        else LEAST_HOT * measured.scaling.data_range / measured.scaling.unit
    )
    parameters = np.zeros((len(measured), 3))
    parameters[:, 0], parameters[:, 1] = sigmas * np.maximum(stages.sigma, least), ranges
    action = Despike(together=conversion.opponent)
    return stages.builder.add("despiked", noisy.channels, action, parameters, noisy, stages.scale)


def _steered(stages: Stages, method: Method, noisy: Buffer, conversion: Conversion) -> Buffer:
    """The change at the caller's strength. Colours that are filtered harder get their own run."""
    of_colours = method.chroma_strength if conversion.opponent else 1
    factors = method.strength, method.strength * of_colours
    changes = {}
    for factor in dict.fromkeys(max(own, 1) for own in factors):
        harder = replace(stages, unit=stages.unit * factor)
        if method.frames:
            own = replace(method, tolerance=method.tolerance * factor)
            changes[factor] = motion_compensated(harder, own, noisy, _filtered)
        else:
            changes[factor] = _filtered(harder, method, noisy)
    terms = [(min(own, 1), changes[max(own, 1)]) for own in factors]
    share, change = terms[0]
    if terms[1] != terms[0]:
        shares, buffers = zip(*terms, strict=True)
        return stages.builder.apply("recoloured", change.channels, "recolour", *buffers, k=shares)
    return stages.builder.mix("gentler", (share, change)) if share < 1 else change


def _filtered(stages: Stages, method: Method, noisy: Buffer) -> Buffer:
    return adapted(stages, method, noisy) if method.adapt else stages.change(method, noisy)


def _normalisation(request: Request, method: Method, measured: Measurements) -> Normalisation:
    """What gives every filtered channel the same Gaussian noise."""
    filtered = filtered_channels(measured.noise)[0]
    channels, kind = tuple(np.flatnonzero(filtered).tolist()), KINDS[measured.noise["kind"][0]]
    stabiliser = kind if kind != "gaussian" and measured.noise["sigma"][0] else None
    needs_colours = method.refinement or method.shrinkage or method.chroma_strength != 1
    opponent = bool(needs_colours) and len(channels) == 3 and request.sigma_channels <= 1

    unit, pedestal = measured.scaling.unit[:, None], measured.scaling.pedestal[:, None]
    parameters = channel_parameters(len(measured), request.channels, pedestal=pedestal, unit=unit)
    if stabiliser == "poisson":
        parameters["gain"] = np.maximum(measured.noise["gain"] / unit, 1e-4)
        parameters["offset"] = measured.noise["offset"] / unit / unit
    elif stabiliser:
        parameters["gain"] = np.maximum(measured.noise["gain"], 1e-4)
        parameters["offset"] = measured.noise["offset"] / unit
    elif measured.noise["sigma"][0]:
        own = measured.noise["channel_sigma"][:, filtered]
        parameters["weight"][:, filtered] = measured.noise["sigma"][:, None] / own
    return Conversion(channels, stabiliser, opponent), parameters


def _for_guide(channels: int, of_image: Normalisation, measured: Measurements) -> Normalisation:
    """A guide with the image's channels is normalised as the image is. Another is only scaled."""
    conversion, parameters = of_image
    if channels == parameters.shape[1]:
        parameters = parameters.copy()
    else:
        conversion = Conversion(tuple(range(channels)))
        parameters = channel_parameters(
            len(measured), channels, unit=measured.scaling.unit[:, None]
        )
    parameters["pedestal"] = measured.scaling.guide_pedestal[:, None]
    return conversion, parameters


def _guide(stages: Stages, normalisation: Normalisation, patch_radius: Radii) -> Buffer:
    builder, guide = stages.builder, Buffer("guide", normalisation[1].shape[1])
    if stages.valid is None:
        return _loaded(builder, "compared", guide, normalisation)
    scaled = _loaded(builder, "scaled", guide, _scaling(normalisation))
    masked = builder.apply("masked", guide.channels + 1, "mask", scaled, stages.valid)
    return _normalised(builder, "compared", _filled(builder, masked, patch_radius), normalisation)


def _scaling(normalisation: Normalisation) -> Normalisation:
    """The first half of a conversion, after which holes are filled: pedestal and unit alone."""
    items, channels = normalisation[1].shape
    kept = {name: normalisation[1][name] for name in ("pedestal", "unit")}
    return Conversion(tuple(range(channels))), channel_parameters(items, channels, **kept)


def _normalised(
    builder: PlanBuilder, name: str, scaled: Buffer, normalisation: Normalisation
) -> Buffer:
    """The second half, where there is one."""
    conversion, parameters = normalisation[0], normalisation[1].copy()
    all_alike = len(conversion.channels) == scaled.channels and (parameters["weight"] == 1).all()
    if all_alike and not conversion.stabiliser and not conversion.opponent:
        return scaled
    parameters["pedestal"], parameters["unit"] = 0, 1
    return _loaded(builder, name, scaled, (conversion, parameters))


def _loaded(
    builder: PlanBuilder, name: str, pixels: Buffer, normalisation: Normalisation
) -> Buffer:
    conversion, parameters = normalisation
    return builder.add(name, len(conversion.channels), Load(conversion), parameters, pixels, None)


def _filled(builder: PlanBuilder, masked: Buffer, patch_radius: Radii) -> Buffer:
    """Holes are filled as far in as the patches around them look, and a little more."""
    z, y, x = (radius + 1 if radius else 0 for radius in patch_radius)
    near = builder.blur("near", masked, (z, y, x))
    return builder.apply("filled", masked.channels - 1, "fill", masked, near)


def _relative_sigma(
    builder: PlanBuilder, request: Request, conversion: Conversion, measured: Measurements
) -> Buffer:
    """The map of sigma, in multiples of the sigma that the parameters are for."""
    channels, usual = conversion.channels, measured.noise["channel_sigma"]
    if request.sigma_channels == 1:
        channels, usual = (0,), measured.noise["sigma"][:, None]
    parameters = channel_parameters(*usual.shape, unit=np.where(usual, usual, 1))
    pixels = Buffer("sigma", request.sigma_channels)
    return _loaded(builder, "local_sigma", pixels, (Conversion(channels), parameters))


def _levelled(builder: PlanBuilder, noisy: Buffer, measured: Measurements) -> Buffer:
    """The same from a model's cells."""
    own = measured.noise["variation"] ** 2
    # Where every slice has its own cells, those of the next slice are no neighbours.
    margins = [0, int(own.shape[1] < measured.extent[0]), 1, 1]
    padded = np.pad(own, [(margin, margin) for margin in margins], "edge")
    around = sliding_window_view(padded, [2 * margin + 1 for margin in margins])
    grid = np.stack([own, around.min((4, 5, 6, 7)), around.max((4, 5, 6, 7))], -1)
    in_planes = np.where(
        measured.noise["kind"] == KINDS.index("gaussian"),
        measured.noise["sigma"] / measured.scaling.unit,
        1,
    )
    level = Level(measured.extent)
    # The step compares the cells with mixed differences, which correlated noise has less of.
    in_planes = in_planes * np.sqrt(spectra(measured.noise).mean(1) @ bands.ROUGHNESS)
    grid *= in_planes[:, None, None, None, None] ** 2
    backdrop = np.broadcast_to(
        measured.noise["backdrop"][:, None, None, None, None], (*own.shape, 1)
    )
    sigma = builder.add("level", 1, level, np.concatenate([grid, backdrop], -1), noisy)
    return builder.mix("local_sigma", (1 / in_planes, sigma))
