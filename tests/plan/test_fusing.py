"""A GPU joins light steps, and gives what the steps give."""

import numpy as np
import pytest

from gpu_nlm import denoise
from gpu_nlm.backends import cuda
from gpu_nlm.backends.actions import Formula
from gpu_nlm.plan.builder import PlanBuilder
from gpu_nlm.plan.fusing import fused
from gpu_nlm.plan.steps import Buffer

from ..images import assert_close, noisy

CASES = {
    "gray": ((17, 37), {"sigma": 15}, 2),
    "colour, with a map": ((17, 37, 3), {"sigma": np.linspace(8, 20, 37)[None, :, None]}, 2),
    "by item": ((2, 16, 18), {"sigma": [9, 20], "batch_axis": 0}, 2),
    "too many channels for one of them": ((16, 16, 5), {"sigma": 15, "channel_axis": 2}, 1),
}


@pytest.mark.parametrize("case", CASES)
def test_joined_steps_give_the_same_in_fewer_launches(machine, monkeypatch, case):
    shape, given, joined = CASES[case]
    image, found, launches = noisy(shape).astype("f4"), [], []
    image.flat[::97] += 60  # Points to protect.
    cuda.Cuda()
    for fuses in (True, False):
        monkeypatch.setattr(cuda.Cuda, "fuses", fuses)
        machine.launches.clear()
        found.append(denoise(image, preset="fast", data_range=255, backend="cuda", **given))
        launches.append(len(machine.launches))
    assert launches[1] - launches[0] == 3 * joined
    assert_close(*found, 1e-3)


@pytest.mark.parametrize(("read_again", "steps"), [(False, 2), (True, 5)])
def test_steps_stay_apart_if_a_later_one_reads_what_lies_between(read_again, steps):
    builder = PlanBuilder(1)
    removed = builder.apply("removed", 1, "variance", Buffer("change", 1))
    scale = builder.apply("scale", 1, "leftover", builder.blur("blurred", removed, (0, 2, 2)))
    reads = scale, removed if read_again else None, None
    group = builder.finish(Formula("mix", 1), np.ones((1, 3)), *reads)
    assert len(fused(group).plan.steps) == steps
