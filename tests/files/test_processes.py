"""Many workers are spread over processes, and the run is as with threads alone."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gpu_nlm.files.workers import Resources, Workers
from gpu_nlm.plan.options import Options

from ..command import command
from ..images import noisy
from .folders import QUICK, contents, make, save


def test_results_errors_warnings_and_the_log_are_those_of_one_process(tmp_path):
    for number in range(12):
        save(tmp_path / "in" / f"{number}.png", noisy((48, 48), 5 + number).astype("u1"))
    make(tmp_path / "in" / "clip.y4m")
    (tmp_path / "in" / "cut.png").write_bytes((tmp_path / "in" / "0.png").read_bytes()[:200])
    found = []
    for count in (1, 12):
        flags = "-o", tmp_path / str(count), "--log", (log := tmp_path / f"{count}.log"), *QUICK[2:]
        result = command("denoise", tmp_path / "in", "--workers", count, *flags)
        lines = [json.loads(line) for line in log.read_text().splitlines()]
        logged = sorted((line["inputs"], line["status"], line.get("summary")) for line in lines)
        found.append((result.exit_code, result.stderr, logged, contents(tmp_path / str(count))))
    assert found[0] == found[1]
    assert (found[0][0], len(found[0][3])) == (1, 13)

    flags = "-o", tmp_path / "warned", "--workers", 12, "--sigma", 0.05, *QUICK[2:]
    with pytest.warns(UserWarning, match="less than the rounding"):
        command("denoise", tmp_path / "in", *flags)


def children_of(run):
    tasks = Path(f"/proc/{run.pid}/task").iterdir()
    found = [int(pid) for task in tasks for pid in (task / "children").read_text().split()]
    return [pid for pid in found if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("victim", "number", "status", "words"),
    [
        ("all", signal.SIGINT, 130, "Stopped: "),
        ("all", signal.SIGTERM, 143, "Stopped: "),
        ("parent", signal.SIGKILL, -9, ""),
        ("child", signal.SIGKILL, 1, "has died, with status -9"),
    ],
)
def test_a_signal_to_any_ends_all_and_leaves_whole_files(tmp_path, victim, number, status, words):
    first = save(tmp_path / "in" / "0.png", noisy((256, 256)).clip(0, 255).astype("u1"))
    for index in range(1, 2000):
        os.link(first, first.with_stem(str(index)))
    line = [sys.executable, "-m", "gpu_nlm", "denoise", "in", "-o", "out", "--workers", "9", "-q"]
    with subprocess.Popen(
        line,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # Off in the background.
    ) as run:
        until(lambda: list(tmp_path.glob("out/*.png")))
        children = children_of(run)
        os.kill({"all": -run.pid, "parent": run.pid, "child": children[0]}[victim], number)
        said = run.communicate(timeout=120)[1]
    until(lambda: not any(map(is_running, children)))
    assert (len(children), run.returncode, words in said) == (2, status, True)
    written = [path.read_bytes() for path in tmp_path.glob("out/*.png")]
    assert (len(written) < 2000, len(set(written))) == (True, 1)


@pytest.mark.parametrize(
    ("workers", "devices", "mode", "expected"),
    [
        (8, "all", 0, []),
        (20, None, 0, [(7, None), (7, None), (6, None)]),
        (64, (1,), 0, [(16, [1])] * 4),
        (32, "all", 0, [(8, [0]), (8, [1])] * 2),
        (32, "all", 3, [(16, [0]), (16, [1])]),
        (32, None, 3, []),
    ],
)
def test_a_gpu_gets_few_processes_and_an_exclusive_one_just_one(
    machine, workers, devices, mode, expected
):
    machine.compute_mode = mode
    shares = Workers(Options(), Resources(workers, devices), pieces=1000).by_process()
    assert [(own.workers, own.devices) for _, own in shares] == expected
