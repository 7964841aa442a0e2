"""Numbered pictures as one clip or one volume."""

import numpy as np
import pytest
import tifffile

from gpu_nlm import FileError, denoise, denoise_file
from gpu_nlm.files import sequences

from ..command import command
from ..images import SMALL, noisy
from ..io.test_files import opened
from .folders import save

STACK = noisy((12, 24, 32)).clip(0, 255).astype("u1")


def saved(folder, stack, suffix=".png"):
    """Their numbers are not in the order of the alphabet."""
    return [save(folder / f"f{n + 5}{suffix}", image) for n, image in enumerate(stack)]


def results(paths, folder):
    return np.stack([opened(folder / path.name) for path in paths])


@pytest.mark.parametrize(("sequence", "axes"), [("time", {"time_axis": 0}), ("depth", {})])
def test_the_files_equal_the_stack(backend, tmp_path, monkeypatch, sequence, axes):
    monkeypatch.setattr(sequences, "LEAST_PIXELS", 1)
    paths, options = saved(tmp_path / "in", STACK), {"backend": backend, **SMALL}
    denoise_file(tmp_path / "in", tmp_path / "out", 15, sequence=sequence, **options)
    assert np.array_equal(results(paths, tmp_path / "out"), denoise(STACK, 15, **axes, **options))


def test_a_volumes_noise_is_measured_as_one(tmp_path):
    paths = saved(tmp_path / "in", STACK)
    flags = "--sequence", "depth", "--format", "tif", "--dtype", "float32"
    assert command("denoise", tmp_path / "in", "-o", tmp_path / "out", *flags).exit_code == 0
    found = [tifffile.imread(tmp_path / f"out/{path.stem}.tif") for path in paths]
    np.testing.assert_allclose(found, denoise(STACK, dtype="f4"), atol=1e-3)


def test_colour_is_filtered_and_alpha_is_kept(tmp_path):
    stack = noisy((6, 24, 32, 4)).clip(1, 255).astype("u1")
    paths = saved(tmp_path / "in", stack)
    denoise_file(tmp_path / "in", tmp_path / "out", 15, sequence="time", preset="fast")
    found, expected = results(paths, tmp_path / "out"), stack.copy()
    expected[..., :3] = denoise(stack[..., :3], 15, time_axis=0, preset="fast")
    np.testing.assert_allclose(found, expected, atol=1)


@pytest.mark.parametrize("sequence", ["time", "depth"])
def test_few_files_are_held_at_once(tmp_path, monkeypatch, sequence):
    saved(tmp_path / "in", np.tile(STACK, (10, 1, 1)))
    monkeypatch.setattr(sequences, "LEAST_PIXELS", 1)
    real, held, most = sequences.Member.__new__, [0], [0]

    def counted(*arguments):
        held[0] += 1
        most[0] = max(most[0], held[0])
        return real(*arguments)

    monkeypatch.setattr(sequences.Member, "__new__", counted)
    freed = lambda _: held.__setitem__(0, held[0] - 1)  # noqa: E731
    monkeypatch.setattr(sequences.Member, "__del__", freed, raising=False)
    denoise_file(tmp_path / "in", tmp_path / "out", 15, sequence=sequence, **SMALL)
    assert (len(list((tmp_path / "out").iterdir())), 2 < most[0] < 50) == (120, True)


def test_a_frame_that_differs_is_named_and_a_slice_that_differs_is_refused(tmp_path):
    saved(tmp_path / "in", STACK)
    save(tmp_path / "in/f9.png", STACK[0, :8])
    with pytest.raises(FileError, match=r"f9.png: it is uint8 \(8, 32"):
        denoise_file(tmp_path / "in", tmp_path / "clip", 15, sequence="time")
    assert len(list((tmp_path / "clip").iterdir())) == 11
    with pytest.raises(FileError, match=r"f9.png: it is uint8 \(8, 32"):
        denoise_file(tmp_path / "in", tmp_path / "volume", sequence="depth")


def test_each_name_is_a_sequence_of_its_own(tmp_path):
    paths = saved(tmp_path / "in", STACK[:6])
    others = saved(tmp_path / "in", STACK[6:], ".bmp")
    flags = "--sequence", "time", "--sigma", 15
    assert command("denoise", tmp_path / "in", "-o", tmp_path / "out", *flags).exit_code == 0
    for files, stack in ((paths, STACK[:6]), (others, STACK[6:])):
        assert np.array_equal(results(files, tmp_path / "out"), denoise(stack, 15, time_axis=0))
