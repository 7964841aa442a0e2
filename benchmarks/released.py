"""Runs a function of a benchmark on the first release, which git takes from the history."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

COMMIT = "cd90216"
ROOT = Path(__file__).resolve().parents[1]

_CALL = """
import importlib, pickle, sys
module, name, arguments = pickle.load(sys.stdin.buffer)
output, sys.stdout = sys.stdout.buffer, sys.stderr
pickle.dump(getattr(importlib.import_module(module), name)(*arguments), output)
"""


def on_release(function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments), in a new process where `gpu_nlm` is the release."""
    return _in_process([folder(), ROOT], function, arguments)


def on_checkout(function: Callable[..., Any], *arguments: Any) -> Any:
    """The same for the code as it is now, so that both start alike."""
    return _in_process([ROOT], function, arguments)


def folder() -> Path:
    target = ROOT / "build" / COMMIT
    if not (target / "kernels").is_dir():
        command = ["git", "-C", str(ROOT), "archive", COMMIT, "gpu_nlm", "kernels"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(target, filter="data")
    return target


def _in_process(path: list[Path], function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    module = sys.modules[function.__module__].__spec__.name
    answer = subprocess.check_output(
        [sys.executable, "-P", "-c", _CALL],
        input=pickle.dumps((module, function.__name__, arguments)),
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))},
    )
    return pickle.loads(answer)
