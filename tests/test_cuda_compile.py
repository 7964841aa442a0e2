"""The real NVRTC compiles the kernels, with the product's own options."""

import re

import pytest

from gpu_nlm.backends.cuda import plan
from gpu_nlm.backends.cuda.sources import FOLDER, OPTIONS, source

pytest.importorskip("cupy_backends.cuda.libs.nvrtc", reason="NVRTC comes with the CUDA extras")

from benchmarks import cuda_counts

from .cuda_harness.nvrtc import DEVICES, compile_cubin
from .cuda_harness.variants import preset_launches
from .test_conformance import CASES, WIENERS


def other_variants(device):
    """Between them, they use every file and both sides of every compile-time switch."""
    names = [
        "gaussian patchwise rgb",
        "separate values",
        "thin volume",
        "huge patch",
        "as scikit-image",
    ]
    launches = [
        step
        for nlm, shape, values in map(CASES.get, names)
        for step in plan.launches(nlm, shape[1], values, device)
    ]
    launches += plan.leaf_launches(CASES["batch"][0]) + plan.wiener_launches(WIENERS["gentle"][0])
    return list(dict.fromkeys(launches))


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


@pytest.mark.parametrize(("name", "ceiling"), [("pixelwise", 24), ("patchwise bNLM", 65)])
def test_the_offset_loop_stays_on_the_chip_and_short(name, ceiling):
    launches = plan.launches(cuda_counts.HEADLINE[name], 1, 0, DEVICES[89])
    sweeps = [cuda_counts.count(launch, 89) for launch in launches if launch != plan.NORMS]
    assert all(
        sweep.loop["MUFU"] and not cuda_counts.FORBIDDEN & set(sweep.loop) for sweep in sweeps
    )
    assert sum(sweep.instructions for sweep in sweeps) <= ceiling


def test_those_variants_use_every_file():
    assert {launch.file for launch in other_variants(DEVICES[89])} == {
        p.name for p in FOLDER.glob("*.cu")
    }


@pytest.mark.parametrize(
    ("file", "name", "dtype"),
    [("problem.cuh", "Problem", plan.PROBLEM), ("wiener.cu", "Bank", plan.BANK)],
)
def test_structs_have_the_same_layout_on_both_sides(file, name, dtype):
    body = re.sub(r"//.*", "", re.search(rf"struct {name} {{(.*?)}};", source(file), re.S)[1])
    declared = [
        (field, kind)
        for kind, fields in re.findall(r"(int|float) ([^;]+);", body)
        for field in re.findall(r"(?:^|, )(\w+)", fields)
    ]
    assert declared == [
        (field, "int" if dtype[field].base.kind == "i" else "float") for field in dtype.names
    ]
    checks = [f"sizeof({name}::{field}) == {dtype[field].itemsize}" for field in dtype.names]
    asserts = "".join(
        f"static_assert({check});" for check in [*checks, f"sizeof({name}) == {dtype.itemsize}"]
    )
    compile_cubin(source(file) + asserts, (*OPTIONS, "-DSIZE=2", "-DSHARPNESS=0"), 89)


def test_an_error_points_at_the_real_file():
    line = next(
        n
        for n, text in enumerate((FOLDER / "problem.cuh").read_text().splitlines(), 1)
        if "size == 1" in text
    )
    with pytest.raises(RuntimeError, match=rf"problem\.cuh\({line}\)"):
        compile_cubin(source("norms.cu").replace("size == 1", "oops == 1"), OPTIONS, 89)


def test_cupys_own_kernels_compile_with_only_the_extras_headers():
    """CuPy builds its elementwise kernels on first use, float16 included."""
    from importlib.metadata import distributions

    from cupy._core import core

    runtime = next(d for d in distributions() if d.name.startswith("nvidia-cuda-runtime"))
    headers = next(file.locate().parent for file in runtime.files if file.name == "cuda_fp16.h")
    *options, _ = core.assemble_cupy_compiler_options(())
    code = """
        #include <cupy/carray.cuh>
        #include <cupy/float16.cuh>
        extern "C" __global__ void k(float16* x) { *x = fmin(*x, float16(1)); }
    """
    _, log = compile_cubin(
        code, [*options, f"-I{headers}", "--device-as-default-execution-space"], 89
    )
    assert "entry function 'k'" in log
