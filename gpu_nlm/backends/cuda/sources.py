"""Reads the CUDA sources in kernels/."""

import functools
import re
from pathlib import Path

# A wheel has the kernels inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[2]
FOLDER = (_PACKAGE if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent) / "kernels"

OPTIONS = ("--std=c++17", "--use_fast_math")


@functools.cache
def source(name: str) -> str:
    """The file with its headers written in, and marked so that errors point at the real lines.

    CuPy's disk cache looks only at the text that it is given. With plain includes, it would go on
    serving old kernels after an upgrade that changed a header.
    """
    lines = [f'#line 1 "{name}"']
    for number, line in enumerate((FOLDER / name).read_text("utf-8").splitlines(), 1):
        if header := re.fullmatch(r'#include "(.+)"', line):
            lines += [source(header[1]), f'#line {number + 1} "{name}"']
        else:
            lines.append("" if line == "#pragma once" else line)
    return "\n".join(lines) + "\n"
