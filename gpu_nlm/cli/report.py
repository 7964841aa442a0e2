"""What `denoise` tells its user: a line for each file, a bar, a summary, and a log."""

import json
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import click
from tqdm import tqdm

from ..files.jobs import Job
from ..files.outputs import Decision
from ..files.task import Result
from ..io import Unsuited
from . import signals
from .text import printable, quoted_as_flags, reason_for

BAR_DELAY = 1.0
"""Seconds. Quicker work shows no bar."""
NAMED = 10
"""Skipped files are named up to this many."""


class Report:
    """The listener of a run."""

    def __init__(self, jobs: int, quiet: bool, dry_run: bool, owns_stdout: bool) -> None:
        self.quiet, self._dry_run, self._owns_stdout = quiet, dry_run, owns_stdout
        self.written = self.failed = self.kept = self.skipped = 0
        self._pixels, self._left, self._start = 0, jobs, time.perf_counter()
        self._backends: set[str] = set()
        self._shares: dict[Job, float] = {}
        self._log: BinaryIO | None = None
        self._lock = threading.RLock()
        self._bar = tqdm(
            total=jobs,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
            delay=BAR_DELAY,
            leave=False,
            miniters=0,
            disable=quiet or not has_terminal(),
        )

    def log_to(self, path: Path) -> None:
        """Each line is one write at the end of the file, so several runs may share it."""
        path.parent.mkdir(parents=True, exist_ok=True)
        self._log = path.open("ab", buffering=0)

    def close(self) -> None:
        self._bar.close()
        if self._log:
            self._log.close()

    def say(self, message: str, problem: bool = False) -> None:
        if self.quiet and not problem:
            return
        to_stderr = problem or not self._owns_stdout
        with self._lock:
            if not self._bar.disable and self._bar.format_dict["elapsed"] >= BAR_DELAY:
                self._bar.write(printable(message), sys.stderr if to_stderr else sys.stdout)
            else:
                click.echo(printable(message), err=to_stderr)

    def starting_on(self, backend: str) -> None:
        with self._lock:
            if backend not in self._backends:
                self.say(f"Back end: {backend}")
            self._backends.add(backend)

    def advance(self, job: Job, done: int, total: int) -> None:
        if self._bar.disable:
            return
        with self._lock:
            if not total:
                self._bar.set_postfix_str(f"{done} frames", refresh=False)
            share, shown = min(done / total, 1) if total else 0, self._shares.get(job, 0)
            self._shares[job] = max(share, shown)
            self._bar.update(min(self._shares[job] - shown, self._bar.total - self._bar.n))

    def planned(self, job: Job, decision: Decision, why: str) -> None:
        if decision == Decision.KEEP:
            self.kept += len(job.sources)
            self._end(job, "kept")
        if why:
            self.say(f"Note: {why}, so it is done again.", problem=True)
        if self._dry_run:
            verb = "keep" if decision == Decision.KEEP else "write"
            self.written += 0 if decision == Decision.KEEP else len(job.sources)
            click.echo(printable(f"Would {verb} {job.source_name} -> {job.target_name}"))

    @signals.deferred()
    def done(self, job: Job, result: Result) -> None:
        for source, reason in result.left_out.items():
            self.failed, job = self.failed + 1, job.without(source)
            self.say(f"Error: {source}: {quoted_as_flags(reason)}", problem=True)
            self._write_log(Job((source,), ()), "failed", reason=quoted_as_flags(reason))
        self.written += len(job.sources)
        self._pixels += result.pixels
        advice = quoted_as_flags(result.advice)
        how = f"{result.summary}. {advice}" if advice else result.summary
        self.say(f"{job.source_name} -> {job.target_name}: {how}")
        notes = [quoted_as_flags(note) for note in dict.fromkeys(result.notes)]
        for note in notes:
            self.say(f"Note: {job.source_name}: {note}.", problem=True)
        noise = self._log and result.noise and asdict(replace(result.noise, variation=()))
        self._end(job, "written", summary=how, notes=notes, pixels=result.pixels, noise=noise)

    @signals.deferred()
    def fail(self, job: Job, error: BaseException) -> None:
        reason = reason_for(error)
        if reason.endswith("exists. Pass --overwrite to replace it."):
            reason = reason.replace(" to replace it.", ", or --resume to keep it.")
        if isinstance(error, Unsuited) and job.found:
            self.skipped += len(job.sources)
            self.say(f"Skipped {job.source_name}: {reason}", problem=True)
            self._end(job, "skipped", reason=reason)
        else:
            self.failed += len(job.sources)
            self.say(f"Error: {job.source_name}: {reason}", problem=True)
            self._end(job, "failed", reason=reason)

    def previewed(self, job: Job, path: Path) -> None:
        self.say(f"Preview of {job.source_name}: {path}")

    def skip(self, paths: Sequence[Path]) -> None:
        """One of each ending comes first, so that a thousand logs cannot hide one photograph."""
        self.skipped += len(paths)
        firsts = {path.suffix.lower(): path for path in reversed(paths)}
        named = list(dict.fromkeys([*sorted(firsts.values()), *paths]))[: max(NAMED, len(firsts))]
        more = f" and {len(paths) - len(named)} more" if len(paths) > len(named) else ""
        if paths:
            listed = ", ".join(map(str, named))
            self.say(f"Skipped, as not in a format that is read: {listed}{more}", problem=True)
        for path in paths:
            self._write_log(Job((path,), ()), "skipped", reason="not in a format that is read")

    def summary(self, stopped: bool = False) -> None:
        others = f"{self.kept} already there, {self.failed} failed, {self.skipped} skipped"
        if self._dry_run:
            return self.say(f"Dry run: {self.written} to write, {others}")
        seconds = time.perf_counter() - self._start
        speed = f", {self._pixels / 1e6 / seconds:.3g} megapixels a second" if self._pixels else ""
        counts = f"{self.written} written, {others}, in {seconds:.1f} s{speed}"
        if stopped:
            self.say(
                f"Stopped: {counts}. {self._left} are left: go on with --resume.", problem=True
            )
        else:
            self.say(f"Done: {counts}")

    def _end(self, job: Job, status: str, **more: object) -> None:
        self._left -= 1
        self.advance(job, 1, 1)
        self._shares.pop(job, None)
        self._write_log(job, status, **more)

    def _write_log(self, job: Job, status: str, **more: object) -> None:
        if not self._log:
            return
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        inputs, outputs = (list(map(str, paths)) for paths in (job.sources, job.targets))
        line = {"time": now, "status": status, "inputs": inputs, "outputs": outputs, **more}
        try:
            self._log.write(json.dumps(line).encode() + b"\n")
        except OSError as error:  # The files matter more than their log.
            self._log.close()
            self._log, self.failed = None, self.failed + 1
            self.say(f"Error: the log cannot be written: {error.strerror}.", problem=True)


def has_terminal() -> bool:
    return sys.stderr.isatty()
