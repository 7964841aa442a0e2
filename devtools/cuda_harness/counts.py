"""Compiles a CUDA kernel, and counts its registers, spills, instructions and bank conflicts."""

import functools
import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from gpu_nlm.backends.actions import Action, Blur, Filter, Formula, Load, Store, weighting
from gpu_nlm.backends.cuda import arguments as structs
from gpu_nlm.backends.cuda import launches
from gpu_nlm.backends.cuda.launches import Launch
from gpu_nlm.backends.cuda.sources import source
from gpu_nlm.backends.groups import Groups
from gpu_nlm.plan.steps import Step

from . import emulator, sass
from .nvrtc import DEVICES, compile_cubin
from .variants import plan_of, step_launches

MOST_WARPS = {75: 32, 80: 64, 86: 48, 89: 48, 90: 64, 120: 48}

HALVINGS = 29
"""The most that the search for a group's members takes."""

FORBIDDEN = {"LDG", "STG", "LD", "ST", "LDL", "STL", "BAR", "ATOM", "ATOMG", "ATOMS", "RED"}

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

    def whole(self, channels: int, action: Action) -> float:
        """Of the whole kernel, on a flat image."""
        launch, loops = self.launch, len(self.listing.loops)
        known = {name: int(n) for name, n in re.findall(r"-D(\w+)=(\d+)", " ".join(launch.options))}
        share = launch.threads / math.prod(launch.tile)
        if launch.file == "tiled.cu":
            offsets = (2 * known["SEARCH_Y"] + 1) * (2 * known["SEARCH_X"] + 1) - 1
            return share * self.listing.executed([offsets / known["WARPS"]])
        if launch.file == "wiener.cu":
            # Threads with no patch skip a turn, so only the patches count.
            turns = action.shifts * (known["CELLS"] + 1) ** 2 * known["SIZE"] / launch.threads
            # The compiler makes more than one version of the last loop.
            trips = [2 / share, turns, *[1 / share] * (loops - 2)]
            return channels * share * self.listing.executed(trips)
        if launch.file == "groups.cu":
            trips = _group_trips(action, channels, launch.threads)
            return launch.threads / action.stride**2 * self.listing.executed(trips)
        if launch.file == "group_means.cu":
            return channels * self.listing.executed([3] * loops)
        if launch.file == "smoothed.cu":
            # Of the versions that the compiler makes of the loop over the tile, the first counts.
            last = [1.125, channels] if action.after.name == "protect" else [1.125]
            first, *others = self.listing.loops[: -len(last)]
            within = [channels * (loop.start in first) for loop in others]
            return self.listing.executed([1.75, *within, *last])
        return share * self.listing.executed([channels] * loops)

    def cells(self) -> list[str]:
        shared, instructions = round(self.launch.shared_bytes / 1024), round(self.instructions, 1)
        numbers = self.registers, self.spilled_bytes, shared, self.warps, instructions or "n/a"
        return list(map(str, numbers))


def _group_trips(groups: Groups, channels: int, threads: int) -> list[float]:
    """For the loops of groups.cu, in their order. A warp with any work counts whole."""

    def shared_out(tasks: int) -> float:
        return math.ceil(tasks / 32) * 32 / threads

    side, area, count = 2 * groups.radius + 1, groups.size**2, groups.count
    strips, one_warp = math.ceil(side / (4 if groups.radius > 7 else 2)), shared_out(1)
    searching = [shared_out((side + groups.size - 1) ** 2), 1, shared_out(strips * side)]
    searching += [groups.size, HALVINGS * one_warp]
    solving = [shared_out(count * area), shared_out(2 * area), area, count, count]
    return [*searching, channels, *solving, count * one_warp, shared_out(area * count // 8), count]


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
    parameters = np.uint64(0), structs.weighting(weighting(1.0), nlm, 1).common
    pointers = (np.uint64(array.ctypes.data) for array in arrays)
    values = [structs.problem(nlm, arrays[0].shape, 1), *parameters, *pointers]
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
        case Blur():
            return [launches.BLUR]
    return step_launches(step, DEVICES[89])


def whole_call(preset: str, channels: int) -> list[tuple[str, float]]:
    """Each kernel's name and its instructions for a pixel, at sigma 25."""
    plan = plan_of(np.zeros((16, 16, channels), "u1"), preset=preset, sigma=25)
    return [
        (launch.kernel, count(launch, 89).whole(channels, step.action))
        for step in plan.steps
        for launch in launches_of(step)
    ]
