"""`denoise_file` does what the command does."""

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image

from gpu_nlm import FileError, NoiseModel, denoise, denoise_file

from ..command import command
from ..images import SMALL, assert_close, noisy
from ..io.clips import planes_of
from ..io.test_dicom import VOLUME, series
from ..io.test_files import opened
from .folders import ENDINGS, GRAY, QUICK, contents, make, save


@pytest.mark.parametrize("ending", ENDINGS)
def test_it_writes_the_commands_very_bytes(tmp_path, ending):
    source = make(tmp_path / f"in{ending}")
    ours, theirs = (tmp_path / folder / f"out{ending}" for folder in "ab")
    noise, _ = denoise_file(source, ours, 15, preset="fast", backend="cpu")
    assert command("denoise", source, "-o", theirs, *QUICK).exit_code == 0
    assert noise.sigma == 15
    if ending in (".mkv", ".mp4"):  # A container has an identity of its own.
        assert np.array_equal(planes_of(ours)[0], planes_of(theirs)[0])
    else:
        assert contents(ours.parent) == contents(theirs.parent)


def test_it_returns_the_noise_and_the_notes(backend, tmp_path):
    Image.fromarray(GRAY).save(tmp_path / "a.png", dpi=(300, 300))
    found = denoise_file(str(tmp_path / "a.png"), str(tmp_path / "a.npy"), backend=backend, **SMALL)
    assert found.noise.sigma == pytest.approx(15, rel=0.2)
    assert found.notes == [".npy leaves out its resolution"]
    assert_close(np.load(tmp_path / "a.npy"), denoise(GRAY, **SMALL), 1)


def test_a_series_is_one_input_and_a_folder_of_pictures_is_not(tmp_path):
    series(tmp_path / "series", VOLUME)
    denoise_file(tmp_path / "series", tmp_path / "scan.nii", 15, **SMALL)
    assert sorted(nibabel.load(tmp_path / "scan.nii").shape) == sorted(VOLUME.shape)
    save(tmp_path / "two" / "a.png"), save(tmp_path / "two" / "b.png")
    with pytest.raises(FileError, match="holds 2 images"):
        denoise_file(tmp_path / "two", tmp_path / "out")


def test_masks_and_guides_may_be_files_or_arrays(tmp_path):
    image, mask = np.dstack([GRAY] * 3), np.indices(GRAY.shape)[1] < 30
    source, file = save(tmp_path / "a.png", image), save(tmp_path / "m.png", mask * np.uint8(255))
    expected = denoise(image, 15, mask=mask, guide=GRAY, **SMALL)
    for given, guide in ((mask, GRAY), (file, save(tmp_path / "g.png"))):
        more = {"mask": given, "guide": guide, "overwrite": True}
        denoise_file(source, tmp_path / "b.png", 15, **more, **SMALL)
        assert np.array_equal(opened(tmp_path / "b.png"), expected)


def test_a_map_of_sigma(tmp_path):
    image, sigma = np.dstack([GRAY] * 3), 5 + np.indices(GRAY.shape)[1] / 4
    denoise_file(save(tmp_path / "a.png", image), tmp_path / "b.png", sigma, **SMALL)
    assert np.array_equal(opened(tmp_path / "b.png"), denoise(image, sigma, **SMALL))


def test_a_model_is_in_real_units_and_comes_back_so(tmp_path):
    stored = (20 * noisy((40, 44))).astype("i2")
    image = nibabel.Nifti1Image(stored, np.eye(4))
    image.header.set_slope_inter(0.05, 30)
    nibabel.save(image, tmp_path / "a.nii")
    model, options = NoiseModel("poisson", 15, gain=1.5, offset=-20), {"data_range": 255, **SMALL}
    noise, _ = denoise_file(tmp_path / "a.nii", tmp_path / "b.npy", model, **options)
    assert (noise.sigma, *noise.gain, *noise.offset) == pytest.approx((15, 1.5, -20))
    assert_close(np.load(tmp_path / "b.npy"), denoise(0.05 * stored + 30, model, **options), 0.05)


def test_progress_reaches_its_total_and_a_preview_is_drawn(tmp_path):
    told, look = [], tmp_path / "look.png"
    more = {"progress": lambda *counts: told.append(counts), "preview": look}
    denoise_file(save(tmp_path / "a.png"), tmp_path / "b.png", **more)
    assert (told[-1], opened(look).mode) == ((GRAY.size, GRAY.size), "RGB")


def test_messages_name_arguments_in_python_and_flags_in_the_command(tmp_path):
    source = save(tmp_path / "a.png")
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["x"] = file["y"] = GRAY
        file["z"] = GRAY
    calls = {
        ("overwrite=True", "--overwrite"): (source, source),
        ("dataset", "--dataset"): (tmp_path / "two.h5", tmp_path / "b.h5"),
        ("destination", "with -o"): (source, tmp_path / "b.mp4"),
        ("dtype=float32", "--dtype float32"): (source, tmp_path / "b.exr"),
    }
    for (argument, flag), (given, target) in calls.items():
        with pytest.raises(FileError, match=f"{given.name}: .*{argument}") as raised:
            denoise_file(given, target)
        printed = command("denoise", given, "-o", target).stderr
        assert (flag in printed, "`" in printed, " --" in str(raised.value)) == (True, False, False)
    with pytest.raises(TypeError, match="no argument 'out'"):
        denoise_file(source, tmp_path / "b.png", out=GRAY)
