"""The functions that most people call."""

from collections.abc import Sequence
from typing import Literal, Unpack, overload

import numpy as np

from .arrays import names
from .arrays.borrowing import callers_stream
from .arrays.kinds import ArrayLike, ArrayT, Foreign, NotShaped, Shaped
from .arrays.tensors import outside_graphs
from .denoiser import Denoiser
from .noise.model import NoiseModel
from .plan.options import are_models, checked
from .run import labels, models
from .run.call import borrow_call
from .run.keywords import (
    AxisKeywords,
    BatchAxis,
    ChannelAxis,
    DType,
    ImageKeywords,
    Keywords,
    Mosaic,
    Noise,
    NoiseKind,
    Preset,
    Sigma,
)
from .run.progress import Progress
from .run.recoding import recoding_for


class _AllKeywords(Keywords, ImageKeywords):
    pass


@overload
def denoise(image: ArrayT, sigma: Sigma = None, **options: Unpack[_AllKeywords]) -> ArrayT: ...
@overload
def denoise(
    image: NotShaped, sigma: Sigma = None, **options: Unpack[_AllKeywords]
) -> np.ndarray: ...
@outside_graphs
def denoise(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    preset: Preset = "balanced",
    channel_axis: ChannelAxis = "auto",
    batch_axis: BatchAxis = None,
    time_axis: int | None = None,
    patch_radius: int | Sequence[int] | None = None,
    search_radius: float | Sequence[int] | None = None,
    h: float | None = None,
    prune: float | None = None,
    aggregation: Literal["pixelwise", "patchwise"] | None = None,
    center_weight: Literal["max", "one", "zero", "sure"] | None = None,
    patch_sigma: float | None = None,
    subtract_noise: bool | None = None,
    iterations: int | None = None,
    step: float | None = None,
    search: Literal["window", "tree"] | None = None,
    overlap: float | None = None,
    locality: float | None = None,
    adapt: Literal["h", "patch", "search"] | None = None,
    noise: Noise = None,
    guide: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    data_range: float | None = None,
    check_finite: bool = True,
    backend: Literal["auto", "cuda", "cpu", "numpy"] = "auto",
    threads: int | None = None,
    progress: bool | Progress | None = None,
    out: Shaped | None = None,
    strength: float = 1.0,
    dtype: DType = None,
    mosaic: Mosaic = "auto",
    remove_outliers: bool = False,
    chroma_strength: float = 1.0,
) -> Foreign:
    """Remove noise by Non-Local Means: average each pixel with those whose patches look alike.

    sigma, h, prune and overlap are in the image's own units, and None takes the preset's value.
    Borders are mirrored. Time grows with the pixels and with the square of search_radius, and
    little with patch_radius. If noise is left or detail lost, change strength first. Our presets
    filter a cosine estimate, unless a guide or a setting of the filter is given.

    Parameters
    ----------
    image : array
        An image or a volume of integers or floats: NumPy, CuPy, PyTorch, Dask or any DLPack array.
        Complex numbers keep their phase, and sigma is that of their real or imaginary part.
        An xarray comes back as one, and its dimensions' names settle any axis left open.
    sigma : float, array, NoiseModel or list of them, optional
        The standard deviation of white Gaussian noise: one number, one for each channel or batch
        item, or a map. None estimates the noise of each batch item: its kind, its spectrum, its
        level and how that varies. A model, or a list with one for each item, is taken as `noise`.
    preset : str
        "fast", "balanced", "high" or "best"; or a paper's: "classic" [1], "ipol" [2], "bnlm" [3]
        or "texture" [4].
    channel_axis : int, None or "auto"
        "auto" takes a last axis of length 4 or less, where two other axes remain.
    batch_axis : int or sequence of int, optional
        The axis of independent images, or several. Their items count in the array's own order.
    time_axis : int, optional
        The axis of a clip's frames.
    patch_radius, search_radius : int or sequence of int, optional
        Up to 32 and 128: one for all spatial axes, or one for each in the array's order. With
        search="tree", a search_radius of math.inf takes the whole image.
    h : float, optional
        How fast weights fall with the distance d between patches: exp(-d^2 / h^2).
    prune : float, optional
        Candidates whose patch norm differs by more get no weight [3]. math.inf prunes none.
    aggregation : "pixelwise" or "patchwise", optional
        Whether a weight serves the patch's centre or all its pixels.
    center_weight : "max", "one", "zero" or "sure", optional
        The weight of a pixel in its own average.
    patch_sigma : float, optional
        The width of a Gaussian patch, in pixels. math.inf is a box.
    subtract_noise : bool, optional
        Take 2 sigma^2 off every d^2.
    iterations, step : optional
        Filter again with weights from the result so far, moving by `step` (up to 1) each time [4].
    search, overlap, locality : optional
        "tree" takes candidates from a cluster tree [4], with spill width `overlap`. `locality`
        times the squared distance in pixels is added to d^2.
    adapt : "h", "patch" or "search", optional
        Choose that setting region by region.
    noise : str or NoiseModel, optional
        "gaussian", "poisson", "rician" or "speckle", or what `estimate_noise` returned.
    guide : array, optional
        Compare patches on this instead. It has the image's pixels and units, and any channels.
    mask : array, optional
        True where pixels take part. The others, like NaN and infinity, come back unchanged and
        contribute nothing.
    data_range : float, optional
        From black to white, which presets depend on. 255 for uint8, otherwise from the data.
    check_finite : bool
        False promises that there is no NaN or infinity, which saves a GPU one wait.
    backend : "auto", "cuda", "cpu" or "numpy"
        "auto" takes the first of the other three that works. A named one runs or raises.
    threads : int, optional
        For the "cpu" back end. By default all that it may use. The result is the same with any.
    progress : bool or callable, optional
        True shows a bar. A function is called with the pixels done and their total.
    out : array, optional
        Where to write. It may be the image.
    strength : float
        How hard to filter, whatever the noise. 0.5 makes half the change, and 0 none. 2 doubles h
        and prune.
    dtype : type, optional
        The result's, in the same units, as NumPy or PyTorch names it. Low counts need "float32",
        as rounding loses their flux.
    mosaic : bool or "auto"
        True for raw data under a 2 x 2 colour filter, whose colours are then never mixed. "auto"
        recognises one wherever the noise is estimated.
    remove_outliers : bool
        Also replace hot pixels, dead pixels and a render's fireflies. A sharp star looks the same.
    chroma_strength : float
        A factor on strength for the differences between three colour channels.

    Returns
    -------
    array
        With the image's shape, dtype, library and device. Integers are rounded and clipped.

    References
    ----------
    [1] Buades, Coll and Morel, "A non-local algorithm for image denoising", CVPR 2005.
    [2] Buades, Coll and Morel, "Non-Local Means Denoising", Image Processing On Line, 2011.
    [3] Tombari and Di Stefano, "Bounded Non-Local Means for Fast and Effective Image Denoising",
        ICIAP 2015.
    [4] Brox, Kleinschmidt and Cremers, "Efficient Nonlocal Means for Denoising of Textural
        Patterns", IEEE Transactions on Image Processing 17(7), 2008.
    """
    denoiser = Denoiser(
        sigma,
        preset=preset,
        channel_axis=channel_axis,
        batch_axis=batch_axis,
        time_axis=time_axis,
        patch_radius=patch_radius,
        search_radius=search_radius,
        h=h,
        prune=prune,
        aggregation=aggregation,
        center_weight=center_weight,
        patch_sigma=patch_sigma,
        subtract_noise=subtract_noise,
        iterations=iterations,
        step=step,
        search=search,
        overlap=overlap,
        locality=locality,
        adapt=adapt,
        noise=noise,
        data_range=data_range,
        check_finite=check_finite,
        backend=backend,
        threads=threads,
        strength=strength,
        dtype=dtype,
        mosaic=mosaic,
        remove_outliers=remove_outliers,
        chroma_strength=chroma_strength,
    )
    return denoiser(image, guide=guide, mask=mask, progress=progress, out=out)


class _EstimateKeywords(AxisKeywords, total=False):
    mask: ArrayLike | None


@overload
def estimate_noise(
    image: ArrayLike,
    noise: NoiseKind | None = None,
    *,
    per_item: Literal[False] = False,
    **options: Unpack[_EstimateKeywords],
) -> NoiseModel: ...
@overload
def estimate_noise(
    image: ArrayLike,
    noise: NoiseKind | None = None,
    *,
    per_item: Literal[True],
    **options: Unpack[_EstimateKeywords],
) -> list[NoiseModel]: ...
@outside_graphs
def estimate_noise(
    image: ArrayLike,
    noise: NoiseKind | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    batch_axis: BatchAxis = None,
    time_axis: int | None = None,
    mask: ArrayLike | None = None,
    mosaic: Mosaic = "auto",
    per_item: bool = False,
) -> NoiseModel | list[NoiseModel]:
    """Measure an image's noise: its level, its spectrum, and how it varies with light and place.

    `noise` names the kind to fit. None chooses between Gaussian, Poisson-Gaussian and speckle.
    A batch gives one model for all its items, with a warning if they differ much. With `per_item`
    it gives a list, which `denoise` takes as `sigma`. The other arguments are `denoise`'s.

    Small tiles are read, always the same ones, and only their statistics leave a GPU. An image that
    is too small, too flat or drawn gets a sigma of 0, with which `denoise` changes nothing.
    """
    if are_models(noise):
        raise TypeError("noise must be the name of a kind, not a model.")
    axes = {"channel_axis": channel_axis, "batch_axis": batch_axis, "time_axis": time_axis}
    options = labels.options_for(image, checked(axes | {"noise": noise, "mosaic": mosaic}))
    array, valid = names.bare(image), names.bare(mask, image)
    if recoding := recoding_for(array, options):
        array, valid, options = recoding.recoded(array), recoding.beside(valid), recoding.options
    with callers_stream(array, valid):
        call = borrow_call(array, options, mask=valid)
        return models.for_each_item(call) if per_item else models.for_all_items(call)
