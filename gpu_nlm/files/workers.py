"""Runs pieces of work side by side: on threads with an engine each, or on a Dask cluster."""

import contextlib
import itertools
import math
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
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
        self._options, self._scheduler = options, resources.scheduler
        each = replace(options, threads=math.ceil(cores / self.count))
        # With more devices than workers, the engines take turns.
        turns = itertools.islice(itertools.cycle(devices), max(self.count, len(devices)))
        self.engines = [Engine(each, None if device is None else (device,)) for device in turns]
        self._idle: queue.SimpleQueue[Engine] = queue.SimpleQueue()
        for engine in self.engines:
            self._idle.put(engine)

    @property
    def are_remote(self) -> bool:
        return self._scheduler is not None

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

    def __init__(self, total: int) -> None:
        self.total, self._free = total, total
        self._next_in_line, self._changed = threading.Lock(), threading.Condition()

    @contextlib.contextmanager
    def reserved(self, needed: float) -> Iterator[None]:
        size = int(min(needed, self.total))
        with self._next_in_line, self._changed:
            self._changed.wait_for(lambda: self._free >= size)
            self._free -= size
        try:
            yield
        finally:
            with self._changed:
                self._free += size
                self._changed.notify_all()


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
