"""GeoTIFF, raw files, and the TIFFs of microscopes."""

import struct

import nibabel
import numpy as np
import pytest
import tifffile

from gpu_nlm import denoise

from ..command import command
from ..images import SMALL, noisy
from .test_files import opened, pixels, refusal, through

GEO = [(33550, 12, 3, (1.0, 1.0, 0.0), True), (34735, 3, 4, (1, 1, 0, 0), True)]
FLAGS = ["--sigma", 15, "--patch-radius", 1, "--search-radius", 2]


def geotiff(path, image, nodata, **options):
    tags = [*GEO, (42113, 2, 0, nodata, True)]
    tifffile.imwrite(path, image, extratags=tags, metadata=None, **options)
    return path


@pytest.mark.parametrize(
    ("code", "text", "value"),
    [
        ("u1", "0", 0),
        ("i2", "-9999.0", -9999),
        ("u2", "65535", 65535),
        ("f4", "-9999.9", -9999.9),
        ("f4", "-3.40282e+38", np.finfo("f4").min),
        ("f8", "-1.7976931348623157e+308", np.finfo("f8").min),
        ("f4", "nan", np.nan),
        ("i8", str(-(2**63)), -(2**63)),
    ],
)
def test_nodata_is_a_mask(tmp_path, code, text, value):
    image, valid = noisy((40, 40)).clip(1, 255).astype(code), np.tri(40, dtype=bool)
    expected = denoise(image, 15, mask=valid, **SMALL)
    image[~valid] = expected[~valid] = value
    found = tifffile.imread(through(geotiff(tmp_path / "in.tif", image, text), *FLAGS))
    assert np.array_equal(found, expected, equal_nan=True)


def test_nodata_and_a_mask_file_both_count(backend, tmp_path):
    image = pixels((16, 16, 3)).clip(1)
    image[:4], image[9, 9, 1], wanted = 0, 0, np.tri(16, dtype=bool)
    np.save(tmp_path / "mask.npy", wanted)
    flags = [*FLAGS, "--mask", tmp_path / "mask.npy", "--backend", backend]
    found = tifffile.imread(through(geotiff(tmp_path / "in.tif", image, "0"), *flags))
    mask = (image != 0) & wanted[..., None]
    assert np.array_equal(found, denoise(image, 15, mask=mask, backend=backend, **SMALL))


@pytest.mark.parametrize("flags", [[], ["--dtype", "int8"]])
def test_no_measurement_turns_into_nodata(tmp_path, flags):
    image = np.random.default_rng(0).normal(0, 4, (48, 48)).round().astype("i2")
    found = tifffile.imread(through(geotiff(tmp_path / "in.tif", image, "0"), "--sigma", 4, *flags))
    plain = denoise(image, 4, mask=image != 0)
    assert ((plain == 0) & (image != 0)).sum() > 100
    assert np.array_equal(found, np.where(plain == 0, np.sign(image), plain))


def test_nodata_follows_the_pixels_into_another_type(tmp_path):
    image = np.where(np.tri(24), noisy((24, 24)) - 60, -9999).astype("i2")
    source = geotiff(tmp_path / "in.tif", image, "-9999")
    with tifffile.TiffFile(through(source, "--dtype", "uint8")) as tiff:
        assert tiff.pages.first.tags[42113].value == "0"
        assert np.array_equal(tiff.asarray() == 0, image == -9999)


def test_an_internal_mask_serves_each_level(tmp_path):
    levels = [(pixels((side, side, 3)), np.tri(side, dtype=bool)) for side in (64, 32)]
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for reduced, (image, mask) in enumerate(levels):
            tiff.write(image, subfiletype=reduced, extratags=GEO, metadata=None, tile=(32, 32))
            tiff.write(mask, subfiletype=4 + reduced, photometric="mask", metadata=None)
    with tifffile.TiffFile(through(tmp_path / "in.tif", *FLAGS)) as tiff:
        assert [page.subfiletype for page in tiff.pages] == [0, 4, 1, 5]
        found = [page.asarray() for page in tiff.pages]
    for (image, mask), result, kept in zip(levels, found[::2], found[1::2], strict=True):
        assert np.array_equal(result, denoise(image, 15, mask=mask, **SMALL))
        assert np.array_equal(kept, mask)
    said = command("denoise", tmp_path / "in.tif", "-o", tmp_path / "a.png", *FLAGS).stderr
    assert "its georeferencing, reduced-resolution copies, mask" in said
    assert np.array_equal(opened(tmp_path / "a.png"), found[0])


def test_a_map_of_classes_is_not_averaged(tmp_path):
    classes, colours = pixels((24, 24)) // 30, np.arange(768, dtype="u2").reshape(3, 256) * 80
    source = geotiff(tmp_path / "in.tif", classes, "0", colormap=colours)
    with tifffile.TiffFile(through(source, "--sigma", 5)) as tiff:
        assert np.array_equal(tiff.asarray(), classes)
        assert np.array_equal(tiff.pages.first.colormap, colours)


@pytest.mark.parametrize("bigtiff", [False, True])
@pytest.mark.parametrize("pages", [1, 3])
def test_a_loop_of_pages_is_refused(tmp_path, pages, bigtiff):
    options = {"bigtiff": bigtiff, "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(source := tmp_path / "in.tif", pixels((pages, 16, 16)), **options)
    with tifffile.TiffFile(source) as tiff:
        first, link = tiff.pages.first.offset, tiff.pages.next_page_offset
    data = bytearray(source.read_bytes())
    struct.pack_into("<I", data, link, first)
    source.write_bytes(data)
    assert "form a loop" in refusal(source, tmp_path / "out.tif")
    tifffile.imwrite(tmp_path / "good.tif", pixels((16, 16)))
    assert "1 written" in command("denoise", tmp_path, "-o", tmp_path / "out").stdout


def test_a_raw_files_picture_is_behind_its_thumbnail(tmp_path):
    raw = pixels((48, 48), "u2")
    with tifffile.TiffWriter(tmp_path / "in.dng") as tiff:
        version = [(50706, 1, 4, (1, 4, 0, 0), True)]
        tiff.write(pixels((16, 16, 3)), subifds=2, subfiletype=1, metadata=None, extratags=version)
        tiff.write(pixels((64, 64, 3)), subfiletype=1, metadata=None)
        tiff.write(raw, photometric="cfa", metadata=None, extratags=[(50714, 3, 1, 256, True)])
    with tifffile.TiffFile(through(tmp_path / "in.dng", "--sigma", 3000, suffix=".tif")) as tiff:
        (page,) = tiff.pages
        assert np.array_equal(page.asarray(), denoise(raw, 3000, mosaic=True))
        assert (page.is_dng, page.tags[50714].value) == (True, 256)


def ome_xml(images, uuid=""):
    """`images` has, for each, its sizes and the file and page of each of its planes."""
    text = f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{uuid}">'  # noqa: E501
    for number, (depth, channels, planes) in enumerate(images):
        text += f'<Image ID="Image:{number}"><Pixels ID="Pixels:{number}" DimensionOrder="XYZCT" '
        text += f'Type="uint8" SizeX="20" SizeY="20" SizeZ="{depth}" SizeC="{channels}" SizeT="1">'
        text += '<Channel SamplesPerPixel="1"/>' * channels
        for (c, z), (name, page) in planes.items():
            text += f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="{page}" PlaneCount="1">'
            text += f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        text += "</Pixels></Image>"
    return text + "</OME>"


@pytest.mark.parametrize("companion", [False, True])
def test_an_ome_set_is_one_image(tmp_path, companion):
    image = pixels((2, 5, 20, 20))
    (tmp_path / "in").mkdir()
    names = [f"{letter}.ome.tif" for letter in "dbeac"]
    images = [(5, 2, {(c, z): (names[z], 1 - c) for c in range(2) for z in range(5)})]
    pointer = ome_xml([]).replace("</OME>", '<BinaryOnly MetadataFile="s.companion.ome"/></OME>')
    if companion:
        (tmp_path / "in" / "s.companion.ome").write_text(ome_xml(images))
    for z, name in enumerate(names):
        xml = pointer if companion else ome_xml(images, name)
        tifffile.imwrite(tmp_path / "in" / name, image[::-1, z], description=xml, metadata=None)
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", *FLAGS)
    assert (result.stderr, "5 written" in result.stdout) == ("", True)
    expected = denoise(image, 15, batch_axis=0, channel_axis=None, **SMALL)
    for z, name in enumerate(names):
        assert np.array_equal(tifffile.imread(tmp_path / "out" / name, key=[1, 0]), expected[:, z])
    assert (tmp_path / "out" / "s.companion.ome").exists() == companion

    assert command("denoise", tmp_path / "in", "-o", tmp_path / "one.npy", *FLAGS).exit_code == 0
    assert np.array_equal(np.load(tmp_path / "one.npy")[0], expected)
    alone = command("denoise", tmp_path / "in" / names[0], "-o", tmp_path / "alone")
    assert "one file of an OME set" in alone.stderr


def test_pages_go_back_where_ome_says_though_imagej_describes_them_too(tmp_path):
    """Micro-Manager writes both, and its pages in the order that they were taken."""
    image, order = pixels((2, 5, 20, 20)), np.random.default_rng(0).permutation(10)
    planes = {divmod(int(plane), 5): ("in.ome.tif", page) for page, plane in enumerate(order)}
    with tifffile.TiffWriter(source := tmp_path / "in.ome.tif") as tiff:
        xml, imagej = ome_xml([(5, 2, planes)], "in.ome.tif"), "ImageJ=1.5\nimages=10\nframes=10\n"
        for page, plane in enumerate(image.reshape(10, 20, 20)[order]):
            first = {"description": xml, "extratags": [(271, 2, 0, imagej, True)]}
            tiff.write(plane, metadata=None, **({} if page else first))
    tag = struct.pack("<HH", 271, 2)
    source.write_bytes(source.read_bytes().replace(tag, struct.pack("<HH", 270, 2), 1))
    found = tifffile.imread(through(source, *FLAGS), key=range(10))
    expected = denoise(image, 15, batch_axis=0, channel_axis=None, **SMALL)
    assert np.array_equal(found, expected.reshape(10, 20, 20)[order])


def test_micro_managers_positions_are_clips_of_their_own(data, tmp_path):
    source = data / "formats" / "science" / "micromanager.ome.tif"
    assert command("denoise", source, "-o", tmp_path / "a.ome.tif", "--sigma", 50).exit_code == 0
    old, new = (tifffile.imread(path, key=range(20)) for path in (source, tmp_path / "a.ome.tif"))
    for position in range(2):
        assert np.array_equal(new[position::2], denoise(old[position::2], 50, time_axis=0))


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_the_voxel_size_goes_to_nifti_and_back(tmp_path, flavour):
    image = pixels((5, 16, 20), "u2")
    said = {"unit": "micron", "spacing": 2.5, "PhysicalSizeZ": 2.5}
    said |= {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "axes": "ZYX"}
    tifffile.imwrite(
        tmp_path / "in.tif", image, resolution=(2, 4), metadata=said, **{flavour: True}
    )
    volume = nibabel.load(through(tmp_path / "in.tif", "--sigma", 0, suffix=".nii"), mmap=False)
    assert volume.header.get_zooms() == (0.5, 0.25, 2.5)
    assert volume.header.get_xyzt_units()[0] == "micron"
    assert np.array_equal(volume.dataobj, image.T)
    with tifffile.TiffFile(through(tmp_path / "out.nii", "--sigma", 0, suffix=".tif")) as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (2.5, "um")
        assert (tiff.pages.first.resolution, tiff.series[0].axes) == ((2, 4), "ZYX")
    said = command("denoise", tmp_path / "in.tif", "-o", tmp_path / "a.npy").stderr
    assert "voxel size" in said
