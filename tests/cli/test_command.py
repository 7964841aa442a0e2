"""The command's messages, folders, failures and other subcommands."""

import errno
import inspect
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from gpu_nlm import denoise, io, split_error
from gpu_nlm.cli import group, report

from ..command import command
from ..images import SMALL, noisy, psnr, scene
from ..io.test_files import opened, pixels

IMAGE = pixels((32, 32))


def save(path, image=IMAGE):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)
    return path


def names(folder):
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def test_it_says_what_it_used(backend, tmp_path):
    flags = ["--sigma", 15, "--patch-radius", 1, "--search-radius", "2,2", "--h", 12, "--prune", 9]
    result = command(
        "denoise", save(tmp_path / "a.png"), "-o", tmp_path / "b.png", "--backend", backend, *flags
    )
    for words in (f"Back end: {backend}", "sigma 15", "patch 3x3, window 5x5, h 12, prune 9"):
        assert words in result.stdout
    assert np.array_equal(
        opened(tmp_path / "b.png"), denoise(IMAGE, 15, h=12, prune=9, backend=backend, **SMALL)
    )


def test_every_argument_has_its_flag():
    flags = {flag.name for flag in group.get_command(None, "denoise").params}
    only_in_python = {"image", "out", "progress", "check_finite"}
    assert set(inspect.signature(denoise).parameters) - flags == only_in_python


@pytest.mark.parametrize("name", ["denoise", "estimate", "evaluate", "sweep"])
def test_help_lists_every_flag_once_and_ends_with_examples(name):
    text = command(name, "--help").stdout
    for flag in group.get_command(None, name).params:
        listed = re.findall(rf"^  (?:-\w, )?{flag.opts[-1]}[ \n]", text, re.M)
        assert len(listed) == flag.opts[-1].startswith("--"), flag.name
    assert text.splitlines()[-1].startswith(f"  gpu-nlm {name} ")
    if name == "denoise":
        first = re.findall(r"^  (?:-\w, )?--([\w-]+)", text.split("Files:")[0], re.M)
        assert first == ["output", "preset", "strength", "sigma", "preview"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Pass --channel-axis 0 for colour, or --channel-axis none for slices."),
        (["--time-axis", 7], "--time-axis 7 is out of range"),
        (["--time-axis", 0, "--batch-axis", 0], "--batch-axis and --time-axis both"),
        (["--h", -1], "Error: --h must be"),
        (["--batch-axis", 0, "--overlap", 1], "--overlap is for --search tree."),
        (
            ["--batch-axis", 0, "--search", "tree", "--aggregation", "patchwise"],
            "out --aggregation",
        ),
    ],
)
def test_errors_name_flags(tmp_path, flags, message):
    np.save(source := tmp_path / "time_axis h=1.npy", pixels((3, 32, 32)))
    said = command("denoise", source, "-o", tmp_path / "b.npy", *flags).stderr
    assert message in said
    assert "--h" in flags or str(source) in said


def test_skipped_files_are_named_even_when_quiet(tmp_path):
    save(tmp_path / "in" / "a.png")
    for name in [*(f"{number}.log" for number in range(30)), "z.cr3"]:
        (tmp_path / "in" / name).write_text("x")
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", "-q")
    assert (result.stdout, "z.cr3" in result.stderr, "21 more" in result.stderr) == ("", True, True)
    again = command("denoise", tmp_path / "in", "-o", tmp_path / "in", "--resume")
    assert "1 already there, 0 failed, 31 skipped" in again.stdout
    assert "pass --overwrite" in again.stderr


def test_guide_and_mask_files(tmp_path):
    guide, mask = scene((32, 32)).astype("u1"), np.tri(32, dtype=bool)
    flags = ["--guide", save(tmp_path / "g.png", guide), "--mask", save(tmp_path / "m.png", mask)]
    assert (
        command("denoise", save(tmp_path / "a.png"), "-o", tmp_path / "b.png", *flags).exit_code
        == 0
    )
    assert np.array_equal(opened(tmp_path / "b.png"), denoise(IMAGE, guide=guide, mask=mask))


def test_long_work_shows_progress_on_a_terminal_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "BAR_DELAY", 0)
    arguments = ["denoise", save(tmp_path / "a.png"), "-o", tmp_path / "b.png", "--overwrite"]
    assert command(*arguments).stderr == ""
    monkeypatch.setattr(report, "has_terminal", lambda: True)
    assert "%|" in command(*arguments).stderr
    assert command(*arguments, "-q").output == ""


@pytest.mark.parametrize(
    ("source", "target", "flags", "message"),
    [
        ("absent.png", "b.png", [], "No such file"),
        ("text.png", "b.png", [], "is not a PNG"),
        ("a.png", "b.xyz", [], "no known ending"),
        ("a.png", "b.png", ["--sigma", -1], "sigma must be 0 or more"),
        ("a.png", "b.png", ["--sigma", "nan"], "sigma must be"),
        ("a.png", "b.png", ["--sigma", "1,2"], "2 numbers"),
        ("a.png", "b.png", ["--preset", "x"], "'x' is not one of"),
        ("a.png", "b.png", ["--search-radius", 999], "from 0 to 128"),
        ("a.png", "b.png", ["--guide", "absent.png"], "absent.png: it cannot be opened"),
        ("a.png", "text.png/b.png", [], "cannot be written"),
        ("a.png", "a.png", [], "exists. Pass --overwrite"),
        (".", "b.png", [], "Name a folder"),
    ],
)
def test_bad_input_is_named_and_leaves_no_file(tmp_path, source, target, flags, message):
    before = save(tmp_path / "a.png").read_bytes()
    (tmp_path / "text.png").write_text("hello")
    result = command("denoise", tmp_path / source, "-o", tmp_path / target, *flags)
    assert result.exit_code in (1, 2)
    assert message in result.stderr
    assert (names(tmp_path), (tmp_path / "a.png").read_bytes()) == (["a.png", "text.png"], before)


def test_a_folder_goes_on_past_a_bad_file(backend, tmp_path):
    good = ["A B.PNG", "deep/a.png", "deep/a.tif", "z.bmp", "ünï 画像.png"]
    for number, name in enumerate(good):
        save(tmp_path / "in" / name, np.roll(IMAGE, number)[:12, :12])
    (tmp_path / "in" / "bad\x1b[2J.png").write_text("junk")
    (tmp_path / "in" / "notes.txt").write_text("hello")
    flags = ["--backend", backend, "--sigma", 15, "--patch-radius", 1, "--search-radius", 2]
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", *flags)
    assert (result.exit_code, names(tmp_path / "out")) == (1, good)
    assert "bad\\x1b[2J.png: it is not" in result.stderr
    assert "5 written, 0 already there, 1 failed, 1 skipped" in result.stdout
    assert "notes.txt" in result.stderr
    for name in good:
        expected = denoise(np.array(opened(tmp_path / "in" / name)), 15, backend=backend, **SMALL)
        assert np.array_equal(opened(tmp_path / "out" / name), expected)


def test_a_file_that_exhausts_memory_does_not_stop_the_others(tmp_path, monkeypatch):
    from gpu_nlm.run import execute

    def run(groups, arrays, *arguments, real=execute.run_in_blocks, **more):
        if arrays["image"].size < IMAGE.size:
            raise MemoryError
        return real(groups, arrays, *arguments, **more)

    monkeypatch.setattr(execute, "run_in_blocks", run)
    for name in "abc":
        save(tmp_path / "in" / f"{name}.png", IMAGE[1:] if name == "b" else IMAGE)
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", "--backend", "cpu")
    assert "b.png: out of memory" in result.stderr
    assert names(tmp_path / "out") == ["a.png", "c.png"]


def test_two_inputs_never_share_an_output(tmp_path):
    files = [save(tmp_path / folder / "a.png") for folder in "xy"]
    assert "would both be written" in command("denoise", *files, "-o", tmp_path / "out").stderr
    assert not (tmp_path / "out").exists()
    assert command("denoise", tmp_path / "x", tmp_path / "y", "-o", tmp_path / "out").exit_code == 0
    assert names(tmp_path / "out") == ["x/a.png", "y/a.png"]


def test_resuming_with_the_output_inside_the_input(tmp_path):
    save(tmp_path / "a.png"), save(tmp_path / "b.png")
    earlier = save(tmp_path / "out" / "a.png", IMAGE[::-1]).read_bytes()
    result = command("denoise", tmp_path, "-o", tmp_path / "out", "--resume")
    assert (result.exit_code, names(tmp_path / "out")) == (0, ["a.png", "b.png"])
    assert (tmp_path / "out" / "a.png").read_bytes() == earlier


@pytest.mark.parametrize("nameless", [True, False])
def test_a_full_disk_harms_nothing_even_in_place(tmp_path, monkeypatch, nameless):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = save(tmp_path / "a.png").read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    if not nameless:
        monkeypatch.setattr(io.atomic, "_nameless_file", lambda _: None)
    result = command("denoise", tmp_path / "a.png", "-o", tmp_path / "a.png", "--overwrite")
    assert "No space left" in result.stderr
    assert (names(tmp_path), (tmp_path / "a.png").read_bytes()) == (["a.png"], before)


@pytest.mark.skipif(sys.platform != "linux", reason="files with no name are Linux's")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_a_signal_during_a_write_leaves_no_partial_file(tmp_path, name):
    code = (
        "import os, signal, gpu_nlm.cli, gpu_nlm.io.png as png\n"
        "whole = png.write\n"
        "def write(picture, file):\n"
        "    whole(picture, file)\n"
        "    if hasattr(file, 'raw'):\n"
        f"        os.kill(os.getpid(), signal.{name})\n"
        "png.write = write\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "gpu_nlm.cli.main()"
    )
    arguments = [
        "denoise",
        save(tmp_path / "a.png"),
        "-o",
        tmp_path / "b.png",
        "--sigma",
        "0",
        "--backend",
        "numpy",
    ]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == (
        -signal.SIGKILL if name == "SIGKILL" else 128 + getattr(signal, name)
    )
    assert "Traceback" not in done.stderr
    # A gentler signal lets the write in hand finish.
    assert names(tmp_path) == ["a.png"] + ["b.png"] * (name != "SIGKILL")
    assert all(np.array_equal(opened(path), IMAGE) for path in tmp_path.iterdir())


def test_estimate(tmp_path):
    save(tmp_path / "a.png", pixels((128, 128)))
    assert "(gaussian)" in command("estimate", tmp_path).stdout
    result = command("estimate", tmp_path / "a.png", tmp_path / "absent.png", "--json")
    (record,) = json.loads(result.stdout)
    assert (result.exit_code, record["sigma"]) == (1, pytest.approx(15, rel=0.05))


@pytest.mark.parametrize("from_file", [False, True])
def test_evaluate(tmp_path, from_file):
    clean = scene((32, 32)).astype("u1")
    image = (
        IMAGE.astype(float)
        if from_file
        else clean + np.random.default_rng(0).normal(0, 15, clean.shape)
    )
    flags = ["--noisy", save(tmp_path / "noisy.png")] if from_file else []
    arguments = ["evaluate", save(tmp_path / "clean.png", clean), "--sigma", 15, *flags]
    figures = json.loads(command(*arguments, "--json", "-o", tmp_path / "figure.png").stdout)
    expected = split_error(clean, image, 15, data_range=255)
    assert figures["psnr"] == pytest.approx(psnr(expected.denoised, clean), abs=1e-3)
    assert (figures["mae_rn"], figures["mae_cd"]) == pytest.approx(
        (expected.mae_rn, expected.mae_cd)
    )
    assert figures["mae"] == pytest.approx(figures["mae_rn"] + figures["mae_cd"], abs=1e-3)

    sheet = np.array(opened(tmp_path / "figure.png")).astype(int)
    for left, part in ((264, expected.residual_noise), (528, expected.distortion)):
        panel = sheet[80:112, left : left + 32].sum(-1)
        assert np.corrcoef(panel.ravel(), part.ravel())[0, 1] > 0.95
    assert np.array_equal(sheet[120, 56:184, 0], np.rint(np.linspace(0, 255, 128)))  # The scale.
    assert "--overwrite" in command(*arguments, "-o", tmp_path / "figure.png").stderr
    assert "no weighted average" in command(*arguments, "--preset", "best").stdout


def test_sweep(tmp_path):
    clean = save(tmp_path / "clean.png", noisy((40, 40), 3).astype("u1"))
    result = command(
        "sweep", clean, "--sigma", 15, "--preset", "classic", "--json", "-o", tmp_path / "plot.png"
    )
    curves = json.loads(result.stdout)
    assert len(curves) == 6
    own = json.loads(
        command("evaluate", clean, "--sigma", 15, "--preset", "classic", "--json").stdout
    )
    for rows in curves.values():
        assert [row["psnr"] for row in rows if row["is_preset"]] == [pytest.approx(own["psnr"])]
        assert [row["psnr"] for row in rows if row["is_best"]] == [max(r["psnr"] for r in rows)]
    left, lost = ([row[key] for row in curves["h"]] for key in ("mae_rn", "mae_cd"))
    assert (left, lost) == (sorted(left, reverse=True), sorted(lost))  # Russo's Fig. 2.
    pruned = [row["share_pruned"] for row in curves["prune"]]
    assert (pruned, pruned[0] > 0.8, pruned[-1]) == (sorted(pruned, reverse=True), True, 0)
    assert opened(tmp_path / "plot.png").width > 1000
    assert "not 'nope'" in command("sweep", clean, "--sigma", 15, "--vary", "nope").stderr
