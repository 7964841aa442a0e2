"""The arithmetic between a method's stages, and the blur."""

import cv2
import numpy as np
import pytest
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from gpu_nlm.backends.actions import FORMULAS, Blur, Formula
from gpu_nlm.backends.interface import Place

from ..images import assert_close
from .problems import computed

# name: (the channels of each operand, those of the result)
CHANNELS = {
    "mix": ((3, 3, 3), 3),
    "mask": ((3, 2), 4),
    "unpad": ((2,), 2),
    "fill": ((4, 4), 3),
    "unmask": ((4, 4), 3),
    "probe": ((3, 1), 3),
    "risk": ((3, 3, 3), 1),
    "choose": ((3, 1, 3, 1, 3, 1), 3),
    "variance": ((3,), 1),
    "scale": ((1,), 1),
    "spare": ((3, 3, 1), 3),
    "rescale": ((4, 1), 1),
    "restore": ((4, 4, 1), 4),
    "protect": ((3, 3, 1), 3),
    "leftover": ((1, 1), 1),
    "recolour": ((3, 3), 3),
}
OPTIONAL = {
    "mix": 2,
    "probe": 1,
    "choose": 2,
    "rescale": 1,
    "restore": 1,
    "protect": 1,
    "leftover": 1,
}
"""How many of the last operands may be absent."""


def applied(backend, name, operands, origin=(1, 20, 300)):
    formula, parameters = Formula(name, CHANNELS[name][1]), np.array([[0.5, -1, 2], [1.5, 0.3, 1]])
    parameters, place = np.sort(parameters) if name == "unpad" else parameters, Place(origin=origin)
    return computed(
        backend, lambda on, *held: on.apply(formula, parameters, place, *held), *operands
    )


def operands_for(name):
    rng = np.random.default_rng(0)
    operands = [rng.uniform(0.5, 2, (2, count, 2, 50, 45)) for count in CHANNELS[name][0]]
    for role, operand in zip(FORMULAS[name], operands, strict=True):
        if role in ("valid", "masked"):
            operand[:, -1] = operand[:, -1] > 1
    return operands


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("name", sorted(FORMULAS.keys() - {"to_lab", "from_lab", "decorrelate"}))
def test_formula_matches_the_reference(backend, name):
    operands = operands_for(name)
    for absent in {0, OPTIONAL.get(name, 0)}:
        given = operands[: len(operands) - absent] + [None] * absent
        assert_close(applied(backend, name, given), applied("numpy", name, given), 1e-4)


@pytest.mark.parametrize(("channels", "count"), [(4, 3), (4, 4), (31, 31)])
@pytest.mark.parametrize("inverse", [False, True])
def test_decorrelating_is_scipys_cosine_transform(backend, channels, count, inverse):
    values = np.random.default_rng(0).normal(size=(2, channels, 2, 9, 45))
    formula, parameters = Formula("decorrelate", channels), np.array([[count, inverse, 0.0]] * 2)
    found = computed(backend, lambda on, held: on.apply(formula, parameters, Place(), held), values)
    values[:, :count] = (idct if inverse else dct)(values[:, :count], axis=1, norm="ortho")
    assert_close(found, values, 1e-5)


def test_lab_is_opencvs(backend):
    """It rounds, so a few values may fall on the other side."""
    bgr = np.random.default_rng(0).integers(0, 256, (60, 70, 3), "u1")
    lab = cv2.cvtColor(bgr, cv2.COLOR_LBGR2Lab)

    def found(name, channels, first, *images):
        def work(on, *held):
            return on.apply(Formula(name, channels), np.array([[first, 0, 0.0]]), Place(), *held)

        planes = [np.moveaxis(image, -1, 0)[None, :, None].copy() for image in images]
        return np.moveaxis(computed(backend, work, *planes)[0, :, 0], 0, -1)

    ours = np.dstack([found("to_lab", 1, 0, bgr), found("to_lab", 2, 1, bgr)])
    assert_close(ours, lab, 1)
    assert np.mean(ours != lab) < 0.03
    halves = lab[..., :1] / 2, lab[..., :1] / 2 + 0.3, lab[..., 1:] / 2, lab[..., 1:] / 2 - 0.3
    back = (bgr + found("from_lab", 3, 0, bgr, *halves)).clip(0, 255)
    assert_close(back, cv2.cvtColor(lab, cv2.COLOR_Lab2LBGR), 1.6)


def test_the_probe_depends_on_the_place_in_the_image_alone():
    values = np.zeros((2, 3, 2, 50, 45))
    whole = applied("numpy", "probe", [values, None], origin=(0, 0, 0))
    part = applied("numpy", "probe", [values[:, :, 1:, 7:, 9:], None], origin=(1, 7, 9))
    assert np.array_equal(part, whole[:, :, 1:, 7:, 9:])
    assert abs(np.sign(whole).mean()) < 0.03


def test_blur_is_a_mirrored_gaussian(backend):
    values = np.random.default_rng(0).normal(size=(2, 2, 3, 70, 61))

    def blurred(blur):
        return computed(backend, lambda on, held: on.blur(blur, held), values)

    for axis, radius in ((0, 4), (1, 2), (2, 33)):
        expected = gaussian_filter1d(values, radius / 2, 2 + axis, mode="mirror", radius=radius)
        assert_close(blurred(Blur(axis, radius)), expected, 1e-5)
