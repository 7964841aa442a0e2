"""The types that callers are promised."""

import inspect
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import gpu_nlm
from gpu_nlm.plan.options import CHOICES
from gpu_nlm.run import keywords

PROGRAM = """
from typing import assert_type
import numpy as np
import numpy.typing as npt
import gpu_nlm

class Tensor:
    shape: tuple[int, ...]
    dtype: str

def use(array: npt.NDArray[np.uint8], tensor: Tensor) -> None:
    assert_type(gpu_nlm.denoise(array, 5, preset="best"), npt.NDArray[np.uint8])
    assert_type(gpu_nlm.Denoiser()(tensor, sigma=3), Tensor)
    assert_type(gpu_nlm.denoise([[1.0]]), np.ndarray)
    assert_type(gpu_nlm.estimate_noise(array), gpu_nlm.NoiseModel)
    assert_type(gpu_nlm.estimate_noise(array, per_item=True), list[gpu_nlm.NoiseModel])
    gpu_nlm.denoise(array, preset="bset")  # type: ignore[call-overload]
"""


def test_denoise_returns_the_kind_of_array_that_it_was_given(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "caller.py").write_text(PROGRAM)
    words = [sys.executable, "-m", "mypy", "--cache-dir", "build/mypy", tmp_path / "caller.py"]
    done = subprocess.run(words, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stdout


def test_the_typed_keywords_are_denoises_own():
    listed = keywords.Keywords.__annotations__ | keywords.ImageKeywords.__annotations__
    assert {"image", "sigma", *listed} == set(inspect.signature(gpu_nlm.denoise).parameters)
    assert typing.get_args(keywords.Preset) == CHOICES["preset"]
