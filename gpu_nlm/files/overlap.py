"""Reads and writes a clip's frames on threads beside the one that filters them."""

import contextlib
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")

AHEAD = 3
"""Frames that wait to be filtered, and frames that wait to be written."""


@contextlib.contextmanager
def read_ahead(frames: Iterator[Item], waits: bool) -> Iterator[Iterator[Item]]:
    """The thread is left behind unless it `waits`, as a pipe may never give its next frame."""
    ready: queue.Queue[Item | Exception | None] = queue.Queue()
    room, stopped = threading.Semaphore(AHEAD), threading.Event()

    def read() -> None:
        try:
            while room.acquire() and not stopped.is_set():
                ready.put(frame := next(frames, None))
                if frame is None:
                    return
        except Exception as error:
            ready.put(error)

    def taken() -> Iterator[Item]:
        while (item := ready.get()) is not None:
            if isinstance(item, Exception):
                raise item
            room.release()
            yield item

    thread = threading.Thread(target=read, daemon=True)
    thread.start()
    try:
        yield taken()
    finally:
        stopped.set()
        room.release()
        if waits:
            thread.join()


def write_behind(
    frames: Iterator[Item], write: Callable[[Item], None], tick: Callable[[int], None]
) -> int:
    pool, count = ThreadPoolExecutor(1), 0
    writing: deque[Future[None]] = deque()
    try:
        for frame in frames:
            writing.append(pool.submit(write, frame))
            while writing and (len(writing) > AHEAD or writing[0].done()):
                writing.popleft().result()
            count += 1
            tick(count)
        for future in writing:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return count
