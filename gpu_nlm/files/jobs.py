"""Pairs input files with output files."""

import os
import tempfile
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import io
from ..io import FileError, formats, sets, stores, video
from ..io.atomic import is_pipe


class Pair(NamedTuple):
    source: Path
    target: Path
    found: bool = False
    """In a folder, and not named by the user."""


class Job(NamedTuple):
    """One file, or the several that hold one image. Those go to one file, or each to its own."""

    sources: tuple[Path, ...]
    targets: tuple[Path, ...]
    found: bool = False

    @property
    def kind(self) -> str:
        """ "zarr", "hdf5" and "video" are streamed, and a "picture" is read whole."""
        source = self.sources[0]
        if stores.is_zarr(source):
            return "zarr"
        if stores.is_hdf5(source):
            return "hdf5"
        is_video = video.is_video(source) or is_pipe(source)
        unknown = formats.by_suffix(source) is None
        return "video" if is_video or (unknown and video.is_video(self.targets[0])) else "picture"

    @property
    def is_in_place(self) -> bool:
        return os.path.realpath(self.sources[0]) == os.path.realpath(self.targets[0])

    def within(self, folder: Path) -> "Job":
        """With its relative paths taken from that folder."""
        sources, targets = (tuple(folder / path for path in paths) for paths in self[:2])
        return Job(sources, targets, self.found)

    @property
    def source_name(self) -> str:
        return _name(self.sources)

    @property
    def target_name(self) -> str:
        return _name(self.targets)


def _name(paths: tuple[Path, ...]) -> str:
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])


def jobs_for(inputs: Sequence[Path], output: str) -> tuple[list[Job], list[Path]]:
    """The jobs, and the files in folders that are skipped for not being images.

    A folder's tree is mirrored under the output, below its own name if there are other inputs.
    """
    target = Path(output)
    names_folder = output != "-" and (target.is_dir() or output.endswith(("/", os.sep)))
    names_file = not names_folder and (target.exists() or _has_known_ending(target))
    to_file = not inputs[0].is_dir() and (names_file or (target.suffix and not names_folder))
    if len(inputs) == 1 and (to_file or stores.is_zarr(inputs[0])):
        return [Job((inputs[0],), (target,))], []
    if video.STANDARD in inputs:
        raise FileError(
            "Standard input is one video. Pass it alone, and name a file or - with `destination`."
        )

    pairs, others = _mirrored(inputs, target)
    by_source = {pair.source: pair for pair in pairs}
    groups = {path: group for group in sets.among(list(by_source)) for path in group}
    together = dict.fromkeys(tuple(groups.get(pair.source, [pair.source])) for pair in pairs)
    if names_file:
        if len(together) > 1 or not groups:
            raise FileError(
                f"Several files cannot be written to {target}. Name a folder with `destination`."
            )
        return [Job(sources, (target,)) for sources in together], others
    _check_collisions(pairs)
    return [
        Job(sources, tuple(by_source[path].target for path in sources), by_source[sources[0]].found)
        for sources in together
    ], others


def _has_known_ending(path: Path) -> bool:
    return bool(formats.by_suffix(path)) or video.is_video(path) or stores.named_hdf5(path)


def _mirrored(inputs: Sequence[Path], target: Path) -> tuple[list[Pair], list[Path]]:
    pairs, others = [], []
    for source in inputs:
        if not source.is_dir() or stores.is_zarr(source):
            pairs.append(Pair(source, target / source.name))
            continue
        root = target / source.resolve().name if len(inputs) > 1 else target
        for file in files_in(source, skip=target):
            if is_wanted(file):
                pairs.append(Pair(file, root / file.relative_to(source), found=True))
            else:
                others.append(file)
    if not pairs:
        such = f", only such files as {others[0].name}" if others else ""
        raise FileError(f"There is no image or video in {', '.join(map(str, inputs))}{such}.")
    halves = {half for pair in pairs for half in io.files_of(pair.source)[1:]}
    headers = {pair.source for pair in pairs}
    pairs = [
        p for p in pairs if p.source not in halves or p.source.with_suffix(".hdr") not in headers
    ]
    skipped = [p for p in others if p not in halves and not p.name.endswith(".companion.ome")]
    return list(dict.fromkeys(pairs)), skipped


def is_wanted(found: Path) -> bool:
    """For what lies in a folder. What cannot be looked at is, so that its job says why."""
    try:
        if found.is_dir() and not found.is_symlink():  # A store, or one that cannot be entered.
            return True
        streamed = video.is_video(found) or stores.named_hdf5(found) or stores.is_zarr(found)
        return streamed or io.is_image(found)
    except OSError:
        return True


def files_in(folder: Path, skip: Path | None = None) -> Iterator[Path]:
    """In order, without hidden files.

    Zarr stores, links to folders and folders that cannot be read are listed, and not entered.
    """
    skipped = skip and os.path.realpath(skip)
    for name in sorted(os.listdir(folder)):
        path = folder / name
        if name.startswith(".") or (skipped and os.path.realpath(path) == skipped):
            continue
        is_folder = os.path.isdir(path) and not os.path.islink(path)
        if is_folder and os.access(path, os.R_OK | os.X_OK) and not stores.is_zarr(path):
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
            raise FileError(
                f"{other.source} and {pair.source} would both be written to {pair.target}. "
                "Pass their folders instead, or run them separately."
            )
        if (other := readers.get(name, pair)) is not pair:
            raise FileError(f"{pair.source} would be written over the input {other.source}.")


def _tells_case(path: Path) -> bool:
    """Whether the disk that will hold `path` tells upper from lower case."""
    folder = next(parent for parent in path.absolute().parents if parent.is_dir())
    with tempfile.NamedTemporaryFile(prefix=".gpu-nlm-", dir=folder) as probe:
        return not (folder / Path(probe.name).name.upper()).exists()
