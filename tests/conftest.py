import functools
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from gpu_nlm import BackendError, backends
from gpu_nlm.backends import cuda

from .cuda_harness import gpus, stand_in

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    default = Path(__file__).parents[2] / "shared" / "data"
    parser.addoption("--data", type=Path, default=default, help="folder of evaluation images")
    parser.addoption("--require-gpu", action="store_true", help="fail unless a real GPU works")


def pytest_configure(config):
    if config.getoption("--require-gpu") and not has_real_gpu():
        raise pytest.UsageError("No GPU works here. `gpu-nlm doctor` says why.")


def pytest_report_header():
    return "cuda back end: " + ("a real GPU" if has_real_gpu() else "emulated on the CPU")


@functools.cache
def has_real_gpu():
    try:
        cuda.Cuda()
    except BackendError:
        return False
    return True


@pytest.fixture(scope="session")
def data(request):
    folder = request.config.getoption("--data")
    if not folder.is_dir():
        pytest.skip(f"no evaluation images in {folder}; name their folder with --data")
    return folder


@pytest.fixture
def machine(monkeypatch):
    """Two pretend GPUs behind the stand-in for CuPy, in a process that has not used CUDA yet."""
    has_real_gpu()
    for name, module in stand_in.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(cuda, "_outcomes", {})
    monkeypatch.setattr(backends, "_warned", set())
    return gpus.reset()


@pytest.fixture
def cupy(request):
    """The real CuPy where a GPU works, and otherwise the stand-in."""
    if not has_real_gpu():
        request.getfixturevalue("machine")
    return cuda.cupy()


@pytest.fixture(params=backends.NAMES)
def backend(request):
    """The name of each back end in turn."""
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    return request.param
