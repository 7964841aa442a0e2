"""HDF5, NeXus and OME-Zarr."""

import json
import os

import h5py
import numpy as np
import pytest
import zarr

from gpu_nlm import denoise, estimate_noise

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


def sigmas_of(*arguments):
    done = command("estimate", "--json", *arguments)
    assert done.exit_code == 0, done.output
    return [record["sigma"] for record in json.loads(done.stdout)]


def test_estimate_reads_stores_by_name_and_in_a_folder(tmp_path):
    loud, quiet = noisy((6, 64, 80), 12), noisy((64, 80), 4)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=loud, chunks=(2, 32, 32), compression="gzip")
    zarr.create_array(tmp_path / "b.zarr", data=quiet, chunks=(32, 32))
    expected = [estimate_noise(loud).sigma, estimate_noise(quiet).sigma]
    assert sigmas_of(tmp_path / "a.h5", tmp_path / "b.zarr") == pytest.approx(expected)
    assert sigmas_of(tmp_path) == pytest.approx(expected)

    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["dark"] = quiet
    assert "Name one with --dataset" in command("estimate", tmp_path / "a.h5").output
    assert sigmas_of(tmp_path) == pytest.approx(expected[1:])
    assert sigmas_of(tmp_path / "a.h5", "--dataset", "dark") == pytest.approx(expected[1:])
    assert "--dataset is for" in command("estimate", tmp_path / "c.png", "--dataset", "x").output


def test_estimate_takes_all_times_and_channels_of_a_store_together(tmp_path):
    volumes = np.random.default_rng(0).normal(100, 7, (3, 2, 5, 48, 48)).astype("f4")
    zarr.create_array(tmp_path / "a.zarr", data=volumes, dimension_names=list("tqzyx"))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["data"] = volumes
        file["data"].attrs["interpretation"] = "image"
    assert sigmas_of(tmp_path) == pytest.approx([7, 7], rel=0.04)


def test_estimate_names_a_damaged_store(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=noisy((64, 80)), chunks=(64, 80))
    (tmp_path / "a.zarr/c/0/0").write_bytes(b"not zstd")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        stored = file.create_dataset("data", (64, 80), "u1", chunks=(64, 80), compression="gzip")
        stored.id.write_direct_chunk((0, 0), b"not gzip")
    done = command("estimate", tmp_path / "a.zarr", tmp_path / "b.h5")
    assert (done.exit_code, done.output.count("truncated or corrupt")) == (1, 2)
