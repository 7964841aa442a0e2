"""Dask arrays, and Zarr to Zarr on one machine and on a cluster."""

import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from gpu_nlm import denoise, estimate_noise

from ..command import command
from ..images import SMALL, assert_close, noisy
from ..processes import peak_bytes

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
zarr = pytest.importorskip("zarr")
distributed = pytest.importorskip("distributed")

RAMP = noisy((70, 90)) * np.linspace(0.3, 2, 90)


@pytest.fixture(autouse=True)
def small_stores_take_several_tasks(monkeypatch):
    monkeypatch.setattr("gpu_nlm.files.chunked.LEAST_PIXELS", 1000)


@pytest.mark.parametrize(
    ("image", "chunks", "arguments"),
    [
        (RAMP, (30, 41), {}),
        (RAMP.clip(0).astype("u2"), 5, {"sigma": 15}),
        (noisy((40, 300)), 150, {"preset": "best"}),
        (RAMP, 36, {"adapt": "h", **SMALL}),
        (RAMP, 36, {"iterations": 2, "noise": "poisson", **SMALL}),
        (np.where(np.eye(70, 90) * (RAMP > 150), np.nan, RAMP), 45, {}),
        (
            RAMP,
            30,
            {
                "guide": noisy((70, 90, 3)),
                "mask": np.eye(70, 90) == 0,
                "sigma": RAMP.clip(99, 200) / 9,
            },
        ),
        (noisy((40, 40, 3)), (20, 20, 1), SMALL),
        (noisy((20, 21, 22)), 8, {}),
        (noisy((24, 20, 20)), (3, 20, 10), {"time_axis": 0}),
        (np.stack([noisy((32, 32), s) for s in (5, 15, 25)], -1), (16, 32, 2), {"batch_axis": 2}),
    ],
)
def test_chunks_give_the_unchunked_result(image, chunks, arguments):
    lazy = denoise(da.from_array(image, chunks), backend="cpu", **arguments)
    assert (type(lazy), lazy.dtype, lazy.shape) == (da.Array, image.dtype, image.shape)
    assert lazy.npartitions > 1
    assert np.array_equal(
        lazy.compute(), denoise(image, backend="cpu", **arguments), equal_nan=True
    )


def test_chunks_on_each_back_end(backend):
    lazy = denoise(da.from_array(RAMP[:16, :16], 8), 15, backend=backend, **SMALL)
    assert_close(
        lazy.compute(scheduler="synchronous"),
        denoise(RAMP[:16, :16], 15, backend="numpy", **SMALL),
        255e-4,
    )


def test_with_sigma_and_range_given_nothing_is_read_until_asked():
    def unreadable(block):
        raise OSError("read")

    lazy = denoise(
        da.ones((64, 64), chunks=32, dtype="f4").map_blocks(unreadable, meta=np.ones(0, "f4")),
        5,
        data_range=255,
    )
    with pytest.raises(OSError, match="read"):
        lazy.compute()


def test_the_noise_estimate_is_the_unchunked_one():
    image = noisy((700, 900))
    assert estimate_noise(da.from_array(image, 250)) == estimate_noise(image)


@pytest.mark.parametrize(
    ("arguments", "message"), [({"search": "tree"}, "chunks"), ({"progress": True}, "lazy")]
)
def test_what_cannot_be_chunked_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        denoise(da.from_array(RAMP, 30), 15, **arguments)


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"shards": (40, 60)}])
def test_zarr_to_zarr(tmp_path, layout):
    image = RAMP.clip(0).astype("u2")
    source = zarr.create_array(
        tmp_path / "in.zarr", data=image, chunks=(20, 30), attributes={"µm": 0.2}, **layout
    )
    arguments = ("denoise", tmp_path / "in.zarr", "-o", tmp_path / "out.zarr")
    assert command(*arguments).exit_code == 0
    result = zarr.open(tmp_path / "out.zarr", mode="r")
    assert np.array_equal(result[:], denoise(image))
    assert dict(result.attrs).keys() - source.attrs.keys() == {"gpu-nlm"}
    assert replace(result.metadata, attributes=source.metadata.attributes) == source.metadata
    assert "--overwrite" in command(*arguments).stderr
    assert command(*arguments, "--overwrite", "--sigma", 0).exit_code == 0
    assert np.array_equal(zarr.open(tmp_path / "out.zarr", mode="r")[:], image)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize(
    ("shape", "chunks", "axes"),
    [
        ((3, 50, 61), (1, 16, 9), {"channel_axis": 0}),
        ((20, 21, 22), (1, 8, 22), {}),
        ((40, 5, 41), (16, 2, 16), {"batch_axis": 1}),
        ((30, 2, 31, 7), (9, 1, 9, 2), {"channel_axis": 1, "time_axis": 3}),
    ],
)
def test_zarr_with_its_axes_in_any_order(tmp_path, shape, chunks, axes):
    image = np.random.default_rng(0).normal(100, 15, shape)
    zarr.create_array(tmp_path / "in.zarr", data=image, chunks=chunks)
    flags = [f"--{name.replace('_', '-')}={axis}" for name, axis in axes.items()]
    result = command("denoise", tmp_path / "in.zarr", "-o", tmp_path / "out.zarr", *flags)
    assert result.exit_code == 0, result.stderr
    assert np.array_equal(zarr.open(tmp_path / "out.zarr", mode="r")[:], denoise(image, **axes))


def test_memory_does_not_grow_with_a_stores_chunks(tmp_path):
    def peak(side):
        source = tmp_path / f"{side}.zarr"
        zarr.create_array(source, data=noisy((32 * side, 32 * side)), chunks=(32, 32))
        flags = ("-o", tmp_path / "out.zarr", "--sigma", 15, "--data-range", 255, "--overwrite")
        return peak_bytes(lambda: command("denoise", source, *flags, "--workers", 1))

    peak(2)  # It may compile.
    assert peak(20) < 1.5 * peak(5)


def test_zarrs_names_for_its_axes_are_trusted(tmp_path):
    image = noisy((3, 20, 20))
    zarr.create_array(tmp_path / "in.zarr", data=image, dimension_names=["z", "y", "x"])
    assert command("denoise", tmp_path / "in.zarr", "-o", tmp_path / "out.zarr").exit_code == 0
    assert np.array_equal(
        zarr.open(tmp_path / "out.zarr", mode="r")[:], denoise(image, channel_axis=None)
    )


def test_zarr_failures_leave_nothing_and_harm_nothing(tmp_path):
    source = tmp_path / "in.zarr"
    zarr.create_array(source, data=RAMP.astype("i1"), chunks=(20, 30))
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.txt").write_text("mine")
    assert (
        "is not Zarr" in command("denoise", source, "-o", tmp_path / "papers", "--overwrite").stderr
    )
    assert "one within the other" in command("denoise", source, "-o", source, "--overwrite").stderr
    (source / "c" / "2" / "1").write_bytes(b"junk")
    result = command(
        "denoise", source, "-o", tmp_path / "out.zarr", "--sigma", 9, "--data-range", 255
    )
    assert (result.exit_code, "Error" in result.stderr) == (1, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "papers"]


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_finishes_although_a_worker_is_killed(tmp_path):
    image = noisy((1024, 1024)).astype("f4")
    zarr.create_array(tmp_path / "in.zarr", data=image, chunks=(128, 128))
    expected = denoise(image, 15, preset="ipol")
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path / "dask",
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        with cluster.get_client() as client:
            victim, _ = client.run(os.getpid).values()
        written_at_the_kill = []

        def kill_midway():
            deadline = time.monotonic() + 120
            while (
                not (written := list(tmp_path.glob(".gpu-nlm-*/data/c/*/*")))
                and time.monotonic() < deadline
            ):
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            written_at_the_kill.append(len(written))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        result = command(
            "denoise",
            tmp_path / "in.zarr",
            "-o",
            tmp_path / "out.zarr",
            "--sigma",
            15,
            "--preset",
            "ipol",
            "--scheduler",
            cluster.scheduler_address,
            "-q",
        )
        killer.join()
    assert result.exit_code == 0, result.stderr
    assert 0 < written_at_the_kill[0] < 64
    assert np.array_equal(zarr.open(tmp_path / "out.zarr", mode="r")[:], expected)
