"""The host back ends: threads, forks, caches and memory."""

import multiprocessing
import os
import platform
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpu_nlm import Denoiser, denoise
from gpu_nlm.backends import host
from gpu_nlm.backends.actions import MAX_PATCH_RADIUS, MAX_SEARCH_RADIUS
from gpu_nlm.backends.cpu import Cpu, compiling
from gpu_nlm.backends.cpu.scratch import STRIP

from ...images import SMALL, assert_close, noisy
from ...processes import peak_bytes, python


@pytest.mark.parametrize(
    "arguments", [{}, {"preset": "best"}, {"search": "tree", "preset": "fast"}], ids=str
)
def test_the_thread_count_changes_no_bit(arguments):
    image = noisy((280, 350)).astype("f4")
    if "search" in arguments:
        image, arguments = image[:90, :90], arguments | {"search_radius": np.inf}
    first, *others = (denoise(image, 15, backend="cpu", threads=n, **arguments) for n in (1, 2, 7))
    assert all(np.array_equal(first, other) for other in others)


def test_several_python_threads_share_a_denoiser():
    images = [noisy((200 + n, 300), seed=n) for n in range(8)]
    denoiser = Denoiser(15, backend="cpu", threads=2)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(denoiser, images))
    assert all(map(np.array_equal, together, map(denoiser, images)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_it_works_after_a_fork():
    denoiser, image = Denoiser(15, backend="cpu", threads=2), noisy((200, 400))
    expected = denoiser(image)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(denoiser, [image] * 2).get(timeout=60)
    assert all(np.array_equal(result, expected) for result in results)


def test_a_second_process_compiles_nothing_whatever_its_sizes_and_types():
    denoise(noisy((9, 9)), 15, backend="cpu", preset="bnlm", **SMALL)
    done = python(
        "import numpy, gpu_nlm\n"
        "for n in (5, 25, 70):\n"
        "    radii = {'patch_radius': 1, 'search_radius': n // 7 + 1}\n"
        "    image = numpy.random.rand(n, n, n % 4 + 1).astype(f'f{2 ** (n % 3 + 1)}')\n"
        "    gpu_nlm.denoise(image, n / 255, preset='bnlm', backend='cpu', **radii)\n"
        "for kernel in gpu_nlm.backends.cpu.compiling._kernels.values():\n"
        "    print(len(kernel.signatures), *map(len, kernel.stats[1:]))"
    )
    assert (done.stdout.split(), done.stderr) == (["1", "1", "0"] * 3, "")


def test_with_nowhere_to_cache_it_compiles_and_says_so(monkeypatch, caplog):
    from numba.core.caching import CacheImpl

    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    monkeypatch.setattr(compiling, "_kernels", {})
    monkeypatch.setattr(compiling, "_announced", set())
    image = noisy((12, 12))
    results = [denoise(image, 15, search="tree", backend=name) for name in ("cpu", "numpy")]
    assert_close(*results, 255e-4)
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_without_numba_auto_warns_once_and_uses_numpy():
    done = python(
        "import sys; sys.modules['numba'] = sys.modules['cupy'] = None\n"
        "import numpy, pytest, gpu_nlm\n"
        "image = numpy.random.rand(9, 9)\n"
        "for _ in range(2): found = gpu_nlm.denoise(image, 0.3)\n"
        "assert (found == gpu_nlm.denoise(image, 0.3, backend='numpy')).all()\n"
        "pytest.raises(gpu_nlm.BackendError, gpu_nlm.denoise, image, backend='cpu').match('Numba')"
    )
    assert done.stderr.count("RuntimeWarning: gpu-nlm falls back on NumPy") == 1


def test_importing_loads_only_what_is_used():
    python(
        "import sys, gpu_nlm.cli\n"
        "assert 'numpy' not in sys.modules and 'denoise' in dir(gpu_nlm)\n"
        "from gpu_nlm import *\n"
        "assert compat.fastNlMeansDenoising and Denoiser.map and not hasattr(gpu_nlm, 'other')\n"
        "assert not {'cupy', 'numba', 'dask', 'torch'} & set(sys.modules)"
    )


def test_every_kernel_runs_from_the_cache_without_the_compiler():
    settings = {"preset": "best", "search": "tree", "backend": "cpu"}
    expected = denoise(np.eye(9), 0.3, **settings).sum()
    done = python(
        "import numpy, sys; from gpu_nlm import denoise\n"
        f"print(denoise(numpy.eye(9), 0.3, **{settings}).sum())\n"
        "print('numba.np.arraymath' in sys.modules)"
    )
    assert done.stdout.split() == [str(expected), "False"]


def test_the_largest_radii_fit_the_scratch_rows():
    image = noisy((3, 300))
    radii = {"patch_radius": (0, MAX_PATCH_RADIUS), "search_radius": (0, MAX_SEARCH_RADIUS)}
    assert_close(*(denoise(image, 30, backend=name, **radii) for name in ("cpu", "numpy")), 255e-4)


def test_the_reference_holds_no_stack_of_offsets():
    image = noisy((128, 128))
    small, large = (
        peak_bytes(lambda r=r: denoise(image, 15, backend="numpy", **SMALL | {"search_radius": r}))
        for r in (1, 8)
    )
    assert large < 1.3 * small  # With 36 times the offsets. Only the halo grows.


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 64),
        ({"pod/cpu.max": "300000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ({}, 64),
    ],
)
def test_a_containers_quota_limits_the_threads(tmp_path, monkeypatch, files, cores):
    for name, text in (files | {"own": "0::/pod/box"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    for name in host.CORE_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(host, "GROUPS", tmp_path)
    monkeypatch.setattr(host, "OWN_GROUP", tmp_path / "own")
    monkeypatch.setattr(host, "_quota", host._quota.__wrapped__)
    assert Cpu().threads == cores


@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_the_conformance_suite_passes_at_every_vector_width(lanes, request):
    if lanes == compiling.lanes():
        pytest.skip("the rest of the suite runs at this width")
    suite = sorted(map(str, request.path.parents[1].glob("test_*.py")))
    arguments = ["-qx", "-p", "no:cacheprovider", "-k", "cpu", f"--lanes={lanes}", *suite]
    done = python(
        f"import pytest; status = pytest.main({arguments})\n"
        "from gpu_nlm.backends.cpu.vector import LANES\n"
        "print(int(status), LANES)"
    )
    assert done.stdout.split()[-2:] == ["0", str(lanes)], done.stdout


X86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="not an x86")


@X86
def test_registers_of_four_floats_give_the_same_result(tmp_path):
    """As on ARM, and on x86 before AVX."""
    image, settings = noisy((40, 50)).astype("f4"), {"preset": "bnlm", "search_radius": 3}
    np.save(path := tmp_path / "image.npy", image)
    done = python(
        "import numpy, gpu_nlm\n"
        "from gpu_nlm.backends.cpu.vector import LANES\n"
        f"image = numpy.load({str(path)!r})\n"
        f"numpy.save({str(path)!r}, gpu_nlm.denoise(image, 15, backend='cpu', **{settings}))\n"
        "print(LANES)",
        NUMBA_CPU_NAME="nehalem",
        NUMBA_CPU_FEATURES="+sse4.2",
        NUMBA_CACHE_DIR=str(tmp_path),
    )
    assert done.stdout.split() == ["4"]
    assert_close(np.load(path), denoise(image, 15, backend="numpy", **settings), 0.01)


@X86
def test_the_exponential_compiles_for_avx512_on_rows_and_on_blocks():
    done = python(
        "import numba\n"
        "from gpu_nlm.backends.cpu import strips, vector\n"
        "@numba.njit('void(float32[::1], float32)')\n"
        "def powers(floats, cutoff):\n"
        "    m = vector.address(floats)\n"
        "    vector.store(m, 0, strips.exp2(vector.load(m, 0), cutoff))\n"
        "    vector.store(m, 16, strips.exp2(vector.load_row(m, 16), cutoff))\n"
        "print(powers.inspect_asm(powers.signatures[0]))",
        NUMBA_CPU_NAME="skylake-avx512",
        NUMBA_CPU_FEATURES="+avx,+avx2,+fma,+avx512f,+avx512dq",
    )
    assert done.stdout.count("vreduceps") == done.stdout.count("vscalefps") == STRIP + 1


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"OMP_NUM_THREADS": "3,2"}, 3),
        ({"OMP_NUM_THREADS": "8", "SLURM_CPUS_PER_TASK": "4"}, 4),
        ({"OMP_NUM_THREADS": "", "SLURM_CPUS_PER_TASK": "many"}, 64),
        ({"OMP_NUM_THREADS": "0", "SLURM_CPUS_PER_TASK": "128"}, 64),
    ],
)
def test_a_jobs_environment_limits_the_threads(monkeypatch, variables, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(host, "_quota", lambda: 1000)
    for name in host.CORE_VARIABLES:
        monkeypatch.setenv(name, variables.get(name, ""))
    assert Cpu().threads == cores


def test_a_containers_limit_bounds_the_memory(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("123456789\n")
    monkeypatch.setattr(host, "GROUPS", tmp_path)
    assert host.available_memory() == 123456789


SELF_CHECK = """
import sys
from gpu_nlm.backends import Cpu, check
from gpu_nlm.backends.cpu import compiling
{}
print(check.self_check(Cpu()) < 1e-4, "gpu_nlm.backends.cpu.lean_compiler" in sys.modules)
"""


def test_an_untested_numba_is_used_through_its_public_decorators(tmp_path):
    code = SELF_CHECK.format("compiling.TESTED_NUMBA = (0, 1), (0, 2)")
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout.split() == ["True", "False"]


def test_a_damaged_cache_is_compiled_again(tmp_path):
    def compiles():
        code = "import gpu_nlm; print(gpu_nlm.denoise([[1.0, 2]], 0, backend='cpu').sum())"
        done = python(code, NUMBA_CACHE_DIR=str(tmp_path))
        assert done.stdout == "3.0\n"
        return "Compiling" in done.stderr

    assert compiles()
    for ending, share in (("nbc", 0.5), ("nbi", 0)):
        for file in tmp_path.rglob(f"*.{ending}"):
            os.truncate(file, int(file.stat().st_size * share))
        assert compiles()
    assert not compiles()


def test_variants_share_no_index_in_the_cache(tmp_path):
    """Processes that compiled two at once would each take the same file for their own."""
    code = (
        "import numpy, gpu_nlm\n"
        "for preset in ('classic', 'ipol'):\n"
        "    gpu_nlm.denoise(numpy.eye(20), 0.1, preset=preset, backend='cpu')"
    )
    python(code, NUMBA_CACHE_DIR=str(tmp_path))
    indices, variants = (list(tmp_path.rglob(f"*filter_tiles*.{end}")) for end in ("nbi", "nbc"))
    assert len(indices) == len(variants) > 1
