"""The command hands back the same kind of file, only cleaner."""

import shutil
import struct
import zlib

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, ImageSequence

from gpu_nlm import denoise

from ..command import command
from ..images import assert_close, noisy, psnr

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels(shape, code="u1"):
    scale = {"u2": 257, "i2": 100, "u4": 1e6}.get(np.dtype(code).str[1:], 1)
    return (noisy(shape).clip(0, 255) * scale - 9000 * (code[-2:] == "i2")).astype(code)


def through(source, *flags, suffix=None):
    target = source.with_name("out" + (suffix or "".join(source.suffixes)))
    result = command("denoise", source, "-o", target, "--overwrite", *flags)
    assert result.exit_code == 0, result.stderr
    return target


def opened(path):
    with Image.open(path) as image:
        image.load()
        return image


def refusal(source, target, *flags):
    result = command("denoise", source, "-o", target, *flags)
    assert (result.exit_code, target.exists()) == (1, False)
    return result.stderr


@pytest.mark.parametrize("code", ["u1", "u2"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_its_depth_and_alpha(tmp_path, samples, code):
    image = pixels((24, 24, samples), code)
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(image))
    found = np.atleast_3d(imagecodecs.png_decode(through(tmp_path / "in.png").read_bytes()))
    colours = samples - (samples % 2 == 0)
    assert found.dtype == code
    assert np.array_equal(found[..., :colours], denoise(image[..., :colours]))
    assert np.array_equal(found[..., colours:], image[..., colours:])
    assert not np.array_equal(found, image)


def test_a_palette_and_its_transparency_are_expanded(tmp_path):
    Image.fromarray(pixels((24, 24, 3))).quantize(32).save(tmp_path / "in.png", transparency=3)
    found = opened(through(tmp_path / "in.png", "--sigma", 0))
    assert np.array_equal(found, opened(tmp_path / "in.png").convert("RGBA"))
    assert np.array(found)[..., 3].min() == 0


@pytest.mark.parametrize(
    ("code", "shape", "options"),
    [
        ("u2", (24, 24), {"byteorder": ">", "compression": "lzw", "predictor": 2}),
        ("i2", (40, 24), {"bigtiff": True, "tile": (16, 16), "compression": "zlib"}),
        ("f4", (3, 24, 24), {"photometric": "rgb", "planarconfig": "separate"}),
        ("f8", (24, 24, 4), {"photometric": "separated"}),
        ("u4", (24, 24, 6), {"photometric": "minisblack", "planarconfig": "contig"}),
    ],
)
def test_tiff_keeps_its_form(tmp_path, code, shape, options):
    image = pixels(shape, code)
    tifffile.imwrite(tmp_path / "in.tif", image, resolution=(300, 150), iccprofile=ICC, **options)
    axis = None if len(shape) == 2 else 0 if shape[0] == 3 else -1
    with (
        tifffile.TiffFile(tmp_path / "in.tif") as old,
        tifffile.TiffFile(through(tmp_path / "in.tif")) as new,
    ):
        assert np.array_equal(new.asarray(), denoise(image, channel_axis=axis))
        assert (new.byteorder, new.is_bigtiff) == (old.byteorder, old.is_bigtiff)
        for name in (
            "dtype",
            "photometric",
            "planarconfig",
            "compression",
            "predictor",
            "tile",
            "resolution",
            "iccprofile",
        ):
            assert getattr(new.pages[0], name) == getattr(old.pages[0], name)


def test_twelve_bits_stay_twelve_or_fill_sixteen(tmp_path):
    image = pixels((24, 24), "u2") >> 4
    tifffile.imwrite(tmp_path / "in.tif", image, bitspersample=12)
    with tifffile.TiffFile(through(tmp_path / "in.tif")) as tiff:
        assert tiff.pages[0].bitspersample == 12
        assert np.array_equal(tiff.asarray(), denoise(image, data_range=4095))
    as_png = np.array(opened(through(tmp_path / "in.tif", "--sigma", 0, suffix=".png")))
    assert_close(as_png, image * (65535 / 4095), 0.51)


def test_min_is_white_looks_the_same_in_any_format(tmp_path):
    stored = pixels((24, 24))
    tifffile.imwrite(tmp_path / "in.tif", stored, photometric="miniswhite")
    for suffix in (".tif", ".png"):
        assert np.array_equal(
            opened(through(tmp_path / "in.tif", suffix=suffix)), denoise(255 - stored)
        )


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_the_files_axes_are_trusted_and_kept(tmp_path, flavour):
    """Three slices are not colour, and a microscope's channels are independent."""
    stack = pixels((3, 2, 24, 24), "u2")
    metadata = {
        "axes": "ZCYX",
        **({"spacing": 2.5, "unit": "um"} if flavour == "imagej" else {"PhysicalSizeZ": 2.5}),
    }
    tifffile.imwrite(
        tmp_path / "in.tif", stack, metadata=metadata, photometric="minisblack", **{flavour: True}
    )
    with (
        tifffile.TiffFile(tmp_path / "in.tif") as old,
        tifffile.TiffFile(through(tmp_path / "in.tif")) as new,
    ):
        assert (new.series[0].axes, new.series[0].kind) == ("ZCYX", flavour)
        assert new.pages[0].description == old.pages[0].description
        assert np.array_equal(new.asarray(), denoise(stack, batch_axis=1, channel_axis=None))


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ((), {"batch_axis": 0}),
        (("--time-axis", 0), {"time_axis": 0}),
        (("--channel-axis", "none"), {}),
    ],
)
def test_plain_pages_are_independent_unless_a_flag_says_otherwise(tmp_path, flags, arguments):
    stack = pixels((5, 24, 24))
    tifffile.imwrite(tmp_path / "in.tif", stack)
    assert np.array_equal(
        tifffile.imread(through(tmp_path / "in.tif", *flags)), denoise(stack, **arguments)
    )


def test_pages_that_differ_all_come_back_in_order(tmp_path):
    pages = [pixels((24, 24)), pixels((20, 30, 3)), pixels((24, 24))[::-1], np.eye(9, dtype=bool)]
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for number, page in enumerate(pages):
            tiff.write(page, metadata=None, description=f"Seite {number}")
    with tifffile.TiffFile(through(tmp_path / "in.tif")) as tiff:
        for number, (page, old) in enumerate(zip(tiff.pages, pages, strict=True)):
            assert np.array_equal(page.asarray(), old if old.dtype == bool else denoise(old))
            assert page.description == f"Seite {number}"


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_keeps_its_orientation_and_metadata(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Maker", 34665: {34855: 3200}})
    Image.fromarray(pixels((24, 32, 3))).save(
        tmp_path / "in.jpg", exif=exif, icc_profile=ICC, dpi=(300, 300)
    )
    with Image.open(through(tmp_path / "in.jpg", "--sigma", 0, suffix=suffix)) as found:
        if suffix != ".bmp":
            assert (found.getexif()[271], found.getexif().get_ifd(34665)) == (
                "Maker",
                {34855: 3200},
            )
            assert found.info["icc_profile"] == ICC
        if suffix != ".webp":
            assert found.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        upright = np.array(ImageOps.exif_transpose(found))
    assert_close(
        upright,
        np.array(ImageOps.exif_transpose(opened(tmp_path / "in.jpg"))),
        14 * (suffix == ".jpg"),
    )


def test_cmyk_is_not_rgba(tmp_path):
    Image.frombytes("CMYK", (32, 32), pixels((32, 32, 4))).save(tmp_path / "in.jpg", quality=98)
    found = opened(through(tmp_path / "in.jpg", "--sigma", 15))
    assert found.mode == "CMYK"
    assert psnr(np.array(found), denoise(np.array(opened(tmp_path / "in.jpg")), 15)) > 40
    assert "PNG cannot hold CMYK" in refusal(tmp_path / "in.jpg", tmp_path / "x.png")


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_an_animation_keeps_its_frames_and_timing(tmp_path, suffix):
    video = pixels((3, 24, 24, 3))
    first, *rest = map(Image.fromarray, video)
    first.save(
        source := tmp_path / f"in{suffix}",
        save_all=True,
        append_images=rest,
        duration=[50, 60, 70],
        lossless=True,
    )
    with Image.open(through(source)) as found:
        frames = [
            (np.array(f.convert("RGB")), f.info["duration"]) for f in ImageSequence.Iterator(found)
        ]
    assert np.array_equal([frame for frame, _ in frames], denoise(video, time_axis=0))
    assert [duration for _, duration in frames] == [50, 60, 70]


@pytest.mark.parametrize("suffix", [".webp", ".bmp", ".tif"])
def test_alpha_survives_a_change_of_format(tmp_path, suffix):
    image = pixels((24, 24, 4))
    image[:5, :, 3] = 0
    Image.fromarray(image).save(tmp_path / "in.png")
    converted = through(tmp_path / "in.png", "--sigma", 0, suffix=suffix).rename(
        tmp_path / f"in{suffix}"
    )
    assert np.array_equal(opened(through(converted, "--sigma", 0)), image)


@pytest.mark.parametrize("code", ["f2", ">i2"])
def test_npy(tmp_path, code):
    np.save(tmp_path / "in.npy", volume := pixels((6, 20, 20), code))
    found = np.load(through(tmp_path / "in.npy"))
    assert found.dtype == code
    assert np.array_equal(found, denoise(volume))
    assert np.array_equal(tifffile.imread(through(tmp_path / "in.npy", suffix=".tif")), found)


def test_npy_never_unpickles(tmp_path):
    np.save(tmp_path / "in.npy", np.array([[{}]], object))
    assert "objects" in refusal(tmp_path / "in.npy", tmp_path / "x.npy")


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_nifti_keeps_its_affine_and_scaling(tmp_path, suffix):
    raw, affine = pixels((20, 18, 3, 2), "i2"), np.diag([0.5, -0.7, 3, 1])
    image = nibabel.Nifti1Image(raw, affine)
    image.header.set_slope_inter(0.25, -1000)
    image.to_filename(source := tmp_path / f"in{suffix}")
    assert np.array_equal(
        nibabel.load(through(source, "--sigma", 0), mmap=False).dataobj.get_unscaled(), raw
    )

    found = nibabel.load(through(source, "--sigma", 375), mmap=False)
    assert (found.dataobj.slope, found.dataobj.inter, found.get_data_dtype()) == (0.25, -1000, "i2")
    assert np.allclose(found.affine, affine)
    expected = denoise(raw.T * 0.25 - 1000, 375, batch_axis=0, channel_axis=None).T
    assert_close(found.get_fdata(), expected, 0.13)


@pytest.mark.parametrize(
    ("image", "suffix", "loss"),
    [
        (pixels((9, 9), "u2"), ".jpg", "uint16"),
        (pixels((9, 9), "f4"), ".png", "float32"),
        (pixels((9, 9, 4)), ".jpg", "alpha"),
        (pixels((5, 9, 9)), ".png", "more than one page"),
        (pixels((5, 9, 9)), ".webp", "more than one page"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, image, suffix, loss):
    tifffile.imwrite(tmp_path / "in.tif", image)
    assert f"cannot hold {loss}" in refusal(tmp_path / "in.tif", tmp_path / f"x{suffix}")


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp"])
def test_a_bilevel_image_is_copied_and_the_user_told(tmp_path, suffix):
    Image.fromarray(image := pixels((24, 24)) > 128).save(source := tmp_path / f"in{suffix}")
    assert (
        "bilevel, so copied unchanged" in command("denoise", source, "-o", tmp_path / "out").stdout
    )
    assert np.array_equal(opened(tmp_path / "out" / source.name), image)


@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.9])
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".npy", ".nii.gz"])
def test_a_truncated_file_is_refused(tmp_path, suffix, kept):
    np.save(tmp_path / "in.npy", pixels((64, 64)))
    whole = through(tmp_path / "in.npy", "--sigma", 0, suffix=suffix)
    whole.write_bytes(whole.read_bytes()[: int(whole.stat().st_size * kept)])
    message = refusal(whole, tmp_path / f"x{suffix}")
    assert whole.name in message
    assert ("truncated" if kept else "empty") in message or "is not a" in message


def test_a_tiff_that_lost_its_last_pages_is_refused(tmp_path):
    with tifffile.TiffWriter(source := tmp_path / "in.tif") as tiff:
        for page in pixels((4, 24, 24)):
            tiff.write(page, metadata=None)
    with tifffile.TiffFile(source) as tiff:
        end = tiff.pages[2].offset
    source.write_bytes(source.read_bytes()[:end])
    assert "truncated" in refusal(source, tmp_path / "x.tif")


def test_a_header_past_the_limit_is_refused_and_the_limit_can_be_set(tmp_path):
    plain = bytearray(imagecodecs.png_encode(pixels((9, 9))))
    plain[16:24] = struct.pack(">II", 10**5, 10**5)
    plain[29:33] = struct.pack(">I", zlib.crc32(plain[12:29]))
    (tmp_path / "huge.png").write_bytes(plain)
    assert "claims 10,000 megapixels and the limit is 1,000" in refusal(
        tmp_path / "huge.png", tmp_path / "x.png"
    )
    np.save(tmp_path / "in.npy", pixels((40, 40)))
    for suffix in (".jpg", ".tif", ".nii", ".npy"):
        source = through(tmp_path / "in.npy", "--max-megapixels", 0.002, suffix=suffix)
        assert "--max-megapixels" in refusal(source, tmp_path / "x.tif", "--max-megapixels", 0.001)


def test_each_tiff_page_has_its_own_palette(tmp_path):
    indices = pixels((3, 24, 24))
    palettes = np.random.default_rng(0).integers(0, 256, (3, 3, 256), "u2")
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for page, palette in zip(indices, palettes, strict=True):
            tiff.write(page, photometric="palette", colormap=palette * 257, metadata=None)
    expected = [palette.T[page] for page, palette in zip(indices, palettes, strict=True)]
    assert np.array_equal(decoded(through(tmp_path / "in.tif", "--sigma", 0)), expected)


@pytest.mark.parametrize(
    "odd", [{"photometric": "miniswhite"}, {"compression": "lzw"}, {"dtype": "i1"}], ids=str
)
def test_one_odd_page_among_many_is_read_as_itself(tmp_path, odd):
    pages = list(pixels((10, 24, 24)))
    pages[4] = pages[4].astype(odd.get("dtype", "u1"))
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for index, page in enumerate(pages):
            tiff.write(page, metadata=None, **(odd if index == 4 else {}))
    target = through(tmp_path / "in.tif", "--sigma", 0)
    assert np.array_equal(decoded(target), pages)
    with tifffile.TiffFile(tmp_path / "in.tif") as old, tifffile.TiffFile(target) as new:
        assert [p.photometric for p in new.pages] == [p.photometric for p in old.pages]


def test_a_misnamed_file_is_read_by_its_content(tmp_path):
    Image.fromarray(image := pixels((24, 24))).save(tmp_path / "in.jpg", "PNG")
    assert np.array_equal(opened(through(tmp_path / "in.jpg", suffix=".png")), denoise(image))


def decoded(path):
    """By other means than the product's, where there are any."""
    if path.suffix == ".png":
        return [imagecodecs.png_decode(path.read_bytes())]
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        return [
            page.asarray() if page.colormap is None else page.colormap.T[page.asarray().astype(int)]
            for page in pages
        ]


def test_the_collections_of_png_jpeg_and_tiff(data, tmp_path):
    folder = tmp_path / "formats"
    for name in ("pngsuite", "pngsuite_broken", "jpeg", "exif", "tiff"):
        shutil.copytree(data / "formats" / name, folder / name)
    broken = sorted(path.name for path in (folder / "pngsuite_broken").glob("*.png"))
    for name, flags in (("same", ["--sigma", 0]), ("cleaner", ["--preset", "fast"])):
        result = command("denoise", folder, "-o", tmp_path / name, *flags)
        failed = [
            line.split(": ")[1].split("/")[-1]
            for line in result.stderr.splitlines()
            if "Error:" in line
        ]
        assert (result.exit_code, sorted(failed)) == (1, broken)

    lossless = [*folder.glob("pngsuite/*.png"), *folder.glob("tiff/*.tif*")]
    assert len(lossless) > 150
    for source in lossless:
        same, cleaner = (
            decoded(tmp_path / name / source.relative_to(folder)) for name in ("same", "cleaner")
        )
        for old, new, denoised in zip(decoded(source), same, cleaner, strict=True):
            assert (denoised.shape, denoised.dtype) == (new.shape, new.dtype), source
            assert np.array_equal(old >> 8 if old.itemsize > new.itemsize else old, new), source


@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
def test_a_colour_profile_is_kept_in_png(tmp_path, source):
    Image.fromarray(pixels((24, 24, 3))).save(tmp_path / f"in.{source}", icc_profile=ICC)
    assert opened(through(tmp_path / f"in.{source}", suffix=".png")).info["icc_profile"] == ICC


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_replaced_keeps_its_permissions(tmp_path, mode):
    Image.fromarray(pixels((24, 24))).save(tmp_path / "in.png")
    (tmp_path / "out.png").touch()
    (tmp_path / "out.png").chmod(mode)
    written = through(tmp_path / "in.png").stat()
    assert (written.st_size > 0, written.st_mode & 0o777) == (True, mode)
