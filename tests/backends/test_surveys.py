"""The statistics of tiles, the extremes of an array, and the map made from a coarse grid."""

import numpy as np
import pytest

from gpu_nlm import backends
from gpu_nlm.arrays import samples
from gpu_nlm.backends.actions import Level
from gpu_nlm.backends.interface import Place
from gpu_nlm.backends.statistics import BANDS, TILE, Survey

from ..images import assert_close, noisy
from .problems import computed

FULL = Survey(16, 16)
PLACES = np.array(
    [
        (z, 3 * n, 5 * n, 1 + n % 2, (1 - 2 * z) * (n > 3), 6 * (n == 2))
        for z in (0, 1)
        for n in range(6)
    ],
    np.int32,
)
ONE = np.array([[0, 0, 0, 1, 0, 0]], np.int32)


def surveyed(name, pixels, survey=FULL, places=PLACES, mask=None, finite=False):
    backend = backends.select(name)
    with backend.active():
        held = (array if array is None else backend.fetch(array) for array in (pixels, mask))
        return backend.survey(survey, places, *held, finite)


def awkward(code):
    pixels = noisy((2, 3, 2, 48, 60)).clip(60, 200)
    pixels[0, 1, 0] = 7
    pixels[1, 0, :, 4:9] = pixels[1, 0, :, 4:5]
    pixels[1, 0, ..., 50:54] = pixels[1, 0, ..., 50:51]
    return pixels.astype(code)[..., ::-1]


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize(
    ("code", "survey", "holes"),
    [
        ("u1", FULL, False),
        ("f4", FULL, True),
        ("f4", Survey(3, 9), True),
        ("u1", Survey(7, 2), False),
    ],
)
def test_statistics_match_the_reference(backend, code, survey, holes):
    pixels, mask = awkward(code), None
    if holes:
        pixels[noisy(pixels.shape, seed=3) % 9 < 1] = np.nan
        pixels[1, 2, 1] = np.inf
        mask = noisy((2, 3, 2, 48, 60), seed=5) % 9 > 1
    found, expected = (
        surveyed(name, pixels, survey, mask=mask).tiles for name in (backend, "numpy")
    )
    assert (expected["span"] == 0).any()
    for name in TILE.names:
        assert_close(found[name], expected[name], 1e-6 + 1e-4 * abs(expected[name]))


def test_the_statistics_of_a_known_tile(backend):
    pixels = np.full((1, 1, 1, 16, 16), 1e9)
    pixels[..., 5, 5], pixels[..., 10, 9] = 1e9 + 8, 1e9 + 2
    tile = surveyed(backend, pixels, places=ONE).tiles[0, 0, 0]
    kurtosis = (1 + 4.0**-4) / (1 + 4.0**-2) ** 2 * 225 / 4
    expected = [1e9, 8, 1.25 / 256, 1 / 4, 254 / 256, 1 / 256, 1, 217 / 225, kurtosis, 0, 0]
    assert tile.tolist()[:-3] == pytest.approx(expected, rel=1e-5)


def test_copied_lines_and_periods_are_told(backend):
    rng = np.random.default_rng(0)
    doubled, repeating = (
        rng.random((8, 8)).repeat(2, 0).repeat(2, 1),
        np.tile(rng.random((6, 6)), (3, 3)),
    )
    pixels = np.stack([doubled, repeating[:16, :16], np.tile(rng.random((2, 16)), (8, 1))])
    tiles = surveyed(backend, pixels[None, :, None], places=ONE).tiles[0, 0]
    assert tiles["repeats"] == pytest.approx([1 - (7 / 15) ** 2, 0, 0])
    assert (tiles["aperiodic"] < 0.01).tolist() == [[False, False], [False, True], [False, False]]


def test_white_noise_has_its_covariance_in_every_band():
    first, second, third = np.random.default_rng(0).normal(0, 3, (3, 5000, 1, 16, 16))
    tiles = surveyed("cpu", np.stack([first, second - first, third], 1), places=ONE).tiles[:, 0]
    span = tiles["span"][..., None]
    power, cross = tiles["power"] * span**2, tiles["cross"] * span * np.roll(span, -1, 1)
    assert_close(power.mean(0)[:, 1:], np.outer([9, 18, 9], np.ones(BANDS - 1)), 0.8)
    assert_close(cross.mean(0)[:, 1:], np.outer([-9, 0, 0], np.ones(BANDS - 1)), 0.8)


@pytest.mark.parametrize("bad", [1, np.nan, -np.inf])
def test_a_survey_says_whether_all_pixels_are_finite(backend, bad):
    pixels = awkward("f4")
    pixels[1, 2, 1, 47, 0] = bad
    assert surveyed(backend, pixels, places=ONE, finite=True).finite == (bad == 1)


@pytest.mark.parametrize(
    "view",
    [lambda a: a, lambda a: a[:, ::-2, :, 1::3], lambda a: a.transpose([4, 2, 0, 3, 1])[3:]],
    ids=["contiguous", "sliced", "transposed"],
)
def test_extremes_of_a_device_array(cupy, view):
    pixels = noisy((2, 3, 2, 48, 60)).astype("f4")
    assert samples.extremes(view(cupy.asarray(pixels))) == (view(pixels).min(), view(pixels).max())


def test_extremes_of_a_strided_array_take_many_blocks(machine):
    array, grids = backends.select("cuda").fetch(np.ones((1, 1, 1, 600, 900), "f4")), []
    machine.blocks_to_run = lambda blocks: grids.append(len(blocks)) or range(0)
    samples.extremes(array[..., ::2])
    assert grids == [66]


def levelled(name, noise, grid, origin=(0, 0, 0), extent=None):
    level, place = Level(extent or noise.shape[2:]), Place(origin=origin)
    return computed(name, lambda on, held: on.level(level, grid, place, held), noise)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("rows", [1, 2])
def test_levels_match_the_reference(backend, rows):
    rng = np.random.default_rng(0)
    noise, own = rng.normal(size=(2, 3, 3, 20, 45)), rng.uniform(0.7, 1.5, (rows, 2, 3, 7))
    least, most = own * rng.uniform(0, 1, own.shape), own * rng.uniform(1, 2, own.shape)
    grid = np.stack([own, least, most, rng.integers(2, size=own.shape)], -1)
    noise += np.sin(np.arange(45) ** 2 / 20)
    where = (1, 9, 30), (5, 29, 80)
    assert_close(
        levelled(backend, noise, grid, *where), levelled("numpy", noise, grid, *where), 1e-4
    )


@pytest.mark.parametrize("backdrop", [0, 1])
def test_on_a_backdrop_only_white_pixels_are_loud(backend, backdrop):
    """Stripes, then a chessboard, then noise, all at least as rough as the noise."""
    y, x = np.indices((20, 60))
    noise = 8 * np.random.default_rng(0).normal(size=(1, 3, 1, 20, 60))
    image = np.select([x < 20, x < 40], [noise + 30 * (x % 4 < 2), 5.0 * (-1) ** (x + y)], noise)
    found = levelled(backend, image, np.reshape([1.0, 1, 64, backdrop], (1, 1, 1, 1, 4)))
    levels = np.median(found.reshape(20, 3, 20), (0, 2))
    assert levels == pytest.approx([1, 1, 8] if backdrop else [8, 8, 8])


def test_the_roughness_finds_the_border_within_a_cell():
    sigma = np.where(np.arange(64) < 21, 1, 8)
    noise = sigma * np.random.default_rng(0).normal(size=(1, 3, 1, 40, 64))
    cells = [[1, 1, 1, 0], [20, 1, 64, 0], [64, 64, 64, 0], [64, 64, 64, 0.0]]
    grid = np.reshape(cells, (1, 1, 1, 4, 4))
    found = np.median(levelled("numpy", noise, grid)[0, 0, 0], 0)
    assert set(np.flatnonzero(abs(found - sigma) > 0.1)) <= {21, 22}
