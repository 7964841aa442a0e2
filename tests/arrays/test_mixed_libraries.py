"""One call on arrays of several libraries, each of which has a stream of its own."""

import itertools
from types import SimpleNamespace

import pytest

from gpu_nlm import denoise
from gpu_nlm.backends import cuda

from ..images import assert_close
from ..processes import python
from .test_pipelines import EXPECTED, GIVEN, IMAGE

PAIRS = list(itertools.permutations(["cupy", "torch", "foreign"], 2))
OTHERS = {"guide": IMAGE[::-1].copy(), "mask": 1.0 * (IMAGE > 60), "sigma": 10 + IMAGE / 50}


@pytest.fixture
def libraries(library, torch):
    """Each can make an array whose values are still being computed, and read one."""
    cupy = cuda.cupy()
    stream = cupy.cuda.Stream(non_blocking=True).use()
    own = SimpleNamespace(tensor=lambda values: cupy.asarray(values / 2) * 2.0, stream=stream)
    return {"cupy": own, "torch": torch, "foreign": library}


def read(array):
    return array.read() if hasattr(array, "read") else array.get()


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_an_input_may_be_unfinished_before_the_call_and_be_reused_after_it(
    libraries, first, second, name
):
    values = OTHERS[name].astype("f4")
    expected = denoise(IMAGE, backend="cpu", **GIVEN | {name: values})
    other = libraries[second].tensor(values)
    found = denoise(libraries[first].tensor(IMAGE), **GIVEN | {name: other})
    with libraries[second].stream:
        getattr(other, "array", other)[...] *= 0.0
    libraries["cupy"].stream.use()
    del other
    for reused in [libraries[second].tensor(0 * IMAGE) for _ in range(3)]:
        read(reused)
    assert_close(read(found), expected, 0.03)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_an_out_may_be_unfinished_before_the_call_and_is_ready_after_it(libraries, first, second):
    out = libraries[second].tensor(0 * IMAGE)
    assert denoise(libraries[first].tensor(IMAGE), out=out, **GIVEN) is out
    assert_close(read(out), EXPECTED, 0.01)


def test_tensors_on_the_default_stream_where_cupy_has_one_for_each_thread():
    pytest.importorskip("cupy")
    code = """
import sys, numpy as np, gpu_nlm
from devtools import cuda_harness
from devtools.cuda_harness import libraries
cuda_harness.install(), cuda_harness.switch_on()
import cupy
torch = sys.modules["torch"] = libraries.like_torch(on_default_stream=True)
image = np.random.default_rng(0).normal(100, 15, (12, 20)).astype("f4")
expected, tensor = gpu_nlm.denoise(image, 15, guide=image, backend="numpy"), torch.tensor(image)
own, mixed = (gpu_nlm.denoise(one, 15, guide=tensor) for one in (tensor, cupy.asarray(image)))
print(cupy.cuda.get_current_stream().ptr, np.allclose([own.read(), mixed.get()], expected, 0, 0.03))
"""
    assert python(code, CUPY_CUDA_PER_THREAD_DEFAULT_STREAM="1").stdout == "2 True\n"
