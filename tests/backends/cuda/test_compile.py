"""The real NVRTC compiles the kernels, with the product's own options."""

import functools

import numpy as np
import pytest

from gpu_nlm import denoise
from gpu_nlm.backends import cuda
from gpu_nlm.backends.actions import FORMULAS, STABILISERS, Conversion, Formula, Smoothed, Wiener
from gpu_nlm.backends.cuda import arguments, groups, launches
from gpu_nlm.backends.cuda.launches import Reads
from gpu_nlm.backends.cuda.sources import FOLDER, OPTIONS, source
from gpu_nlm.backends.groups import Groups
from gpu_nlm.backends.statistics import TILE

pytest.importorskip("cupy_backends.cuda.libs.nvrtc", reason="NVRTC comes with the CUDA extras")

from devtools.cuda_harness import counts as cuda_counts
from devtools.cuda_harness import emulator
from devtools.cuda_harness.nvrtc import CUPYS_FLAGS, DEVICES, compile_cubin
from devtools.cuda_harness.variants import preset_launches

from ...images import SMALL, assert_close, noisy
from ..test_conformance import CASES

SMOOTHED = launches.for_smoothed(Smoothed(Formula("mix", 4), Formula("protect", 4)))


def other_variants(device):
    """Between them, they use every file and both sides of every compile-time switch."""
    names = [
        "gaussian patchwise rgb",
        "separate values",
        "thin volume",
        "huge patch",
        "many channels patchwise",
        "absolute",
    ]
    found = [
        launch
        for nlm, shape, values in map(CASES.get, [*names, "as scikit-image"])
        for launch in launches.for_filter(nlm.action, Reads(shape[1], values, values > 0), device)
    ]
    found += [*launches.for_leaves(CASES["batch"][0].action), launches.BLUR, launches.LEVELS]
    found += groups.launches_for(Groups(5, 32, 3, 9))
    found.append(SMOOTHED)
    found += [launches.HALVE, launches.WRITE_BYTES, launches.for_compensation()]
    found += [
        launches.for_wiener(Wiener(5), True, True, device),
        launches.DESPIKE,
        *map(launches.for_formula, FORMULAS),
    ]
    for index, code in enumerate(
        ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
    ):
        conversion = Conversion((0, 1, 2), STABILISERS[index % 4], opponent=index % 3 == 0)
        dtype = np.dtype(code)
        real = "float64" if dtype.itemsize > 2 and code != "f4" else "float32"
        found.append(launches.for_load(conversion, real, dtype, index % 2 == 0, dtype))
        found.append(launches.for_store(conversion, real, dtype, dtype))
        if code in ("u1", "f2", "i8"):
            found += [launches.for_survey(dtype, dtype), launches.for_extremes(dtype, real)]
    return list(dict.fromkeys(found))


@pytest.mark.parametrize("architecture", DEVICES)
def test_kernels_compile_and_fit(architecture):
    """All variants take minutes for each architecture, so here each takes a sixth of them.

    `python -m benchmarks.cuda_counts` compiles every preset for every architecture.
    """
    device, turn = DEVICES[architecture], list(DEVICES).index(architecture)
    of_presets = list(
        dict.fromkeys(step for steps in preset_launches(device).values() for step in steps)
    )
    for launch in of_presets[turn::6]:
        counts = cuda_counts.count(launch, architecture)
        assert launch.file != "direct.cu"
        assert (counts.spilled_bytes, counts.warps >= 8) == (0, True), launch
    for launch in other_variants(device)[turn::6]:
        _, log = compile_cubin(source(launch.file), launch.options, architecture)
        assert f"entry function '{launch.kernel}' for 'sm_{architecture}'" in log
        assert "warning" not in log
        assert launch.file == "tiled.cu" or " 0 bytes stack" in log, launch


@pytest.mark.parametrize(("name", "ceiling"), [("pixelwise", 24), ("patchwise bNLM", 65)])
def test_the_offset_loop_stays_on_the_chip_and_short(name, ceiling):
    steps = launches.for_filter(cuda_counts.HEADLINE[name], Reads(1), DEVICES[89])
    sweeps = [cuda_counts.count(launch, 89) for launch in steps if launch.file == "tiled.cu"]
    assert all(
        sweep.loop["MUFU"] and not cuda_counts.FORBIDDEN & set(sweep.loop) for sweep in sweeps
    )
    assert sum(sweep.instructions for sweep in sweeps) <= ceiling


@pytest.mark.parametrize(("preset", "ceiling"), [("balanced", 5000), ("high", 18000)])
def test_a_whole_call_stays_short(preset, ceiling):
    found = cuda_counts.whole_call(preset, 1)
    # Each of 8 shifts takes four passes of at least 4 operations, or the count missed a loop.
    assert dict(found)["wiener_shrink"] > 8 * 4 * 4
    assert sum(count for _, count in found) < ceiling


def test_those_variants_use_every_file():
    assert {launch.file for launch in other_variants(DEVICES[89])} == {
        p.name for p in FOLDER.glob("*.cu")
    }


U1 = np.dtype("u1")
STORES = {real: launches.for_store(Conversion(()), real, U1, U1) for real in arguments.CONVERSION}
STRUCTS = [
    (SMOOTHED, {"Smoothing": arguments.SMOOTHING, "BothNumbers": arguments.BOTH_NUMBERS}),
    (
        groups.launches_for(Groups(8, 16, 6, 7))[1],
        {"Grouping": groups.GROUPING, "Common": groups.COMMON},
    ),
    (launches.WRITE_BYTES, {"Bytes": arguments.BYTES}),
    (launches.FOLD, {"Shape": arguments.SHAPE, "Problem": arguments.PROBLEM}),
    (launches.FOLD, {"Weighting": arguments.WEIGHTING}),
    (
        launches.for_wiener(Wiener(2), False, False, DEVICES[89]),
        {"Bank": arguments.BANK, "Spectra": arguments.SPECTRA},
    ),
    (launches.DESPIKE, {"Despiking": arguments.DESPIKING, "Limits": arguments.NUMBERS}),
    (launches.HALVE, {"Halving": arguments.HALVING}),
    (launches.for_compensation(), {"Compensation": arguments.COMPENSATION}),
    (launches.LEVELS, {"Levelling": arguments.LEVELLING}),
    (launches.for_survey(U1, None), {"Surveying": arguments.SURVEYING, "Tile": TILE}),
    (launches.for_extremes(U1, "float32"), {"Walk": arguments.WALK}),
    (launches.BLUR, {"Bell": arguments.BELL}),
    (launches.for_formula("mix"), {"Numbers": arguments.NUMBERS, "Operands": arguments.OPERANDS}),
    (STORES["float32"], {"Storing": arguments.STORING, "Strides": arguments.STRIDES}),
    (launches.for_load(Conversion(()), "float32", U1, False, None), {"Loading": arguments.LOADING}),
    *(
        (STORES[real], {"Conversion": dtype, "Channel": dtype["common"].base})
        for real, dtype in arguments.CONVERSION.items()
    ),
]


@pytest.mark.parametrize(("launch", "structs"), STRUCTS)
def test_structs_have_the_same_layout_on_both_sides(launch, structs):
    """g++ and NVRTC lay structs out alike, and only g++ has offsetof."""
    checks = []
    for name, dtype in structs.items():
        checks.append(f"sizeof({name}) == {dtype.itemsize}")
        for field, (kind, offset) in dtype.fields.items():
            checks += [f"offsetof({name}, {field}) == {offset}"]
            checks += [f"sizeof({name}::{field}) == {kind.itemsize}"]
            element = f"std::remove_all_extents_t<decltype({name}::{field})>"
            checks += [f"std::is_floating_point_v<{element}> == {int(kind.base.kind == 'f')}"]
    asserts = "".join(f"static_assert({check});" for check in checks)
    code = f"#include <cstddef>\n#include <type_traits>\n{source(launch.file)}{asserts}"
    emulator.Kernel(code, launch.kernel, launch.options)
    with pytest.raises(RuntimeError, match="static assertion"):
        emulator.Kernel(f"{code}static_assert(!({checks[0]}));", launch.kernel, launch.options)


def test_an_error_points_at_the_real_file():
    line = next(
        n
        for n, text in enumerate((FOLDER / "grid.cuh").read_text().splitlines(), 1)
        if "size == 1" in text
    )
    with pytest.raises(RuntimeError, match=rf"grid\.cuh\({line}\)"):
        compile_cubin(source("fold.cu").replace("size == 1", "oops == 1"), OPTIONS, 89)


def test_cupy_compiles_and_runs_the_common_calls_itself(machine, monkeypatch):
    """With its own options and include paths. It also writes kernels, for copies and float16."""
    cupy, machine.compiles_for_real = cuda.cupy(), True
    cupy.clear_memo()
    monkeypatch.setattr(cuda, "_kernel", functools.cache(cuda._kernel.__wrapped__))
    image = noisy((32, 33)).astype("f2")
    found = denoise(cupy.asarray(image), **SMALL)
    assert_close(
        found[:, ::-1].astype("f4").get(), denoise(image, backend="cpu", **SMALL)[:, ::-1], 0.13
    )
    assert machine.counts["compiles"] >= 10


def test_the_harness_compiles_with_the_flags_that_cupy_adds(machine, monkeypatch):
    cupy, given = cuda.cupy(), []
    monkeypatch.setattr(cupy.cuda.compiler.nvrtc, "compileProgram", lambda _, f: given.extend(f))
    cupy.RawKernel('extern "C" __global__ void nothing() {}', "nothing").compile()
    added = {flag for flag in given if not flag.startswith(("-I", "-arch", "--std"))}
    assert added == set(CUPYS_FLAGS)
