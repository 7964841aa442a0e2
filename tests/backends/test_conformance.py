"""Holds every back end to the reference, and the reference to a naive loop."""

import math
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_nlm.backends import reference
from gpu_nlm.backends.actions import Wiener
from gpu_nlm.backends.interface import Leaves, Place, Planes

from ..images import assert_close, noisy
from .naive import naive, naive_wiener
from .problems import TOLERANCE, Weights, allowance, change, computed, flat, inputs

BNLM = {"patchwise": True, "prune": 10.0}

# name: (filter, the guide's shape, channels of separate values)
CASES = {
    "pixelwise 5x5 21x21": (flat(2, 10), (1, 1, 1, 23, 31), 0),
    "patchwise bnlm 5x5 21x21": (flat(2, 10, **BNLM), (1, 1, 1, 23, 31), 0),
    "many tiles": (flat(1, 2, **BNLM), (1, 1, 1, 150, 407), 0),
    "one pixel": (flat(1, 2, **BNLM), (1, 1, 1, 1, 1), 0),
    "one row": (flat(1, 2, **BNLM), (1, 1, 1, 1, 37), 0),
    "one column": (flat(1, 2, **BNLM), (1, 1, 1, 37, 1), 0),
    "smaller than the halo": (flat(2, 10, **BNLM), (1, 1, 1, 3, 2), 0),
    "batch": (flat(1, 2, **BNLM), (3, 1, 1, 20, 21), 0),
    "underflow": (flat(1, 2, h=0.5, bias=0.0, **BNLM), (1, 1, 1, 20, 21), 0),
    "all pruned": (flat(1, 2, patchwise=True, prune=0.01), (1, 1, 1, 20, 21), 0),
    "falloff": (flat(1, 2, falloff=(1.0, 1.5, 2.5), **BNLM), (1, 1, 1, 20, 21), 0),
    "pedestal": (flat(1, 2, pedestal=-1e6, **BNLM), (1, 1, 1, 20, 21), 0),
    "centre one": (flat(1, 3, center=1.0, prune=10.0), (1, 1, 1, 20, 130), 0),
    "centre zero": (flat(1, 3, center=0.0, prune=10.0), (1, 1, 1, 20, 21), 0),
    "gaussian": (flat(3, 3, h=20.0, bias=0.0, patch_sigma=1.5), (1, 1, 1, 20, 21), 0),
    "gaussian patchwise rgb": (
        flat(2, 2, patch_sigma=1.0, center=0.3, **BNLM),
        (1, 3, 1, 17, 70),
        0,
    ),
    "single-pixel patch": (flat(0, 2, patchwise=True), (1, 2, 1, 20, 21), 0),
    "11x11 patch": (flat(5, 2, **BNLM), (1, 1, 1, 25, 50), 0),
    "separate values": (flat(1, 2), (2, 1, 1, 20, 21), 2),
    "separate values patchwise": (flat(2, 2, **BNLM), (2, 3, 1, 14, 33), 1),
    "many channels": (flat(1, 2, h=30.0), (1, 70, 1, 9, 35), 0),
    "many channels patchwise": (flat(1, 1, h=30.0, patch_sigma=1.0, **BNLM), (2, 70, 1, 9, 7), 3),
    "huge patch": (flat(20, 1, h=30.0, **BNLM), (1, 1, 1, 9, 12), 0),
    "huge patch, volume": (
        Weights((1, 14, 1), (1, 1, 0), 30.0, patch_sigma=9.0, cutoff=0.1, **BNLM),
        (2, 9, 2, 5, 4),
        2,
    ),
    "many channels, many tiles": (flat(2, 9, h=30.0, **BNLM), (1, 16, 1, 27, 26), 0),
    "weights too many to keep": (flat(1, 17, **BNLM), (1, 1, 1, 9, 12), 0),
    "huge window": (Weights((0, 0, 1), (0, 1, 128), 12.0), (1, 1, 1, 4, 40), 0),
    "volume": (Weights((1, 1, 1), (2, 1, 2), 20.0, 450.0, patch_sigma=1.0), (2, 1, 5, 9, 11), 0),
    "volume patchwise": (Weights((1, 1, 1), (1, 2, 2), 12.0, 450.0, **BNLM), (1, 1, 36, 7, 6), 0),
    "thin volume": (Weights((2, 0, 1), (3, 1, 0), 12.0, 450.0, **BNLM), (1, 1, 2, 7, 6), 2),
    "volume, many channels": (
        Weights((1, 1, 0), (1, 0, 1), 30.0, patch_sigma=1.0, **BNLM),
        (1, 30, 3, 5, 6),
        0,
    ),
    "as scikit-image": (
        flat(2, 2, 25.0, center=1.0, cutoff=0.0067, even_patch=True),
        (1, 1, 1, 9, 11),
        0,
    ),
    "cutoff, many channels": (flat(1, 1, 45.0, cutoff=0.6), (1, 70, 1, 4, 5), 0),
    "absolute": (Weights((0, 2, 2), (1, 2, 2), 4.0, 2.0, absolute=True), (1, 3, 3, 9, 11), 0),
    "absolute, many channels": (flat(1, 1, 4.0, bias=2.0, absolute=True), (1, 70, 1, 4, 5), 0),
    "absolute, huge patch": (flat(20, 1, 4.0, bias=2.0, absolute=True), (1, 9, 1, 4, 5), 0),
    "time": (Weights((0, 1, 1), (1, 2, 2), 12.0, 450.0, **BNLM), (1, 1, 4, 9, 11), 0),
}


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("case", CASES)
def test_back_end_matches_the_reference(backend, case):
    nlm, shape, value_channels = CASES[case]
    planes = inputs(shape, value_channels)
    expected = change("numpy", nlm, planes)
    assert_close(change(backend, nlm, planes), expected, allowance(nlm, planes))
    if case not in ("one pixel", "underflow", "all pruned"):
        assert abs(expected).max() > 20 * TOLERANCE


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize(("patch", "channels"), [(1, 1), (1, 70), (20, 9)])
def test_the_middle_slice_alone_is_as_in_the_whole(backend, patch, channels):
    nlm, planes = Weights((0, patch, patch), (2, 1, 1), 30.0), inputs((1, channels, 5, 4, 5), 0)
    found = change(backend, nlm, planes, middle_only=True)
    assert_close(found[:, :, 2], change("numpy", nlm, planes)[:, :, 2], TOLERANCE)


VARIED = ["batch", "separate values", "many channels patchwise", "volume", "huge patch, volume"]


@pytest.mark.parametrize("case", VARIED)
def test_each_item_has_its_own_parameters(backend, case):
    nlm, shape, value_channels = CASES[case]
    planes, factors = inputs(shape, value_channels), np.linspace(0.7, 1.9, shape[0])
    each = {name: getattr(nlm, name) * factors for name in ("h", "bias", "prune")}
    each |= {"falloff": np.outer(factors, [1, 2, 3]), "pedestal": 50 * factors}
    found = change(backend, replace(nlm, **each), planes)
    for item in range(shape[0]):
        own = replace(nlm, **{name: column[item] for name, column in each.items()})
        alone = Planes(*(array[[item]] for array in planes[:2]))
        assert_close(found[[item]], change("numpy", own, alone), allowance(own, alone))


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("case", [*VARIED, "volume patchwise"])
def test_a_scale_matches_the_reference(backend, case):
    nlm, shape, value_channels = CASES[case]
    planes = inputs(shape, value_channels, scaled=True)
    expected = change("numpy", nlm, planes)
    assert_close(change(backend, nlm, planes), expected, allowance(nlm, planes))
    assert abs(expected - change("numpy", nlm, planes._replace(scale=None))).max() > 20 * TOLERANCE


def test_an_even_scale_is_a_weaker_filter():
    planes = inputs((1, 1, 1, 9, 12), 0)
    scaled = planes._replace(scale=np.full_like(planes.guide, 2))
    weaker = flat(1, 2, h=30 / 4, bias=800 / 16, prune=40 / 4, patchwise=True)
    found = change("numpy", flat(1, 2, h=30, bias=800, prune=40, patchwise=True), scaled)
    assert_close(found, change("numpy", weaker, planes), 1e-9)


@st.composite
def problems(draw, longest_side, largest_radius, scales=False):
    def radii():
        return draw(st.tuples(st.sampled_from([0, 0, 1]), *[st.integers(0, largest_radius)] * 2))

    nlm = Weights(
        radii(),
        radii(),
        h=draw(st.sampled_from([2.0, 12.0, 60.0])),
        bias=draw(st.sampled_from([0.0, 450.0])),
        prune=draw(st.sampled_from([math.inf, 9.0])),
        patch_sigma=draw(st.sampled_from([math.inf, 0.9])),
        falloff=draw(st.sampled_from([(math.inf,) * 3, (1.0, 2.0, 3.0)])),
        center=draw(st.sampled_from([None, 0.0, 0.4, 1.0])),
        patchwise=draw(st.booleans()),
        pedestal=draw(st.sampled_from([0.0, -300.0])),
    )
    sides = [draw(st.integers(1, most)) for most in (3, 3, min(longest_side, 9), longest_side)]
    return nlm, inputs((1, *sides), draw(st.integers(0, 2)), scales and draw(st.booleans()))


@given(problems(longest_side=4, largest_radius=2))
def test_reference_matches_a_naive_loop(problem):
    nlm, (guide, values, _) = problem
    expected = naive(guide[0].astype(float), values[0].astype(float), **asdict(nlm))
    assert_close(values[0] + change("numpy", *problem)[0], expected, 1e-9)


@given(problems(longest_side=300, largest_radius=5, scales=True))
def test_cpu_matches_the_reference_on_random_problems(problem):
    assert_close(change("cpu", *problem), change("numpy", *problem), allowance(*problem))


def test_pruning_never_drops_a_close_patch():
    """The difference of norms is a lower bound on the distance, which the paper's eq. 7 is not."""
    guide = noisy((1, 3, 1, 20, 20))
    plain, pruned = (
        reference.weights(nlm.action, nlm.parameters, Planes(guide, guide), lambda _: None)
        for nlm in (flat(1, 3, h=100.0, bias=0.0, prune=prune) for prune in (math.inf, 25.0))
    )
    dropped = [weight[kept == 0] for (_, weight), (_, kept) in zip(plain, pruned, strict=True)]
    distances = 100 * np.sqrt(-np.log(np.concatenate(dropped)))
    assert distances.size > 1000
    assert distances.min() > 25


# name: (action, each item's noise by frequency, shape)
WIENERS = {
    "gentle": (Wiener(8, shifts=3), [[11.0] * 8], (1, 1, 1, 70, 270)),
    "sharp, coloured noise": (
        Wiener(16, 3),
        np.linspace([60, 20], [20, 45], 16).T,
        (2, 2, 2, 9, 30),
    ),
    "largest, on a tiny image": (Wiener(16, 3), [[310.0] * 16], (1, 1, 1, 1, 3)),
    "tall, and odd": (Wiener(6, 1, shifts=2), [[20.0, 9.0] * 3], (1, 1, 1, 270, 3)),
    "cubes": (Wiener(8, solid=True, shifts=3), [np.linspace(9, 20, 8)], (1, 1, 35, 7, 27)),
    "pooled": (Wiener(16, 2, shifts=3, pooled=True), [np.linspace(60, 20, 16)], (1, 3, 1, 55, 20)),
    "pooled cubes": (Wiener(8, 2, True, 2, True), [np.linspace(50, 30, 8)], (2, 2, 9, 7, 10)),
}


def spectra(factors, channels):
    """They differ by channel, and between y and x."""
    both = np.einsum(
        "iv,iu->ivu", factors, np.array(factors) * np.linspace(1, 0.7, len(factors[0]))
    )
    return both[:, None] * np.linspace(1, 1.5, channels)[:, None, None]


def shrunk(name, wiener, noise, planes, origin=(0, 0, 0)):
    parameters, place = spectra(noise, planes.values.shape[1]), Place(origin=origin)
    return computed(
        name, lambda on, *held: on.shrink(wiener, parameters, place, Planes(*held)), *planes
    )


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("plain", [True, False], ids=["plain", "guided, scaled and moved"])
@pytest.mark.parametrize("case", WIENERS)
def test_wiener_step_matches_the_reference(backend, case, plain):
    *wiener, shape = WIENERS[case]
    given = (inputs(shape, 0),) if plain else (inputs(shape, shape[1], True), (3, 21, 1000))
    expected = shrunk("numpy", *wiener, *given)
    assert abs(expected).max() > 20 * TOLERANCE
    assert_close(shrunk(backend, *wiener, *given), expected, TOLERANCE)


@given(st.tuples(*[st.integers(1, 27)] * 3), st.tuples(*[st.integers(0, 8)] * 3))
def test_cpu_wiener_step_matches_the_reference_however_the_cells_fill_a_vector(sides, origin):
    problem = Wiener(8, solid=True, shifts=3), [np.linspace(9, 20, 8)], inputs((1, 1, *sides), 0)
    assert_close(shrunk("cpu", *problem, origin), shrunk("numpy", *problem, origin), TOLERANCE)


@pytest.mark.parametrize(
    "wiener", [Wiener(4, shifts=5), Wiener(4, 2, solid=True), Wiener(4, 2, pooled=True)], ids=str
)
def test_reference_wiener_step_matches_a_naive_loop(wiener):
    planes, noise = inputs((1, 1, 3, 5, 7), 1), np.array([30.0, 20.0, 25.0, 10.0])
    guide, values = (array[0, 0].astype(float) for array in planes[:2])
    expected = naive_wiener(guide, values, spectra([noise], 1)[0, 0], wiener)
    assert_close(values + shrunk("numpy", wiener, [noise], planes)[0, 0], expected, 1e-9)
    scaled = planes._replace(scale=np.full_like(planes.guide, 2))
    assert_close(values + shrunk("numpy", wiener, [4 * noise], scaled)[0, 0], expected, 1e-9)


def test_the_patches_lie_on_the_whole_images_grid():
    wiener, whole = Wiener(4, solid=True, shifts=4), inputs((1, 1, 12, 13, 14), 1)
    part = Planes(*(array[..., 1:, 2:, 3:] for array in whole[:2]))
    found = shrunk("numpy", wiener, [[20.0] * 4], part, (1, 2, 3))
    expected = shrunk("numpy", wiener, [[20.0] * 4], whole)
    assert_close(found[..., 3:, 3:, 3:], expected[..., 4:, 5:, 6:], 1e-9)


@pytest.mark.parametrize("channels", [(1, 0), (3, 5)])
@pytest.mark.parametrize("settings", [{}, {"prune": 10.0, "center": 1.0, "patch_sigma": 1.0}])
def test_leaves_that_list_the_window_give_the_windowed_filter(backend, channels, settings):
    """Away from the border, where the window would be mirrored. Locality is then a fall-off."""
    planes = inputs((1, channels[0], 1, 18, 19), channels[1])
    nlm = flat(2, 3, h=25.0, bias=0.0, **settings)
    numbers = np.arange(18 * 19, dtype=np.int32).reshape(18, 19)
    pixels = np.random.default_rng(0).permutation(numbers.ravel())
    lists = [
        numbers[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4].ravel() for y, x in np.ndindex(18, 19)
    ]
    starts = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    leaves, parameters = Leaves(pixels, pixels, starts, np.concatenate(lists)), nlm.parameters
    parameters["locality"] = 25.0**2 / 8

    def work(backend, *held):
        return backend.filter_leaves(nlm.action, parameters, Planes(*held), leaves)

    for read in (planes, inputs(planes.guide.shape, channels[1], scaled=True)):
        found = computed(backend, work, *read)
        windowed = change("numpy", replace(nlm, falloff=(2.0, 2.0, 2.0)), read)
        assert_close(found[..., 3:-3, 3:-3], windowed[..., 3:-3, 3:-3], TOLERANCE)
        assert_close(found, computed("numpy", work, *read), TOLERANCE)
