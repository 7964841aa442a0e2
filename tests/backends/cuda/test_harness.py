"""The harness catches what it is there to catch."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from devtools.cuda_harness import emulator
from gpu_nlm import denoise
from gpu_nlm.backends import cuda
from gpu_nlm.backends.cuda import arguments as structs

from ...images import SMALL, noisy

cupyx = pytest.importorskip("cupyx")

REMOVED_BARRIER = ("dz, columns);\n        __syncthreads();", "dz, columns);\n")
READ_PAST_THE_END = ("return min(index, period - index);", "return index;")


def run_with(machine, monkeypatch, old, new):
    """Denoise with an edit made to the kernels, and without the self-check, which would object."""
    assert old in cuda.source("tiled.cu")
    machine.edit_source = lambda code: code.replace(old, new)
    monkeypatch.setattr(cuda, "self_check", lambda backend: 0.0)
    return denoise(noisy((9, 12)), 15, backend="cuda", **SMALL)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (REMOVED_BARRIER, "race on shared word"),
        (READ_PAST_THE_END, "out-of-bounds read"),
        (("first * PITCH + lane;", "first * PITCH + 900 * lane;"), "out-of-bounds|race"),
        (
            ("    Thread t;\n", "    Thread t;\n    if (threadIdx.x == 3) return;\n"),
            "divergent barrier",
        ),
    ],
    ids=["removed barrier", "global read", "shared write", "early return"],
)
def test_a_broken_kernel_is_caught(machine, monkeypatch, edit, message):
    with pytest.raises(emulator.KernelFault, match=message):
        run_with(machine, monkeypatch, *edit)


def test_poisoned_memory_and_shuffled_order_catch_a_race_without_the_hooks(machine, monkeypatch):
    monkeypatch.setattr(emulator, "checks", "none")
    found = run_with(machine, monkeypatch, *REMOVED_BARRIER)
    assert not np.allclose(found, denoise(noisy((9, 12)), 15, backend="numpy", **SMALL), atol=1)


@pytest.mark.parametrize("stride", [1, 2])
def test_bank_conflicts_are_counted_and_there_are_none(machine, monkeypatch, stride):
    before = emulator.bank_conflicts()
    read = "shared[from * ROWS * SPAN + slot]"
    strided = "shared[slot * 2 % (ROWS * SPAN)]"
    run_with(machine, monkeypatch, read, strided if stride > 1 else read)
    assert (emulator.bank_conflicts() > before) == (stride > 1)


@pytest.mark.parametrize(
    ("index", "wrong", "message"),
    [
        (0, lambda cupy, _: 3, "Problem of .* was given int"),
        (0, lambda cupy, _: np.zeros(1, "V8"), "Problem of"),
        (2, lambda cupy, good: good.astype("f8"), "float.*float64"),
        (2, lambda cupy, good: good.get(), "given ndarray"),
        (2, lambda cupy, good: good[..., ::2], "strides"),
        (10, lambda cupy, _: 0.5, "a float of 4 bytes was given float"),
    ],
)
def test_a_wrongly_typed_argument_is_caught(machine, index, wrong, message):
    cupy, machine.blocks_to_run = cuda.cupy(), lambda _: range(0)
    floats, ints, longs = (cupy.empty((4,), dtype) for dtype in ("f4", "i4", "i8"))
    arguments = [
        np.zeros(1, structs.PROBLEM),
        np.zeros(1, structs.WEIGHTING),
        floats,
        floats,
        None,
        None,
        ints,
        ints,
        longs,
        ints,
        np.float32(0),
        floats,
    ]
    kernel = cupy.RawKernel(cuda.source("leaves.cu"), "filter_leaves")
    kernel((1,), (32,), arguments)
    arguments[index] = wrong(cupy, arguments[index])
    with pytest.raises(TypeError, match=message):
        kernel((1,), (32,), arguments)


def test_a_missing_wait_gives_a_wrong_result(machine):
    cupy = cuda.cupy()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        array = cupy.asarray(np.ones(3)) * 2.0
    assert not (array.get() == 2).any()
    stream.synchronize()
    assert (array.get() == 2).all()


def test_a_pinned_buffer_reused_too_early_gives_a_wrong_result(machine):
    pinned = cupyx.empty_pinned((3,), float)
    pinned[:] = 1
    array = cuda.cupy().empty((3,), float)
    array.set(pinned)
    pinned[:] = 2
    assert (array.get() == 2).all()


def under_asan(*selection):
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(library):
        pytest.skip("g++ has no AddressSanitizer here")
    # Python does not link libstdc++, and AddressSanitizer needs it from the start. It also takes
    # over dlopen, and NVRTC then no longer finds the files that lie beside it.
    nvrtc = Path(sysconfig.get_path("purelib")).glob("nvidia/*/lib/libnvrtc.so*")
    settings = {
        "LD_LIBRARY_PATH": os.pathsep.join(str(path.parent) for path in nvrtc),
        "LD_PRELOAD": f"{library} libstdc++.so.6",
        "EMULATOR_CHECKS": "asan",
        "ASAN_OPTIONS": "detect_leaks=0",
        "CUDA_VISIBLE_DEVICES": "",
    }
    command = [sys.executable, "-m", "pytest", "-qs", "-p", "no:cacheprovider", *selection]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)


def test_every_kernel_is_clean_under_address_sanitizer():
    cases = [
        "test_conformance.py::test_back_end_matches_the_reference[batch-cuda]",
        "test_conformance.py::test_back_end_matches_the_reference[thin volume-cuda]",
        "test_conformance.py::test_back_end_matches_the_reference[huge patch-cuda]",
        "test_conformance.py::test_wiener_step_matches_the_reference"
        "[largest, on a tiny image-plain-cuda]",
        "test_conformance.py::test_back_end_matches_the_reference[volume, many channels-cuda]",
        "test_conformance.py::test_leaves_that_list_the_window_give_the_windowed_filter"
        "[cuda-settings1-channels0]",
        "test_converting.py::test_any_strides_and_a_part_of_some_items[cuda]",
        "test_formulas.py::test_formula_matches_the_reference[choose-cuda]",
        "test_compensation.py::test_it_matches_the_reference[a repeat and a cut-cuda]",
        "test_formulas.py::test_blur_is_a_mirrored_gaussian[cuda]",
    ]
    done = under_asan(*(f"tests/backends/{case}" for case in cases))
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"{len(cases)} passed" in done.stdout


def test_address_sanitizer_catches_an_out_of_bounds_read():
    done = under_asan(__file__, "-k", "broken and global")
    assert "ERROR: AddressSanitizer: heap-" in done.stderr


@pytest.mark.parametrize(
    ("expression", "exact", "ulps"),
    [
        ("3.0f / x", lambda x: 3 / x, 2),
        ("__fdividef(3.0f, x)", lambda x: 3 / x, 2),
        ("sqrtf(x)", np.sqrt, 1),
        ("logf(x)", np.log, 3),
        ("exp2f(x)", np.exp2, 2),
        ("expf(x)", np.exp, 2 + 7),
    ],
)
def test_fast_math_is_as_far_off_as_cuda_allows(cupy, machine, expression, exact, ulps):
    code = f"""extern "C" __global__ void apply(float* values) {{
        const float x = values[threadIdx.x];
        values[threadIdx.x] = {expression};
    }}"""
    given = np.linspace(2.1, 6.7, 256, dtype="f4")
    cupy.RawKernel(code, "apply")((1,), (256,), (found := cupy.asarray(given),))
    rounded = exact(given.astype(float)).astype("f4")
    assert abs(found.get().view("i4") - rounded.view("i4")).max() == ulps
