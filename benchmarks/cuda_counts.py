"""Compile the CUDA kernels and count what they hold. These are counts, not timings.

Instructions are SASS in the offset loop, for each pixel that is kept and each offset, so the work
on a tile's halo is included. Bank conflicts are counted by running the kernels in the emulator.
"""

import argparse
import functools
import importlib.metadata
import re
import subprocess
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from gpu_nlm.backends.actions import Filter, weighting
from gpu_nlm.backends.cuda import arguments as structs
from gpu_nlm.backends.cuda.launches import NORMS, Launch, Reads, for_filter
from gpu_nlm.backends.cuda.sources import source
from tests.cuda_harness import emulator
from tests.cuda_harness.nvrtc import DEVICES, compile_cubin
from tests.cuda_harness.variants import preset_launches

from .common import Targets, table

MOST_WARPS = {75: 32, 80: 64, 86: 48, 89: 48, 90: 64, 120: 48}

FORBIDDEN = {"LDG", "STG", "LD", "ST", "LDL", "STL", "BAR", "ATOM", "ATOMG", "ATOMS", "RED"}

COLUMNS = ("registers", "spills", "shared KB", "warps per SM", "instructions")

HEADLINE = {
    "pixelwise": Filter((0, 2, 2), (0, 10, 10)),
    "patchwise bNLM": Filter((0, 2, 2), (0, 10, 10), prunes=True, patchwise=True),
}


@dataclass(frozen=True)
class Counts:
    registers: int
    spilled_bytes: int
    warps: int
    cubin: bytes
    launch: Launch

    @functools.cached_property
    def loop(self) -> Counter[str]:
        return offset_loop(self.cubin) if self.launch.file == "tiled.cu" else Counter()

    @property
    def instructions(self) -> float:
        return float(self.loop.total() * 32 / np.prod(self.launch.tile))

    def cells(self) -> list[str]:
        shared, instructions = round(self.launch.shared_bytes / 1024), round(self.instructions, 1)
        numbers = self.registers, self.spilled_bytes, shared, self.warps, instructions or "n/a"
        return list(map(str, numbers))


@functools.cache
def count(launch: Launch, architecture: int) -> Counts:
    cubin, log = compile_cubin(source(launch.file), launch.options, architecture)
    log = log[log.index(f"entry function '{launch.kernel}'") :]
    registers, stack = (
        int(re.findall(p, log)[0]) for p in (r"Used (\d+) reg", r"(\d+) bytes stack")
    )
    warps = launch.threads // 32
    # Registers go to warps in units of 256, from four files of 16K. Ampere on keep 1 KB a block.
    by_registers = 4 * (16384 // (256 * -(-registers // 8))) // warps
    reserved = 1024 if architecture >= 80 else 0
    shared = DEVICES[architecture].shared_per_multiprocessor
    by_memory = shared // max(launch.shared_bytes + reserved, 1)
    resident = warps * min(by_registers, by_memory, MOST_WARPS[architecture] // warps)
    return Counts(registers, stack, resident, cubin, launch)


def offset_loop(cubin: bytes) -> Counter[str]:
    """The opcodes of the innermost loop that holds the exponential."""
    files = importlib.metadata.files("nvidia-cuda-nvdisasm") or []
    tool = next(file.locate() for file in files if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        lines = subprocess.check_output([str(tool), "-c", file.name], text=True).splitlines()
    labels = {line[:-1]: index for index, line in enumerate(lines) if line.endswith(":")}
    loops = [
        lines[labels[jump[1]] : index + 1]
        for index, line in enumerate(lines)
        if (jump := re.search(r"BRA.*`\((.+)\)", line)) and labels[jump[1]] < index
    ]
    loop = min((body for body in loops if any("EX2" in line for line in body)), key=len)
    return Counter(re.findall(r"\*/\s+(?:@\S+\s+)?([A-Z][A-Z0-9]*)", "\n".join(loop)))


def bank_conflicts(nlm: Filter, launch: Launch) -> int:
    arrays = [np.ones((1, 1, 1, 8, 8), np.float32) for _ in launch.arguments[2:]]
    strengths = np.uint64(0), structs.weighting(weighting(1.0), nlm, 1).common
    pointers = (np.uint64(array.ctypes.data) for array in arrays)
    values = [structs.problem(nlm, arrays[0].shape, 1), *strengths, *pointers]
    kernel = emulator.Kernel(source(launch.file), launch.kernel, launch.options)
    before = emulator.bank_conflicts()
    kernel.run([v.tobytes() for v in values], arrays, range(1), launch.threads, launch.shared_bytes)
    return emulator.bank_conflicts() - before


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--sm", type=int, nargs="+", default=list(DEVICES), choices=DEVICES)
    architectures = arguments.parse_args().sm
    by_device = {
        sm: {name: for_filter(nlm, Reads(1), DEVICES[sm]) for name, nlm in HEADLINE.items()}
        | preset_launches(DEVICES[sm])
        for sm in architectures
    }
    work = [
        (name, sm, by_device[sm][name]) for name in by_device[architectures[0]] for sm in by_device
    ]
    unique = dict.fromkeys((launch, sm) for _, sm, launches in work for launch in launches)
    with ThreadPoolExecutor() as pool:
        everything = list(pool.map(lambda pair: count(*pair), unique))
        list(pool.map(lambda counts: counts.loop, everything))

    rows = []
    for name, sm, launches in work:
        sweeps = [count(launch, sm).cells() for launch in launches if launch != NORMS]
        rows.append([name, sm, len(launches), *map(" + ".join, zip(*sweeps, strict=True))])
    table(["filter", "sm", "launches", *COLUMNS], rows)

    targets = Targets()
    for (name, nlm), ceiling in zip(HEADLINE.items(), (24, 65), strict=True):
        launches = [step for step in for_filter(nlm, Reads(1), DEVICES[89]) if step != NORMS]
        total = sum(count(launch, 89).instructions for launch in launches)
        targets.at_most(f"{name}, sm_89, instructions", total, ceiling)
        conflicts = sum(bank_conflicts(nlm, launch) for launch in launches)
        targets.at_most(f"{name}, bank conflicts", conflicts, 0)
    forbidden = sum(counts.loop[opcode] for counts in everything for opcode in FORBIDDEN)
    targets.at_most("global accesses, barriers and atomics in any offset loop", forbidden, 0)
    plain = sum(launch.file == "direct.cu" for launch, _ in unique)
    targets.at_most("kernels of a preset that are not tiled", plain, 0)
    targets.at_most("bytes spilled by any kernel", max(c.spilled_bytes for c in everything), 0)
    targets.at_least("fewest resident warps", min(c.warps for c in everything), 8)
    targets.exit()


if __name__ == "__main__":
    main()
