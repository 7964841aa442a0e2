"""Chooses where calls run: the back end, the device and the streams."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

from .. import backends
from ..arrays.borrowing import callers_stream, device_of
from ..arrays.memory import is_lazy
from ..backends.cuda import Cuda
from ..backends.interface import Backend
from ..plan.options import Options
from . import chunks
from .call import Call
from .complete import Outcome, complete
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

    def complete(self, call: Call, out: Any = None) -> Outcome:
        """This belongs within `callers_stream(call.original)`."""
        if not is_lazy(call.image):
            return complete(call, self.backend(device_of(call.image)), out)
        if out is not None or call.progress:
            raise ValueError("out and progress are not for Dask arrays, which are lazy.")
        return chunks.lazily(call)

    def map(self, calls: Iterator[Call]) -> Iterator[Outcome]:
        def ordinary(call: Call) -> Outcome:
            with callers_stream(call.original):
                return self.complete(call, call.original if call.expendable else None)

        first = self.backend()
        if isinstance(first, Cuda):
            return self._streams.map(calls, first, ordinary)
        return (ordinary(call) for call in calls)
