"""Trouble that passes, forks, the right NVRTC, and caches that users share."""

import multiprocessing
import os
import shutil
import stat
import subprocess
import sys

import pytest

from gpu_nlm import BackendError, Denoiser, denoise
from gpu_nlm.backends import caches, cuda
from gpu_nlm.backends.cuda import startup

from ...images import SMALL, assert_close, noisy
from ...processes import python

IMAGE = noisy((8, 9))
EXPECTED = denoise(IMAGE, 15, backend="numpy", **SMALL)


@pytest.mark.parametrize("entry", ["getDeviceCount", "getDevice", "malloc"])
@pytest.mark.parametrize(("status", "cure"), [(2, "Free some"), (46, "another process")])
def test_a_full_or_busy_device_is_tried_again(machine, entry, status, cure):
    machine.errors[entry] = status
    with pytest.raises(BackendError, match=cure) as raised:
        denoise(IMAGE, 15, backend="cuda", **SMALL)
    assert "install" not in str(raised.value)
    machine.errors.clear()
    assert_close(denoise(IMAGE, 15, backend="cuda", **SMALL), EXPECTED, 0.01)


@pytest.mark.parametrize(
    "entry", ["hostAlloc", "streamCreateWithFlags", "streamCreateWithPriority"]
)
@pytest.mark.filterwarnings("ignore:.*Stream.__del__")  # CuPy's own, for a stream never made.
def test_map_goes_on_without_pinned_memory_or_streams(machine, entry):
    cuda.Cuda()
    machine.errors[entry] = 2
    for found in Denoiser(15, backend="cuda", **SMALL).map([IMAGE] * 4):
        assert_close(found, EXPECTED, 0.01)


def in_a_worker(backend):
    try:
        return denoise(IMAGE, 15, backend=backend, **SMALL)
    except BackendError as error:
        return str(error)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("parent", ["used gpu-nlm", "used CUDA otherwise"])
def test_a_forked_worker_is_told_to_spawn(machine, parent):
    if parent == "used gpu-nlm":
        cuda.Cuda()
    # In such a child the count of devices is remembered, and all else fails to initialise.
    machine.errors = dict.fromkeys(("getDevice", "setDevice", "malloc"), 3)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        named, automatic = pool.map_async(in_a_worker, ["cuda", "auto"]).get(60)
    assert "'spawn'" in named
    assert_close(automatic, EXPECTED, 0.01)


def test_cupys_own_nvrtc_is_loaded_before_a_newer_one(tmp_path):
    """Another package has brought NVRTC 13 to a CuPy for CUDA 12."""
    pytest.importorskip("cuda.pathfinder")
    (folder := tmp_path / "nvidia" / "cuda_nvrtc" / "lib").mkdir(parents=True)
    library = ["-shared", "-Wl,-soname,libnvrtc.so.12", "-o", folder / "libnvrtc.so.12"]
    subprocess.run(["g++", "-x", "c++", os.devnull, *library], check=True)
    done = python(
        "from cuda.pathfinder import load_nvidia_dynamic_lib\n"
        "from gpu_nlm.backends.cuda import startup\n"
        "startup.preload_nvrtc(12)\n"
        "print(load_nvidia_dynamic_lib('nvrtc').abs_path)",
        PYTHONPATH=str(tmp_path),
    )
    assert done.stdout.strip() == str(folder / "libnvrtc.so.12")


def test_another_nvrtc_that_fails_is_named(machine, monkeypatch):
    cupy = cuda.cupy()
    major = cupy.cuda.nvrtc.getVersion()[0]
    monkeypatch.setattr(startup, "built_for", lambda: major - 1)
    machine.compile_error = RuntimeError("nvrtc: error: invalid value for --gpu-architecture")
    with pytest.raises(BackendError, match=f"NVRTC {major} .* for CUDA {major - 1}.* before"):
        cuda.Cuda()


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root can be two users")
@pytest.mark.parametrize("made_by", ["the image", "the first user"])
def test_two_users_share_a_volume_of_caches(made_by):
    """CuPy writes files that only their owner can read."""
    volume = subprocess.check_output(["mktemp", "-d", "-p", "/tmp"], text=True).strip()
    os.chmod(volume, 0o777)
    if made_by == "the image":
        os.mkdir(f"{volume}/cupy")
        os.chmod(f"{volume}/cupy", 0o777)
    code = (
        "import os, sys, tempfile; from gpu_nlm.backends import caches\n"
        "os.setuid(int(os.environ['AS']))\n"
        f"folder = caches.own_folder('{volume}/cupy')\n"
        "for name in os.listdir(folder):\n"
        "    os.path.isdir(path := f'{folder}/{name}') or open(path).close()\n"
        "tempfile.NamedTemporaryFile(dir=folder, delete=False); print(folder)"
    )
    try:
        first, second, again = (python(code, AS=user).stdout for user in ("1000", "4321", "1000"))
    finally:
        shutil.rmtree(volume)
    assert first == again != second
    assert second.startswith(volume)


def test_a_folder_of_ones_own_is_used_as_it_is(tmp_path):
    assert caches.own_folder(str(tmp_path / "new")) == str(tmp_path / "new")
    assert stat.S_ISDIR((tmp_path / "new").stat().st_mode)
    assert caches.own_folder(f"{os.devnull}/cache") is None


def test_the_report_for_a_gpu_names_what_failed(tmp_path):
    command = [sys.executable, "scripts/gpu_report.py", tmp_path / "report.txt"]
    assert subprocess.run(command, capture_output=True).returncode == 1
    report = (tmp_path / "report.txt").read_text()
    assert "doctor: FAILED" in report
    assert "The cuda back end does not work" in report
