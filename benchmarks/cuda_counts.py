"""Compile the CUDA kernels and count what they hold. These are counts, not timings.

Instructions are SASS for each pixel that is kept, so the work on a tile's halo is included. Bank
conflicts are counted by running the kernels in the emulator.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

from devtools.cuda_harness.counts import FORBIDDEN, HEADLINE, bank_conflicts, count, whole_call
from devtools.cuda_harness.nvrtc import DEVICES
from devtools.cuda_harness.variants import preset_launches
from gpu_nlm.backends.cuda.launches import Reads, for_filter

from .common import Targets, table

COLUMNS = ("registers", "spills", "shared KB", "warps per SM", "instructions")

CHANNELS = {"gray": 1, "RGB": 3}
CEILINGS = {"balanced": (5000, 10777), "high": (16560, 27308)}
"""Of instructions a pixel, for those."""


def report_calls(targets: Targets) -> None:
    kinds = {"wiener_shrink": "cosine estimate", "solve_groups": "groups", "tiled_sweep": "sweeps"}
    columns, rows = [*kinds.values(), "the rest"], []
    for preset in ("fast", "balanced", "high", "best", "classic", "ipol", "bnlm"):
        for index, (name, channels) in enumerate(CHANNELS.items()):
            found = whole_call(preset, channels)
            parts = [sum(n for k, n in found if kinds.get(k, columns[-1]) == c) for c in columns]
            rows.append([f"{preset} {name}", *map(round, parts), round(sum(parts)), len(found)])
            if preset in CEILINGS:
                what = f"{preset}, {name}, instructions a pixel"
                targets.at_most(what, sum(parts), CEILINGS[preset][index])
    table(["instructions a pixel, sm_89", *columns, "whole call", "launches"], rows)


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
