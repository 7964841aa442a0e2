"""What the attributes and links of HDF5, netCDF and Zarr mean for the pixels."""

import h5py
import numpy as np
import pytest
import xarray
import zarr
from PIL import Image

from gpu_nlm import denoise, denoise_file

from ..command import command
from ..images import SMALL, noisy
from .test_files import pixels, refusal, through
from .test_tiff import FLAGS

IMAGE = pixels((32, 40), "i2") // 100 + 90
HOLES = np.tri(32, 40, -12, bool)

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def hdf5(path, data, name="v", **attributes):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data).attrs.update(attributes)
    return path


def read(path, name="v"):
    with h5py.File(path) as file:
        return file[name][()]


@pytest.mark.parametrize(
    ("marker", "attributes"),
    [
        (-9, {"_FillValue": np.int16(-9)}),
        (-9, {"missing_value": np.array([-8, -9], "i2")}),
        (999, {"valid_range": np.array([0, 300], "i2")}),
        (-1, {"_FillValue": np.int16(-1), "_Unsigned": "true"}),
    ],
)
def test_marked_values_are_holes(backend, tmp_path, marker, attributes):
    image = np.where(HOLES, marker, IMAGE).astype("i2")
    found = read(
        through(hdf5(tmp_path / "a.nc", image, **attributes), *FLAGS, "--backend", backend)
    )
    expected = denoise(image, 15, mask=~HOLES, **SMALL)
    assert np.array_equal(found[HOLES], image[HOLES])
    np.testing.assert_allclose(found, expected, atol=1)


def test_no_measurement_becomes_the_fill_value(tmp_path):
    image = np.random.default_rng(0).choice([-3, 3], (32, 40)).astype("i2")
    assert (denoise(image, 15, **SMALL) == 0).any()
    assert read(through(hdf5(tmp_path / "a.h5", image, _FillValue=0), *FLAGS)).all()


def test_a_detectors_gaps_are_holes(tmp_path):
    frames = np.stack([IMAGE, IMAGE]).astype("u4")
    frames[:, :, 20] = 2**32 - 1
    source = hdf5(tmp_path / "a.h5", frames, interpretation="image")
    hdf5(source, HOLES.astype("u4"), "instrument/detector/pixel_mask")
    valid = ~HOLES & (np.arange(40) != 20)
    expected = denoise(frames, 15, mask=valid, batch_axis=0, **SMALL)
    np.testing.assert_allclose(read(through(source, *FLAGS)), expected, atol=1)


def test_alpha_is_copied_and_what_it_hides_takes_no_part(tmp_path):
    image = pixels((32, 40, 4))
    image[HOLES] = 0
    found = read(through(hdf5(tmp_path / "a.h5", image, interpretation="rgba-image"), *FLAGS))
    assert np.array_equal(found[..., 3], image[..., 3])
    expected = denoise(image[..., :3], 15, mask=image[..., 3] > 0, **SMALL)
    np.testing.assert_allclose(found[..., :3], expected, atol=1)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_a_packed_array_is_filtered_in_real_units_and_opens_in_xarray(tmp_path, version, dtype):
    kelvin = np.where(HOLES, np.nan, 280 + IMAGE / 100)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -32768}
    source, target = tmp_path / "a.zarr", tmp_path / "b.zarr"
    grids = {name: (("y", "x"), np.ones((32, 40))) for name in ("lat", "lon")}
    data = xarray.Dataset({"v": (("y", "x"), kelvin), "v_flags": grids["lat"]}, grids)
    data.to_zarr(source, encoding={"v": packing}, zarr_format=version)
    denoise_file(source, target, 0.15, dtype=dtype, **SMALL)
    expected = denoise(kelvin, 0.15, **SMALL)
    np.testing.assert_allclose(xarray.open_zarr(target).v, expected, atol=1e-3 if dtype else 0.0051)
    noise = denoise_file(source, target, overwrite=True).noise
    assert noise.sigma == pytest.approx(0.15, rel=0.25)


def test_a_type_that_cannot_hold_the_fill_value_is_refused(tmp_path):
    source = hdf5(tmp_path / "a.h5", IMAGE, _FillValue=np.int16(-9))
    assert "uint8 cannot hold its _FillValue" in refusal(
        source, tmp_path / "b.h5", "--dtype", "uint8"
    )
    with h5py.File(through(source, *FLAGS, "--dtype", "float32")) as file:
        assert (file["v"].attrs["_FillValue"].dtype, file["v"].fillvalue) == ("f4", -9)


def test_netcdf_is_found_in_a_folder_and_its_scales_name_its_axes(tmp_path):
    source = hdf5(tmp_path / "in/a.nc", stack := noisy((3, 20, 24)).astype("f4"))
    with h5py.File(source, "a") as file:
        for axis, name in enumerate(("member", "lat", "lon")):
            file.create_dataset(name, data=np.arange(stack.shape[axis])).make_scale(name)
            file["v"].dims[axis].attach_scale(file[name])
    assert command("denoise", source.parent, "-o", tmp_path / "out", *FLAGS).exit_code == 0
    assert np.array_equal(read(tmp_path / "out/a.nc"), denoise(stack, 15, batch_axis=0, **SMALL))


def test_nexus_needs_no_default(tmp_path):
    for name in ("entry/data/counts", "entry/dark"):
        source = hdf5(tmp_path / "a.nxs", IMAGE, name)
    with h5py.File(source, "a") as file:
        file["entry"].attrs["NX_class"] = "NXentry"
        file["entry/data"].attrs.update(NX_class="NXdata", signal="counts")
    target = through(source, *FLAGS)
    assert np.array_equal(read(target, "entry/data/counts"), denoise(IMAGE, 15, **SMALL))
    assert np.array_equal(read(target, "entry/dark"), IMAGE)


def test_links_to_other_files_still_lead_somewhere(tmp_path):
    hdf5(tmp_path / "raw/dark.h5", IMAGE + 1)
    with h5py.File(source := hdf5(tmp_path / "raw/a.h5", IMAGE), "a") as file:
        file["dark"] = h5py.ExternalLink("dark.h5", "/v")
    (note,) = denoise_file(source, tmp_path / "clean/a.h5", 15, **SMALL).notes
    assert np.array_equal(read(tmp_path / "clean/a.h5", "dark"), IMAGE + 1)
    assert "links to dark.h5 lead to the originals" in note
    assert command("denoise", tmp_path / "raw", "-o", tmp_path / "all", *FLAGS).exit_code == 0
    assert np.array_equal(read(tmp_path / "all/a.h5", "dark"), denoise(IMAGE + 1, 15, **SMALL))


def test_what_is_not_there_is_refused(tmp_path):
    layout = h5py.VirtualLayout((32, 40), "i2")
    layout[:] = h5py.VirtualSource("gone.h5", "v", (32, 40))
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "huge.h5", "w") as huge:
        file.create_virtual_dataset("v", layout)
        huge.create_dataset("v", (10**6, 10**6), "u2", chunks=(256, 256))
    zarr.create_array(tmp_path / "huge.zarr", shape=(10**6, 10**6), chunks=(256, 256), dtype="u2")
    assert "v in gone.h5, which is not there" in refusal(tmp_path / "a.h5", tmp_path / "b.h5")
    for ending in ("h5", "zarr"):
        assert "--max-megapixels" in refusal(tmp_path / f"huge.{ending}", tmp_path / f"b.{ending}")
    hdf5(tmp_path / "gone.h5", IMAGE)
    assert np.array_equal(read(through(tmp_path / "a.h5", *FLAGS)), denoise(IMAGE, 15, **SMALL))


@pytest.mark.parametrize("shape", [(32, 40), (32, 40, 2), (6, 20, 24)])
def test_complex_arrays_are_filtered_on_disk(tmp_path, shape):
    image = (noisy(shape) + 1j * noisy(shape, seed=3)).astype("c8")
    zarr.create_array(tmp_path / "a.zarr", data=image, chunks=(4, 16, 16)[: len(shape)])
    expected = denoise(image, 15, **SMALL)
    assert np.array_equal(zarr.open(through(tmp_path / "a.zarr", *FLAGS))[:], expected)
    assert np.array_equal(read(through(hdf5(tmp_path / "a.h5", image), *FLAGS)), expected)


@pytest.mark.parametrize("ending", [".zarr", ".h5"])
def test_a_store_has_a_preview_and_may_have_a_long_name(tmp_path, ending):
    zarr.create_array(tmp_path / "a.zarr", data=(image := pixels((32, 40))))
    hdf5(tmp_path / "a.h5", image)
    target, look = tmp_path / f"{ending:n>250}", tmp_path / "look.png"
    denoise_file(tmp_path / f"a{ending}", target, 15, preview=look, **SMALL)
    with Image.open(look) as sheet:
        before, after = (np.asarray(sheet)[24:56, x : x + 40, 0] for x in (0, 224))
    np.testing.assert_equal((before, after), (image, denoise(image, 15, **SMALL)))
    assert target.exists()
