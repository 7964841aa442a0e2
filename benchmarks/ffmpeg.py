"""FFmpeg's nlmeans filter as a peer. Its time includes starting the process."""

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
