"""Pairs input files with output files."""

import os
import re
import tempfile
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import io
from ..io import FileError, formats, sets, stores, video
from .kinds import is_wanted, kind_of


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
    is_sequence: bool = False
    """Its files are pictures by themselves, which are filtered as one clip or volume."""

    @property
    def kind(self) -> str:
        return "sequence" if self.is_sequence else kind_of(self.sources[0], self.targets[0])

    def files_of(self, path: Path) -> list[Path]:
        """Both halves of a pair, unless that is an output named after an input which is none."""
        is_alone = path.suffix == self.sources[0].suffix and len(io.files_of(self.sources[0])) == 1
        return [path] if is_alone else io.files_of(path)

    def without(self, source: Path) -> "Job":
        """For one whose files each have an output."""
        kept = [pair for pair in zip(*self[:2], strict=True) if pair[0] != source]
        return Job(tuple(pair[0] for pair in kept), tuple(pair[1] for pair in kept), *self[2:])

    @property
    def is_in_place(self) -> bool:
        return os.path.realpath(self.sources[0]) == os.path.realpath(self.targets[0])

    def within(self, folder: Path) -> "Job":
        """With its relative paths taken from that folder."""
        sources, targets = (tuple(folder / path for path in paths) for paths in self[:2])
        return Job(sources, targets, *self[2:])

    @property
    def source_name(self) -> str:
        return _name(self.sources)

    @property
    def target_name(self) -> str:
        return _name(self.targets)


def _name(paths: tuple[Path, ...]) -> str:
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])


def jobs_for(
    inputs: Sequence[Path], output: str, ending: str | None = None, as_sequences: bool = False
) -> tuple[list[Job], list[Path]]:
    """The jobs, and the files in folders that are skipped for not being images.

    A folder's tree is mirrored under the output, below its own name if there are other inputs.
    `ending` is for the outputs there, and has come through `checked_ending`.
    """
    target = Path(output)
    names_folder = output != "-" and (target.is_dir() or output.endswith(("/", os.sep)))
    names_file = not names_folder and (target.exists() or _has_known_ending(target))
    to_file = not inputs[0].is_dir() and (names_file or (target.suffix and not names_folder))
    if ending and (names_file or to_file) and not target.name.lower().endswith(ending):
        raise FileError(f"`format` is for a folder's outputs, but {target} is a file.")
    if len(inputs) == 1 and (to_file or stores.is_zarr(inputs[0])):
        return [Job((inputs[0],), (target,))], []
    if video.STANDARD in inputs:
        raise FileError(
            "Standard input is one video. Pass it alone, and name a file or - with `destination`."
        )

    pairs, others = _mirrored(inputs, target)
    found = map(tuple, sets.among([pair.source for pair in pairs]))
    groups = {path: group for group in found for path in group}
    if ending:
        pairs = [_with_ending(pair, ending, groups.get(pair.source, ())) for pair in pairs]
    by_source = {pair.source: pair for pair in pairs}
    numbered = _numbered([path for path in by_source if path not in groups]) if as_sequences else {}
    # Each is known by its first file, as a tuple of thousands is slow to hash.
    each = (groups.get(path) or numbered.get(path, (path,)) for path in by_source)
    together = {sources[0]: sources for sources in each}.values()
    if names_file:
        if len(together) > 1 or not groups:
            raise FileError(
                f"Several files cannot be written to {target}. Name a folder with `destination`."
            )
        return [Job(sources, (target,)) for sources in together], others
    jobs = []
    for sources in together:
        targets = tuple(dict.fromkeys(by_source[path].target for path in sources))
        jobs.append(Job(sources, targets, by_source[sources[0]].found, sources[0] in numbered))
    joined = {
        path for job in jobs if job.sources[0] in groups for path in job.sources[len(job.targets) :]
    }
    _check_collisions([pair for pair in pairs if pair.source not in joined])
    return jobs, others


def checked_ending(name: str) -> str:
    """From a format's name, such as "tif" or ".TIFF"."""
    endings = *formats.SUFFIXES, *video.SUFFIXES
    if (ending := f".{str(name).lower().removeprefix('.')}") not in endings:
        listed = ", ".join(known[1:] for known in endings)
        raise ValueError(f"`format` {name} is unknown. Choose from {listed}.")
    return ending


def _with_ending(pair: Pair, ending: str, group: tuple[Path, ...]) -> Pair:
    """Pictures take a picture's and videos a video's. A set of files becomes one, if it must."""
    wanted = formats.by_suffix(Path(f"a{ending}"))
    if kind_of(pair.source) != ("picture" if wanted else "video"):
        return pair
    is_joined = group and wanted != io.format_of(group[0])
    name = (group[0] if is_joined else pair.source).name
    endings = *formats.SUFFIXES, *video.SUFFIXES
    old = max((known for known in endings if name.lower().endswith(known)), key=len, default="")
    return pair._replace(target=pair.target.with_name(name[: len(name) - len(old)] + ending))


def _numbered(paths: list[Path]) -> dict[Path, tuple[Path, ...]]:
    """For each picture, those of its folder whose names differ only in their numbers, in order."""
    alike = defaultdict(list)
    for path in paths:
        if kind_of(path) == "picture":
            pieces = re.split(r"([0-9]+)", path.name)
            alike[path.parent, *pieces[::2]].append((list(map(int, pieces[1::2])), path))
    ordered = (tuple(path for _, path in sorted(group)) for group in alike.values())
    return {path: group for group in ordered if len(group) > 1 for path in group}


def _has_known_ending(path: Path) -> bool:
    return bool(formats.by_suffix(path)) or video.is_video(path) or stores.may_be_hdf5(path)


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
