"""Turns the `progress` argument into a callback."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TypeAlias

Progress: TypeAlias = Callable[[int, int], None]
"""Told how many pixels are done, and how many there are."""

BAR_DELAY = 1.0
"""Seconds. Quicker work shows no bar."""


def reporting(progress: bool | Progress | None) -> AbstractContextManager[Progress | None]:
    if progress is True:
        return _bar()
    if progress is None or progress is False:
        return contextlib.nullcontext()
    if callable(progress):
        return contextlib.nullcontext(progress)
    raise TypeError(f"progress must be True, False or a function, not {progress!r}.")


@contextlib.contextmanager
def _bar() -> Iterator[Progress]:
    from tqdm import tqdm

    with tqdm(unit="px", unit_scale=True, delay=BAR_DELAY, leave=False) as bar:

        def update(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield update
