"""FFmpeg's filters as peers. Their time includes starting the process."""

import shutil
import subprocess

import numpy as np


def installed() -> bool:
    return shutil.which("ffmpeg") is not None


def nlmeans(image: np.ndarray, strength: float, sizes: str = "", threads: int = 0) -> np.ndarray:
    """Filter gray or RGB bytes. `sizes` is in the filter's own syntax; 0 threads means all."""
    raw = ["-f", "rawvideo", "-pix_fmt", "gray" if image.ndim == 2 else "rgb24"]
    command = [
        "ffmpeg",
        "-v",
        "error",
        "-filter_threads",
        str(threads),
        *raw,
        "-s",
        f"{image.shape[1]}x{image.shape[0]}",
        "-i",
        "-",
        "-vf",
        f"nlmeans=s={strength}:{sizes}",
        *raw,
        "-",
    ]
    done = subprocess.run(command, input=image.tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.uint8).reshape(image.shape)


def filtered(frames: np.ndarray, filter: str) -> np.ndarray:
    """Gray bytes with axes (frame, y, x), through a filter in FFmpeg's own syntax."""
    raw, size = ["-f", "rawvideo", "-pix_fmt", "gray"], f"{frames.shape[2]}x{frames.shape[1]}"
    command = ["ffmpeg", "-v", "error", *raw, "-s", size, "-i", "-", "-vf", filter, *raw, "-"]
    done = subprocess.run(command, input=frames.tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.uint8).reshape(frames.shape)
