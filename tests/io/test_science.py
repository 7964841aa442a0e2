"""FITS, MRC and NIfTI."""

import gzip
import re
import sys

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from gpu_nlm import denoise

from ..command import command
from ..images import SMALL, assert_close, noisy
from .test_files import pixels, refusal, through
from .test_tiff import FLAGS


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_fits_keeps_every_hdu(backend, tmp_path, suffix):
    sky, counts = noisy((20, 24)).astype("f4"), noisy((2, 16, 16)).astype("u2")
    sky[3, 3] = np.nan
    wcs = fits.Header({"CTYPE1": "RA---TAN", "CRVAL1": 83.633083333333})
    table = fits.BinTableHDU.from_columns([fits.Column("A", "E", array=[1.5])])
    images = [fits.ImageHDU(sky, wcs, "SCI"), fits.ImageHDU(sky, name="ERR"), fits.ImageHDU(counts)]
    source = tmp_path / f"in{suffix}"
    fits.HDUList([fits.PrimaryHDU(), table, *images]).writeto(source, checksum=True)
    with fits.open(through(source, *FLAGS, "--backend", backend), checksum=True) as new:
        settings = {"backend": backend, **SMALL}
        assert np.array_equal(new["SCI"].data, denoise(sky, 15, **settings), equal_nan=True)
        assert np.array_equal(new["ERR"].data, sky, equal_nan=True)
        assert np.array_equal(new[4].data, denoise(counts, 15, batch_axis=0, **settings))
        assert (new[4].data.dtype.name, new[1].data["A"][0]) == ("uint16", 1.5)
        assert new["SCI"].header["CRVAL1"] == wcs["CRVAL1"]
        assert "gpu-nlm" in str(new["SCI"].header["HISTORY"])
        new.verify("exception")


def test_fits_scaling_and_blank(tmp_path):
    stored, valid = pixels((24, 24), "i2"), np.eye(24) == 0
    stored[~valid] = -32768
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=0.01, BZERO=90, BLANK=-32768)
    hdu.writeto(source := tmp_path / "in.fits")
    with fits.open(through(source, "--sigma", 0), do_not_scale_image_data=True) as (same,):
        assert np.array_equal(same.data, stored)
        assert [same.header[name] for name in ("BSCALE", "BZERO", "BLANK")] == [0.01, 90, -32768]
    expected = denoise(stored * 0.01 + 90, 15, mask=valid)
    for flags in ([], ["--dtype", "float32"]):
        found = fits.getdata(through(source, "--sigma", 15, *flags), memmap=False)
        assert np.array_equal(np.isnan(found), ~valid)
        assert_close(found[valid], expected[valid], 0.006)


@pytest.mark.parametrize("code", ["f4", "u2", "i2"])
def test_tile_compressed_fits(tmp_path, code):
    hdu = fits.CompImageHDU(noisy((24, 24)).astype(code), fits.Header({"OBJECT": "M1"}))
    hdu.writeto(source := tmp_path / "in.fits.fz")
    with fits.open(through(source, *FLAGS)) as (_, new):
        assert (type(new), new.header["OBJECT"]) == (fits.CompImageHDU, "M1")
        assert np.array_equal(new.data, denoise(fits.getdata(source), 15, **SMALL))


def test_fits_of_a_colour_camera(tmp_path):
    raw, colour = pixels((24, 24), "u2"), pixels((3, 24, 24), "u2")
    hdus = [fits.PrimaryHDU(raw, fits.Header({"BAYERPAT": "RGGB"})), fits.ImageHDU(colour)]
    fits.HDUList(hdus).writeto(tmp_path / "in.fits")
    with fits.open(through(tmp_path / "in.fits", "--sigma", 3000)) as new:
        assert np.array_equal(new[0].data, denoise(raw, 3000, mosaic=True))
        assert np.array_equal(new[1].data, denoise(colour, 3000, channel_axis=0))


@pytest.mark.parametrize(
    ("suffix", "stack", "code"),
    [
        (".mrc", False, "f4"),
        (".mrc", True, "i2"),
        (".mrcs", False, "f2"),
        (".map.gz", False, ">f4"),
    ],
)
def test_mrc_keeps_its_header_and_a_stack_is_not_a_volume(tmp_path, suffix, stack, code):
    image, source = noisy((6, 16, 20)).astype(code), tmp_path / f"in{suffix}"
    with mrcfile.new(source, image, compression="gzip" if "gz" in suffix else None) as file:
        if stack:
            file.set_image_stack()
        file.voxel_size, file.header.origin = (1.5, 2, 3), (7, 8, 9)
        file.header.mapc, file.header.mapr, file.header.exttyp = 2, 1, b"MRCO"
        file.set_extended_header(np.frombuffer(b"abcdefgh", "V1"))
    with mrcfile.open(target := through(source, *FLAGS)) as new:
        axes = {"batch_axis": 0} if stack or suffix == ".mrcs" else {}
        assert_close(new.data, denoise(image, 15, **axes, **SMALL), 1e-3 if code[-1] == "4" else 1)
        assert (new.data.dtype, new.is_image_stack()) == (code, stack)
        assert (new.voxel_size.item(), new.header.origin.item()) == ((1.5, 2, 3), (7, 8, 9))
        assert (new.header.mapc, new.extended_header.tobytes()) == (2, b"abcdefgh")
    assert code == "f2" or mrcfile.validate(target)


def test_mrc_into_nifti_follows_its_axis_order(tmp_path):
    image = noisy((6, 16, 20)).astype("f4")
    with mrcfile.new(tmp_path / "in.map", image) as file:
        file.voxel_size, file.header.mapc, file.header.maps = (1e4, 2e4, 3e4), 3, 1
    volume = nibabel.load(through(tmp_path / "in.map", "--sigma", 0, suffix=".nii"), mmap=False)
    assert np.array_equal(volume.dataobj, image)
    assert volume.header.get_zooms() == pytest.approx((1, 2, 3))
    with mrcfile.open(through(tmp_path / "out.nii", "--sigma", 0, suffix=".mrc")) as back:
        assert np.array_equal(back.data, image.T)
        assert (back.is_volume(), back.voxel_size.item()) == (True, pytest.approx((1e4, 2e4, 3e4)))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.AnalyzeImage])
def test_a_pair_comes_back_as_a_pair(tmp_path, kind):
    (tmp_path / "in").mkdir()
    kind(image := pixels((16, 12, 8)), np.diag([2, 2, 3, 1])).to_filename(tmp_path / "in" / "a.img")
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", *FLAGS)
    assert ("1 written" in result.stdout, result.stderr) == (True, "")
    found = nibabel.load(tmp_path / "out" / "a.hdr", mmap=False)
    assert np.array_equal(found.dataobj, denoise(image.T, 15, **SMALL).T)
    assert found.header.get_zooms() == (2, 2, 3)


@pytest.mark.parametrize("flags", [[], ["--noise", "rician"]])
def test_scaled_nifti_becomes_real_values_in_another_format(tmp_path, flags):
    stored = pixels((16, 12, 8), "i2")
    image = nibabel.Nifti1Image(stored, np.eye(4))
    image.header.set_slope_inter(0.01, 90)
    image.to_filename(tmp_path / "in.nii")
    expected = denoise(stored.T * 0.01 + 90, 15, noise="rician" if flags else None)
    found = tifffile.imread(through(tmp_path / "in.nii", "--sigma", 15, *flags, suffix=".tif"))
    assert_close(found, expected, 0.01)
    same = nibabel.load(through(tmp_path / "in.nii", "--sigma", 15, *flags), mmap=False)
    assert_close(same.get_fdata().T, expected, 0.02)
    assert (
        "sigma 15 "
        in command("denoise", tmp_path / "in.nii", "-o", tmp_path / "d", "--sigma", 15).stdout
    )


def scaled_and_plain(folder, name, real, slope, intercept):
    """Two files of the same values: int16 with that scale, and floats."""
    stored = np.rint((real - intercept) / slope).astype("i2")
    scaled = nibabel.Nifti1Image(stored.T, np.eye(4))
    scaled.header.set_slope_inter(slope, intercept)
    plain = nibabel.Nifti1Image((stored * slope + intercept).T.astype("f4"), np.eye(4))
    for kind, image in {"scaled": scaled, "plain": plain}.items():
        image.to_filename(folder / f"{kind}-{name}.nii")


NOISES = {
    "poisson": lambda rng, clean: 4.0 * rng.poisson(clean / 4),
    "rician": lambda rng, clean: np.hypot(rng.normal(clean, 15), rng.normal(0, 15, clean.shape)),
    "speckle": lambda rng, clean: clean * rng.gamma(30, 1 / 30, clean.shape),
    "gaussian": lambda rng, clean: rng.normal(clean, 15),
}


@pytest.mark.parametrize(
    ("noise", "guided"),
    [("poisson", False), ("speckle", False), ("rician", True), ("gaussian", True)],
)
def test_a_scale_changes_nothing_under_any_noise_guide_or_preview(backend, tmp_path, noise, guided):
    # One brightness gives photons no slope, so their line must go through the real zero.
    clean = np.full((48, 48), 60.0) if noise == "poisson" else 20 + 150 * np.tri(48)
    image = NOISES[noise](np.random.default_rng(0), clean)
    scaled_and_plain(tmp_path, "in", image, 1 / 64, 300)
    scaled_and_plain(tmp_path, "guide", clean + noisy(clean.shape) / 20, 1 / 16, -50)
    found = []
    for kind in ("scaled", "plain"):
        source, target, look = (tmp_path / f"{kind}-{n}" for n in ("in.nii", "out.nii", "look.png"))
        flags = [*FLAGS[2:], "--noise", noise, "--backend", backend, "--data-range", 255]
        flags += ["--guide", tmp_path / f"{kind}-guide.nii"] * guided
        said = command("denoise", source, "-o", target, "--preview", look, *flags).stdout
        model = re.search(r"sigma .*?\)", said)[0]
        numbers = [float(number) for number in re.findall(r"-?\d[\d.e+-]*", model)]
        panels = np.asarray(Image.open(look), int)[:72]
        found.append((nibabel.load(target, mmap=False).get_fdata(), numbers, panels))
    (result, numbers, panels), expected = found
    assert np.std(result.T - clean) < 0.6 * np.std(image - clean)
    assert_close(result, expected[0], 0.03)
    assert numbers == pytest.approx(expected[1], abs=0.02)
    assert_close(panels, expected[2], 1)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_a_headers_claim_is_checked_before_it_is_allocated(tmp_path, monkeypatch, suffix):
    header = nibabel.Nifti1Header()
    header.set_data_shape((900, 900, 900))
    data = header.binaryblock + bytes(1000)
    (source := tmp_path / f"in{suffix}").write_bytes(
        gzip.compress(data) if "gz" in suffix else data
    )
    monkeypatch.setattr(np, "empty", lambda *_, **__: pytest.fail("allocated"))
    assert "1,348 bytes of the 2,916,000," in refusal(source, tmp_path / "out.nii")


@pytest.mark.parametrize(
    ("suffix", "module", "package"),
    [(".fits", "astropy.io.fits", "astropy"), (".mrc", "mrcfile", "mrcfile")],
)
def test_conversion_damage_the_limit_and_the_extra(tmp_path, monkeypatch, suffix, module, package):
    np.save(tmp_path / "in.npy", image := pixels((6, 40, 40), "u2"))
    source = through(tmp_path / "in.npy", "--sigma", 0, suffix=suffix).rename(
        tmp_path / f"a{suffix}"
    )
    assert np.array_equal(np.load(through(source, "--sigma", 0, suffix=".npy")), image)
    target = tmp_path / f"b{suffix}"
    assert "--max-megapixels" in refusal(source, target, "--max-megapixels", 0.001)
    source.write_bytes(source.read_bytes()[:-4000])
    assert "truncated" in refusal(source, target)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"Run: pip install {package}" in refusal(source, target)
    result = command("denoise", tmp_path, "-o", tmp_path / "all", "-q", "--sigma", 0)
    assert (result.exit_code, f"Skipped {source}" in result.stderr) == (0, True)


def test_the_collection_of_science_files(data, tmp_path):
    folder = data / "formats" / "science"
    result = command("denoise", folder, "-o", tmp_path, "--preset", "fast")
    assert result.exit_code == 0, result.stderr
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in folder.iterdir()}
