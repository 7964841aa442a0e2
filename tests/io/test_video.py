"""Video files, through PyAV."""

import sys
from fractions import Fraction

import av
import numpy as np
import pytest

from gpu_nlm import denoise_file

from ..command import command
from ..images import psnr
from .clips import QUICK, ffmpeg, frames_of, make, needs_ffmpeg, packets_of, planes_of, y4m, yuv
from .test_files import refusal, through
from .test_y4m import as_clip

X265 = "log-level=none"


def run(source, suffix, *flags):
    target = source.with_name(f"out{suffix}")
    result = command("denoise", source, "-o", target, "--overwrite", *QUICK, *flags)
    assert result.exit_code == 0, result.stderr
    return target, result


def codec_of(path):
    with av.open(str(path)) as file:
        return file.streams.video[0].codec.canonical_name


@pytest.mark.parametrize(
    ("suffix", "codec", "format", "options", "planar"),
    [
        (".mkv", "ffv1", "yuv420p", {}, None),
        (".mkv", "ffv1", "yuv444p12le", {}, None),
        (".mkv", "ffv1", "gray10le", {}, None),
        (".mkv", "ffv1", "bgra", {}, "gbrap"),
        (".mp4", "libx264", "yuv422p10le", {"qp": "0"}, None),
        (".mp4", "libx264rgb", "rgb24", {"qp": "0"}, None),
        (".mp4", "libx265", "yuv420p12le", {"x265-params": f"lossless=1:{X265}"}, None),
        (".webm", "libvpx-vp9", "yuv444p", {"lossless": "1"}, None),
        (".webm", "libvpx-vp9", "yuv420p", {"lossless": "1"}, None),
        (".mov", "png", "rgb48be", {}, "gbrp16le"),
        (".avi", "rawvideo", "bgr24", {}, "gbrp"),
        (".avi", "rawvideo", "yuyv422", {}, "yuv422p"),
        (".avi", "utvideo", "gbrp", {}, None),
    ],
)
def test_lossless_stays_lossless_in_its_own_format(
    tmp_path, suffix, codec, format, options, planar
):
    source = make(tmp_path / f"in{suffix}", codec, format, options)
    old, bits = planes_of(source, planar), frames_of(source)[0].format.components[0].bits
    sigma, more = 9 * 2 ** (bits - 8), {"data_range": 2**bits - 1}
    target, result = run(source, suffix, "--sigma", sigma)
    if frames_of(source)[0].format.is_rgb:
        red, green, blue = as_clip([old[2], old[0], old[1]], sigma, **more)
        expected = [green, blue, red, *old[3:]]
    else:
        expected = as_clip(old[:1], sigma, **more) + (
            as_clip(old[1:], sigma, **more) if old[1:] else []
        )
    for found, wanted in zip(planes_of(target, planar), expected, strict=True):
        assert np.array_equal(found, wanted)
    assert "Note" not in result.stderr


@pytest.mark.parametrize(
    ("suffix", "codec", "format", "sound"),
    [
        (".mp4", "libx264", "yuv420p", "aac"),
        (".mkv", "libx265", "yuv420p10le", "flac"),
        (".webm", "libvpx-vp9", "yuv420p", "libopus"),
        (".webm", "libvpx", "yuv420p", None),
        (".mkv", "libsvtav1", "yuv420p10le", None),
        (".mov", "prores_ks", "yuv422p10le", "pcm_s16le"),
        (".avi", "mpeg4", "yuv420p", "pcm_s16le"),
        (".avi", "libx264", "yuv420p", None),
        (".avi", "mjpeg", "yuvj422p", None),
    ],
)
def test_a_lossy_file_keeps_its_codec_times_and_sound(tmp_path, suffix, codec, format, sound):
    stamps = range(0, 240, 40) if suffix == ".avi" else [0, 40, 57, 200, 240, 333]
    source = make(tmp_path / f"in{suffix}", codec, format, stamps=stamps, sound=sound)
    target, result = run(source, suffix, "--sigma", 0)
    assert (codec_of(target), frames_of(target)[0].format.name) == (codec_of(source), format)
    times = [frame.time for frame in frames_of(target)]
    assert np.subtract(times, times[0]) == pytest.approx(np.divide(stamps, 1000), abs=1e-4)
    assert suffix == ".avi" or times[0] == frames_of(source)[0].time
    peak = 1023 if "10" in format else 255
    assert psnr(planes_of(target)[0], planes_of(source)[0], peak) > 36
    if sound:
        assert packets_of(target, "audio") == packets_of(source, "audio")
    assert "Note" not in result.stderr
    assert "lossless" not in result.stdout


HDR = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
CHAPTERS = [
    {"id": 1, "start": 0, "end": 120, "time_base": Fraction(1, 1000), "metadata": {"title": "A"}},
    {"id": 2, "start": 120, "end": 240, "time_base": Fraction(1, 1000), "metadata": {"title": "B"}},
]


def tagged(path):
    return make(
        path,
        "libx265",
        "yuv420p10le",
        {"x265-params": f"{X265}:{HDR}:max-cll=1000,400"},
        rotation=90,
        chapters=CHAPTERS,
        sample_aspect_ratio=Fraction(4, 3),
        color_primaries=9,
        color_trc=16,
        colorspace=9,
        color_range=2,
    )


def tags_of(path):
    with av.open(str(path)) as file:
        frame = next(file.decode(video=0))
        side = {k.name: bytes(d) for k, d in frame.side_data.items() if "SEI" not in k.name}
        colours = frame.color_primaries, frame.color_trc, frame.colorspace, frame.color_range
        chapters = [(c["start"] * c["time_base"], c["metadata"]) for c in file.chapters()]
        aspect = file.streams.video[0].sample_aspect_ratio
        return side, colours, frame.rotation, aspect, chapters, file.metadata.get("title")


@pytest.mark.parametrize(
    ("suffix", "flags"), [(".mp4", []), (".mkv", []), (".mov", ["--codec", "libx264"])]
)
def test_colour_hdr_rotation_aspect_and_chapters_are_kept(tmp_path, suffix, flags):
    source = tagged(tmp_path / "in.mp4")
    side, *rest = tags_of(source)
    assert (len(side), rest[:3]) == (3, [(9, 16, 9, 2), 90, Fraction(4, 3)])
    target, result = run(source, suffix, *flags)
    assert tags_of(target) == tags_of(source)
    assert result.stderr == ""


def test_what_cannot_be_kept_is_named(tmp_path):
    said = run(tagged(tmp_path / "in.mp4"), ".avi", "--codec", "ffv1")[1].stderr
    assert all(name in said for name in ("rotation", "HDR mastering display", "chapters"))
    source = make(tmp_path / "in.mkv", "libx264", sound="aac", stamps=[0, 40, 57, 300])
    assert "cannot hold its audio stream 1 (aac)" in run(source, ".webm")[1].stderr
    assert "time stamps are moved" in run(source, ".avi")[1].stderr
    said = run(source, ".y4m")[1].stderr
    assert all(name in said for name in ("audio stream 1", "uneven time stamps"))


@needs_ffmpeg
@pytest.mark.parametrize(("suffix", "codec"), [(".mkv", "srt"), (".mp4", "mov_text")])
def test_subtitles_and_languages(tmp_path, suffix, codec):
    (tmp_path / "a.srt").write_text("1\n00:00:00,040 --> 00:00:00,200\nHello\n")
    plain, source = make(tmp_path / "a.mp4", "libx264", sound="aac"), tmp_path / f"in{suffix}"
    copying = ["-c", "copy", "-c:s", codec, "-metadata:s:s", "language=fra"]
    ffmpeg("-i", plain, "-i", tmp_path / "a.srt", *copying, source)
    target, result = run(source, suffix)
    assert packets_of(target, "subtitle")[:2] == packets_of(source, "subtitle")[:2] != []
    with av.open(str(target)) as file:
        assert (file.streams.subtitles[0].language, result.stderr) == ("fra", "")


@pytest.mark.parametrize(("order", "suffix"), [("t", ".mp4"), ("b", ".mkv"), ("b", ".mov")])
def test_fields_keep_their_order(tmp_path, order, suffix):
    planes = yuv(4, (64, 48))
    (tmp_path / "in.y4m").write_bytes(y4m(planes, f"I{order} A10:11 C420mpeg2"))
    first, result = run(tmp_path / "in.y4m", suffix, "--sigma", 0, "--crf", 10)
    second, _ = run(first.rename(tmp_path / f"in{suffix}"), suffix, "--sigma", 0)
    header = run(second.rename(tmp_path / f"again{suffix}"), ".y4m", "--sigma", 0)[0].read_bytes()[
        :60
    ]
    assert (f" I{order} A10:11".encode() in header, result.stderr) == (True, "")


@pytest.mark.parametrize("suffix", [".webm", ".mkv"])
def test_the_aspect_ratio_survives_a_codec_that_has_no_place_for_it(tmp_path, suffix):
    source = make(
        tmp_path / "in.mp4", "libx264", sound="libopus", sample_aspect_ratio=Fraction(64, 45)
    )
    target, result = run(source, suffix, "--codec", "libvpx-vp9")
    with av.open(str(target)) as file:
        video = file.streams.video[0]
        assert (video.sample_aspect_ratio, video.metadata.get("title")) == (Fraction(64, 45), None)
    assert (result.stderr, len(frames_of(target)), len(packets_of(target, "audio")) > 9) == (
        "",
        6,
        True,
    )


def test_a_webms_alpha_is_kept(tmp_path):
    target, _ = run(make(tmp_path / "in.webm", "libvpx-vp9", "yuva420p"), ".webm")
    assert (
        frames_of(run(target.rename(tmp_path / "a.webm"), ".mkv", "--codec", "ffv1")[0])[
            0
        ].format.name
        == "yuva420p"
    )


def test_codec_and_crf_choose(tmp_path):
    source = make(tmp_path / "in.mkv", "ffv1")
    sizes = [run(source, ".mkv", "--crf", crf, "--sigma", 0)[0].stat().st_size for crf in (10, 40)]
    assert sizes[0] > 3 * sizes[1]
    target, result = run(source, ".mov", "--codec", "prores_ks")
    assert (codec_of(target), "became yuv422p10le" in result.stderr) == ("prores", True)
    for flags, message in {
        ("--codec", "nope"): "--codec nope is no video encoder",
        ("--codec", "libx264"): "webm cannot hold h264",
    }.items():
        assert message in refusal(source, tmp_path / "x.webm", *flags)


def test_a_hardware_encoder_that_is_absent_fails_before_any_work(tmp_path):
    if "h264_nvenc" not in av.codecs_available:
        pytest.skip("this PyAV has no NVENC")
    source = make(tmp_path / "in.mp4", "libx264")
    assert "h264_nvenc does not start" in refusal(
        source, tmp_path / "x.mp4", "--codec", "h264_nvenc"
    )


def test_an_odd_size_finds_an_encoder_that_takes_it(tmp_path):
    planes = yuv(3, (33, 47))
    (tmp_path / "in.y4m").write_bytes(y4m(planes))
    found = planes_of(through(tmp_path / "in.y4m", "--sigma", 0, suffix=".mp4"))
    assert all(np.array_equal(*pair) for pair in zip(found, planes, strict=True))


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm", ".avi", ".mov"])
@pytest.mark.parametrize("damage", ["cut", "nearly whole", "zeroed"])
def test_a_damaged_file_is_refused(tmp_path, suffix, damage):
    codec = "libvpx-vp9" if suffix == ".webm" else "libx264"
    data = make(source := tmp_path / f"in{suffix}", codec, stamps=range(0, 800, 40)).read_bytes()
    size = len(data)
    kept = {"cut": size // 2, "nearly whole": data.rindex(packets_of(source, "video")[-1][0][-4:])}
    zeroed = (
        data[: size * 5 // 10] + bytes(size * 3 // 10) + data[size * 5 // 10 + size * 3 // 10 :]
    )
    source.write_bytes(data[: kept[damage]] if damage in kept else zeroed)
    assert "corrupt" in refusal(source, tmp_path / f"out{suffix}", "--sigma", 0)


@pytest.mark.parametrize(("suffix", "codec"), [(".mp4", "libx264"), (".mkv", "ffv1")])
def test_a_frame_past_the_limit_is_refused(tmp_path, suffix, codec):
    source = make(tmp_path / f"in{suffix}", codec)
    assert "--max-megapixels" in refusal(source, tmp_path / "out.mkv", "--max-megapixels", 0.001)


def test_a_folder_takes_videos_like_images(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    make(tmp_path / "in" / "a: b.MP4", "libx264")
    (tmp_path / "in" / "bad.mkv").write_text("junk")
    (tmp_path / "in" / "c.y4m").write_bytes(y4m(yuv()))
    result = command("denoise", tmp_path / "in", "-o", tmp_path / "out", *QUICK)
    assert "2 written, 0 already there, 1 failed" in result.stdout
    assert len(frames_of(tmp_path / "out" / "a: b.MP4")) == 6

    monkeypatch.setitem(sys.modules, "av", None)
    assert "Run: pip install av" in refusal(tmp_path / "in" / "a: b.MP4", tmp_path / "x.mp4")


def test_real_footage(data, tmp_path):
    target = tmp_path / "out.mkv"
    assert command("denoise", data / "video" / "mobile.264", "-o", target, *QUICK).exit_code == 0
    times = [frame.time for frame in frames_of(target)]
    assert len(times) == len(frames_of(data / "video" / "mobile.264"))
    assert np.ptp(np.diff(times)) < 0.002


@needs_ffmpeg
def test_sound_whose_packets_share_a_time_is_all_copied(tmp_path):
    ffmpeg(
        "-i",
        make(tmp_path / "a.mkv", "mpeg4", sound="aac"),
        "-c",
        "copy",
        "-bsf:a",
        "setts=ts=0",
        tmp_path / "in.mkv",
    )
    old, new = (
        packets_of(p, "audio") for p in (tmp_path / "in.mkv", run(tmp_path / "in.mkv", ".mp4")[0])
    )
    assert len({time for _, time in old}) < len(old)
    assert [data for data, _ in new] == [data for data, _ in old]


def test_encoding_gives_the_same_pixels_whatever_the_memory_held(tmp_path):
    source, rng, results = make(tmp_path / "in.mp4", "libx264"), np.random.default_rng(0), set()
    for _ in range(30):
        litter = [rng.bytes(size) for size in rng.integers(50, 60_000, 300)]
        del litter
        denoise_file(source, tmp_path / "out.mp4", 15, preset="fast", overwrite=True)
        results.add(planes_of(tmp_path / "out.mp4")[0].tobytes())
    assert len(results) == 1
