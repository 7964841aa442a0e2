"""Reads a kernel's machine code, and counts the instructions that a thread executes."""

import importlib.metadata
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from gpu_nlm.backends.cuda.sources import FOLDER


class Listing(NamedTuple):
    opcodes: list[str]
    loops: list[range]
    """Places in `opcodes`, in the order in which they start."""

    def innermost_with(self, opcode: str) -> Counter[str]:
        bodies = [self.opcodes[loop.start : loop.stop] for loop in self.loops]
        body = min((body for body in bodies if opcode in body), key=len)
        return Counter(name.partition(".")[0] for name in body)

    def executed(self, trips: Iterable[float]) -> float:
        """With these trips for the loops. Both sides of a branch count, so it is an upper bound."""
        times = [1.0] * len(self.opcodes)
        for loop, count in zip(self.loops, trips, strict=True):
            for place in loop:
                times[place] *= count
        return sum(times)


def listing(cubin: bytes) -> Listing:
    """For a block inside the image: what only serves its borders is left out."""
    opcodes: list[str] = []
    labels, loops, at_border, border = {}, {}, False, _border_lines()
    for line in _disassembled(cubin):
        if line.endswith(":"):
            labels[line[:-1]] = len(opcodes)
        elif place := re.search(r'//## File ".*?([\w.]+)", line (\d+)', line):
            at_border = place[1] == "grid.cuh" and int(place[2]) in border
        elif (found := re.search(r"\*/\s+(?:@\S+\s+)?([A-Z][\w.]*)", line)) and not at_border:
            opcodes.append(found[1])
            if (jump := re.search(r"BRA.*`\((.+)\)", line)) and jump[1] in labels:
                loops[labels[jump[1]]] = len(opcodes)
    end = max(place for place, name in enumerate(opcodes, 1) if name == "EXIT")
    found_loops = [range(start, stop) for start, stop in sorted(loops.items()) if stop <= end]
    return Listing(opcodes[:end], found_loops)


def _border_lines() -> range:
    lines = (FOLDER / "grid.cuh").read_text().splitlines()
    first = next(index for index, line in enumerate(lines) if "int reflected(" in line)
    return range(first + 1, lines.index("}", first) + 2)


def _disassembled(cubin: bytes) -> list[str]:
    files = importlib.metadata.files("nvidia-cuda-nvdisasm") or []
    tool = next(file.locate() for file in files if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        return subprocess.check_output([str(tool), "-c", "-g", file.name], text=True).splitlines()
