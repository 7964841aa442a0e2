"""Reads FFmpeg's log, for what PyAV shows in no other way."""

import contextlib
import threading
from collections.abc import Iterator

import av

_lock = threading.RLock()


@contextlib.contextmanager
def captured(level: int) -> Iterator[list[tuple[int, str, str]]]:
    """FFmpeg has one log for the whole process, so one file at a time has it."""
    with _lock:
        before = av.logging.get_level()
        av.logging.set_level(level)
        av.logging.set_skip_repeated(False)
        try:
            with av.logging.Capture() as log:
                yield log
        finally:
            av.logging.set_level(before)
