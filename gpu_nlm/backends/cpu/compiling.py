"""Compiles each kernel once for a machine, and only the variants of it that calls need.

Sizes, types of pixel and strengths are arguments, and compile nothing. A variant is chosen by the
type of an argument: Numba drops the code that is under `if argument is not None`.
"""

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
from typing import Any

from ..caches import own_folder
from ..interface import BackendError

# A child forked in the middle of a compilation would inherit Numba's own lock, held for ever.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )

_kernels: dict[Hashable, Callable[..., Any]] = {}
_announced: set[str] = set()


def load_numba() -> Any:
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
    from numba.core import codegen, config

    features = config.CPU_FEATURES
    if features is None:
        features = codegen.get_host_cpu_features()
    enabled = features.split(",")
    return 16 if "+avx512f" in enabled else 8 if "+avx" in enabled else 4


lanes = register_lanes
"""Gives the width that kernels are written for. LLVM fits any width to any processor, so the tests
replace this, before the first kernel, to run the others too."""


def kernel(
    name: str, variant: Hashable, example: Callable[[], tuple[Any, ...]]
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


def _compile(numba: Any, name: str, signature: tuple[Any, ...]) -> Callable[..., Any]:
    from .decorators import as_kernel

    module, _, function_name = name.partition(".")
    function = getattr(importlib.import_module(f"{__package__}.{module}"), function_name)
    # Numba's cache watches only the file of the function itself, and names its entries after it.
    function.__qualname__ = f"{function_name}_{_fingerprint():08x}_{lanes()}"
    compiled = as_kernel(function)
    if cache := _cache_for(numba, function):
        compiled._cache = cache
        notice = "Compiling CPU kernels. This takes some seconds, once."
    else:
        notice = "Compiling CPU kernels. To keep them, set NUMBA_CACHE_DIR to a writable folder."

    class Announcer(numba.core.event.Listener):
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"] is compiled and notice not in _announced:
                _announced.add(notice)
                logging.getLogger("gpu_nlm").warning(notice)

        def on_end(self, event: Any) -> None:
            pass

    with numba.core.event.install_listener("numba:compile", Announcer()), _no_collecting():
        try:
            compiled.compile(signature)
        except OSError:  # With a signature, the kernel is there and only the cache failed.
            if not compiled.signatures:
                raise
    compiled.disable_compile()
    return compiled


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


def _cache_for(numba: Any, function: Callable[..., Any]) -> Any:
    """None where no folder can be written. One that another user has filled gets a sibling."""
    with contextlib.suppress(RuntimeError):
        return _quick_cache(function)
    if numba.config.CACHE_DIR and (folder := own_folder(numba.config.CACHE_DIR)):
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder
        with contextlib.suppress(RuntimeError):
            return _quick_cache(function)
    return None


def _quick_cache(function: Callable[..., Any]) -> Any:
    """Numba's cache, less its first step, which imports the whole compiler and SciPy.

    That would be a third of a short run. These kernels call none of Numba's run-time library, so
    their machine code needs nothing from it.
    """
    from numba.core.caching import FunctionCache

    class QuickCache(FunctionCache):
        def load_overload(self, signature: Any, context: Any) -> Any:
            with contextlib.suppress(PermissionError):  # Another user's files.
                return super().load_overload(signature, context.subtarget(refresh=lambda: None))
            return None

    return QuickCache(function)


@functools.cache
def _fingerprint() -> int:
    folder = Path(__file__).parent
    constants = ("actions", "motion", "statistics", "reference/stabilisers", "reference/trees")
    files = [*sorted(folder.glob("*.py")), *(folder.parent / f"{name}.py" for name in constants)]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))
