"""Compile the CUDA kernels and count what they hold. These are counts, not timings.

Instructions are SASS for each pixel that is kept, so the work on a tile's halo is included. Bank
conflicts are counted by running the kernels in the emulator.
"""

import argparse
import functools
import math
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from gpu_nlm.backends.actions import Filter, Formula, Load, Store, weighting
from gpu_nlm.backends.cuda import arguments as structs
from gpu_nlm.backends.cuda import launches
from gpu_nlm.backends.cuda.launches import Launch, Reads, for_filter
from gpu_nlm.backends.cuda.sources import source
from gpu_nlm.plan.steps import Step
from tests.cuda_harness import emulator
from tests.cuda_harness.nvrtc import DEVICES, compile_cubin
from tests.cuda_harness.variants import plan_of, preset_launches, step_launches

from . import sass
from .common import Targets, table

MOST_WARPS = {75: 32, 80: 64, 86: 48, 89: 48, 90: 64, 120: 48}

FORBIDDEN = {"LDG", "STG", "LD", "ST", "LDL", "STL", "BAR", "ATOM", "ATOMG", "ATOMS", "RED"}

COLUMNS = ("registers", "spills", "shared KB", "warps per SM", "instructions")

CHANNELS = {"gray": 1, "RGB": 3}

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
    def listing(self) -> sass.Listing:
        return sass.listing(self.cubin)

    @functools.cached_property
    def loop(self) -> Counter[str]:
        """The opcodes of a tiled sweep's offset loop."""
        tiled = self.launch.file == "tiled.cu"
        return self.listing.innermost_with("MUFU.EX2") if tiled else Counter()

    @property
    def instructions(self) -> float:
        """Of that loop, for each offset."""
        return self.loop.total() * 32 / math.prod(self.launch.tile)

    def whole(self, channels: int, shifts: int = 0) -> float:
        """Of the whole kernel, on a flat image."""
        launch, loops = self.launch, len(self.listing.loops)
        known = {name: int(n) for name, n in re.findall(r"-D(\w+)=(\d+)", " ".join(launch.options))}
        share = launch.threads / math.prod(launch.tile)
        if launch.file == "tiled.cu":
            offsets = (2 * known["SEARCH_Y"] + 1) * (2 * known["SEARCH_X"] + 1) - 1
            return share * self.listing.executed([offsets / known["WARPS"]])
        if launch.file == "wiener.cu":
            # Threads with no patch skip a turn, so only the patches count.
            turns = shifts * (known["CELLS"] + 1) ** 2 * known["SIZE"] / launch.threads
            # The compiler makes more than one version of the last loop.
            trips = [2 / share, turns, *[1 / share] * (loops - 2)]
            return channels * share * self.listing.executed(trips)
        return share * self.listing.executed([channels] * loops)

    def cells(self) -> list[str]:
        shared, instructions = round(self.launch.shared_bytes / 1024), round(self.instructions, 1)
        numbers = self.registers, self.spilled_bytes, shared, self.warps, instructions or "n/a"
        return list(map(str, numbers))


@functools.cache
def count(launch: Launch, architecture: int) -> Counts:
    cubin, log = compile_cubin(source(launch.file), (*launch.options, "-lineinfo"), architecture)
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


def bank_conflicts(nlm: Filter, launch: Launch) -> int:
    arrays = [np.ones((1, 1, 1, 8, 8), np.float32) for _ in launch.arguments[2:]]
    strengths = np.uint64(0), structs.weighting(weighting(1.0), nlm, 1).common
    pointers = (np.uint64(array.ctypes.data) for array in arrays)
    values = [structs.problem(nlm, arrays[0].shape, 1), *strengths, *pointers]
    kernel = emulator.Kernel(source(launch.file), launch.kernel, launch.options)
    before = emulator.bank_conflicts()
    ranges = [np.lib.array_utils.byte_bounds(array) for array in arrays]
    kernel.run([v.tobytes() for v in values], ranges, range(1), launch.threads, launch.shared_bytes)
    return emulator.bank_conflicts() - before


def launches_of(step: Step) -> list[Launch]:
    """For uint8 pixels on sm_89."""
    pixel = np.dtype("u1")
    match action := step.action:
        case Load():
            return [launches.for_load(action.conversion, "float32", pixel, False, None)]
        case Store():
            return [launches.for_store(action.conversion, "float32", pixel, pixel)]
        case Formula():
            return [launches.for_formula(action.name)]
    return step_launches(step, DEVICES[89])


def whole_call(preset: str, channels: int) -> list[tuple[str, float]]:
    """Each kernel's name and its instructions for a pixel, at sigma 25."""
    plan = plan_of(np.zeros((2, 2, channels), "u1"), preset=preset, sigma=25)
    return [
        (launch.kernel, count(launch, 89).whole(channels, getattr(step.action, "shifts", 0)))
        for step in plan.steps
        for launch in launches_of(step)
    ]


def report_calls(targets: Targets) -> None:
    kinds = {"patch_norms": "norms", "tiled_sweep": "sweeps", "wiener_shrink": "Wiener steps"}
    columns, rows = [*kinds.values(), "load, mix and store"], []
    for preset in ("fast", "balanced", "best", "classic", "ipol", "bnlm"):
        for name, channels in CHANNELS.items():
            found = whole_call(preset, channels)
            parts = [[n for k, n in found if kinds.get(k, columns[-1]) == c] for c in columns]
            cells = [" + ".join(f"{n:.0f}" for n in part) for part in parts[:-1]]
            total = sum(n for _, n in found)
            rows.append([f"{preset} {name}", *cells, round(sum(parts[-1])), round(total)])
    table(["instructions a pixel, sm_89", *columns, "whole call"], rows)
    for name, channels in CHANNELS.items():
        wiener = sum(n for kernel, n in whole_call("best", channels) if kernel == "wiener_shrink")
        targets.at_most(f"both Wiener steps, {name}, instructions a pixel", wiener, 20_000)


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
    unique = dict.fromkeys((launch, sm) for _, sm, steps in work for launch in steps)
    with ThreadPoolExecutor() as pool:
        everything = list(pool.map(lambda pair: count(*pair), unique))
        list(pool.map(lambda counts: counts.loop, everything))

    rows = []
    for name, sm, steps in work:
        sweeps = [count(launch, sm).cells() for launch in steps if launch.file != "norms.cu"]
        rows.append([name, sm, len(steps), *map(" + ".join, zip(*sweeps, strict=True))])
    table(["filter", "sm", "launches", *COLUMNS], rows)

    targets = Targets()
    report_calls(targets)
    for (name, nlm), ceiling in zip(HEADLINE.items(), (24, 65), strict=True):
        steps = [s for s in for_filter(nlm, Reads(1), DEVICES[89]) if s.file == "tiled.cu"]
        total = sum(count(launch, 89).instructions for launch in steps)
        targets.at_most(f"{name}, sm_89, instructions", total, ceiling)
        conflicts = sum(bank_conflicts(nlm, launch) for launch in steps)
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
