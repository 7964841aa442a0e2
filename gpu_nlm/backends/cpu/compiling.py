"""Compiles each kernel once for a machine, and only the variants of it that calls need.

Sizes, types of pixel and parameters are arguments, and compile nothing. A variant is chosen by the
type of an argument: Numba drops the code that is under `if argument is not None`.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import importlib
import logging
import os
import threading
import zlib
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ..caches import own_folder
from ..interface import BackendError

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher
    from numba.core.event import Event

# A child forked in the middle of a compilation would inherit Numba's own lock, held for ever.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )

TESTED_NUMBA = ((0, 62), (0, 68))
"""The oldest and the newest version whose private parts lean_compiler.py may rely on."""

_kernels: dict[Hashable, Callable[..., Any]] = {}
_announced: set[str] = set()


def load_numba() -> ModuleType:
    with _lock:
        try:
            import numba
        except (ImportError, OSError) as error:
            message = f"Numba cannot be imported ({error}). Run: pip install --upgrade numba"
            raise BackendError(message) from error
    if numba.config.DISABLE_JIT:
        raise BackendError("Numba's compiler is switched off. Unset NUMBA_DISABLE_JIT.")
    return numba


def register_lanes() -> int:
    """How many floats a vector register holds, on the processor that Numba compiles for."""
    import llvmlite.binding as llvm
    from numba import config

    features = config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    enabled = features.split(",")
    return 16 if "+avx512f" in enabled else 8 if "+avx" in enabled else 4


lanes = register_lanes
"""Gives the width that kernels are written for. LLVM fits any width to any processor, so the tests
replace this, before the first kernel, to run the others too."""


def kernel(
    name: str, variant: Hashable, example: Callable[[], tuple[object, ...]]
) -> Callable[..., Any]:
    """The function "module.function" of this package, compiled for the example's types.

    `variant` must differ wherever those types do.
    """
    if (key := (name, variant)) not in _kernels:
        numba = load_numba()
        with _lock:
            if key not in _kernels:
                _kernels[key] = _compile(numba, name, tuple(map(numba.typeof, example())))
    return _kernels[key]


def _compile(numba: ModuleType, name: str, signature: tuple[object, ...]) -> Callable[..., Any]:
    from numba.core import event as events

    from .decorators import as_kernel

    module, _, function_name = name.partition(".")
    function = getattr(importlib.import_module(f"{__package__}.{module}"), function_name)
    # Numba's cache watches only the file of the function itself, and names its entries after it.
    # It also numbers a name's variants, so two processes could give one file to different ones.
    types = zlib.crc32(" ".join(map(str, signature)).encode())
    function.__qualname__ = f"{function_name}_{_fingerprint():08x}_{lanes()}_{types:08x}"
    if compiled := _with_a_cache(numba, function):
        notice = "Compiling CPU kernels. This takes some seconds, once."
    else:
        compiled = as_kernel(function, cache=False)
        notice = "Compiling CPU kernels. To keep them, set NUMBA_CACHE_DIR to a writable folder."

    class Announcer(events.Listener):
        def on_start(self, event: Event) -> None:
            if event.data["dispatcher"] is compiled and notice not in _announced:
                _announced.add(notice)
                logging.getLogger("gpu_nlm").warning(notice)

        def on_end(self, event: Event) -> None:
            pass

    with events.install_listener("numba:compile", Announcer()), _no_collecting():
        try:
            _compile_or_load(compiled, function, signature)
        except OSError:  # With a signature, the kernel is there and only the cache failed.
            if not compiled.signatures:
                raise
    compiled.disable_compile()
    return compiled


def _compile_or_load(compiled: Dispatcher, function: Callable[..., Any], signature: object) -> None:
    """A cached file that is damaged, as after a power cut, is removed and made again."""
    from numba.core.errors import NumbaError

    try:
        compiled.compile(signature)
    except (OSError, NumbaError):
        raise
    except Exception:  # Unpickling raises errors of every kind.
        for file in Path(compiled.stats.cache_path or os.devnull).glob(
            f"*{function.__qualname__}-*"
        ):
            file.unlink(missing_ok=True)
        compiled.compile(signature)


@contextlib.contextmanager
def _no_collecting() -> Iterator[None]:
    """The compiler makes millions of objects, and looking through them is a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _with_a_cache(numba: ModuleType, function: Callable[..., Any]) -> Dispatcher | None:
    """None where no folder can be written. One that another user has filled gets a sibling."""
    from .decorators import as_kernel

    with contextlib.suppress(RuntimeError):
        return as_kernel(function, cache=True)
    if numba.config.CACHE_DIR and (folder := own_folder(numba.config.CACHE_DIR)):
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder
        with contextlib.suppress(RuntimeError):
            return as_kernel(function, cache=True)
    return None


@functools.cache
def _fingerprint() -> int:
    folder = Path(__file__).parent
    constants = ["actions", "groups", "motion", "statistics"]
    constants += ["reference/stabilisers", "reference/trees"]
    files = [*sorted(folder.glob("*.py")), *(folder.parent / f"{name}.py" for name in constants)]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))
