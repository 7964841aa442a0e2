"""Pairs input files with output files."""

import os
import tempfile
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import io


class Pair(NamedTuple):
    source: Path
    target: Path


def pair_up(inputs: Sequence[Path], output: str) -> tuple[list[Pair], list[Path]]:
    """The pairs, and the files in folders that are passed over for not being images.

    A folder's tree is mirrored under the output, below its own name if there are other inputs.
    """
    target = Path(output)
    names_folder = target.is_dir() or output.endswith(("/", os.sep))
    one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if one_file and not names_folder and (target.suffix or target.exists()):
        io.check_writable(target)
        return [Pair(inputs[0], target)], []
    if not names_folder and (target.exists() or io.has_image_suffix(target)):
        raise ValueError(f"Several files cannot be written to {target}. Name a folder with -o.")

    pairs, others = [], []
    for source in inputs:
        if not source.is_dir():
            pairs.append(Pair(source, target / source.name))
            continue
        root = target / source.resolve().name if len(inputs) > 1 else target
        for file in files_in(source, skip=target):
            if io.has_image_suffix(file):
                pairs.append(Pair(file, root / file.relative_to(source)))
            else:
                others.append(file)
    if not pairs:
        raise ValueError(f"There is no {io.FORMATS} file in {', '.join(map(str, inputs))}.")
    pairs = list(dict.fromkeys(pairs))
    _check_collisions(pairs)
    return pairs, others


def files_in(folder: Path, skip: Path | None = None) -> Iterator[Path]:
    """In order, without hidden files. Links to folders are listed, not followed."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or (skip and path.resolve() == skip.resolve()):
            continue
        if path.is_dir() and not path.is_symlink():
            yield from files_in(path, skip)
        else:
            yield path


def _check_collisions(pairs: list[Pair]) -> None:
    exact = [os.path.realpath(pair.target) for pair in pairs]
    # On many disks, names that differ only in case or in how accents are coded are one file.
    folded = [unicodedata.normalize("NFC", name).casefold() for name in exact]
    keys = exact if len(set(folded)) == len(set(exact)) or _tells_case(pairs[0].target) else folded

    readers = {os.path.realpath(pair.source): pair for pair in pairs}
    writers: dict[str, Pair] = {}
    for pair, key, name in zip(pairs, keys, exact, strict=True):
        if (other := writers.setdefault(key, pair)) is not pair:
            raise ValueError(
                f"{other.source} and {pair.source} would both be written to {pair.target}. "
                "Pass their folders instead, or run them separately."
            )
        if (other := readers.get(name, pair)) is not pair:
            raise ValueError(f"{pair.source} would be written over the input {other.source}.")


def _tells_case(path: Path) -> bool:
    """Whether the disk that will hold `path` tells upper from lower case."""
    folder = next(parent for parent in path.absolute().parents if parent.is_dir())
    with tempfile.NamedTemporaryFile(prefix=".gpu-nlm-", dir=folder) as probe:
        return not (folder / Path(probe.name).name.upper()).exists()
