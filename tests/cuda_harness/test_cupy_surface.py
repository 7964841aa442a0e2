"""The product runs on the stand-in, so all that it uses is there. All of that must be in CuPy."""

import inspect
import re
from types import ModuleType, SimpleNamespace

import pytest

from . import gpus, stand_in

cupy = pytest.importorskip("cupy")
cupyx = pytest.importorskip("cupyx")

OURS = {"put", "mark", "follow", "run_until"}
"""What the harness adds to a stream."""


def pairs(fake, real, path):
    for name, member in vars(fake).items():
        special = name in ("__call__", "__dlpack__", "__dlpack_device__") or re.fullmatch(
            r"__[ri]?(add|sub|mul|truediv|xor|and|rshift|neg|invert|enter)__", name
        )
        if (name.startswith("_") and not special) or name in OURS:
            continue
        yield f"{path}.{name}", getattr(fake, name), real, name
        if isinstance(member, ModuleType | SimpleNamespace | type):
            yield from pairs(member, getattr(real, name), f"{path}.{name}")


def surface():
    fakes = stand_in.modules()
    yield from pairs(fakes["cupy"], cupy, "cupy")
    yield from pairs(fakes["cupyx"], cupyx, "cupyx")
    yield from pairs(gpus.MemoryPool, cupy.cuda.MemoryPool, "MemoryPool")


def mentions(real, keyword):
    """Compiled functions often have no signature, but their docstrings begin with one."""
    try:
        if keyword in inspect.signature(real).parameters:
            return True
    except (TypeError, ValueError):
        pass
    return bool(re.search(rf"[(, ]{keyword}(=|\)| \(|,)", real.__doc__ or ""))


def test_every_name_and_keyword_is_in_the_real_package():
    checked = 0
    for path, fake, owner, name in surface():
        assert hasattr(owner, name), path
        if (
            callable(fake)
            and not re.fullmatch(r"__(?!call|dlpack__)\w+__", name)
            and name not in ("ndarray", "CUDARuntimeError")
        ):
            for parameter in inspect.signature(fake).parameters.values():
                if parameter.default is not parameter.empty or parameter.name in (
                    "dtype",
                    "axis",
                    "keepdims",
                ):
                    assert mentions(getattr(owner, name), parameter.name), (path, parameter.name)
                    checked += 1
    assert checked > 10


def test_facts_that_the_stand_in_takes_from_cupy():
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert "InsufficientDriver" in str(error := cupy.cuda.runtime.CUDARuntimeError(35))
    assert error.status == 35
    assert "NoDevice" in str(cupy.cuda.runtime.CUDARuntimeError(100))
    for attribute in gpus.Device(0).attributes:
        assert hasattr(cupy.cuda.runtime, f"cudaDevAttr{attribute}")
