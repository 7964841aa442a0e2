"""How many cores and how much memory this process may use."""

import functools
import math
import os
from pathlib import Path

GROUPS, OWN_GROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
CORE_VARIABLES = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
USUAL_MEMORY = 8 * 2**30
"""Where the system does not tell."""


def available_cores() -> int:
    """Those that the process may run on, or fewer if a quota or a job's environment says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # OpenMP takes a list, with a number for each level of nesting.
    words = (os.environ.get(name, "").partition(",")[0].strip() for name in CORE_VARIABLES)
    asked = [int(word) for word in words if word.isdecimal() and int(word) > 0]
    return math.ceil(min(cores or 1, _quota(), *asked))


def available_memory() -> int:
    """In bytes: the machine's, or less if a container or a job has a limit."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        physical = USUAL_MEMORY
    limits = _limits("memory", "memory.max", "memory.limit_in_bytes")
    return min([physical, *(int(words[0]) for words in limits)])


@functools.cache
def _quota() -> float:
    """In cores."""
    limits = _limits("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min((int(w[0]) / int(w[1]) for w in limits if len(w) == 2), default=math.inf)


def _limits(controller: str, *names: str) -> list[list[str]]:
    """The words in those files of this process's control group and all above, in either version."""
    folders = {GROUPS, GROUPS / controller}
    for _, controllers, name in (line.split(":", 2) for line in _text(OWN_GROUP).splitlines()):
        if not controllers or controller in controllers.split(","):
            root, own = GROUPS / (controller if controllers else ""), Path(name.lstrip("/"))
            folders |= {root / part for part in (own, *own.parents)}
    found = [" ".join(_text(folder / name) for name in names).split() for folder in folders]
    return [words for words in found if words and words[0].isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
