"""The host's share of the command's work, on a pretend GPU that does nothing. No GPU is timed.

The frames a second that follow from it are ceilings: no GPU could make the command faster.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any
from unittest import mock

import imagecodecs
import numpy as np
import tifffile
from skimage import data

import gpu_nlm
from devtools.cuda_harness import idle_gpu
from devtools.scenes import as_bytes
from gpu_nlm import cli, io
from gpu_nlm.backends import Cpu, cuda
from gpu_nlm.files import pictures, runner, workers
from gpu_nlm.files import video as clips
from gpu_nlm.io import formats, video
from gpu_nlm.io.picture import Part, Picture
from gpu_nlm.run import streams

from .common import Targets, parser, peak_megabytes, processor, race, table, with_noise
from .video import write_y4m

CORES = (8, 32)
FRAMES = 96
CLEAN = np.tile(data.astronaut(), (3, 4, 1))[:1080, :1920]
NOISY = as_bytes(with_noise(CLEAN, 15))


@contextlib.contextmanager
def pretend_gpu(denoised: np.ndarray) -> Iterator[None]:
    """What a GPU would answer is made ahead on the CPU, so that the host has its real work."""
    survey, buffers, answers, nudges = (
        cuda.Cuda.survey,
        streams.Slot._buffers,
        {},
        itertools.count(),
    )

    def answering(backend: Any, size: Any, places: np.ndarray, pixels: Any, *more: Any) -> Any:
        survey(backend, size, places, pixels, *more)
        if (key := (pixels.shape, places.tobytes())) not in answers:
            items, channels, depth, height, width = pixels.shape
            clean = np.moveaxis(CLEAN[:height, :width, :channels], 2, 0)[None, :, None]
            planar = as_bytes(with_noise(clean.repeat(depth, 2).repeat(items, 0), 15))
            answers[key] = Cpu(1).survey(size, places, planar, None, False)
        tiles = answers[key].tiles.copy()
        tiles["span"] *= 1 + 1e-6 * next(nudges)  # No two pictures share a plan.
        return answers[key]._replace(tiles=tiles)

    def filled(slot: Any, frame: np.ndarray, dtype: np.dtype) -> Any:
        is_new = not slot.pinned.size
        up, down = buffers(slot, frame, dtype)
        if is_new:
            down[...] = denoised.reshape(down.shape)
        return up, down

    with (
        mock.patch.object(cuda.Cuda, "survey", answering),
        mock.patch.object(streams.Slot, "_buffers", filled),
    ):
        yield


@contextlib.contextmanager
def timing(owner: object, name: str) -> Iterator[list[float]]:
    """The CPU seconds of each call of that function, in the thread that calls it."""
    function, spent = getattr(owner, name), []

    def timed(*arguments: Any, **named: Any) -> Any:
        start = time.thread_time()
        try:
            return function(*arguments, **named)
        finally:
            spent.append(time.thread_time() - start)

    with mock.patch.object(owner, name, timed):
        yield spent


def command(*words: object) -> None:
    with contextlib.suppress(SystemExit):
        cli.group(["denoise", *map(str, words), "--backend", "cuda", "--overwrite", "-q"])
    if "store_pixels" not in idle_gpu.launches:
        raise RuntimeError("Nothing was filtered.")
    idle_gpu.launches.clear()


def cpu_seconds(work: Callable[[], object], rounds: int = 3) -> float:
    """The least of some rounds, in all threads."""
    spent = []
    for _ in range(rounds):
        start = time.process_time()
        work()
        spent.append(time.process_time() - start)
    return min(spent)


def folder_of(folder: Path, ending: str, count: int, pixels: np.ndarray = NOISY) -> Path:
    first = folder / f"0{ending}"
    io.write(Picture("npy", [Part(pixels, "YXS", "rgb")]), first, formats.by_suffix(first))
    for number in range(1, count):
        os.link(first, folder / f"{number}{ending}")
    return folder


def row(name: str, decode: float, python: float, encode: float, serial: float) -> list[object]:
    """One thread of a process runs Python at a time, and `serial` is the parent process's part."""
    ceilings = []
    for cores in CORES:
        processes = min(cores // workers.WORKERS_A_PROCESS, workers.PROCESSES_A_GPU)
        ceilings.append(min(cores / (decode + python + encode), processes / python, 1 / serial))
    return [name, *(1000 * s for s in (decode, python, encode)), *map(round, ceilings)]


def serial_seconds(work: Path, count: int = 400) -> float:
    """What the command's own process spends on a picture, while others do the work."""
    source = folder_of(work / "small", ".png", count, NOISY[:48, :48].copy())
    words = ["denoise", source, "-o", work / "small out", "--workers", 16, "--backend", "cpu"]
    start = time.process_time()
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(StringIO()):
        cli.group(list(map(str, [*words, "--log", work / "log"])))
    if (work / "log").read_text().count('"written"') != count:
        raise RuntimeError("Not all were written.")
    return (time.process_time() - start) / count


def picture_stages(work: Path, serial: float) -> list[list[object]]:
    rows = []
    for name, ending in {"PNG": ".png", "TIFF, deflate": ".tif", "JPEG": ".jpg"}.items():
        source = folder_of(work / name, ending, 32)
        with (
            timing(pictures, "opened") as read,
            timing(pictures, "_write") as written,
            timing(runner, "_within") as whole,
            mock.patch.object(tifffile.TIFF, "MAXWORKERS", 1),
        ):
            command(source, "-o", work / "out", "--workers", 1)
        stages = read, np.array(whole) - read - written, written
        rows.append(row(name, *np.median(stages, 1), serial))
    return rows


def video_stages(work: Path, serial: float, targets: Targets) -> list[list[object]]:
    planes = np.vstack([CLEAN[..., 1], CLEAN[:540, :, 0]])
    frames = [as_bytes(with_noise(np.roll(planes, n, 1), 15, n)) for n in range(8)]
    write_y4m(work / "in.y4m", np.stack(frames * (FRAMES // 8)))
    gpu_nlm.denoise_file(work / "in.y4m", work / "in.mp4", 0, backend="cpu", crf=23)
    gpu_nlm.denoise_file(work / "in.y4m", work / "clean.y4m", 15, preset="fast", backend="cpu")

    def recode(source: str, target: str | None) -> None:
        with video.reading(work / source, 1e9) as clip, contextlib.ExitStack() as stack:
            writing = target and video.writing(
                clip, work / target, video.MUXERS.get(Path(target).suffix), video.Encoding()
            )
            write = stack.enter_context(writing) if writing else lambda _: None
            for frame in clip.frames:
                write(frame)

    rows = []
    for name, ending in {"Y4M": "y4m", "H.264": "mp4"}.items():
        with timing(clips, "write_behind") as main_thread:
            for _ in range(4):
                command(work / f"in.{ending}", "-o", work / "out.y4m")
        decode = cpu_seconds(lambda ending=ending: recode(f"in.{ending}", None)) / FRAMES
        encode = cpu_seconds(lambda e=ending: recode("clean.y4m", f"out.{e}"), 1) / FRAMES
        rows.append(
            row(f"{name}, 4:2:0", decode, min(main_thread) / FRAMES, encode, serial / FRAMES)
        )
        targets.at_most(f"{name}: ms in the main thread", 1000 * min(main_thread) / FRAMES, 4)
    return rows


def encoders(work: Path, denoised: np.ndarray, targets: Targets) -> None:
    """Beside each library's own call at a middling level."""
    picture = Picture("npy", [Part(denoised, "YXS", "rgb")])
    plain = {
        "png": lambda path: path.write_bytes(imagecodecs.png_encode(denoised, level=4)),
        "tif": lambda path: tifffile.imwrite(path, denoised, compression="zlib"),
    }
    for ending, write in plain.items():
        ours, theirs = work / f"ours.{ending}", work / f"theirs.{ending}"
        format = formats.by_suffix(ours)
        seconds = cpu_seconds(lambda ours=ours, f=format: io.write(replace(picture), ours, f))
        if not np.array_equal(io.read(ours).parts[0].pixels, denoised):
            raise RuntimeError(f"{ours} is wrong.")
        usual = cpu_seconds(lambda write=write, theirs=theirs: write(theirs))
        targets.at_most(f"{ending}: CPU time over the plain call's", seconds / usual, 0.5)
        targets.at_most(
            f"{ending}: size over its", ours.stat().st_size / theirs.stat().st_size, 1.1
        )


def scaling(work: Path, targets: Targets) -> None:
    source = folder_of(work / "many", ".png", 40)
    seconds = race(
        {str(n): lambda n=n: command(source, "-o", work / "out", "--workers", n) for n in (1, 2)}, 3
    )
    targets.at_least("40 PNGs: two workers over one", seconds["1"] / seconds["2"], 1.7)


def memory(work: Path, targets: Targets) -> None:
    peaks = []
    for count in (10, 1000, 10000):  # The first may compile.
        source = folder_of(work / f"{count} files", ".png", count, NOISY[:48, :48].copy())
        words = "denoise", source, "-o", work / f"{count} out", "--backend", "cpu", "-q"
        peaks.append(peak_megabytes(sys.executable, "-m", "gpu_nlm", *words))
    print(f"Peak memory: {peaks[1]:.0f} MB for 1,000 files, and {peaks[2]:.0f} MB for 10,000")
    targets.at_most("the one over the other", peaks[2] / peaks[1], 1.05)


def kills(work: Path, targets: Targets, count: int = 20) -> None:
    """Each run is killed at a random moment, on the CPU, and the next one resumes."""
    import h5py
    import zarr

    source, slide = folder_of(work / "mixed", ".png", 24), np.tile(NOISY[..., 1], (12, 6))
    zarr.create_array(source / "slide.zarr", data=slide, chunks=(512, 512))
    with h5py.File(source / "scan.h5", "w") as file:
        file.create_dataset("scan", data=slide, chunks=(512, 512))
    line = [sys.executable, "-m", "gpu_nlm", "denoise", source, "--backend", "cpu", "-q", "-o"]
    subprocess.run([*line, work / "warm"], check=True)
    seconds = race({"": lambda: subprocess.run([*line, work / "unbroken"], check=True)}, 1)[""]

    killed = 0
    for moment in np.random.default_rng(0).uniform(0.5, 0.6 + 2 * seconds / count, count):
        with subprocess.Popen([*line, work / "broken", "--resume"]) as run:
            try:
                run.wait(moment)
            except subprocess.TimeoutExpired:
                run.kill()
                killed += 1
    subprocess.run([*line, work / "broken", "--resume"], check=True)
    unbroken, broken = (
        {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
        for folder in (work / "unbroken", work / "broken")
    )
    targets.at_least("runs that were killed", killed, count)
    targets.at_most("files that then differ", len(unbroken.items() ^ broken.items()), 0)


def main() -> None:
    arguments, parts = parser(__doc__), ["stages", "scaling", "memory", "kills"]
    arguments.add_argument("--only", nargs="+", default=parts, choices=parts)
    only, targets = arguments.parse_args().only, Targets()
    denoised = gpu_nlm.denoise(NOISY, backend="cpu")
    idle_gpu.start()
    print(processor())
    with tempfile.TemporaryDirectory() as folder, pretend_gpu(denoised):
        work = Path(folder)
        if "stages" in only:
            serial, stages = serial_seconds(work), ["decode", "main thread", "encode"]
            targets.at_least("pictures a second that the serial part allows", 1 / serial, 300)
            header = ["CPU ms a 1080p frame", *stages, *(f"ceiling, {n} cores" for n in CORES)]
            table(header, picture_stages(work, serial) + video_stages(work, serial, targets))
            encoders(work, denoised, targets)
        for part in (scaling, memory, kills):
            if part.__name__ in only:
                part(work, targets)
    targets.exit()


if __name__ == "__main__":
    main()
