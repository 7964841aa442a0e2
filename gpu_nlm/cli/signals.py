"""Turns the signals that end a run into KeyboardInterrupt, with the signal's number."""

import contextlib
import signal
from collections.abc import Iterator

_held: list[list[int]] = []
"""For each `deferred` block that is open, the signals that came during it."""


def install() -> None:
    """As process 1 in a container, a program that has no handler ignores `docker stop`."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, _interrupt)


def status_for(interrupt: KeyboardInterrupt) -> int:
    """What a shell gives a program that the signal has ended."""
    return 128 + int(next(iter(interrupt.args), signal.SIGINT))


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """For bookkeeping that must not be cut in two."""
    _held.append([])
    try:
        yield
    finally:
        came = _held.pop()
    if came:
        raise KeyboardInterrupt(came[0])


def _interrupt(number: int, _: object) -> None:
    """The first signal lets writes in hand finish. A second ends the process at once."""
    signal.signal(number, signal.SIG_DFL)
    if not _held:
        raise KeyboardInterrupt(number)
    _held[-1].append(number)
