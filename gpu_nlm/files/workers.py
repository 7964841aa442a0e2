"""Runs pieces of work side by side: on threads with an engine each, or on a Dask cluster."""

import contextlib
import ctypes
import itertools
import math
import queue
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.context import SpawnContext
from typing import Literal, TypeVar

from ..backends import cuda
from ..backends.host import available_cores, available_memory
from ..backends.interface import BackendError
from ..io import FileError
from ..io.extras import need
from ..plan.options import Options
from ..run.engine import Engine

Item = TypeVar("Item")
Done = TypeVar("Done")

LEAST_MEMORY = 2**28
"""Bytes for each worker. The CPU's filter alone may take most of that."""
WORKERS_A_PROCESS = 8
"""About a tenth of a picture's time holds the interpreter, so more would queue for it."""
PROCESSES_A_GPU = 4
"""Each has a context there, of some hundreds of MB."""


class Stopped(BaseException):
    """Ends a worker's piece of work, because the run is ending."""


@dataclass(frozen=True)
class Resources:
    """What the user lets a run have. None stands for the default."""

    workers: int | None = None
    devices: Sequence[int] | Literal["all"] | None = None
    scheduler: str | None = None


def memory_budget() -> int:
    """For the pixels of all workers together."""
    return available_memory() // 2


class Workers:
    """`pieces` is the most that there are to do. Fewer workers then get more threads each."""

    def __init__(self, options: Options, resources: Resources, pieces: int) -> None:
        cores, devices = options.threads or available_cores(), _devices(resources.devices)
        usual = min(max(cores, len(devices)), max(memory_budget() // LEAST_MEMORY, 1))
        self.count = max(min(resources.workers or usual, pieces), 1)
        self.stopping = threading.Event()
        self._options, self._scheduler, self._devices = options, resources.scheduler, devices
        self._threads = math.ceil(cores / self.count)
        each = replace(options, threads=self._threads)
        # With more devices than workers, the engines take turns.
        turns = itertools.islice(itertools.cycle(devices), max(self.count, len(devices)))
        self.engines = [Engine(each, None if device is None else (device,)) for device in turns]
        self._idle: queue.SimpleQueue[Engine] = queue.SimpleQueue()
        for engine in self.engines:
            self._idle.put(engine)

    @property
    def are_remote(self) -> bool:
        return self._scheduler is not None

    def by_process(self) -> list[tuple[Options, Resources]]:
        """What each gets, where several processes should share these workers. Or else none."""
        wanted, devices = math.ceil(self.count / WORKERS_A_PROCESS), list(self._devices)
        if wanted == 1 or self.are_remote:
            return []
        count = min(wanted, _most_processes(self._options, devices))
        shares = []
        for index in range(count if count > 1 else 0):
            workers = len(range(index, self.count, count))
            own = [d for d in devices[index % len(devices) :: count] if d is not None]
            options = replace(self._options, threads=self._threads * workers)
            shares.append((options, Resources(workers, own or None)))
        return shares

    def each(
        self,
        work: Callable[[Item, Engine], Done],
        items: Iterable[Item],
        finished: Callable[[Item, Future[Done]], None],
    ) -> None:
        """`finished` is called in this thread, as each ends. Few items are taken ahead of that.

        If this is interrupted, work that still comes to its end is passed on too.
        """
        running: dict[Future[Done], Item] = {}

        def collect() -> None:
            ended = wait(running, return_when=FIRST_COMPLETED).done
            for future in [future for future in running if future in ended]:
                finished(running.pop(future), future)

        try:
            with self._executor() as (executor, run, window):
                for item in items:
                    running[executor.submit(run, work, item)] = item
                    if len(running) >= window:
                        collect()
                while running:
                    collect()
        except KeyboardInterrupt:
            for future, item in running.items():
                if future.done() and not future.cancelled() and not future.exception():
                    finished(item, future)
            raise

    def here(self, work: Callable[[Item, Engine], Done], item: Item) -> Done:
        """In the calling thread."""
        engine = self._idle.get()
        try:
            return work(item, engine)
        finally:
            self._idle.put(engine)

    @contextlib.contextmanager
    def _executor(self) -> Iterator[tuple[Executor, Callable[..., Done], int]]:
        """With what it is to call, and how many items it may hold."""
        if self._scheduler:
            with _cluster(self._scheduler) as (executor, threads):
                yield executor, partial(_remotely, self._options), 2 * threads + 16
            return
        pool = ThreadPoolExecutor(self.count, "gpu-nlm-worker")
        try:
            yield pool, self.here, 2 * self.count
        except BaseException:
            self.stopping.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


class MemoryBudget:
    """Lets workers in, in turn, while what they need together fits. One alone always gets in."""

    def __init__(self, total: int, among: SpawnContext | None = None) -> None:
        """With `among`, it may be given to processes that are started from there."""
        self.total, self._next_in_line = total, (among or threading).Lock()
        self._changed = (among or threading).Condition()
        self._free = among.RawValue("q", total) if among else ctypes.c_longlong(total)

    @contextlib.contextmanager
    def reserved(self, needed: float) -> Iterator[None]:
        size = int(min(needed, self.total))
        with self._next_in_line, self._changed:
            self._changed.wait_for(lambda: self._free.value >= size)
            self._free.value -= size
        try:
            yield
        finally:
            with self._changed:
                self._free.value += size
                self._changed.notify_all()


def _most_processes(options: Options, devices: Sequence[int | None]) -> int:
    """This opens no context. A GPU in exclusive mode serves one process alone."""
    if options.backend in ("auto", "cuda"):
        with contextlib.suppress(BackendError):
            runtime = cuda.cupy().cuda.runtime
            mode = runtime.cudaDevAttrComputeMode
            modes = [runtime.deviceGetAttribute(mode, device or 0) for device in devices]
            return len(devices) * (1 if any(modes) else PROCESSES_A_GPU)
    return sys.maxsize


def _devices(given: Sequence[int] | Literal["all"] | None) -> Sequence[int | None]:
    """None stands for the usual device, or for the CPU."""
    if given is None:
        return [None]
    try:
        count = cuda.cupy().cuda.runtime.getDeviceCount()
    except BackendError as error:
        if isinstance(given, str):
            return [None]
        raise BackendError(f"`devices` names GPUs, but none can be used. {error}") from error
    if isinstance(given, str):
        return range(count)
    if missing := [index for index in given if index >= count]:
        raise BackendError(f"There is no CUDA device {missing[0]}: CUDA sees {count}.")
    return given


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    """With the threads that it has now."""
    distributed = need("distributed", "dask", "A cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FileError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client.get_executor(pure=False), sum(client.nthreads().values())


def result_of(future: Future[Done]) -> Done:
    """Or its error, where a cluster's own is put in our terms."""
    error = future.exception()
    if type(error).__name__ == "KilledWorker":
        raise FileError(f"Workers keep dying on it, maybe for lack of memory: {error}")
    return future.result()


def _remotely(options: Options, work: Callable[[Item, Engine], Done], item: Item) -> Done:
    """Each worker picks its own back end. Dask already runs a task on each core."""
    return work(item, Engine(replace(options, threads=options.threads or 1)))
