"""Builds CUDA source for scheduler.cpp with g++, and runs it."""

import ctypes
import functools
import hashlib
import itertools
import os
import re
import subprocess
import threading
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"

CHECKS = {
    "hooks": ["-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"],
    "asan": ["-fsanitize=address", "--param=asan-use-after-return=0"],
    "none": [],
}

checks = os.environ.get("EMULATOR_CHECKS", "hooks")
"""How kernels are instrumented. "asan" needs a process that preloads libasan."""

_seeds = itertools.count()
_running = threading.Lock()


class KernelFault(AssertionError):
    """The kernel did something that a GPU would punish, or might."""


class Kernel:
    def __init__(self, code, name, options):
        defines = [option for option in options if option.startswith("-D")]
        flags = ["-O1", "-include", str(HERE / "device.h"), *defines, *CHECKS[checks]]
        code = re.sub(r"(\w+) /= ([^;]+);", r"\1 = \1 / (\2);", code)
        self.scheduler, code = scheduler(), re.sub(r" /(\s)", r" / Fast() /\1", code)
        path = build(f"{code}\nEXPORT({name})\n", flags)
        names, sizes = (ctypes.c_char_p * 32)(), (ctypes.c_int * 32)()
        with _running:  # Its accesses are watched too, and would count as a running kernel's.
            self.library = ctypes.CDLL(str(path))
            count = self.library.describe(names, sizes)
        types = [re.search(r"T = ([^;\]]+)", text.decode())[1] for text in names[:count]]
        self.parameters = list(zip(types, sizes[:count], strict=True))

    def run(self, values, ranges, blocks, threads, shared_bytes):
        """`values` holds each argument's bytes, and `ranges` the addresses it may touch."""
        held = [ctypes.create_string_buffer(value, len(value)) for value in values]
        pointers = (ctypes.c_void_p * len(held))(*map(ctypes.addressof, held))
        bounds = [end for pair in ranges for end in pair]
        with _running:
            error = self.scheduler.launch(
                self.library.run_thread,
                pointers,
                (ctypes.c_void_p * len(bounds))(*bounds),
                len(ranges),
                blocks.start,
                blocks.stop,
                threads,
                shared_bytes,
                next(_seeds),
            )
        if error:
            raise KernelFault(error.decode())


@functools.cache
def scheduler():
    path = build((HERE / "scheduler.cpp").read_text(), ["-O2", "-fcf-protection=none"])
    library = ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
    library.launch.restype = ctypes.c_char_p
    return library


def bank_conflicts():
    """The running count of conflicts among reads of shared memory."""
    return ctypes.c_long.in_dll(scheduler(), "bank_conflicts").value


def build(code, flags):
    """The path of a shared library, made from C++ the first time."""
    headers = [path.read_text() for path in sorted(HERE.glob("*.h"))]
    key = hashlib.sha256(repr((code, flags, headers)).encode())
    target = CACHE / f"{key.hexdigest()[:24]}.so"
    if target.exists():
        return target
    CACHE.mkdir(parents=True, exist_ok=True)
    scratch = target.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
    objects = f"{scratch}.o"
    # Linked in a second step, without the flags, so that no sanitizer's library comes in.
    common = ["-std=c++17", "-fPIC", "-fno-exceptions", "-Wno-builtin-declaration-mismatch"]
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    for command in (
        ["g++", *common, *flags, "-c", "-x", "c++", "-", "-o", objects],
        ["g++", "-shared", "-Wl,-Bsymbolic-functions", objects, "-o", str(scratch)],
    ):
        done = subprocess.run(command, input=code, text=True, capture_output=True, env=environment)
        if done.returncode:
            raise RuntimeError(done.stderr)
    os.remove(objects)
    return scratch.replace(target)
