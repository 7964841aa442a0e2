"""A denoiser with fixed settings, for many images."""

import functools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from .arrays import names
from .arrays.borrowing import callers_stream
from .arrays.kinds import ArrayLike, ArrayT, Foreign, NotShaped, Shaped
from .arrays.tensors import outside_graphs, warn_of_gradient
from .plan.options import NAMES_OF_OPTIONS, Options, are_models, checked, integer
from .run import labels, video
from .run.call import Call, Outcome, borrow_call
from .run.engine import Engine
from .run.keywords import ImageKeywords, Keywords, Sigma
from .run.progress import Progress, reporting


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
        others = guide, mask, options.sigma, names.bare(out)
        with reporting(progress) as report, callers_stream(image, *others, may_capture=True):
            call = borrow_call(image, options, guide, mask, report)
            warn_of_gradient(image, *others)
            result = self._engine.denoise(call, names.bare(out)).result
        return names.labelled(result, labelled) if out is None else out

    @outside_graphs
    def map(self, frames: Iterable[ArrayT]) -> Iterator[ArrayT]:
        """Denoise each frame of any iterable, lazily and in order.

        On a GPU, up to three frames a device are read ahead, so that copying overlaps computing.
        Each is copied as it is read, so the source may reuse its buffer. An error is raised where
        its frame's result would have come, after all earlier results.
        """
        originals: deque[Foreign] = deque()
        calls = map(self._borrowed, _noting(iter(frames), originals))
        return _results(self._engine.map(calls), originals)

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
        originals: deque[Foreign] = deque()
        outcomes = video.stream(self._engine, self._options, _noting(iter(frames), originals))
        return _results(outcomes, originals)

    def _arguments(self) -> dict[str, Any]:
        """Those that would make this denoiser again."""
        as_given = {"sigma": self._options.noise, "noise": None} if self._sigma_is_model else {}
        return vars(self._options) | as_given

    def _with(self, sigma: Sigma) -> Options:
        """A model says all of the noise, so it takes the place of `noise` too."""
        noise = {"noise": None} if are_models(sigma) else {}
        return checked(self._arguments() | noise | {"sigma": sigma})

    def _borrowed(self, frame: Foreign) -> Call:
        options = labels.options_for(frame, self._options)
        with callers_stream(array := names.bare(frame), options.sigma):
            return borrow_call(array, options)


def _noting(frames: Iterator[Foreign], originals: deque[Foreign]) -> Iterator[Foreign]:
    """Keep each xarray until its result needs its labels."""
    for frame in frames:
        originals.append(frame if names.is_xarray(frame) else None)
        yield frame


def _results(outcomes: Iterator[Outcome], originals: deque[Foreign]) -> Iterator[Foreign]:
    @outside_graphs
    def next_result() -> list[Foreign]:
        """The next result, or none at the end."""
        outcome = next(outcomes, None)
        return [names.labelled(outcome.result, originals.popleft())] if outcome else []

    while results := next_result():
        yield results.pop()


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
