"""--strength, --dtype, --mosaic and --preview."""

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from gpu_nlm import denoise

from ..command import command
from ..images import noisy
from ..run.test_mosaics import raw

COUNTS = noisy((3, 40, 48)).clip(0).astype("u2")


def test_a_mosaic_tiff_comes_back_as_one(tmp_path):
    image = raw("GRBG")[1]
    tags = [(33421, 3, 2, (2, 2), True), (33422, 1, 4, bytes([1, 0, 2, 1]), True)]
    tifffile.imwrite(tmp_path / "raw.tif", image, photometric="cfa", extratags=tags)
    result = command("denoise", tmp_path / "raw.tif", "-o", tmp_path / "out.tif", "--sigma", 60)
    assert (result.exit_code, result.stderr) == (0, "")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        page = tiff.pages.first
        assert (page.photometric.name, page.tags[33422].value) == ("CFA", tags[1][3])
        assert np.array_equal(page.asarray(), denoise(image, 60, mosaic=True))


def test_a_larger_colour_filter_is_refused(tmp_path):
    tags = [(33421, 3, 2, (6, 6), True)]
    tifffile.imwrite(tmp_path / "raw.tif", COUNTS[0], photometric="cfa", extratags=tags)
    assert "(6, 6)" in command("denoise", tmp_path / "raw.tif", "-o", tmp_path / "out.tif").stderr


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        (["--strength", 0.5], {"strength": 0.5}),
        (["--remove-outliers"], {"remove_outliers": True}),
        (["--mosaic"], {"mosaic": True}),
        (["--dtype", "float32"], {"dtype": "f4"}),
    ],
)
def test_flags_mirror_the_arguments(tmp_path, flags, arguments):
    np.save(tmp_path / "in.npy", COUNTS[0])
    command("denoise", tmp_path / "in.npy", "-o", tmp_path / "out.npy", *flags)
    assert np.array_equal(np.load(tmp_path / "out.npy"), denoise(COUNTS[0], **arguments))


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_dtype_keeps_a_microscopes_metadata_true(tmp_path, kind):
    settings = {kind: True, "compression": "zlib", "predictor": True, "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "in.tif", COUNTS, metadata={"axes": "ZYX"}, **settings)
    command("denoise", tmp_path / "in.tif", "-o", tmp_path / "out.tif", "--dtype", "float32")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == (kind, "ZYX")
        assert "uint16" not in tiff.pages.first.description
        assert np.array_equal(tiff.asarray(), denoise(COUNTS, channel_axis=None, dtype="f4"))


def test_dtype_for_nifti_and_zarr(tmp_path):
    nibabel.save(nibabel.Nifti1Image(COUNTS.T, np.eye(4)), tmp_path / "in.nii")
    zarr.create_array(tmp_path / "in.zarr", data=COUNTS[0])
    for name in ("nii", "zarr"):
        flags = ["--dtype", "float32", "--sigma", 15]
        result = command("denoise", tmp_path / f"in.{name}", "-o", tmp_path / f"out.{name}", *flags)
        assert result.exit_code == 0, result.stderr
    volume = np.asarray(nibabel.load(tmp_path / "out.nii").dataobj)
    assert np.array_equal(volume.T, denoise(COUNTS, 15, channel_axis=None, dtype="f4"))
    assert np.array_equal(zarr.open(tmp_path / "out.zarr")[:], denoise(COUNTS[0], 15, dtype="f4"))


def test_a_dtype_that_the_format_cannot_hold_is_refused(tmp_path):
    Image.fromarray(COUNTS[0]).save(tmp_path / "in.png")
    result = command(
        "denoise", tmp_path / "in.png", "-o", tmp_path / "out.png", "--dtype", "float32"
    )
    assert (result.exit_code, "cannot hold float32" in result.stderr) == (1, True)


def test_the_preview_shows_a_telling_crop_pixel_for_pixel(tmp_path):
    image = np.full((900, 1000), 90, "u1")
    image[500:, 600:] = noisy((400, 400)).clip(0, 255)
    Image.fromarray(image).save(tmp_path / "in.png")
    names = [tmp_path / name for name in ("in.png", "out.png", "look.png")]
    assert command("denoise", names[0], "-o", names[1], "--preview", names[2]).exit_code == 0
    _, result, sheet = (np.array(Image.open(name).convert("L")) for name in names)
    before, after, removed = (sheet[24:408, 388 * n : 388 * n + 384] for n in range(3))
    (crop,) = (
        np.s_[y : y + 384, x : x + 384]
        for y in range(496, 517)
        for x in range(592, 617)
        if np.array_equal(image[y : y + 384, x : x + 384], before)
    )
    assert np.array_equal(after, result[crop])
    assert np.corrcoef(removed.ravel(), (before - after.astype(float)).ravel())[0, 1] > 0.99


def test_the_preview_never_replaces_an_image(tmp_path):
    Image.fromarray(COUNTS[0]).save(name := tmp_path / "in.png")
    result = command("denoise", name, "-o", tmp_path / "out.png", "--preview", name, "--overwrite")
    assert (result.exit_code, np.array_equal(Image.open(name), COUNTS[0])) == (2, True)


def test_finding_no_noise_says_what_to_pass(tmp_path):
    Image.fromarray(np.tri(64, dtype="u1") * 200).save(tmp_path / "in.png")
    said = command("denoise", tmp_path / "in.png", "-o", tmp_path / "out.png").stdout
    assert "no noise found" in said
    assert "--sigma" in said


@pytest.mark.parametrize(
    ("sigma", "flags", "cure"),
    [
        (15, [], None),
        (0.4, [], "give its level with --sigma"),
        (15, ["--sigma", 1], "raise --sigma"),
    ],
)
def test_removing_almost_nothing_says_what_to_pass(tmp_path, sigma, flags, cure):
    Image.fromarray(noisy((96, 96), sigma).clip(0, 255).astype("u1")).save(tmp_path / "in.png")
    said = command("denoise", tmp_path / "in.png", "-o", tmp_path / "out.png", *flags).stdout
    assert ("Almost nothing was removed" in said) == bool(cure)
    assert (cure or "sigma") in said


def test_chroma_strength_is_a_flag(tmp_path):
    np.save(tmp_path / "in.npy", image := noisy((30, 30, 3)))
    command("denoise", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--chroma-strength", 2)
    assert np.array_equal(np.load(tmp_path / "out.npy"), denoise(image, chroma_strength=2))
