"""Y4M, as a file and as a pipe."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpu_nlm
from gpu_nlm import denoise

from ..command import command
from ..images import psnr
from .clips import QUICK, ffmpeg, frames_of, make, needs_ffmpeg, panning, planes_of, y4m, yuv
from .test_files import opened, refusal, through

PROGRAM = [sys.executable, "-m", "gpu_nlm", "denoise"]


def as_clip(planes, sigma, backend="cpu", **more):
    settings = {"preset": "fast", "time_axis": 0, "channel_axis": 1, "backend": backend}
    return list(denoise(np.stack(planes, 1), sigma, **settings, **more).swapaxes(0, 1))


def test_each_plane_is_filtered_at_its_own_size_with_its_own_noise(backend, tmp_path):
    luma, *chroma = planes = yuv(4, (17, 25))
    tags = "Ip A128:117 C420mpeg2 XCOLORRANGE=FULL XMINE=1"
    (tmp_path / "in.y4m").write_bytes(y4m(planes, tags, b"FRAME Xown\n"))
    out = through(
        tmp_path / "in.y4m", "--sigma", "12,5,5", "--preset", "fast", "--backend", backend
    )
    expected = as_clip([luma], 12, backend) + as_clip(chroma, 5, backend)
    assert out.read_bytes() == y4m(expected, tags, b"FRAME Xown\n")


def test_the_noise_of_each_plane_is_found(tmp_path):
    clean, planes = (yuv(8, (128, 160), sigmas) for sigmas in ((0, 0, 0), (20, 6, 6)))
    (tmp_path / "in.y4m").write_bytes(y4m(planes))
    found = planes_of(through(tmp_path / "in.y4m", *QUICK, "--preview", tmp_path / "look.png"))
    for result, truth, noisy in zip(found, clean, planes, strict=True):
        assert psnr(result, truth) > psnr(noisy, truth) + 4
    assert np.array_equal(np.array(opened(tmp_path / "look.png"))[24:152, :160, 0], planes[0][0])
    assert "sigma 20." in command("estimate", tmp_path / "in.y4m").stdout


@pytest.mark.parametrize(
    ("tag", "bits", "widths"),
    [("mono", 8, []), ("mono12", 12, []), ("422p10", 10, [12, 12]), ("411", 8, [6, 6])],
)
def test_other_depths_and_subsamplings(tmp_path, tag, bits, widths):
    luma, *chroma = (panning(4, (20, w), 12, w, bits) for w in [24, *widths])
    (tmp_path / "in.y4m").write_bytes(y4m([luma, *chroma], f"C{tag}"))
    sigma, more = 12 * 2 ** (bits - 8), {"data_range": 2**bits - 1}
    expected = as_clip([luma], sigma, **more) + (as_clip(chroma, sigma, **more) if chroma else [])
    out = through(tmp_path / "in.y4m", "--sigma", sigma, *QUICK)
    assert out.read_bytes() == y4m(expected, f"C{tag}")


def test_alpha_is_left_alone(tmp_path):
    planes = [panning(3, (20, 24), 12, seed) for seed in range(4)]
    (tmp_path / "in.y4m").write_bytes(y4m(planes, "C444alpha"))
    found = planes_of(through(tmp_path / "in.y4m", "--sigma", 12, *QUICK))
    assert [np.array_equal(*pair) for pair in zip(found, planes, strict=True)] == [0, 0, 0, 1]


@pytest.mark.parametrize(("tag", "line"), [("It", b"FRAME\n"), ("Im", b"FRAME Ibii\n")])
def test_fields_are_filtered_apart(tmp_path, tag, line):
    luma = panning(4, (41, 24), 12)
    luma[:, 1::2] = panning(4, (20, 24), 12, seed=5)
    (tmp_path / "in.y4m").write_bytes(y4m([luma], f"{tag} Cmono", line))
    for rows in (slice(0, None, 2), slice(1, None, 2)):
        luma[:, rows] = as_clip([luma[:, rows]], 12)[0]
    out = through(tmp_path / "in.y4m", "--sigma", 12, *QUICK)
    assert out.read_bytes() == y4m([luma], f"{tag} Cmono", line)


WHOLE = y4m(yuv())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (WHOLE[:-5], "truncated within frame 5"),
        (WHOLE.replace(b"FRAME", b"FRAMF"), "frame 0 has no header"),
        (WHOLE[: WHOLE.index(b"FRAME")], "frame 0 has no header"),
        (WHOLE[:15], "header is truncated"),
        (WHOLE.replace(b"W48", b"W-4"), "header is truncated or corrupt"),
        (WHOLE.replace(b"C420jpeg", b"C999"), "999, is unknown"),
        (WHOLE.replace(b"W48 H32", b"W900000 H900000"), "810,000 megapixels"),
        (b"", "it is empty"),
    ],
    ids=range(8),
)
def test_damage_is_named_and_leaves_nothing(tmp_path, data, message):
    (tmp_path / "in.y4m").write_bytes(data)
    assert message in refusal(tmp_path / "in.y4m", tmp_path / "out.y4m", "--sigma", 0)
    assert os.listdir(tmp_path) == ["in.y4m"]


@pytest.mark.parametrize(
    ("target", "flags", "message"),
    [
        ("out.png", [], "a video cannot be written as"),
        ("out.y4m", ["--crf", 20], "Y4M is not encoded"),
        ("out.y4m", ["--dtype", "float32"], "video holds integers"),
        ("out.y4m", ["--sigma", "1,2"], "2 numbers, for 3 planes"),
    ],
)
def test_flags_that_do_not_apply(tmp_path, target, flags, message):
    (tmp_path / "in.y4m").write_bytes(WHOLE)
    assert message in refusal(tmp_path / "in.y4m", tmp_path / target, *flags)


def test_only_frames_go_to_standard_output_and_no_extra_is_needed(tmp_path):
    (tmp_path / "in.y4m").write_bytes(WHOLE)
    code = "import sys; sys.modules['av'] = None; import gpu_nlm.cli; gpu_nlm.cli.main()"
    arguments = ["denoise", "-", "-o", "-", "--sigma", "12", *QUICK]
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], input=WHOLE, capture_output=True
    )
    assert done.stdout == through(tmp_path / "in.y4m", "--sigma", 12, *QUICK).read_bytes()
    assert b"6 frames, fast" in done.stderr


def test_a_closed_pipe_ends_the_run_quietly_though_the_input_stays_open():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*PROGRAM, "-", "-o", "-", "--sigma", "0", "-q"], **pipes) as running:
        running.stdin.write(WHOLE)
        running.stdin.flush()
        assert running.stdout.read(9) == b"YUV4MPEG2"
        running.stdout.close()
        running.stdin.write(WHOLE[WHOLE.index(b"FRAME") :] * 2)
        running.stdin.flush()
        assert (running.wait(60), running.stderr.read()) == (1, b"")


@pytest.mark.skipif(sys.platform != "linux", reason="files with no name are Linux's")
@pytest.mark.parametrize(("name", "suffix"), [("SIGKILL", ".mkv"), ("SIGTERM", ".y4m")])
def test_a_kill_leaves_nothing(tmp_path, name, suffix):
    arguments = [*PROGRAM, "-", "-o", tmp_path / f"out{suffix}", "--sigma", "0"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(arguments, **pipes) as running:
        running.stdin.write(WHOLE)
        running.stdin.flush()
        assert running.stdout.readline().startswith(b"Back end")
        time.sleep(0.2)
        running.send_signal(getattr(signal, name))
        assert running.wait(60) != 0
        assert b"Traceback" not in running.stderr.read()
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("suffix", [".y4m", ".mkv", ".mp4"])
def test_a_full_disk_leaves_nothing(tmp_path, suffix):
    (tmp_path / "in.y4m").write_bytes(y4m(yuv(12, (128, 160))))
    code = (
        "import resource, gpu_nlm.cli; resource.setrlimit(resource.RLIMIT_FSIZE, (50000, 50000));"
        "gpu_nlm.cli.main()"
    )
    arguments = ["denoise", "in.y4m", "-o", f"out{suffix}", "--sigma", "0", "--backend", "numpy"]
    done = subprocess.run(
        [sys.executable, "-B", "-c", code, *arguments], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.returncode, os.listdir(tmp_path)) == (1, ["in.y4m"])
    assert done.stderr.strip() == f"Error: in.y4m: out{suffix} cannot be written: File too large."


@needs_ffmpeg
@pytest.mark.skipif(not shutil.which("x264"), reason="x264 is not installed")
def test_between_the_real_ffmpeg_and_x264(tmp_path):
    source = make(tmp_path / "in.mp4", "libx264")
    line = (
        'ffmpeg -v error -i in.mp4 -f yuv4mpegpipe - | "$@" - -o - --sigma 9 --preset fast '
        "| x264 --quiet --qp 0 --demuxer y4m -o out.264 -"
    )
    subprocess.run(["bash", "-o", "pipefail", "-c", line, "-", *PROGRAM], cwd=tmp_path, check=True)
    assert len(frames_of(tmp_path / "out.264")) == 6
    assert np.array_equal(planes_of(tmp_path / "out.264")[0], as_clip(planes_of(source)[:1], 9)[0])
    raw = ["-f", "rawvideo", "-"]
    ours = through(source, "--sigma", 0, suffix=".y4m")
    assert ffmpeg("-i", ours, *raw) == ffmpeg("-i", source, *raw)


def test_a_result_that_rings_stays_within_the_clips_bits(tmp_path):
    square = np.zeros((48, 64), "<u2")
    square[12:36, 16:48] = 1023
    header = b"YUV4MPEG2 W64 H48 F25:1 Cmono10\nFRAME\n"
    (tmp_path / "in.y4m").write_bytes(header + square.tobytes())
    assert (
        command(
            "denoise", tmp_path / "in.y4m", "-o", tmp_path / "out.y4m", "--sigma", 200
        ).exit_code
        == 0
    )
    found = np.frombuffer((tmp_path / "out.y4m").read_bytes()[-square.nbytes :], "<u2")
    assert (found.max(), gpu_nlm.denoise(square, 200, data_range=1023).max() > 1023) == (1023, True)
