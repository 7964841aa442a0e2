"""Whatever goes wrong, nothing is lost, and the other files are still done."""

import os
import resource
import signal
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest

from gpu_nlm import FileError, denoise_file
from gpu_nlm.files import jobs

from ..command import command
from ..processes import peak_bytes
from .folders import ENDINGS, QUICK, contents, make, save


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_path_is_taken_literally(tmp_path, monkeypatch, ending):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "run"))
    precious = contents(save(Path("run/sub/precious.png")).parents[1])
    for number, name in enumerate(["run::2/a", "~/a", "~a", "file:a", "s3:/b/$HOME [a]%d*"]):
        source = make(Path(f"{number}/in{ending}")).parent
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        for half in source.iterdir():
            half.rename(half.name.replace("in", name, 1))
        result = command("denoise", name + ending, "-o", f"{name}-out{ending}", *QUICK)
        assert (result.exit_code, Path(f"{name}-out{ending}").exists()) == (0, True), result.stderr
    assert contents(Path("run")) == precious


@pytest.fixture
def room():
    """Sets the largest size of any file that this process writes."""
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size or before[0], before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)
    signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_full_disk_says_so_and_keeps_the_old_file(tmp_path, room, capfd, ending):
    source, target = make(tmp_path / f"in{ending}"), tmp_path / "out" / f"a{ending}"
    arguments = "denoise", source, "-o", target, *QUICK, "--overwrite"
    assert command(*arguments).exit_code == 0
    old = contents(target.parent)
    largest = max(map(len, old.values()))
    for size in (largest // 3, largest - 9):
        room(size)
        result = command(*arguments)
        room(None)
        assert (result.exit_code, "File too large" in result.stderr) == (1, True), result.stderr
        assert contents(target.parent) == old
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("ending", [".png", ".hdr", ".y4m", ".mp4", ".h5", ".zarr"])
def test_an_output_that_appears_meanwhile_stays(tmp_path, ending):
    source, target = make(tmp_path / f"in{ending}"), tmp_path / "out" / f"a{ending}"
    theirs = target / "zarr.json" if ending == ".zarr" else target

    def another_run(*_):
        theirs.parent.mkdir(parents=True, exist_ok=True)
        theirs.write_bytes(b"theirs")

    with pytest.raises(FileError, match="has appeared during the run"):
        denoise_file(source, target, 15, preset="fast", progress=another_run)
    assert list(contents(target.parent).values()) == [b"theirs"]


@pytest.mark.parametrize("ending", [".zarr", ".h5"])
def test_a_second_run_to_one_store_is_refused_and_spoils_nothing(tmp_path, ending):
    source, others = make(tmp_path / f"in{ending}"), []
    whole, target = (tmp_path / folder / f"out{ending}" for folder in "ab")

    def another_run(*_):
        others.append(command("denoise", source, "-o", target, "--overwrite").stderr)

    denoise_file(source, whole, 15)
    denoise_file(source, target, 15, progress=another_run)
    assert "another run is writing" in others[0]
    assert contents(target.parent) == contents(whole.parent)


@pytest.mark.parametrize("flag", ["--preview", "--log"])
@pytest.mark.parametrize("name", ["a.png", "b.png", "mask.png", "link.png", "a.png/x.png"])
def test_a_preview_or_log_spares_every_input_and_is_checked_first(tmp_path, flag, name):
    source, mask = save(tmp_path / "a.png"), save(tmp_path / "mask.png")
    (tmp_path / "link.png").symlink_to(mask)
    before, more = contents(tmp_path), ("--mask", mask, "--resume", flag, tmp_path / name)
    assert command("denoise", source, "-o", tmp_path / "b.png", *more).exit_code in (1, 2)
    assert contents(tmp_path) == before


def test_a_link_loop_and_a_closed_folder_are_two_bad_files(tmp_path, monkeypatch):
    save(tmp_path / "in" / "a.png"), save(tmp_path / "in" / "lost+found" / "b.png")
    (tmp_path / "in" / "loop.png").symlink_to("loop.png")
    monkeypatch.setattr(
        jobs.os, "access", lambda path, _: "lost" not in str(path)
    )  # Even for root.
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", *QUICK)
    assert "1 written, 0 already there, 2 failed" in result.stdout
    assert ("lost+found" in result.stderr, "loop.png" in result.stderr) == (True, True)


def test_a_header_that_claims_too_much_is_refused_before_any_memory_is_taken(tmp_path):
    data = bytearray(make(tmp_path / "a.mrc").read_bytes())
    data[92:96] = struct.pack("<i", 2**31 - 1)
    (tmp_path / "a.mrc").write_bytes(data)
    dataset = pydicom.dcmread(make(tmp_path / "a.dcm"))
    dataset.NumberOfFrames = 2_000_000_000
    dataset.save_as(tmp_path / "a.dcm")

    def refused():
        for name, words in (("a.mrc", "truncated"), ("a.dcm", "claims 2,000,000,000 frames")):
            with pytest.raises(FileError, match=words):
                denoise_file(tmp_path / name, tmp_path / f"out-{name}")

    assert peak_bytes(refused) < 10**7


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_run_with_a_summary_and_its_status(tmp_path, name):
    first = save(tmp_path / "in" / "0.png", np.zeros((900, 900), "u1"))
    for number in range(1, 400):
        os.link(first, first.with_stem(str(number)))
    words = sys.executable, "-m", "gpu_nlm", "denoise", tmp_path / "in", "-o", tmp_path / "out"
    with subprocess.Popen(
        [*words, *map(str, QUICK)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(getattr(signal, name), signal.SIG_DFL),
    ) as run:
        while "->" not in run.stdout.readline():
            assert run.poll() is None
        run.send_signal(getattr(signal, name))
        said = run.communicate()[1].splitlines()[-1]
    written = len(list((tmp_path / "out").iterdir()))
    assert run.returncode == 128 + getattr(signal, name)
    assert said.startswith(f"Stopped: {written} written")
    assert f"{400 - written} are left" in said
