"""However the files are shared out, the results are those of a serial run."""

import threading
import time

import numpy as np
import pytest

from gpu_nlm import io
from gpu_nlm.files import pictures, runner, video
from gpu_nlm.io import effort

from ..command import command
from ..images import noisy
from ..io import clips
from ..io.test_dicom import VOLUME, series
from .folders import GRAY, QUICK, contents, make, save


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A folder, and a serial run's outputs."""
    folder = tmp_path_factory.mktemp("mixed")
    for number in range(5):
        save(folder / "in" / "sub" / f"{number}.png", noisy((64, 64), 5 + 4 * number).astype("u1"))
    for name in ("a.y4m", "b.y4m", "c.zarr", "d.tif"):
        make(folder / "in" / name)
    series(folder / "in" / "series", VOLUME)
    done = command("denoise", folder / "in", "-o", folder / "out", "--workers", 1, *QUICK[2:])
    assert done.exit_code == 0, done.stderr
    return folder / "in", contents(folder / "out")


@pytest.mark.parametrize("flags", [("--workers", 4), ("--devices", "all"), ("--threads", 3)])
def test_side_by_side(mixed, tmp_path, flags):
    assert command("denoise", mixed[0], "-o", tmp_path, *QUICK[2:], *flags).exit_code == 0
    assert contents(tmp_path) == mixed[1]


@pytest.mark.parametrize("count", [3, 12])
def test_shards_cover_each_input_once_and_never_split_a_series(mixed, tmp_path, count):
    found = []
    for index in range(count):
        flags = "-o", tmp_path / str(index), "--shard", f"{index}/{count}", *QUICK[2:]
        assert command("denoise", mixed[0], *flags).exit_code == 0
        found += (own := contents(tmp_path / str(index))).items()
        assert sum(name.startswith("series") for name in own) in (0, len(VOLUME))
    assert sorted(found) == sorted(mixed[1].items())


def test_a_folder_on_a_cluster(mixed, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    monkeypatch.chdir(tmp_path)
    with distributed.LocalCluster(n_workers=2, protocol="tcp", **settings) as cluster:
        flags = "--scheduler", cluster.scheduler_address, *QUICK[2:]
        result = command("denoise", mixed[0], "-o", "out", *flags)
    assert (result.exit_code, contents(tmp_path / "out")) == (0, mixed[1])


@pytest.mark.parametrize(("given", "used"), [("all", {0, 1}), ("1", {1}), ("1,0", {0, 1})])
def test_files_clips_and_chunks_are_shared_among_the_gpus(
    machine, tmp_path, monkeypatch, given, used
):
    monkeypatch.setattr("gpu_nlm.files.chunked.LEAST_PIXELS", 2000)
    for ending in (".png", ".y4m", ".zarr"):
        for name in "ab":
            make(tmp_path / ending / f"{name}{ending}")
        words = "denoise", tmp_path / ending, *QUICK[:4], "--overwrite", "-o"
        assert command(*words, tmp_path / "serial", "--workers", 1).exit_code == 0
        machine.launches.clear()
        assert command(*words, tmp_path / "shared", "--devices", given).exit_code == 0
        assert {device for _, device, _ in machine.launches} == used
    assert contents(tmp_path / "shared") == contents(tmp_path / "serial")
    assert "no CUDA device 2" in command(*words, tmp_path / "x", "--devices", "0,2").stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--shard", "4/4"), "I from 0 to N - 1"),
        (("--devices", "gpu0"), "such as 0,2"),
        (("--devices", "0"), "none can be used"),
        (("--workers", 0), "range"),
        (("--workers", 2, "--scheduler", "tcp://127.0.0.1:1"), "its own workers"),
    ],
)
def test_bad_resources_are_named(tmp_path, flags, words):
    result = command("denoise", save(tmp_path / "a.png"), "-o", tmp_path / "b.png", *flags)
    assert (result.exit_code > 0, words in result.stderr) == (True, True)


@pytest.mark.parametrize(
    ("module", "name", "ending"), [(pictures, "_write", ".png"), (video, "write_behind", ".y4m")]
)
def test_that_many_are_in_hand_at_once(tmp_path, monkeypatch, module, name, ending):
    together, real = threading.Barrier(3, timeout=120), getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: (together.wait(), real(*given))[1])
    for number in range(6):
        make(tmp_path / "in" / f"{number}{ending}") if ending == ".y4m" else save(
            tmp_path / "in" / f"{number}.png"
        )
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", "--workers", 3, *QUICK)
    assert "6 written" in result.stdout


def test_large_files_wait_for_memory_and_the_limit_stays_the_users(tmp_path, monkeypatch):
    held, most, real = [], [], pictures._write

    def write(task, *rest):
        held.append(task)
        time.sleep(0.05)
        most.append(len(held))
        real(task, *rest)
        held.pop()

    monkeypatch.setattr(runner, "memory_budget", lambda: int(2.5 * 64 * GRAY.size))
    monkeypatch.setattr(pictures, "_write", write)
    for number in range(6):
        save(tmp_path / "in" / f"{number}.png")
    save(tmp_path / "in" / "larger than all.png", np.tile(GRAY, (2, 2)))
    save(tmp_path / "in" / "refused.png", np.tile(GRAY, (4, 4)))
    flags = "--workers", 6, "--max-megapixels", 0.05, *QUICK
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", *flags)
    assert ("7 written" in result.stdout, max(most) <= 2) == (True, True)
    assert "the limit is 0.05." in result.stderr


@pytest.mark.parametrize("ending", [".png", ".tif"])
@pytest.mark.parametrize("kind", ["photograph", "deep", "text"])
def test_quick_compression_is_exact_and_hardly_larger(tmp_path, monkeypatch, ending, kind):
    from skimage import data

    from devtools import scenes

    image = {
        "photograph": data.astronaut,
        "deep": lambda: (noisy((300, 400), 1) * 16).astype("u2"),
        "text": lambda: scenes.page(np.random.default_rng(0), 12).astype("u1"),
    }[kind]()
    np.save(tmp_path / "in.npy", image)
    command("denoise", tmp_path / "in.npy", "-o", quick := tmp_path / f"a{ending}", "--sigma", 0)
    monkeypatch.setattr(effort, "SLACK", 0)
    command("denoise", tmp_path / "in.npy", "-o", slow := tmp_path / f"b{ending}", "--sigma", 0)
    assert np.array_equal(io.read(quick).parts[0].pixels, image)
    assert quick.stat().st_size <= 1.1 * slow.stat().st_size
    assert (quick.read_bytes() == slow.read_bytes()) == (kind == "text")


def test_a_gpu_decodes_where_it_can_and_software_gives_the_same(machine, tmp_path, monkeypatch):
    from gpu_nlm.io.video import decoding

    source, asked = clips.make(tmp_path / "in.mp4", "libx264", sound="aac"), []
    real_open, real_decoded = decoding.container_of, decoding._decoded

    def result(name):
        flags = "--sigma", 0, "--backend", "cuda", "--codec", "ffv1"
        assert command("denoise", source, "-o", tmp_path / name, *flags).exit_code == 0
        return clips.planes_of(tmp_path / name), clips.packets_of(tmp_path / name, "audio")

    def opened(path, most, accelerator=None):
        asked.extend(filter(None, [accelerator]))
        return real_open(path, most)

    def as_a_gpu_gives_them(*arguments):
        for frame, packets in real_decoded(*arguments):
            yield frame.reformat(format="nv12") if asked else frame, packets

    in_software = result("a.mkv")  # The pretend GPU has no decoder.
    monkeypatch.setattr(decoding, "container_of", opened)
    monkeypatch.setattr(decoding, "_decoded", as_a_gpu_gives_them)
    np.testing.assert_equal(result("b.mkv"), in_software)
    np.testing.assert_equal(in_software[0], clips.planes_of(source))
    assert len(asked) == 1


def test_after_a_warmup_the_common_calls_compile_nothing(tmp_path):

    from ..processes import python

    code = f"""
from click.testing import CliRunner
from gpu_nlm.backends.cpu import compiling
from gpu_nlm.cli import group
def run(*words):
    assert CliRunner().invoke(group, words, catch_exceptions=False).exit_code == 0
run("warmup", "--preset", "fast", "--backend", "cpu")
ready = set(compiling._kernels)
run("denoise", {str(tmp_path / "in")!r}, "-o", {str(tmp_path / "out")!r}, "--preset", "fast")
print(compiling._kernels.keys() - ready)
"""
    save(tmp_path / "in" / "a.jpg", noisy((96, 96, 3), 8).astype("u1"))
    save(
        tmp_path / "in" / "b.png",
        (np.random.default_rng(0).poisson(noisy((96, 96), 0)) * 9).astype("u2"),
    )
    make(tmp_path / "in" / "c.y4m"), series(tmp_path / "in" / "d", VOLUME)
    assert python(code).stdout == "set()\n"
