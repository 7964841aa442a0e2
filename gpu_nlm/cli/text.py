"""Turns the library's messages into the command's: flags for arguments, and nothing but text."""

import re
import unicodedata

from ..io import FileError
from ..plan.options import NAMES_OF_OPTIONS

_NAME = "|".join([*NAMES_OF_OPTIONS, "guide", "mask"])
_SETTING = re.compile(rf"""(?<![\w-])({_NAME})=["']?([\w+-]+(?:\.\d+)?)["']?""")
_ARGUMENT = re.compile(
    rf"(?<![\w/.'-])(?:(?=[a-z]+_)|^|(?<=Leave out )|(?<=Unknown ))({_NAME})(?![\w/-])"
)
"""A name that is also a plain word counts only where a message uses it as an argument."""
_FILE_ARGUMENTS = (
    "destination overwrite dataset codec crf max_megapixels preview scheduler noisy log devices "
    "format quality sequence"
)
_QUOTED = re.compile(rf"`({_NAME}|{_FILE_ARGUMENTS.replace(' ', '|')})(?:=(\w+))?`")
_ONLY_IN_PYTHON = re.compile(r" Pass per_item=True[^.]*\.")


def quoted_as_flags(message: object) -> str:
    """For a message that may hold paths: only the arguments in backquotes change."""

    def flag(found: re.Match[str]) -> str:
        name = "-o" if found[1] == "destination" else f"--{found[1].replace('_', '-')}"
        return name if found[2] in (None, "True") else f"{name} {found[2]}"

    return _QUOTED.sub(flag, str(message))


def with_flags(message: object) -> str:
    """The library's messages name Python's arguments, where the command has flags."""

    def flag(found: re.Match[str]) -> str:
        words = [found[1].replace("_", "-"), *(value.lower() for value in found.groups()[1:])]
        return "--" + " ".join(words)

    return _ARGUMENT.sub(
        flag, _SETTING.sub(flag, _ONLY_IN_PYTHON.sub("", quoted_as_flags(message)))
    )


def reason_for(error: BaseException) -> str:
    if isinstance(error, ValueError) and _QUOTED.search(str(error)):
        return quoted_as_flags(error)
    if isinstance(error, FileError | OSError):  # They hold paths, which must stay as they are.
        return quoted_as_flags(error)
    return with_flags(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


def printable(thing: object) -> str:
    """Escape control characters and undecodable bytes, so that a file's name stays text."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") else letter
        for letter in str(thing)
    )
