"""A denoiser with fixed settings, for many images."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from .arrays import names
from .arrays.borrowing import callers_stream, is_masked
from .arrays.kinds import ArrayLike, ArrayT, Foreign, NotShaped, Shaped
from .arrays.tensors import outside_graphs, warn_of_gradient
from .plan.options import NAMES_OF_OPTIONS, Options, are_models, checked, integer
from .run import labels, video
from .run.call import Call, Outcome, borrow_call
from .run.engine import Engine
from .run.keywords import ImageKeywords, Keywords, Sigma
from .run.progress import Progress, reporting
from .run.recoding import Recoding, recoding_for

Finish = Callable[[Foreign], Foreign]
"""Makes a result like the array that it came from."""


class Denoiser:
    """`denoise` with its settings checked once, and its streams and buffers kept between calls.

    It takes `denoise`'s arguments, apart from those that belong to one image. `devices` lists the
    CUDA devices for host arrays, or is "all": `map` deals frames out to them, and a plain call uses
    the first. By default CuPy's current device is used. A device array is always filtered where it
    is, and with no GPU `devices` has no effect.

    One Denoiser may be used from several threads.

    >>> denoiser = Denoiser(sigma=12, preset="fast")
    >>> clean = denoiser(image)
    >>> for clean in denoiser.map(images):
    ...     pass
    >>> for clean in denoiser.video(frames):
    ...     pass
    """

    @outside_graphs
    def __init__(
        self,
        sigma: Sigma = None,
        *,
        devices: Sequence[int] | Literal["all"] | None = None,
        **options: Unpack[Keywords],
    ) -> None:
        if not NAMES_OF_OPTIONS.issuperset(options):
            unknown = sorted(options.keys() - NAMES_OF_OPTIONS)
            raise TypeError(f"Denoiser has no setting {', '.join(map(repr, unknown))}.")
        self._options = checked({**options, "sigma": sigma})
        self._sigma_is_model = self._options.sigma is None and sigma is not None
        self._devices = _checked_devices(devices)
        self._engine = Engine(self._options, self._devices)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the settings alone, so that worker processes can be sent a Denoiser."""
        return functools.partial(Denoiser, devices=self._devices, **self._arguments()), ()

    @overload
    def __call__(
        self, image: ArrayT, sigma: Sigma = None, **others: Unpack[ImageKeywords]
    ) -> ArrayT: ...
    @overload
    def __call__(
        self, image: NotShaped, sigma: Sigma = None, **others: Unpack[ImageKeywords]
    ) -> np.ndarray: ...
    @outside_graphs
    def __call__(
        self,
        image: ArrayLike,
        sigma: Sigma = None,
        *,
        guide: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        progress: bool | Progress | None = None,
        out: Shaped | None = None,
    ) -> Foreign:
        """Denoise one array, as `denoise` does. A `sigma` takes the place of the denoiser's own."""
        options, labelled = self._options if sigma is None else self._with(sigma), image
        if names.is_xarray(image):
            options = labels.options_for(image, options)
            image, guide, mask = (names.bare(array, labelled) for array in (image, guide, mask))
        if recoding := recoding_for(image, options):
            _check_output(target := names.bare(out), image, options)
            guide, mask = recoding.beside(guide), recoding.beside(mask)
            result = self._denoised(
                recoding.recoded(image), recoding.options, guide, mask, progress
            )
            result = recoding.restored(result, image)
            if out is not None:
                target[...] = result
        else:
            result = self._denoised(image, options, guide, mask, progress, names.bare(out))
        return names.labelled(result, labelled) if out is None else out

    @outside_graphs
    def map(self, frames: Iterable[ArrayT]) -> Iterator[ArrayT]:
        """Denoise each frame of any iterable, lazily and in order.

        On a GPU, up to three frames a device are read ahead, so that copying overlaps computing.
        Each is copied as it is read, so the source may reuse its buffer. An error is raised where
        its frame's result would have come, after all earlier results.
        """
        finishes: deque[Finish] = deque()

        def borrowed(frame: Foreign) -> Call:
            options = labels.options_for(frame, self._options)
            recoding = recoding_for(names.bare(frame), options)
            array = _noted(frame, recoding, finishes)
            options = recoding.options if recoding else options
            with callers_stream(array, options.sigma):
                return borrow_call(array, options)

        return _results(self._engine.map(map(borrowed, frames)), finishes)

    @outside_graphs
    def video(self, frames: Iterable[ArrayT]) -> Iterator[ArrayT]:
        """Denoise the frames of a clip as they come, each with the help of those around it.

        Results come in order, a few frames behind, and memory does not grow. For a given sigma they
        are those of `time_axis`. Without one, the noise is followed from scene to scene. Axes are
        counted within a frame, unless this Denoiser has a `time_axis`.

        Each frame is copied as it is read, so the source may reuse its buffer. On a GPU it is
        uploaded once, and copying overlaps computing. An error in the source or in a frame ends the
        clip, and is raised after all earlier results.
        """
        finishes: deque[Finish] = deque()
        return _results(self._clip(iter(frames), finishes), finishes)

    def _clip(self, frames: Iterator[Foreign], finishes: deque[Finish]) -> Iterator[Outcome]:
        """The first frame says how all are taken."""
        if (first := next(frames, frames)) is frames:
            return
        options = self._options
        if options.time_axis is None:
            options = labels.options_for(first, options)
        recoding = recoding_for(names.bare(first), options, is_frame=True)
        arrays = (_noted(frame, recoding, finishes) for frame in itertools.chain([first], frames))
        yield from video.stream(self._engine, recoding.options if recoding else options, arrays)

    def _denoised(
        self,
        image: Foreign,
        options: Options,
        guide: Foreign,
        mask: Foreign,
        progress: bool | Progress | None,
        out: Foreign = None,
    ) -> Foreign:
        others = guide, mask, options.sigma, out
        with reporting(progress) as report, callers_stream(image, *others, may_capture=True):
            call = borrow_call(image, options, guide, mask, report)
            warn_of_gradient(image, *others)
            return self._engine.denoise(call, out).result

    def _arguments(self) -> dict[str, Any]:
        """Those that would make this denoiser again."""
        as_given = {"sigma": self._options.noise, "noise": None} if self._sigma_is_model else {}
        return vars(self._options) | as_given

    def _with(self, sigma: Sigma) -> Options:
        """A model says all of the noise, so it takes the place of `noise` too."""
        noise = {"noise": None} if are_models(sigma) else {}
        return checked(self._arguments() | noise | {"sigma": sigma})


def _noted(frame: Foreign, recoding: Recoding | None, finishes: deque[Finish]) -> Foreign:
    """The array to filter. The frame is kept only if its result will need its labels or mask."""
    array = names.bare(frame)
    labelled, masked = (
        frame if names.is_xarray(frame) else None,
        array if is_masked(array) else None,
    )

    def finish(result: Foreign) -> Foreign:
        return names.labelled(recoding.restored(result, masked) if recoding else result, labelled)

    finishes.append(finish)
    return recoding.recoded(array) if recoding else array


def _results(outcomes: Iterator[Outcome], finishes: deque[Finish]) -> Iterator[Foreign]:
    @outside_graphs
    def next_result() -> list[Foreign]:
        """The next result, or none at the end."""
        outcome = next(outcomes, None)
        return [finishes.popleft()(outcome.result)] if outcome else []

    while results := next_result():
        yield results.pop()


def _check_output(out: Foreign, image: Foreign, options: Options) -> None:
    """Of an image that is recoded, as assigning to it would broadcast and convert in silence."""
    if out is None:
        return
    dtype, own = (
        str(name).removeprefix("torch.") for name in (options.dtype or image.dtype, out.dtype)
    )
    if (tuple(out.shape), own) != (tuple(image.shape), dtype):
        raise ValueError(
            f"out has shape {tuple(out.shape)} and dtype {own}, but must match the result's "
            f"{tuple(image.shape)} and {dtype}."
        )


def _checked_devices(devices: object) -> tuple[int, ...] | Literal["all"] | None:
    if devices is None:
        return None
    if isinstance(devices, str) and devices == "all":
        return "all"
    if isinstance(devices, str) or not isinstance(devices, Iterable):
        raise TypeError(f"devices must be a list of CUDA indices or 'all', not {devices!r}.")
    indices = tuple(integer("devices", index, 0, 1023) for index in devices)
    if not indices:
        raise ValueError("devices is empty. Name at least one, or pass None.")
    return indices
