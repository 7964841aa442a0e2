"""HDF5, NeXus and OME-Zarr."""

import os

import h5py
import numpy as np
import pytest
import zarr

from gpu_nlm import denoise

from ..command import command
from ..images import SMALL, noisy
from .test_files import pixels, refusal, through
from .test_tiff import FLAGS

STACK = pixels((6, 20, 24))


def test_the_one_image_is_found_and_all_else_is_copied(backend, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w", userblock_size=512) as file:
        file.create_dataset("a/data", data=STACK, chunks=(2, 10, 24), compression="gzip")
        file["a/data"].attrs["unit"], file["angles"] = "counts", np.ones((50, 3))
        file["link"], file["same"] = h5py.SoftLink("/a/data"), file["a/data"]
    with h5py.File(through(tmp_path / "in.h5", *FLAGS, "--backend", backend)) as file:
        for name in ("a/data", "link", "same"):
            assert np.array_equal(file[name], denoise(STACK, 15, backend=backend, **SMALL))
        kept = file["a/data"].compression, file["a/data"].attrs["unit"], file.userblock_size
        assert (kept, file["angles"].shape) == (("gzip", "counts", 512), (50, 3))
    with h5py.File(through(tmp_path / "in.h5", *FLAGS, "--dtype", "float32")) as file:
        assert np.array_equal(file["same"], denoise(STACK, 15, dtype="f4", **SMALL))
        assert (file["same"] == file["link"], file["same"].attrs["unit"]) == (True, "counts")


def test_several_images_need_dataset_unless_nexus_names_one(tmp_path):
    with h5py.File(source := tmp_path / "in.nxs", "w") as file:
        file["entry/data/counts"] = file["entry/dark"] = STACK
    assert "--dataset: /entry/dark (6, 20, 24)" in refusal(source, tmp_path / "a.nxs")
    assert "names no image" in refusal(source, tmp_path / "a.nxs", "--dataset", "nope")
    with h5py.File(through(source, *FLAGS, "--dataset", "entry/dark")) as file:
        assert np.array_equal(file["entry/dark"], denoise(STACK, 15, **SMALL))
        assert np.array_equal(file["entry/data/counts"], STACK)
    with h5py.File(source, "r+") as file:
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "data"
        file["entry/data"].attrs["signal"] = np.bytes_("counts")
        file["entry/data/counts"].attrs["interpretation"] = "image"
    with h5py.File(through(source, *FLAGS)) as file:
        assert np.array_equal(file["entry/data/counts"], denoise(STACK, 15, batch_axis=0, **SMALL))


@pytest.mark.parametrize("way", ["virtual", "link", "raw"])
def test_data_that_lie_in_another_file_are_never_written_over(tmp_path, way):
    other = tmp_path / "other"
    with h5py.File(other, "w") as file:
        file["data"] = STACK
    with h5py.File(tmp_path / "in.h5", "w") as file:
        if way == "virtual":
            layout = h5py.VirtualLayout(STACK.shape, "u1")
            layout[:] = h5py.VirtualSource(str(other), "data", STACK.shape)
            file.create_virtual_dataset("data", layout)
        elif way == "link":
            file["data"] = h5py.ExternalLink(str(other), "data")
        else:
            file.create_dataset("data", data=STACK, external=[(str(other), 0, STACK.size)])
    before = other.read_bytes()
    with h5py.File(through(tmp_path / "in.h5", *FLAGS, "--dataset", "data")) as file:
        assert np.array_equal(file["data"], denoise(STACK, 15, **SMALL))
    assert other.read_bytes() == before


def test_hdf5_labels_and_damage(tmp_path):
    image = pixels((2, 3, 5, 20, 20))
    with h5py.File(source := tmp_path / "in.h5", "w") as file:
        dataset = file.create_dataset("data", data=image, compression="gzip")
        for dimension, label in zip(dataset.dims, ("position", "t", "z", "y", "x"), strict=True):
            dimension.label = label
    with h5py.File(through(source, *FLAGS)) as file:
        assert np.array_equal(
            file["data"], [denoise(one, 15, batch_axis=0, **SMALL) for one in image]
        )
    data = source.read_bytes()
    for damaged in (data[:-500], data[:-500] + bytes(500), data.replace(b"SNOD", b"DONS")):
        source.write_bytes(damaged)
        assert "truncated" in refusal(source, tmp_path / "a.h5")


def halved(image, way):
    cells = image[..., :20, :].reshape(*image.shape[:-2], 10, 2, 12, 2)
    return (
        np.rint(cells.mean((-3, -1))).astype(image.dtype) if way == "mean" else cells[..., 0, :, 0]
    )


def ome_image(group, image, way):
    kinds = {"t": "time", "c": "channel"}
    axes = [{"name": name, "type": kinds.get(name, "space")} for name in "tczyx"]
    said = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}]}
    group.attrs.update(said if group.metadata.zarr_format == 2 else {"ome": said})
    for name, level in (("0", image), ("1", halved(image, way))):
        group.create_array(name, data=level, chunks=(1, 1, 4, 16, 16))


@pytest.mark.parametrize(("version", "way", "depth"), [(2, "mean", 5), (3, "first", 1)])
def test_ome_zarr(tmp_path, version, way, depth):
    image = np.stack([noisy((3, depth, 21, 24), seed=c).astype("u1") for c in range(2)], 1)
    root = zarr.open_group(source := tmp_path / "in.zarr", mode="w", zarr_format=version)
    ome_image(field := root.create_group("A/1/0"), image, way)
    ome_image(field.create_group("labels/cells"), image // 50, "first")
    (source / "notes.xml").write_text("<a/>")

    axes = {"batch_axis": 0} if depth > 1 else {"time_axis": 0}
    channels = [image[:, c] if depth > 1 else image[:, c, 0] for c in range(2)]
    expected = np.stack([denoise(c, 15, **axes, **SMALL) for c in channels], 1).reshape(image.shape)
    new = zarr.open_group(through(source, *FLAGS), mode="r")["A/1/0"]
    assert np.array_equal(new["0"], expected)
    assert np.array_equal(new["1"], halved(expected, way))
    assert np.array_equal(new["labels/cells/0"], image // 50)
    assert (dict(new.attrs), (tmp_path / "out.zarr" / "notes.xml").exists()) == (
        dict(field.attrs),
        True,
    )

    level = tmp_path / "level.zarr"
    assert command("denoise", source / "A/1/0/0", "-o", level, *FLAGS).exit_code == 0
    assert np.array_equal(zarr.open(level, mode="r"), expected)
    field["1"][:] = 7
    assert (zarr.open_group(through(source, "--sigma", 0), mode="r")["A/1/0/1"][:] == 7).all()


def test_a_plain_group_a_folder_and_a_wrong_ending(tmp_path):
    root = zarr.open_group(source := tmp_path / "in" / "a.zarr", mode="w")
    root["raw"] = root["flat"] = STACK
    assert "--dataset: flat, raw" in refusal(source, tmp_path / "b.zarr")
    assert "Zarr is written as Zarr" in refusal(source, tmp_path / "b.tif")
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", *FLAGS, "--dataset", "raw")
    assert (result.exit_code, os.listdir(tmp_path / "out")) == (0, ["a.zarr"])
    new = zarr.open_group(tmp_path / "out" / "a.zarr", mode="r")
    assert np.array_equal(new["raw"], denoise(STACK, 15, **SMALL))
    assert np.array_equal(new["flat"], STACK)
