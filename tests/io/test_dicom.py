"""DICOM files and series."""

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import Dataset, uid

from gpu_nlm import denoise

from ..command import command
from ..images import SMALL, assert_close, noisy
from .test_files import pixels, refusal, through
from .test_tiff import FLAGS

SERIES = uid.generate_uid(entropy_srcs=["series"])
VOLUME = noisy((6, 20, 24)).astype("i2") + 1024
CORONAL = [1, 0, 0, 0, 0, -1]


def scan(path, image, colours="MONOCHROME2", bits=None, **tags):
    dataset = Dataset()
    dataset.set_pixel_data(image, colours, bits or 8 * image.itemsize)
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.CTImageStorage, SERIES
    dataset.ImageType, dataset.PatientName = ["ORIGINAL", "PRIMARY", "AXIAL"], "Phantom"
    dataset.update(tags)
    path.parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def series(folder, volume, name="IM", slopes=(1,) * 6, **tags):
    """Neither the names nor the instance numbers give the order."""
    return [
        scan(
            folder / f"{name}{z * 5 % 6}",
            plane,
            ImagePositionPatient=[10, 2.5 * z, 30],
            ImageOrientationPatient=CORONAL,
            PixelSpacing=[0.5, 0.75],
            RescaleSlope=slopes[z],
            RescaleIntercept=-1024,
            **{"InstanceNumber": z * 7 % 4} | tags,
        )
        for z, plane in enumerate(volume)
    ]


def results(paths, folder):
    return [pydicom.dcmread(folder / path.name) for path in paths]


def test_a_result_never_passes_for_its_original(backend, tmp_path):
    image, valid = VOLUME[0].copy(), np.tri(20, 24, dtype=bool)
    image[~valid] = np.resize([-2000, -1995], (~valid).sum())
    tags = {"RescaleSlope": 2, "RescaleIntercept": -2048}
    source = scan(tmp_path / "in.dcm", image, bits=12, **tags)
    old = pydicom.dcmread(source)
    old.add_new("PixelPaddingValue", "SS", -2000)
    old.add_new("PixelPaddingRangeLimit", "SS", -1990)
    old.save_as(source)
    new = pydicom.dcmread(through(source, *FLAGS, "--sigma", 30, "--backend", backend))
    expected = denoise(image * 2.0 - 2048, 30, mask=valid, backend=backend, **SMALL)
    assert_close(pydicom.pixels.apply_rescale(new.pixel_array, new), expected, 1.01)
    assert np.array_equal(new.pixel_array[~valid], image[~valid])
    assert (new.ImageType, new.PatientName, new.BitsStored) == (
        ["DERIVED", "PRIMARY", "AXIAL"],
        "Phantom",
        12,
    )
    assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID != old.SOPInstanceUID
    assert new.SeriesInstanceUID != SERIES
    assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID


def test_a_series_is_one_volume_in_the_order_of_position(tmp_path):
    paths = series(tmp_path / "in", VOLUME)
    other = series(tmp_path / "in", VOLUME[::-1], "OTHER", SeriesInstanceUID="1.2.3")
    report = Dataset()
    report.SOPClassUID, report.SOPInstanceUID = uid.BasicTextSRStorage, "1.2.4"
    report.save_as(tmp_path / "in" / "SR", implicit_vr=True, enforce_file_format=True)
    arguments = ["denoise", tmp_path / "in", "-o", tmp_path / "out", *FLAGS]
    result = command(*arguments)
    assert "12 written, 0 already there, 0 failed, 1 skipped" in result.stdout
    for files, volume in ((paths, VOLUME), (other, VOLUME[::-1])):
        found = results(files, tmp_path / "out")
        assert_close(
            np.stack([one.pixel_array for one in found]),
            denoise(volume - 1024.0, 15, **SMALL) + 1024,
            0.501,
        )
        assert len({one.SeriesInstanceUID for one in found}) == 1
        assert len({one.SOPInstanceUID for one in found}) == 6

    before = (lost := tmp_path / "out" / paths[2].name).read_bytes()
    lost.unlink()
    assert (command(*arguments, "--resume").exit_code, lost.read_bytes()) == (0, before)


def test_echoes_are_volumes_of_their_own_and_each_slice_keeps_its_slope(tmp_path):
    slopes = np.array([1, 0.5, 0.25, 1, 0.5, 0.125])
    reals = VOLUME - 1024, VOLUME[::-1] - 1000
    echoes = [
        series(
            tmp_path / "in",
            ((real + 1024) / slopes[:, None, None]).astype("i2"),
            f"E{n}",
            slopes,
            InstanceNumber=n,
        )
        for n, real in enumerate(reals)
    ]
    assert command("denoise", tmp_path / "in", "-o", tmp_path / "out", *FLAGS).exit_code == 0
    expected = denoise(np.stack(reals).astype(float), 15, batch_axis=0, **SMALL)
    for paths, volume in zip(echoes, expected, strict=True):
        found = [
            pydicom.pixels.apply_rescale(d.pixel_array, d) for d in results(paths, tmp_path / "out")
        ]
        assert_close(np.stack(found), volume, 0.51)


def test_a_series_into_one_file(tmp_path):
    series(tmp_path / "in", VOLUME)
    for name in ("a.nii", "a.tif"):
        result = command("denoise", tmp_path / "in", "-o", tmp_path / name, "--sigma", 0)
        assert "DICOM header" in result.stderr
    volume = nibabel.load(tmp_path / "a.nii", mmap=False)
    assert np.array_equal(volume.get_fdata().T, VOLUME - 1024)
    assert np.allclose(volume.affine @ [2, 4, 3, 1], [-11.5, -7.5, 28, 1])
    found = tifffile.imread(tmp_path / "a.tif")
    assert (found.dtype, np.array_equal(found, VOLUME - 1024)) == ("int16", True)
    assert "several files" in refusal(tmp_path / "in", tmp_path / "a.dcm")


def test_frames_are_a_volume_a_clip_or_apart_as_the_file_says(tmp_path):
    def item(**tags):
        dataset = Dataset()
        dataset.update(tags)
        return dataset

    order = [3, 0, 5, 1, 4, 2]
    groups = [item(PlanePositionSequence=[item(ImagePositionPatient=[0, z, 0])]) for z in order]
    shared = [item(PlaneOrientationSequence=[item(ImageOrientationPatient=CORONAL)])]
    enhanced = {
        "PerFrameFunctionalGroupsSequence": groups,
        "SharedFunctionalGroupsSequence": shared,
    }
    for tags, expected in (
        (enhanced, denoise(VOLUME, 15, **SMALL)[order]),
        ({"FrameTime": 40}, denoise(VOLUME[order], 15, time_axis=0, **SMALL)),
        ({}, denoise(VOLUME[order], 15, batch_axis=0, **SMALL)),
    ):
        target = through(scan(tmp_path / "in.dcm", VOLUME[order], **tags), *FLAGS)
        assert np.array_equal(pydicom.dcmread(target).pixel_array, expected)


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (
            uid.JPEGLosslessSV1,
            lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k")),
    ],
)
def test_compressed_files(tmp_path, syntax, encode):
    dataset = pydicom.dcmread(source := scan(tmp_path / "in.dcm", image := pixels((20, 24), "u2")))
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(encode(image))])
    dataset.save_as(source)
    assert np.array_equal(pydicom.dcmread(through(source, "--sigma", 0)).pixel_array, image)


def test_colour_and_bad_input(tmp_path):
    source = scan(tmp_path / "in.dcm", image := pixels((21, 23, 3)), "RGB")
    assert np.array_equal(pydicom.dcmread(through(source)).pixel_array, denoise(image))
    assert "Leave out --dtype" in refusal(source, tmp_path / "a.dcm", "--dtype", "float32")
    assert "--max-megapixels" in refusal(source, tmp_path / "a.dcm", "--max-megapixels", 1e-4)
    assert "only DICOM" in refusal(through(source, suffix=".png"), tmp_path / "a.dcm")
    source.write_bytes(source.read_bytes()[:-100])
    assert "cannot be read" in refusal(source, tmp_path / "a.dcm")
