"""Real footage: quality beside FFmpeg, speed through a pipe, and memory."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import av
import numpy as np

import gpu_nlm
from devtools.scenes import as_bytes

from . import ffmpeg
from .common import Targets, need, parser, peak_megabytes, processor, psnr, race, table, with_noise

SIGMA, FRAMES = 20, 20
PRESETS = ("fast", "balanced", "high", "best")
TUNED_ON = [("carphone_pristine.mp4", 0), ("bikes.mp4", 10), ("bikes.mp4", 90)]
HELD_OUT = [("mobile.264", 0), ("bigbuckbunny.mp4", 20), ("bikes.mp4", 130), ("bikes.mp4", 195)]
"""Each is a file and its first frame."""
PEERS = {
    "nlmeans": [
        f"nlmeans=s={strength}:p={patch}:r={window}"
        for strength in (8, 10, 12, 15)
        for patch, window in ((3, 7), (5, 11), (7, 15))
    ],
    "hqdn3d": [
        f"hqdn3d={space}:0:{time}:0" for space in (10, 25, 40, 60) for time in (15, 30, 50, 80)
    ],
}
COMMAND = [sys.executable, "-m", "gpu_nlm", "denoise"]


def decoded(path: Path, first: int, count: int) -> Iterator[av.VideoFrame]:
    with av.open(str(path)) as file:
        yield from itertools.islice(file.decode(video=0), first, first + count)


def luma(path: Path, first: int) -> np.ndarray:
    """At most the middle 640 x 360 pixels."""
    frames = [f.to_ndarray(format="yuv420p")[: f.height] for f in decoded(path, first, FRAMES)]
    top, left = (
        max(side - most, 0) // 2 for side, most in zip(frames[0].shape, (360, 640), strict=True)
    )
    return np.stack(frames)[:, top : top + 360, left : left + 640]


def denoised(clips: list[np.ndarray], axis: str) -> dict[str, list[np.ndarray]]:
    return {
        preset: [gpu_nlm.denoise(clip, SIGMA, preset=preset, **{axis: 0}) for clip in clips]
        for preset in PRESETS
    }


def flicker(result: np.ndarray, clean: np.ndarray) -> float:
    """The root mean square of the error's change from frame to frame."""
    return float(np.sqrt(np.mean(np.diff(result - clean.astype(np.float32), axis=0) ** 2)))


def quality(places: list[tuple[Path, int]], targets: Targets) -> None:
    cleans = [luma(*place) for place in places]
    clips = [as_bytes(with_noise(clean, SIGMA, seed)) for seed, clean in enumerate(cleans)]
    ways = {
        "{}": denoised(clips, "time_axis"),
        "{}, frame by frame": denoised(clips, "batch_axis"),
    }
    results = {
        way.format(preset): found[preset] for preset in PRESETS for way, found in ways.items()
    }
    results["balanced, streamed with no sigma"] = [
        np.stack(list(gpu_nlm.Denoiser().video(clip))) for clip in clips
    ]
    for name, settings in PEERS.items() if ffmpeg.installed() else []:
        results[f"FFmpeg {name}, best for each clip"] = [
            max((ffmpeg.filtered(clip, s) for s in settings), key=partial(psnr, clean=clean))
            for clip, clean in zip(clips, cleans, strict=True)
        ]
    scores = {name: np.array(list(map(psnr, found, cleans))) for name, found in results.items()}
    table(
        ["PSNR (dB)", *(f"{path.stem} {first}" for path, first in places), "mean", "flicker"],
        (
            [name, *row, row.mean(), np.mean(list(map(flicker, results[name], cleans)))]
            for name, row in scores.items()
        ),
    )
    for preset in PRESETS:
        as_a_clip, alone = (scores[way.format(preset)] for way in ways)
        targets.at_least(f"{preset}: least dB over frame by frame", (as_a_clip - alone).min(), -0.1)


def write_y4m(path: Path, frames: np.ndarray) -> None:
    """4:2:0 frames, each with its planes one above the other."""
    with path.open("wb") as file:
        file.write(
            b"YUV4MPEG2 W%d H%d F25:1 C420mpeg2\n" % (frames.shape[2], frames.shape[1] * 2 // 3)
        )
        file.writelines(b"FRAME\n" + frame.tobytes() for frame in frames)


def speed(source: Path, folder: Path, count: int, targets: Targets) -> None:
    """Whole processes, each between two pipes, with the noise left for gpu-nlm to find."""
    clean = np.stack([f.reformat(1920, 1080).to_ndarray() for f in decoded(source, 0, count)])
    write_y4m(
        folder / "in.y4m",
        np.stack([as_bytes(with_noise(f, SIGMA, n)) for n, f in enumerate(clean)]),
    )
    threads = str(len(os.sched_getaffinity(0)))
    pipe = ["-f", "yuv4mpegpipe"]
    peer = ["ffmpeg", "-v", "error", "-filter_threads", threads, *pipe, "-i", "-", "-vf"]
    commands = {
        "fast": [*COMMAND, "-", "-o", "-", "-q", "--preset", "fast", "--threads", threads],
        "nlmeans": [*peer, "nlmeans", *pipe, "-"],
    }

    def run(name: str) -> None:
        line = f'cat in.y4m | "$@" | cat > {name}.y4m'
        subprocess.run(
            ["bash", "-o", "pipefail", "-c", line, "-", *commands[name]], cwd=folder, check=True
        )

    run("fast")  # So that compiling is not timed.
    seconds = race({name: partial(run, name) for name in commands}, 2)
    scores = {
        name: np.mean(
            [
                psnr(f.to_ndarray(), c)
                for f, c in zip(decoded(folder / f"{name}.y4m", 0, count), clean, strict=True)
            ]
        )
        for name in commands
    }
    header = [f"1080p 4:2:0, {count} frames, {threads} threads", "frames a second", "PSNR"]
    table(header, ([name, count / seconds[name], scores[name]] for name in commands))
    targets.at_least("fast: speed over nlmeans", seconds["nlmeans"] / seconds["fast"], 5)
    targets.at_least("fast: dB over nlmeans", scores["fast"] - scores["nlmeans"], 0)


def memory(source: Path, folder: Path, targets: Targets) -> None:
    frames = np.stack([f.reformat(640, 360).to_ndarray() for f in decoded(source, 0, 100)])
    noisy, rows = as_bytes(with_noise(frames, SIGMA)), []
    for suffix in ("y4m", "mp4"):
        peaks = []
        for count in (100, 100, 1000):  # The first may compile.
            write_y4m(folder / "in.y4m", np.tile(noisy, (count // 100, 1, 1)))
            if suffix == "mp4":
                encoding = ["-preset", "ultrafast", "-crf", "12", folder / "in.mp4"]
                subprocess.run(
                    ["ffmpeg", "-v", "error", "-y", "-i", folder / "in.y4m", *encoding], check=True
                )
            files = folder / f"in.{suffix}", "-o", folder / f"out.{suffix}", "--overwrite"
            peaks.append(peak_megabytes(*COMMAND, *files, "--preset", "fast", "-q"))
        rows.append([suffix, *map(round, peaks[1:])])
        targets.at_most(
            f"{suffix}: peak for 1000 frames over that for 100", peaks[2] / peaks[1], 1.05
        )
    table(["peak MB, 640x360", "100 frames", "1000 frames"], rows)


def main() -> None:
    arguments = parser(__doc__)
    parts = ["quality", "speed", "memory"]
    arguments.add_argument("--only", nargs="+", default=parts, choices=parts)
    arguments.add_argument("--tuning", action="store_true", help="the clips that were tuned on")
    arguments.add_argument("--clips", nargs="+", type=Path, default=[], help="further footage")
    arguments.add_argument("--frames", type=int, default=60, help="for the speed")
    given, targets = arguments.parse_args(), Targets()
    footage = need(given.data / "video")
    print(processor())
    if "quality" in given.only:
        places = [
            (footage / name, first) for name, first in (TUNED_ON if given.tuning else HELD_OUT)
        ]
        quality(places + [(path, 0) for path in given.clips], targets)
    if not ffmpeg.installed():
        targets.not_measured("the peers, speed and memory", "FFmpeg is not installed")
        targets.exit()
    with tempfile.TemporaryDirectory() as folder:
        if "speed" in given.only:
            speed(footage / "bigbuckbunny.mp4", Path(folder), given.frames, targets)
        if "memory" in given.only:
            memory(footage / "bigbuckbunny.mp4", Path(folder), targets)
    targets.exit()


if __name__ == "__main__":
    main()
