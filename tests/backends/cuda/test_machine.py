"""Each way in which CUDA can fail is explained, by the fallback's warning and by `doctor`."""

import json
import os
import sys
import tomllib
from pathlib import Path

import pynvml
import pytest

from devtools import gpu_timing
from gpu_nlm import BackendError, denoise
from gpu_nlm.backends import cuda
from gpu_nlm.backends.cuda import machine as nvml

from ...command import command
from ...images import SMALL, assert_close, noisy
from ...processes import python

IMAGE = noisy((8, 9))
NAMES = ["NVIDIA L4", "NVIDIA H100"]


@pytest.fixture
def driver(monkeypatch):
    """Answers for the real pynvml's functions, in its own structures."""
    state = {"version": "580.65.06", "capability": (8, 9)}
    answers = {
        "nvmlInit": lambda: None,
        "nvmlShutdown": lambda: None,
        "nvmlSystemGetDriverVersion": lambda: state["version"],
        "nvmlDeviceGetCount": lambda: 2,
        "nvmlDeviceGetHandleByIndex": lambda index: index,
        "nvmlDeviceGetName": NAMES.__getitem__,
        "nvmlDeviceGetUUID": lambda gpu: f"GPU-{gpu}",
        "nvmlDeviceGetPciInfo": lambda gpu: pynvml.nvmlPciInfo_t(
            busId=[b"00000000:3B:00.0", b"00000000:AF:00.0"][gpu]
        ),
        "nvmlDeviceGetCudaComputeCapability": lambda gpu: state["capability"],
        "nvmlDeviceGetMemoryInfo": lambda gpu: pynvml.c_nvmlMemory_t(total=24 * 2**30, used=2**30),
        "nvmlDeviceGetUtilizationRates": lambda gpu: pynvml.c_nvmlUtilization_t(gpu=37),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(pynvml, name, answer)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(nvml, "gpu_expected", nvml.gpu_expected.__wrapped__)
    return state


def doctor(*flags):
    return command("doctor", *flags)


def refuse(code):
    def query(*_):
        raise pynvml.NVMLError(code)

    return query


def break_the_kernel(code):
    return code.replace("1.0f / ((others", "1.1f / ((others")


FAILURES = {
    "no CuPy": ({}, 'CuPy is not installed.*pip install "cupy-cuda13x>=14"'),
    "no driver": ({"start_error": 35, "driver_version": 0}, "No NVIDIA driver is loaded"),
    "old driver": (
        {"start_error": 35, "driver_version": 12040},
        "supports CUDA 12.4.*cupy-cuda12x",
    ),
    "no device": ({"start_error": 100}, "finds no device.*--gpus all"),
    "forked": ({"start_error": 3}, "does not start.*spawn"),
    "no NVRTC": (
        {"nvrtc_error": RuntimeError("libnvrtc.so.13: no such file")},
        "NVRTC.*nvidia-cuda-nvrtc",
    ),
    "no headers": (
        {"compile_error": RuntimeError("Failed to find CUDA headers")},
        "headers.*nvidia-cuda-runtime",
    ),
    "full": ({"capacity": 0}, "Free some of its memory"),
    "wrong results": ({"edit_source": break_the_kernel}, "failed its self-check"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_an_unusable_gpu_gives_one_warning_with_the_cure(machine, driver, monkeypatch, failure):
    state, message = FAILURES[failure]
    vars(machine).update(state)
    if failure == "no CuPy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    if failure == "old driver":
        driver["version"] = "550.54.15"

    with pytest.warns(RuntimeWarning, match=message) as warnings:
        results = [denoise(IMAGE, 15, **SMALL) for _ in range(2)]
    assert len(warnings) == 1
    assert_close(results[0], denoise(IMAGE, 15, backend="cpu", **SMALL), 0)
    with pytest.raises(BackendError, match=message):
        denoise(IMAGE, 15, backend="cuda")
    result = doctor("--require", "cuda", "--json")
    assert (result.exit_code, json.loads(result.stdout)["auto"]) == (1, "cpu")


@pytest.mark.parametrize("why", ["no GPU", "hidden"])
def test_no_gpu_is_silent(machine, driver, monkeypatch, why):
    machine.start_error = 100
    if why == "hidden":
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    else:
        monkeypatch.setattr(pynvml, "nvmlInit", refuse(pynvml.NVML_ERROR_LIBRARY_NOT_FOUND))
        monkeypatch.setattr(nvml.glob, "glob", lambda _: [])
    assert_close(denoise(IMAGE, 15), denoise(IMAGE, 15, backend="cpu"), 0)  # Warnings are errors.


def test_the_self_check_runs_once_for_each_device(machine):
    for device in (0, 0, 1, 1):
        cuda.Cuda(device)
    assert [device for name, device, _ in machine.launches if name == "patch_norms"] == [0, 1]


def test_doctor_on_a_healthy_machine(machine, driver):
    result = doctor("--require", "cuda")
    assert result.exit_code == 0
    for line in (
        "driver: 580.65.06",
        "memory 1.0 GiB of 24.0 GiB, load 37%",
        f"cupy {cuda.cupy().__version__}, nvrtc 1",
        "cuda: works",
    ):
        assert line in result.output


def test_gpus_are_matched_by_bus_and_not_by_index(machine, driver):
    machine.bus_ids = ["0000:af:00.0", "0000:3b:00.0"]  # As with CUDA_VISIBLE_DEVICES=1,0.
    assert [gpu["name"] for gpu in json.loads(doctor("--json").stdout)["cuda_devices"]] == NAMES[
        ::-1
    ]
    assert "H100" in cuda.Cuda(0).describe()


@pytest.mark.parametrize("lack", ["module", "library", "queries"])
def test_cuda_works_without_nvml(machine, driver, monkeypatch, lack):
    if lack == "module":
        monkeypatch.setitem(sys.modules, "pynvml", None)
    elif lack == "library":
        monkeypatch.setattr(pynvml, "nvmlInit", refuse(pynvml.NVML_ERROR_LIBRARY_NOT_FOUND))
    else:
        for query in ("MemoryInfo", "UtilizationRates", "PciInfo"):
            monkeypatch.setattr(
                pynvml, f"nvmlDeviceGet{query}", refuse(pynvml.NVML_ERROR_NOT_SUPPORTED)
            )
    result = doctor("--require", "cuda")
    assert result.exit_code == 0
    assert (
        "memory unknown of unknown" if lack == "queries" else "not found (NVML"
    ) in result.output


@pytest.mark.parametrize(
    ("version", "capability", "extra"),
    [
        ("580.65", (7, 5), "cuda13"),
        ("590.1", (7, 0), "cuda12"),
        ("535.1", (9, 0), "cuda12"),
        ("470.2", (8, 0), None),
    ],
)
def test_the_extra_suits_the_driver_and_the_gpu(driver, version, capability, extra):
    driver.update(version=version, capability=capability)
    assert nvml.inspect().extra == extra


def test_the_install_command_matches_the_extras():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    assert all(
        project["optional-dependencies"][name] == wanted for name, wanted in nvml.PACKAGES.items()
    )


def test_the_real_cupy_imports_where_its_cache_cannot_be_made():
    pytest.importorskip("cupy")
    python(
        "import os, pytest\n"
        "from gpu_nlm.backends.cuda import startup\n"
        "assert startup._import_cupy().RawKernel and os.environ['CUPY_CACHE_IN_MEMORY'] == '1'",
        CUPY_CACHE_DIR=f"{os.devnull}/cache",
    )


@pytest.mark.parametrize("sound", [True, False])
def test_the_gpu_benchmark_checks_before_it_times(machine, driver, capsys, sound):
    cuda.Cuda()
    if not sound:
        machine.edit_source = break_the_kernel
        with pytest.raises(RuntimeError, match="differs"):
            gpu_timing.measure("fast", (8, 16, 1), repeats=2)
        return
    assert min(gpu_timing.measure("fast", (8, 16, 3), repeats=2)) > 0
    assert "NVIDIA L4), driver 580.65.06" in gpu_timing.hardware()
