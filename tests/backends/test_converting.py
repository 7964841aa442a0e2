"""Loading and storing: every type, any strides, and what is done to the numbers on the way."""

import numpy as np
import pytest

from gpu_nlm import backends
from gpu_nlm.backends.actions import LARGEST, Conversion, Load, Store, channel_parameters
from gpu_nlm.backends.interface import Place

from ..images import assert_close, noisy
from .problems import computed

CODES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
GRAY, EVERYWHERE = Conversion((0,)), Place()


def row(values, dtype=float):
    return np.array(values, dtype).reshape(1, 1, 1, 1, -1)


def loaded(name, load, parameters, pixels, mask=None):
    def work(backend):
        held = (array if array is None else backend.fetch(array) for array in (pixels, mask))
        return backend.load(load, parameters, EVERYWHERE, *held)

    return computed(name, work)


def stored(name, conversion, parameters, pixels, change, planes=None, valid=None, dtype=None):
    backend, found = backends.select(name), np.empty(pixels.shape, dtype or pixels.dtype)
    with backend.active():
        source = backend.fetch(pixels)
        target = backend.empty_like(source, found.dtype)
        reads = [
            a if a is None else backend.fetch(a.astype(backend.real))
            for a in (change, planes, valid)
        ]
        backend.store(Store(conversion), parameters, EVERYWHERE, target, source, *reads)
        backend.deliver(found, target)
    return found


@pytest.mark.parametrize("code", [*CODES, ">u2"])
def test_each_type_is_shifted_and_scaled_and_comes_back_rounded(backend, code):
    pixels, parameters = row([3, 20, 100, 101], code), channel_parameters(1, 1, pedestal=4, unit=8)
    planes = loaded(backend, Load(GRAY), parameters, pixels)
    assert planes.ravel().tolist() == [-1 / 8, 2, 12, 97 / 8]
    found = stored(backend, GRAY, parameters, pixels, row([0.25, -0.75, 0.5, 0.75]) / 8)
    expected = [3.25, 19.25, 100.5, 101.75] if "f" in code else [3, 19, 100, 102]
    assert found.ravel().tolist() == expected


@pytest.mark.parametrize("code", CODES[:8])
def test_integers_saturate_and_keep_every_bit(backend, code):
    ends = np.iinfo(code)
    pixels = row([ends.min + 1, ends.max - 1, ends.max - 1, ends.max - 3], code)
    found = stored(backend, GRAY, channel_parameters(1, 1), pixels, row([-7, 1e25, 0, 1]))
    assert found.ravel().tolist() == [ends.min, ends.max, ends.max - 1, ends.max - 2]


def test_a_result_may_have_another_type(backend):
    unscaled, change = channel_parameters(1, 1), row([-0.25, 0.5, 300])
    pixels = row([0, 1, 255], "u1")
    found = stored(backend, GRAY, unscaled, pixels, change, dtype="f4")
    assert found.ravel().tolist() == [-0.25, 1.5, 555]
    found = stored(backend, GRAY, unscaled, row([-3, 7.2, np.nan], "f4"), change, dtype="u1")
    assert found.ravel().tolist() == [0, 8, 0]


def test_every_float16_is_read_and_rounded_as_numpy_does(backend):
    pixels = np.arange(2**16, dtype="u2").view("f2").reshape(1, 1, 1, 256, 256)
    unscaled, finite = channel_parameters(1, 1), np.isfinite(pixels)
    planes = loaded(backend, Load(GRAY), unscaled, pixels)
    assert np.array_equal(planes[finite], pixels[finite])
    assert (abs(planes[~finite]) == LARGEST).all()
    with np.errstate(all="ignore"):
        # Exact in float32, and half of them are ties.
        steps = np.arange(2**16).reshape(pixels.shape) % 3 * 0.25 + 0.25
        change = np.nan_to_num(np.spacing(pixels).astype(float) * steps, posinf=16, neginf=-16)
        expected = (pixels.astype(float) + change).astype("f2")
    found = stored(backend, GRAY, unscaled, pixels, change)
    assert np.array_equal(found, expected, equal_nan=True)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize(
    "conversion",
    [
        Conversion((0, 1, 3), "poisson", opponent=True),
        Conversion((4,), "speckle"),
        Conversion((0, 1, 2, 3, 4), "rician"),
        Conversion((1, 2, 4), opponent=True),
    ],
    ids=str,
)
def test_stabilisers_and_colours_match_the_reference(backend, conversion):
    pixels, own = noisy((2, 5, 2, 9, 35)).astype("f4"), np.linspace(0.7, 1.3, 10).reshape(2, 5)
    parameters = channel_parameters(2, 5, unit=16, gain=own / 4, offset=own, weight=own)
    planes = loaded("numpy", Load(conversion), parameters, pixels)
    assert_close(loaded(backend, Load(conversion), parameters, pixels), planes, 1e-4)

    change = np.random.default_rng(0).normal(0, 0.5, planes.shape)
    found, expected = (
        stored(name, conversion, parameters, pixels, change, planes) for name in (backend, "numpy")
    )
    assert_close(found, expected, 1e-3)
    changed = (found != pixels).any((0, 2, 3, 4))
    assert tuple(np.flatnonzero(changed)) == conversion.channels


def test_opponent_colours_are_undone(backend):
    pixels, conversion = noisy((1, 3, 1, 4, 5)), Conversion((0, 1, 2), opponent=True)
    parameters = channel_parameters(1, 3, unit=4, weight=[1, 2, 3])
    planes = loaded(backend, Load(conversion), parameters, pixels)
    assert_close(stored(backend, conversion, parameters, pixels, planes), 2 * pixels, 1e-3)


@pytest.mark.parametrize("code", ["?", "i4", "f4"])
def test_holes_are_zero_in_every_plane_and_come_back_unchanged(backend, code):
    pixels = np.array([[1, np.nan, 3, 4], [5, 6, -np.inf, 8]], "f4").reshape(1, 2, 1, 1, 4)
    both, unscaled = Conversion((0, 1)), channel_parameters(1, 2)
    planes = loaded(backend, Load(both, holes=True), unscaled, pixels, row([256, 1, 1, 0], code))
    assert planes.reshape(3, 4).tolist() == [[1, 0, 0, 0], [5, 0, 0, 0], [1, 0, 0, 0]]
    found = stored(backend, both, unscaled, pixels, np.ones(pixels.shape), valid=planes)
    assert np.array_equal(found, pixels + row([1, 0, 0, 0]), equal_nan=True)


def test_any_strides_and_a_part_of_some_items(backend):
    on, whole = backends.select(backend), noisy((4, 22, 3, 2, 70)).astype("f4")
    place = Place(items=np.array([1, 3]), corner=(1, 2, 3))
    conversion, parameters = Conversion((0, 1)), channel_parameters(2, 2, unit=[[2], [4]])

    def view(array):
        return array.transpose([0, 3, 2, 1, 4])[:, ::-1, :, ::2, ::-1]

    found = np.empty((4, 2, 2, 8, 60), "f4")
    with on.active():
        pixels, target = view(on.fetch(whole)), on.fetch(np.zeros(found.shape, "f4", order="F"))
        planes = on.load(Load(conversion), parameters, place, pixels, None)
        on.store(Store(conversion), parameters, place, target, pixels, planes, None, None)
        on.deliver(found, target)
    assert np.array_equal(found[1::2], 2 * view(whole)[1::2, :, 1:, 2:10, 3:63])
    assert not found[::2].any()
