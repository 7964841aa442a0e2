import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import settings

from devtools import cuda_harness
from gpu_nlm import BackendError, backends
from gpu_nlm.backends import cuda
from gpu_nlm.backends.cpu import compiling

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    default = Path(__file__).parents[2] / "shared" / "data"
    parser.addoption("--data", type=Path, default=default, help="folder of evaluation images")
    parser.addoption(
        "--require-gpu", action="store_true", help="run just the tests for a real GPU, on one"
    )
    parser.addoption(
        "--lanes", type=int, choices=(4, 8, 16), help="floats in a vector of the cpu back end"
    )


def pytest_configure(config):
    if lanes := config.getoption("--lanes"):
        compiling.lanes = lambda: lanes
    if config.getoption("--require-gpu"):
        try:
            cuda.Cuda()
        except BackendError as error:
            raise pytest.UsageError(f"No GPU works here. {error}") from error
        return
    # The tests, and the processes that they start, behave alike whatever GPU the machine has.
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    if importlib.util.find_spec("cupy"):
        cuda_harness.install()


def pytest_report_header(config):
    return "cuda back end: " + ("a real GPU" if config.getoption("--require-gpu") else "emulated")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--require-gpu"):
        config.hook.pytest_deselected(items=[item for item in items if not is_for_a_gpu(item)])
        items[:] = filter(is_for_a_gpu, items)


def is_for_a_gpu(item):
    """Those that ask for `cupy` or the cuda back end, but not for the pretend `machine`."""
    backend = getattr(item, "callspec", None) and item.callspec.params.get("backend")
    return (backend == "cuda" or "cupy" in item.fixturenames) and "machine" not in item.fixturenames


@pytest.fixture(scope="session")
def data(request):
    folder = request.config.getoption("--data")
    if not folder.is_dir():
        pytest.skip(f"no evaluation images in {folder}; name their folder with --data")
    return folder


@pytest.fixture
def machine(monkeypatch):
    """Two pretend GPUs under the real CuPy, in a process that has not used CUDA yet."""
    cupy = pytest.importorskip("cupy")
    monkeypatch.setattr(cuda, "_outcomes", {})
    monkeypatch.setattr(backends.interface, "_warned", set())
    cuda._name_at.cache_clear()
    cuda_harness.switch_on()
    yield cuda_harness.machine
    cuda_harness.switch_off(cupy)


@pytest.fixture
def cupy(request):
    """CuPy, on a real GPU under --require-gpu and otherwise on pretend ones."""
    if not request.config.getoption("--require-gpu"):
        request.getfixturevalue("machine")
    return cuda.cupy()


@pytest.fixture(params=backends.NAMES)
def backend(request):
    """The name of each back end in turn."""
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    return request.param
