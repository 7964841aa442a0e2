"""Clips as cameras, broadcasts and editors leave them: their time, streams and boxes."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

from gpu_nlm import denoise, denoise_file
from gpu_nlm.io import boxes

from ..command import command
from .clips import QUICK, frames_of, make, packets_of, planes_of, y4m, yuv
from .test_files import refusal

SECOND = range(0, 1000, 40)
GOPS = "keyint=8:scenecut=0:b-adapt=0:bframes=3:repeat-headers=1"


def copied(source, suffix, **options):
    """The output, and the notes as one text."""
    target = source.with_name(f"out{suffix}")
    options = {"sigma": 0, "overwrite": True, "backend": "cpu", **options}
    return target, "\n".join(denoise_file(source, target, **options).notes)


def times_of(path):
    return [round(frame.time, 3) for frame in frames_of(path)]


def remuxed(source, name, skip=0, delay=0, cover=None, tags=(), **options):
    """Without the first `skip` packets of its video, and `delay` seconds later."""
    target = source.with_name(name)
    with av.open(str(source)) as old, av.open(str(target), "w", container_options=options) as new:
        copies = [new.add_stream_from_template(stream, opaque=True) for stream in old.streams]
        new.metadata.update(tags)
        if cover:
            new.add_attachment("cover.jpg", "image/jpeg", cover)
        for packet in old.demux():
            skip -= packet.stream.type == "video"
            if packet.size and (skip < 0 or packet.stream.type != "video"):
                ticks = round(delay / packet.time_base)
                packet.pts, packet.dts = packet.pts + ticks, packet.dts + ticks
                packet.stream = copies[packet.stream.index]
                new.mux(packet)
    return target


def add_box(path, parents, kind, body):
    """At the end of the last box of each kind in turn. `moov` is the file's last."""
    data, at = bytearray(path.read_bytes()), 0
    for parent in parents:
        at = data.rindex(parent, at) if parent == b"moov" else data.index(parent, at)
        size = int.from_bytes(data[at - 4 : at])
        data[at - 4 : at] = (size + 8 + len(body)).to_bytes(4)
    end = at - 4 + size
    path.write_bytes(data[:end] + b"".join(boxes.joined([(kind, body)])) + data[end:])


def jpeg(folder):
    Image.new("RGB", (32, 32), "teal").save(folder / "cover.jpg")
    return (folder / "cover.jpg").read_bytes()


@pytest.mark.parametrize(
    ("name", "codec", "sound"),
    [
        ("00001.MTS", "libx264", "ac3"),
        ("show.ts", "libx264", "aac"),
        ("dvd.mpg", "mpeg2video", "mp2"),
        ("A001.mxf", "mpeg2video", "pcm_s16le"),
        ("phone.3gp", "mpeg4", "aac"),
        ("web.flv", "libx264", "aac"),
        ("old.wmv", "wmv2", None),
        ("raw.hevc", "libx265", None),
    ],
)
def test_a_folder_of_any_container_comes_back_in_it(tmp_path, name, codec, sound):
    (folder := tmp_path / "in").mkdir()
    source = make(folder / name, codec, stamps=SECOND[:8], sound=sound)
    (folder / "code.ts").write_text("Generic".ljust(188) + "Generic".ljust(400))
    result = command("denoise", folder, "-o", tmp_path / "out", *QUICK, "--sigma", 10)
    assert (result.exit_code, [p.name for p in (tmp_path / "out").iterdir()]) == (0, [name])
    with av.open(str(source)) as old, av.open(str(tmp_path / "out" / name)) as new:
        kinds = [[f.format.name, *(s.codec.name for s in f.streams)] for f in (old, new)]
        assert (kinds[1], new.streams.video[0].guessed_rate) == (kinds[0], 25)
    assert len(frames_of(tmp_path / "out" / name)) == 8


def test_an_unusual_ending_is_known_by_its_content(tmp_path):
    (folder := tmp_path / "in").mkdir()
    make(tmp_path / "a.mkv", "libx264").rename(folder / "take.001")
    assert command("denoise", folder, "-o", tmp_path / "out", *QUICK).exit_code == 0
    with av.open(str(tmp_path / "out/take.001")) as file:
        assert file.format.name.startswith("matroska")


def test_a_broadcasts_clock_is_kept_in_a_broadcast_and_starts_at_0_elsewhere(tmp_path):
    source = remuxed(make(tmp_path / "a.mp4", "libx264", sound="aac"), "a.ts", delay=3600)
    assert times_of(copied(source, ".ts")[0]) == times_of(source)
    target, _ = copied(source, ".mkv")
    lead = times_of(source)[0] - packets_of(source, "audio")[0][1]
    assert packets_of(target, "audio")[0][1] == 0
    assert times_of(target)[0] == pytest.approx(lead, abs=0.002)


def test_joined_recordings_follow_each_other(tmp_path):
    part = remuxed(make(tmp_path / "a.mp4", "libx264", stamps=SECOND), "a.ts", delay=5)
    (source := tmp_path / "both.ts").write_bytes(2 * part.read_bytes())
    target, notes = copied(source, ".mkv")
    np.testing.assert_allclose(times_of(target), np.arange(50) / 25, atol=0.002)
    assert "its clock jumps" in notes


def test_a_recording_may_stop_within_a_frame(tmp_path):
    source = make(tmp_path / "a.ts", "libx264", options={"bf": "0", "qp": "10"}, stamps=SECOND)
    source.write_bytes(source.read_bytes()[: -188 * 4])
    target, notes = copied(source, ".mp4")
    assert (len(frames_of(target)), "ends within a frame" in notes) == (24, True)


@pytest.mark.parametrize(
    ("more", "name", "skip", "left"), [("", "a.ts", 3, 17), (":open-gop=1", "a.mkv", 5, 17)]
)
def test_a_cut_clip_starts_at_its_first_whole_frame(tmp_path, more, name, skip, left):
    options = {"x264-params": GOPS + more}
    whole = make(tmp_path / "whole.mp4", "libx264", options=options, stamps=SECOND)
    target, notes = copied(remuxed(whole, name, skip), ".mkv", codec="ffv1")
    np.testing.assert_equal(planes_of(target)[0], planes_of(whole)[0][-left:])
    assert "starts with frames that need earlier ones" in notes


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
def test_what_an_edit_list_hides_stays_hidden(tmp_path, suffix):
    whole = make(tmp_path / "whole.mp4", "libx264", stamps=SECOND[:8], sound="aac")
    target, _ = copied(remuxed(whole, "a.mp4", delay=Fraction(-24, 100)), suffix)
    assert (len(times := times_of(target)), times[0] < 0.11) == (2, True)
    with av.open(str(target)) as file:
        assert sum(frame.samples for frame in file.decode(audio=0)) < 0.2 * 48000


def test_raw_h264_keeps_its_rate(tmp_path):
    target, _ = copied(make(tmp_path / "a.264", "libx264", time_base=Fraction(1, 25)), ".264")
    with av.open(str(target)) as file:
        assert file.streams.video[0].codec_context.framerate == 25


def test_an_avi_keeps_its_pause_and_the_length_of_its_sound(tmp_path):
    stamps = [*SECOND[:5], *SECOND[20:]]
    source = make(tmp_path / "a.avi", "mpeg4", stamps=stamps, sound="libmp3lame", max_b_frames=2)
    assert times_of(copied(source, ".mkv")[0])[-1] >= 0.9
    header = copied(source, ".avi")[0].read_bytes()
    scale, rate, _, length = struct.unpack_from("<4I", header, header.index(b"auds") + 20)
    assert length * scale / rate == pytest.approx(0.3, abs=0.06)


def test_sound_with_no_named_layout_goes_into_mp4(tmp_path):
    source = make(tmp_path / "a.avi", "mpeg4", sound="pcm_s16le")
    old, new = (packets_of(path, "audio") for path in (source, copied(source, ".mp4")[0]))
    assert b"".join(data for data, _ in new) == b"".join(data for data, _ in old)


@pytest.mark.parametrize(
    ("format", "codec", "suffix"),
    [("gray", None, ".mp4"), ("gray", None, ".webm"), ("yuv420p", "mjpeg", ".avi")],
)
def test_a_clip_is_shown_with_the_same_contrast(tmp_path, format, codec, suffix):
    source = make(tmp_path / "a.avi", "rawvideo", format)
    target, _ = copied(source, suffix, codec=codec, crf=2)
    old, new = (frames_of(path)[0].to_ndarray(format="rgb24") for path in (source, target))
    assert (new.std(), new.mean()) == pytest.approx((old.std(), old.mean()), rel=0.02)


def test_chroma_keeps_its_siting(tmp_path):
    source = make(tmp_path / "a.mp4", "libx264", options={"chroma_sample_location": "topleft"})
    again = copied(source, ".mp4")[0].rename(tmp_path / "b.mp4")
    assert b" C420paldv" in copied(again, ".y4m")[0].read_bytes()[:80]


def test_boxes_are_carried_over_or_named(tmp_path):
    source = remuxed(make(tmp_path / "a.mp4", "libx264"), "a.mov", tags={"make": "Acme"})
    crop, place = struct.pack(">8i", 64, 1, 48, 1, 0, 1, 0, 1), b"\0\x09\x15\xc7+48.8+2.3"
    entry = b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"
    add_box(source, entry, b"clap", crop)
    add_box(source, entry, b"abcd", b"?")
    add_box(source, (b"moov", b"udta"), b"\xa9xyz", place)
    for suffix in (".mov", ".mp4"):
        target, notes = copied(source, suffix)
        kept = [part in target.read_bytes() for part in (b"clap" + crop, b"xyz" + place, b"Acme")]
        assert (kept, len(frames_of(target))) == ([True] * 3, 6)
        assert notes.endswith("does not keep its abcd box")
    for cropped in (source, remuxed(source, "a.mkv")):
        assert "crop" in copied(cropped, ".mkv")[1]


def test_a_time_code_keeps_its_reel_and_an_unknown_track_is_named(tmp_path):
    said = {"timecode": "01:02:03:04", "reel_name": "A001"}
    source = make(tmp_path / "a.mov", "libx264", metadata=said)
    with av.open(str(copied(source, ".mov")[0])) as file:
        assert said.items() <= file.streams.data[0].metadata.items()
    start, track, rest = source.read_bytes().rpartition(b"trak")
    rest = rest.replace(b"mhlrtmcd", b"mhlrmeta").replace(b"tmcd", b"mebx")
    source.write_bytes(start.replace(b"tmcd", b"cdsc") + track + rest)
    target, notes = copied(source, ".mov")
    with av.open(str(target)) as file:
        assert (len(file.streams), "data stream 1 (mebx), so it is left out" in notes) == (1, True)


def test_a_cover_stays_a_cover(tmp_path):
    cover = jpeg(tmp_path)
    source = remuxed(make(tmp_path / "a.mp4", "libx264"), "a.mkv", cover=cover)
    for suffix in (".mkv", ".mp4"):
        source = copied(source, suffix)[0].rename(tmp_path / f"b{suffix}")
        with av.open(str(source)) as file:
            assert file.streams[1].disposition & av.stream.Disposition.attached_pic
            assert bytes(next(file.demux(file.streams[1]))) == cover
    add_box(
        source, (b"moov", b"udta", b"meta", b"ilst"), b"tvsh", b"\0\0\0\x11data\0\0\0\1\0\0\0\0S"
    )
    with av.open(str(copied(source, ".mp4")[0])) as file:
        assert (len(file.streams), file.metadata["show"]) == (2, "S")


def test_a_rate_that_the_container_refuses_is_refused_before_any_frame(tmp_path):
    (source := tmp_path / "a.y4m").write_bytes(y4m(yuv()).replace(b"F30000:1001", b"F7:1"))
    done = []
    with pytest.raises(Exception, match="cannot be"):
        denoise_file(source, tmp_path / "b.mxf", 5, crf=3, progress=lambda *n: done.append(n))
    assert not done


@pytest.mark.parametrize("suffix", [".y4m", ".mkv"])
def test_dtype_gives_a_clip_more_bits(tmp_path, suffix):
    (source := tmp_path / "a.y4m").write_bytes(y4m(planes := yuv()))
    source = source if suffix == ".y4m" else copied(source, ".mkv")[0].rename(tmp_path / "a.mkv")
    deep = planes_of(copied(source, suffix, sigma=12, preset="fast", dtype="uint16")[0])[0]
    expected = denoise(planes[0], 12, preset="fast", time_axis=0, dtype="float32")
    np.testing.assert_allclose(deep / 256, expected, atol=0.1)
    assert "uint8 or --dtype uint16" in refusal(source, tmp_path / "b.mkv", "--dtype", "float32")


def test_a_lossy_clip_with_more_bits_stays_playable(tmp_path):
    target, notes = copied(make(tmp_path / "a.mp4", "libx264"), ".mp4", dtype="uint16")
    assert (frames_of(target)[0].format.name, "became yuv420p10le" in notes) == (
        "yuv420p10le",
        True,
    )


def test_a_mask_spares_part_of_every_frame(backend, tmp_path):
    (source := tmp_path / "a.y4m").write_bytes(y4m(planes := yuv()))
    mask = np.broadcast_to(np.arange(48) >= 15, (32, 48))
    target, _ = copied(source, ".y4m", sigma=12, preset="fast", mask=mask, backend=backend)
    for old, new, spared in zip(planes, planes_of(target), (15, 8, 8), strict=True):
        assert np.array_equal(new[..., :spared], old[..., :spared])
        assert (new[..., spared:] != old[..., spared:]).mean() > 0.5


@pytest.mark.parametrize("count", [1, 2])
def test_x265_takes_the_shortest_clips(tmp_path, count):
    source = make(tmp_path / "a.mp4", "libx264", stamps=SECOND[:count], sound="aac")
    assert times_of(copied(source, ".mp4", codec="libx265")[0]) == times_of(source)
