import sys

import pytest

from devtools.cuda_harness import libraries
from gpu_nlm.backends import cuda


@pytest.fixture
def library(machine, monkeypatch):
    """A pretend library that speaks only DLPack."""
    cuda.Cuda()
    monkeypatch.setitem(sys.modules, "foreign", module := libraries.dlpack_library())
    return module


@pytest.fixture
def torch(machine, monkeypatch):
    """A pretend PyTorch on the pretend GPU."""
    cuda.Cuda()
    monkeypatch.setitem(sys.modules, "torch", module := libraries.like_torch())
    return module
