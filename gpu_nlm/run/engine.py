"""Takes a call from its arrays to its result, on the back end, device and stream that suit it."""

from collections.abc import Iterator, Sequence
from typing import Literal

from .. import backends
from ..arrays import borrowing
from ..arrays.memory import is_lazy, on_device
from ..backends.cuda import Cuda, capture
from ..backends.interface import Backend
from ..plan.options import Options
from . import chunks, execute
from .call import Call, Outcome
from .filtering import filter_planar
from .measure import measure, must_survey
from .streams import Streams


class Engine:
    """Its calls may differ in every option but `backend` and `threads`."""

    def __init__(
        self, options: Options, devices: Sequence[int] | Literal["all"] | None = None
    ) -> None:
        self._name, self._threads = options.backend, options.threads
        self._streams = Streams(devices)

    def backend(self, device: int | None = None) -> Backend:
        """For an array on that device, or on the host."""
        if device is None and isinstance(self._streams.devices, tuple):
            device = self._streams.devices[0]
        return backends.select(self._name, self._threads, device)

    def denoise(self, call: Call, out: object = None) -> Outcome:
        """This belongs within `callers_stream`."""
        if is_lazy(call.image):
            if out is not None or call.progress:
                raise ValueError("out and progress are not for Dask arrays, which are lazy.")
            return chunks.lazily(call)
        like, dtype, backend = call.original, call.options.dtype, self.backend(call.device)
        if capture.is_on():
            _check_capture(call, backend)
        if out is None:
            result, tensor = borrowing.new_result(like, call.image, call.dtype)
        else:
            result = borrowing.borrow_output(out, like, call.image, dtype)

        with capture.scratch_memory(), call.layout.planar_target(result) as target:
            measured, arrays, region = measure(call, backend), call.arrays, execute.WHOLE
            if out is not None:
                arrays, region = execute.apart_from(target, arrays)
            filter_planar(arrays, target, call.request, measured, backend, region, call.progress)
            del arrays  # A graph's memory must be freed while it is captured.

        if out is not None:
            return Outcome(borrowing.finish_output(out, result, like), measured)
        converted = borrowing.convert_like(result if tensor is None else tensor, like, dtype)
        return Outcome(converted, measured)

    def map(self, calls: Iterator[Call]) -> Iterator[Outcome]:
        def ordinary(call: Call) -> Outcome:
            with borrowing.callers_stream(call.original, call.options.sigma):
                return self.denoise(call, call.original if call.expendable else None)

        first = self.backend()
        if isinstance(first, Cuda):
            return self._streams.map(calls, first, ordinary)
        return (ordinary(call) for call in calls)


def _check_capture(call: Call, backend: Backend) -> None:
    """Refuse what would wait or upload, before anything is queued."""
    options = call.options
    if not isinstance(backend, Cuda):
        capture.refuse(f"the {backend.name} back end runs on the host")
    if must_survey(call):
        capture.refuse("the noise would be measured on the host. Give sigma or a NoiseModel")
    has_spread = options.sigma is None and all(model.spread for model in options.models)
    if not (call.data_range or has_spread):
        capture.refuse("the range would be measured on the host. Give data_range")
    for name, array in call.arrays.items():
        if not on_device(array):
            capture.refuse(f"{name} would be uploaded. Move it to the device")
    if options.search == "tree" or (options.preset == "texture" and not options.search):
        capture.refuse("a tree is built on the host")
