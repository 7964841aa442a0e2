"""Shares work out among processes, where one interpreter could not keep all the workers busy."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.context import SpawnProcess
from multiprocessing.sharedctypes import Synchronized
from typing import Any, TypeVar, cast

Item = TypeVar("Item")

SPAWN = multiprocessing.get_context("spawn")
"""CUDA does not survive a fork."""


class Relay:
    """In a child, stands in for the parent's listener. Its methods return nothing."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._lock = connection, threading.Lock()

    def __getattr__(self, name: str) -> Callable[..., None]:
        def send(*arguments: object) -> None:
            with self._lock:
                self._connection.send((name, arguments))

        return send


Work = Callable[[Iterator[Item], Any], None]
"""It takes items until there are none, and tells a listener about them."""


def run(works: Sequence[Work[Item]], items: list[Item], listener: object) -> None:
    """A process for each of `works`. An error or a signal in any one of them ends them all."""
    taken, children = SPAWN.Value("q", 0), {}
    try:
        for work in works:
            ours, theirs = SPAWN.Pipe(duplex=False)
            with theirs:
                child = SPAWN.Process(target=_serve, args=(work, items, taken, theirs))
                child.start()
            children[ours] = child
        for error in _listen(children, listener):
            raise error
    except BaseException as error:
        for child in children.values():
            # One that has died may hold memory or a lock that the others would wait for.
            child.kill() if isinstance(error, ChildProcessError) else child.terminate()
        for _ in _listen(children, listener):  # Files in hand may still be finished.
            pass
        raise


def _listen(children: dict[Connection, SpawnProcess], listener: object) -> Iterator[BaseException]:
    """Pass their messages on until all have ended, and give their errors."""
    while children:
        connection = cast(Connection, wait(list(children))[0])
        children[connection] = children.pop(connection)  # To the back, so that all are heard.
        try:
            name, arguments = connection.recv()
        except (EOFError, OSError):
            connection.close()
            (child := children.pop(connection)).join()
            if child.exitcode:
                yield ChildProcessError(
                    f"A worker process has died, with status {child.exitcode}, maybe for lack of "
                    "memory. Go on with `resume=True` and fewer `workers`."
                )
            continue
        if name == "raised":
            yield arguments[0]
        elif name == "warned":
            warnings.warn(arguments[0], stacklevel=1)
        else:
            getattr(listener, name)(*arguments)


def _serve(
    work: Work[Item], items: list[Item], taken: "Synchronized[int]", connection: Connection
) -> None:
    def remaining() -> Iterator[Item]:
        while True:
            with taken.get_lock():
                index, taken.value = taken.value, taken.value + 1
            if index >= len(items):
                return
            yield items[index]

    relay = Relay(connection)
    warnings.showwarning = lambda message, *_, **__: relay.warned(message)
    try:
        _follow_parent()
        work(remaining(), relay)
    except BaseException as error:
        relay.raised(error)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)


def _follow_parent() -> None:
    """Leave the terminal's signals to the parent, and end with it even if it is killed."""

    def interrupt(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt(number)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    for name in {"SIGINT", "SIGHUP"} & vars(signal).keys():
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    signal.signal(signal.SIGTERM, interrupt)
    threading.Thread(target=watch, daemon=True).start()
