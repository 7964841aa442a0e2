"""Averaging along the motion."""

import numpy as np
import pytest
from scipy import ndimage

from gpu_nlm import backends
from gpu_nlm.backends import motion
from gpu_nlm.backends.actions import MotionCompensate
from gpu_nlm.backends.interface import Frames, Place

from ..images import assert_close

ROW = np.array([[1.0, 1, 0]])


def moving(shape, speed, seed=0):
    """Planes of a texture that moves by `speed` pixels a frame, clean and with noise of sigma 1."""
    rng = np.random.default_rng(seed)
    widths = (0, 0, 1.5, 1.5), (0, 0, 8, 8)
    fine, coarse = (
        ndimage.gaussian_filter(rng.normal(size=(*shape[:2], 256, 256)), width, mode="wrap")
        for width in widths
    )
    spectrum = np.fft.fft2(15 * fine + 100 * coarse)
    shifted = (
        ndimage.fourier_shift(spectrum, (0, 0, *np.multiply(speed, z))) for z in range(shape[2])
    )
    clean = np.stack(
        [np.fft.ifft2(frame).real[..., : shape[3], : shape[4]] for frame in shifted], 2
    )
    return clean, clean + rng.normal(size=shape)


def compensated(name, guide, frames=2, wanted=None, origin=(0, 0, 0), parameters=ROW, **others):
    backend, wanted = backends.select(name), wanted or range(guide.shape[2])
    with backend.active():
        held = {
            role: backend.fetch(np.ascontiguousarray(array, backend.real))
            for role, array in ({"guide": guide} | others).items()
        }
        clip = Frames(
            **{"values": held["guide"], "valid": None, "scale": None} | held, wanted=wanted
        )
        result = backend.motion_compensate(
            MotionCompensate(frames), parameters, Place(origin=origin), clip
        )
        return result if isinstance(result, np.ndarray) else result.get()


def cases():
    rng = np.random.default_rng(0)
    gray, colour = (
        moving((1, 1, 5, 40, 50), (1.3, -4.6))[1],
        moving((2, 3, 3, 21, 30), (0.1, 0.3))[1],
    )
    awkward = moving((1, 1, 4, 24, 48), (0.2, 0.6))[1][:, :, [0, 1, 1, 2, 3]]
    awkward[:, :, 4] = awkward[:, :, 4, ::-1]
    return {
        "gray": {"guide": gray, "frames": 4, "wanted": range(1, 2)},
        "a repeat and a cut": {"guide": awkward, "frames": 4, "wanted": range(2, 4)},
        "one pixel": {
            "guide": np.reshape([0, 1.2, 2.5], (1, 1, 3, 1, 1)),
            "parameters": ROW * [1, 500, 0],
        },
        "colour, by item": {
            "guide": colour[..., :20],
            "parameters": np.array([[1.0, 0.7, 0], [1.3, 2, 0]]),
            "wanted": range(0, 1),
        },
        "everything": {
            "guide": colour[:1, :2],
            "values": colour[1:],
            "valid": rng.random((1, 2, 3, 21, 30)) > 0.2,
            "scale": rng.uniform(0.9, 1.1, (1, 1, 1, 21, 30)),
            "wanted": range(1, 2),
            "origin": (3, 47, 101),
        },
    }


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("name", cases())
def test_it_matches_the_reference(backend, name):
    expected = compensated("numpy", **cases()[name])
    assert expected[:, -1].min() < 0.7
    assert_close(compensated(backend, **cases()[name]), expected, 2e-4)


@pytest.mark.parametrize("speed", [(0, 0), (0.4, -1.7), (9, 13.5), (-3, 30)])
def test_five_frames_leave_a_fifth_of_the_noise_and_say_so(speed):
    clean, noisy = moving((1, 1, 5, 200, 256), speed)
    inner = np.s_[0, :, 0, 48:-48, 96:-96]
    change, left = compensated("cpu", noisy, 4, range(2, 3))[inner]
    error = (noisy - clean)[:, :, 2:3][inner][0] + change
    assert np.mean(error**2) < 0.23
    assert np.mean(left) == pytest.approx(0.21, abs=0.02)


def test_repeated_frames_do_not_pass_for_less_noise():
    noisy = moving((1, 1, 2, 48, 48), (0, 0))[1][:, :, [0, 0, 0, 1, 1, 1]]
    assert compensated("numpy", noisy, 6)[:, -1].min() == pytest.approx(0.5, abs=0.01)


def test_a_part_with_its_halo_is_as_in_the_whole():
    noisy = np.tile(moving((1, 1, 5, 30, 256), (0, 27.3))[1], 4)
    whole, start = compensated("cpu", noisy, 4), 77
    part = compensated("cpu", noisy[..., start:-50], 4, origin=(0, 0, start))
    inner = np.s_[..., motion.REACH : -motion.REACH]
    assert np.array_equal(part[inner], whole[..., start:-50][inner])
