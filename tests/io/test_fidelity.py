"""Pictures come back whole: their holes, units, channels and metadata, or a note names the loss."""

import struct
import zlib

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import OpenEXR
import pillow_heif
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from pydicom import uid

from gpu_nlm import denoise, denoise_file

from ..command import command
from ..images import SMALL, noisy
from .test_dicom import VOLUME, scan, series
from .test_files import opened, pixels, refusal

HOLES = np.tri(32, 32, -12, bool)
GEO = [(33550, "d", 3, (10, 10, 0), True), (34735, "H", 4, (1, 1, 0, 0), True)]


def done(source, suffix=None, sigma=15, **options):
    """The output, and the notes as one text."""
    target = source.with_name("out" + (suffix or source.suffix))
    result = denoise_file(source, target, sigma, overwrite=True, **SMALL, **options)
    return target, "\n".join(result.notes)


def folder_run(folder, *flags):
    result = command("denoise", folder, "-o", folder.with_name("out"), "--sigma", 0, *flags)
    return result, sorted(path.name for path in folder.with_name("out").glob("*"))


def xmp(said):
    names = 'xmlns:x="adobe:ns:meta/" xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
    return f"<x:xmpmeta {names}><rdf:RDF><rdf:Description {said}/></rdf:RDF></x:xmpmeta>".encode()


def exr(path, **parts):
    header = {"type": OpenEXR.scanlineimage, "compression": OpenEXR.ZIP_COMPRESSION}
    OpenEXR.File([OpenEXR.Part(dict(header), dict(c), n) for n, c in parts.items()]).write(
        str(path)
    )
    return path


def exr_channels(path, part):
    channels = OpenEXR.File(str(path), separate_channels=True).parts[part].channels
    return {name: channel.pixels for name, channel in channels.items()}


def planes(names):
    return {name: noisy((32, 32), seed=n).astype("f4") for n, name in enumerate(names)}


# No data is no data.


def test_lercs_mask_stays_nan(tmp_path):
    image = noisy((32, 32)).astype("f4")
    tiles = iter([imagecodecs.lerc_encode(image, masks=~HOLES)])
    layout = {"shape": (32, 32), "dtype": "f4", "tile": (32, 32), "compression": "lerc"}
    tifffile.imwrite(tmp_path / "a.tif", tiles, **layout, extratags=GEO)
    expected = denoise(np.where(HOLES, np.nan, image), 15, **SMALL)
    np.testing.assert_equal(tifffile.imread(done(tmp_path / "a.tif")[0]), expected)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_what_alpha_hides_takes_no_part(backend, tmp_path, suffix):
    image = np.where(HOLES[..., None], 0, pixels((32, 32, 4)) | 1)
    Image.fromarray(image).save(source := tmp_path / f"a{suffix}")
    expected = denoise(image[..., :3], 15, mask=~HOLES, backend=backend, **SMALL)
    found = np.asarray(opened(done(source, backend=backend)[0]))
    np.testing.assert_equal(found, np.dstack([expected, image[..., 3]]))


# Units.


@pytest.mark.parametrize(
    "said",
    [
        {"imagej": True, "metadata": {"cf": 0, "c0": 200.0, "c1": 0.01, "vunit": "K"}},
        {
            "extratags": [
                (
                    42112,
                    "s",
                    0,
                    '<GDALMetadata><Item name="OFFSET" sample="0" role="offset">200</Item>'
                    '<Item name="SCALE" sample="0" role="scale">0.01</Item></GDALMetadata>',
                    True,
                )
            ]
        },
    ],
)
def test_a_tiffs_scale_gives_real_values(tmp_path, said):
    image = pixels((32, 32)).astype("u2")
    tifffile.imwrite(source := tmp_path / "a.tif", image, **said)
    expected = denoise(image, 15, dtype="f4", prune=np.inf, **SMALL)
    real, stored = (done(source, suffix, 0.15, prune=np.inf)[0] for suffix in (".npy", ".tif"))
    np.testing.assert_allclose(np.load(real), 200 + expected / 100, atol=0.01)
    np.testing.assert_allclose(tifffile.imread(stored), expected, atol=0.51)


def test_a_hyperstack_reaches_nifti_with_its_time(tmp_path):
    said = {"axes": "TZCYX", "unit": "um", "finterval": 50, "tunit": "ms"}
    stack = pixels((3, 4, 2, 16, 20), "u2")
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(10, 10), metadata=said)
    volume = nibabel.load(done(tmp_path / "a.tif", ".nii", 0)[0])
    assert np.array_equal(volume.dataobj, stack.transpose(4, 3, 1, 0, 2))
    step, unit = volume.header.get_zooms()[3], volume.header.get_xyzt_units()[1]
    assert (step, unit) == (pytest.approx(0.05), "sec")


def test_frames_without_positions_keep_their_spacing(tmp_path):
    tags = {"SOPClassUID": uid.NuclearMedicineImageStorage, "SliceVector": [1, 2, 3, 4, 5, 6]}
    source = scan(tmp_path / "a.dcm", VOLUME, PixelSpacing=[4, 4], SpacingBetweenSlices=5, **tags)
    assert nibabel.load(done(source, ".nii", 0)[0]).header.get_zooms() == (4, 4, 5)


def test_old_mrc_bytes_are_unsigned(tmp_path):
    image = pixels((32, 32))
    with mrcfile.new(source := tmp_path / "a.mrc", image.view("i1")) as file:
        file.header.nversion, file.header.dmin, file.header.dmax = 0, image.min(), image.max()
    with mrcfile.open(done(source)[0], permissive=True) as file:
        assert np.array_equal(file.data.view("u1"), expected := denoise(image, 15, **SMALL))
        assert file.header.dmax == expected.max()


def test_mrc_with_two_pixels_to_a_byte_is_read(tmp_path):
    image = pixels((6, 8)) // 16
    mrcfile.write(source := tmp_path / "a.mrc", np.zeros((6, 8), "i1"))
    header = source.read_bytes()[:1024]
    packed = image[:, ::2] | image[:, 1::2] << 4
    source.write_bytes(header[:12] + struct.pack("<i", 101) + header[16:] + packed.tobytes())
    assert np.array_equal(np.load(done(source, ".npy", 0)[0]), image)
    assert done(source, sigma=0)[0].read_bytes()[1024:] == packed.tobytes()


# Which channels are a picture.


def test_near_infrared_is_filtered(tmp_path):
    image = pixels((32, 32, 4), "u2")
    tifffile.imwrite(tmp_path / "a.tif", image, photometric="rgb", extrasamples=[0], extratags=GEO)
    found = tifffile.imread(done(tmp_path / "a.tif", sigma=4000)[0])
    assert np.array_equal(found, denoise(image, 4000, **SMALL))


def test_flags_and_errors_are_copied_and_named(tmp_path):
    arrays = planes(["SCI", "MSK", "WGT", "ERRS"])
    extensions = [fits.ImageHDU(array, name=name) for name, array in arrays.items()]
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(tmp_path / "a.fit.gz")
    target, notes = done(tmp_path / "a.fit.gz", ".fits")
    same = [np.array_equal(fits.getdata(target, name), arrays[name]) for name in arrays]
    assert (same, "MSK, WGT, ERRS" in notes) == ([False, True, True, True], True)


def test_a_renders_passes_are_copied(tmp_path):
    source = exr(tmp_path / "a.exr", rgba=planes("RGB"), normal=planes("XYZ"), P=planes("RGB"))
    target, notes = done(source)
    assert not np.array_equal(exr_channels(target, 0)["G"], planes("RGB")["G"])
    np.testing.assert_equal(
        [exr_channels(target, n) for n in (1, 2)], [planes("XYZ"), planes("RGB")]
    )
    assert ("normal.Y" in notes, "P.R" in notes) == (True, True)


def test_premultiplied_colour_keeps_its_soft_edge(tmp_path):
    alpha = np.tile(np.linspace(-1, 2, 32, dtype="f4").clip(0, 1), (32, 1))
    source = exr(tmp_path / "a.exr", rgba={**dict.fromkeys("RGB", alpha / 2), "A": alpha})
    np.testing.assert_allclose(
        exr_channels(done(source, sigma=0.2)[0], 0)["R"], alpha / 2, atol=1e-5
    )


def test_premultiplied_jpeg_xl_is_not_multiplied_twice(data, tmp_path):
    source = data / "formats/hdr/alpha_premultiplied.jxl"
    (note,) = denoise_file(source, tmp_path / "b.jxl", 0).notes
    old, new = (imagecodecs.jpegxl_decode(f.read_bytes()) for f in (source, tmp_path / "b.jxl"))
    white = old.max()
    np.testing.assert_allclose(new[..., 0] * (new[..., 3] / white), old[..., 0], atol=white / 100)
    assert "premultiplied" in note


# Orientation and crop.


def test_a_portrait_heic_is_turned_once(tmp_path):
    exif, said = Image.Exif(), 'xmlns:tiff="http://ns.adobe.com/tiff/1.0/" tiff:Orientation="6"'
    exif[274], source = 6, tmp_path / "a.heic"
    more = {"quality": 95, "exif": exif.tobytes(), "xmp": xmp(said)}
    pillow_heif.encode("RGB", (96, 64), pixels((64, 96, 3)).tobytes(), source, **more)
    old, new = (np.asarray(pillow_heif.open_heif(path)) for path in (source, done(source)[0]))
    assert np.corrcoef(old.ravel(), new.ravel())[0, 1] > 0.9


def test_an_avifs_crop_is_applied_and_its_light_levels_are_named(data, tmp_path):
    cropped, bright = (
        data / "formats/hdr" / f"{n}.avif" for n in ("blue-and-magenta-crop", "colors_hdr_rec2020")
    )
    denoise_file(cropped, tmp_path / "a.png", 0)
    box = cropped.read_bytes().partition(b"clap")[2]
    assert opened(tmp_path / "a.png").size == struct.unpack_from(">I4xI", box)
    assert "HDR light levels" in str(denoise_file(bright, tmp_path / "b.avif", 10).notes)


# What is not carried over is named.


def test_a_jpegs_other_contents_are_named_and_nothing_points_at_them(tmp_path):
    said = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0" '
    said += 'xmlns:GCamera="http://ns.google.com/photos/1.0/camera/" GCamera:MicroVideoOffset="9" '
    said += 'xmlns:dc="http://purl.org/dc/elements/1.1/" dc:source="Kept"'
    more = {"save_all": True, "append_images": [Image.new("L", (8, 8))], "xmp": xmp(said)}
    Image.fromarray(pixels((32, 32, 3))).save(source := tmp_path / "a.jpg", "MPO", **more)
    old = source.read_bytes()
    source.write_bytes(old[:2] + b"\xff\xe7\0\x06Acme" + old[2:] + b"\0\0\0\x10ftypmp42....")
    target, notes = done(source)
    assert all(lost in notes for lost in ("APP7 segment", "gain maps", "motion photo's video"))
    kept = [word in target.read_bytes() for word in (b"hdrgm:V", b"MicroVideoOffset", b"Kept")]
    assert kept == [False, False, True]


def test_an_unknown_png_chunk_is_kept_or_named(tmp_path):
    old, body = imagecodecs.png_encode(pixels((32, 32))), b"acMe?"
    chunk = (1).to_bytes(4) + body + zlib.crc32(body).to_bytes(4)
    (tmp_path / "a.png").write_bytes(old[:33] + chunk + old[33:])
    assert chunk in done(tmp_path / "a.png")[0].read_bytes()
    assert done(tmp_path / "a.png", ".tif")[1] == "TIFF leaves out its acMe chunk"


@pytest.mark.parametrize(("name", "colour"), [("tbgn3p08", [170] * 3), ("bggn4a16", [43908])])
def test_a_png_keeps_its_background(data, tmp_path, name, colour):
    assert not denoise_file(data / f"formats/pngsuite/{name}.png", tmp_path / "a.png", 0).notes
    assert b"bKGD" + np.array(colour, ">u2").tobytes() in (tmp_path / "a.png").read_bytes()


def test_latin_1_in_a_header_keeps_its_bytes(tmp_path):
    fits.writeto(tmp_path / "a.fits", pixels((32, 32)), fits.Header({"OBSERVER": "N#mo"}))
    scan(tmp_path / "a.dcm", VOLUME[0], SpecificCharacterSet="ISO_IR 192", PatientName="N#mo")
    for source in (tmp_path / "a.fits", tmp_path / "a.dcm"):
        source.write_bytes(source.read_bytes().replace(b"N#mo", b"N\xe9mo"))
        assert b"N\xe9mo" in done(source)[0].read_bytes()


def test_dicom_adds_to_its_history(tmp_path):
    earlier = pydicom.Dataset()
    earlier.ReferencedSOPClassUID, earlier.ReferencedSOPInstanceUID = uid.CTImageStorage, "1.2.9"
    tags = {"SourceImageSequence": [earlier], "DerivationDescription": "Resampled"}
    old = pydicom.dcmread(source := scan(tmp_path / "a.dcm", VOLUME[0], **tags))
    new = pydicom.dcmread(done(source)[0])
    sources = {item.ReferencedSOPInstanceUID for item in new.SourceImageSequence}
    assert sources == {"1.2.9", old.SOPInstanceUID}
    assert all(word in new.DerivationDescription for word in ("Resampled", "gpu-nlm"))


def test_dicom_colours_become_rgb_of_8_bits_and_say_so(tmp_path):
    tables, image = {}, pixels((32, 32))
    for colour in ("Red", "Green", "Blue"):
        tables[f"{colour}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        tables[f"{colour}PaletteColorLookupTableData"] = np.arange(0, 2**16, 257, "<u2").tobytes()
    target, notes = done(scan(tmp_path / "a.dcm", image, "PALETTE COLOR", **tables), sigma=0)
    np.testing.assert_array_equal(pydicom.dcmread(target).pixel_array[..., 1], image, strict=True)
    assert "were PALETTE COLOR, and are now RGB" in notes
    assert "were YBR_FULL" in done(scan(tmp_path / "b.dcm", pixels((8, 8, 3)), "YBR_FULL"))[1]


def test_floats_with_the_integers_predictor_are_written(tmp_path):
    image, source = noisy((32, 32)).astype("f4"), tmp_path / "a.tif"
    tifffile.imwrite(source, image.view("i4"), compression="zlib", predictor=2)
    with tifffile.TiffFile(source, mode="r+b") as file:
        file.pages[0].tags["SampleFormat"].overwrite(3)
    assert np.array_equal(tifffile.imread(done(source, sigma=0)[0]), image)


# Folders, and refusals.


def test_a_folders_files_are_known_by_their_content(tmp_path):
    names = ["I.264", "IM0.img", "a.ali", "a.st", "old"]
    for name in names[:2]:
        scan(tmp_path / "in" / name, VOLUME[0], SeriesInstanceUID=uid.generate_uid())
    for name in names[2:4]:
        mrcfile.write(tmp_path / "in" / name, VOLUME)
    old = pydicom.dcmread(tmp_path / "in/I.264")
    old.preamble, old.SeriesInstanceUID = None, uid.generate_uid()
    del old.file_meta
    old.save_as(tmp_path / "in/old", implicit_vr=True, little_endian=True)
    scan(tmp_path / "in/dose.dcm", VOLUME, SOPClassUID=uid.RTDoseStorage, Modality="RTDOSE")
    result, written = folder_run(tmp_path / "in")
    assert (result.exit_code, written, "planned dose" in result.stderr) == (0, names, True)
    assert np.array_equal(pydicom.dcmread(tmp_path / "out/IM0.img").pixel_array, VOLUME[0])


def test_a_bad_slice_is_named_and_the_rest_are_written(tmp_path):
    bad = series(tmp_path / "in", VOLUME)[2]
    bad.write_bytes(bad.read_bytes()[:-100])
    result, written = folder_run(tmp_path / "in")
    assert (result.exit_code, len(written), bad.name in written) == (1, 5, False)
    assert f"{bad.name}: its pixels cannot be read" in result.stderr


@pytest.mark.parametrize(
    ("shape", "code", "name", "reason"),
    [
        ((2, 17000), "u1", "b.webp", "a side of over 16383"),
        ((8, 8), "c8", "b.png", "complex numbers"),
        ((8, 8), "u1", "a.npy/b.png", "no folder"),
    ],
)
def test_a_refusal_comes_before_the_work(tmp_path, shape, code, name, reason):
    np.save(tmp_path / "a.npy", np.ones(shape, code))
    steps = []
    with pytest.raises(Exception, match=reason):
        denoise_file(tmp_path / "a.npy", tmp_path / name, 1, progress=lambda *n: steps.append(n))
    assert not steps


# --format and --quality.


def test_a_folder_of_pngs_becomes_float_tiffs(tmp_path):
    (tmp_path / "in").mkdir()
    Image.fromarray(image := pixels((32, 32))).save(tmp_path / "in/a.b.png")
    _, written = folder_run(tmp_path / "in", "--format", "TIF", "--dtype", "float32")
    assert written == ["a.b.tif"]
    found = tifffile.imread(tmp_path / "out/a.b.tif")
    np.testing.assert_array_equal(found, image.astype("f4"), strict=True)
    Image.fromarray(image).save(tmp_path / "in/a.b.bmp")
    assert "would both be written" in refusal(tmp_path / "in", tmp_path / "new", "--format", "tif")


@pytest.mark.parametrize("suffix", [".jpg", ".webp", ".avif", ".heic", ".jxl"])
def test_quality_trades_size_for_error(tmp_path, suffix):
    Image.fromarray(pixels((64, 64, 3))).save(source := tmp_path / "a.png")
    low, high = (done(source, suffix, 0, quality=q)[0].stat().st_size for q in (30, 90))
    assert low < 0.7 * high
