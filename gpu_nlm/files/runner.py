"""Takes a list of jobs through the workers, and tells a listener how each goes."""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

from ..io import FileError, files_of, formats
from ..io.atomic import is_pipe
from ..io.picture import TooLarge
from ..io.video import STANDARD
from ..plan.options import Options
from ..run.engine import Engine
from . import hdf5_store, outputs, pictures, preview, processes, sequences, video, zarr_store
from .jobs import Job
from .outputs import Decision
from .settings import Settings
from .task import Result, Task
from .workers import MemoryBudget, Resources, Stopped, Workers, memory_budget, result_of

FILE_ERRORS = (FileError, ValueError, TypeError, MemoryError, OSError)
"""Those that end one file, and not the run."""

DENOISERS: dict[str, Callable[[Task], Result]] = {
    "picture": pictures.denoise,
    "sequence": sequences.denoise,
    "video": video.denoise,
    "zarr": zarr_store.denoise,
    "hdf5": hdf5_store.denoise,
}
BYTES_A_PIXEL = {"picture": 64, "video": 256, "sequence": 1024}
"""What a job is taken to need. A store has workers of its own, for its blocks."""
PROGRESS_EVERY = 0.1
"""Seconds."""


class Listener(Protocol):
    """`starting_on` and `advance` are called by the workers, and the others by the main thread."""

    def starting_on(self, backend: str) -> None: ...
    def advance(self, job: Job, done: int, total: int) -> None: ...
    def planned(self, job: Job, decision: Decision, why: str) -> None: ...
    def done(self, job: Job, result: Result) -> None: ...
    def fail(self, job: Job, error: BaseException) -> None: ...
    def previewed(self, job: Job, path: Path) -> None: ...


class Planned(NamedTuple):
    job: Job
    overwrite: bool
    kind: str
    """The job's, which takes a look at the file to tell."""


@dataclass
class Batch:
    settings: Settings
    listener: Listener
    overwrite: bool = False
    resume: bool = False
    preview: Path | None = None
    """Where to draw the first file that is written."""

    def plan(self, jobs: list[Job]) -> list[Planned]:
        """Those that are to be done. Nothing is written."""
        waiting = []
        for job in jobs:
            try:
                decision, why = outputs.decide(
                    job, self.settings.digest, self.overwrite, self.resume
                )
            except FILE_ERRORS as error:
                self.listener.fail(job, error)
                continue
            self.listener.planned(job, decision, why)
            if decision != Decision.KEEP:
                waiting.append(Planned(job, decision == Decision.REPLACE, job.kind))
        return waiting

    def do(self, waiting: list[Planned]) -> None:
        """Files and clips side by side, and then each store by itself."""
        options, resources = self.settings.options, self.settings.resources
        alone = Workers(options, replace(resources, scheduler=None), pieces=1)
        shared, stores = [], []
        for planned in waiting:
            job = planned.job
            if planned.kind not in BYTES_A_PIXEL:
                stores.append(planned)
            elif self.preview or _is_stream(job):  # A thread that waits on a pipe cannot be ended.
                self._finish(job, partial(alone.here, self._in_this_thread, planned))
            else:
                shared.append(planned)
        if shared:
            self._share_out(shared)
        for planned in stores:
            self._finish(planned.job, partial(alone.here, self._in_this_thread, planned))

    def _share_out(self, waiting: list[Planned]) -> None:
        workers = Workers(self.settings.options, self.settings.resources, len(waiting))
        total, shares = memory_budget(), workers.by_process()
        try:
            budget = MemoryBudget(total, processes.SPAWN if shares else None)
        except OSError:  # The system has no semaphores.
            budget, shares = MemoryBudget(total), []
        each = total // workers.count
        if not shares:
            return self.side_by_side(waiting, workers, budget, each)
        works = [partial(_in_a_process, self.settings, *share, budget, each) for share in shares]
        processes.run(works, waiting, self.listener)

    def side_by_side(
        self, waiting: Iterable[Planned], workers: Workers, budget: MemoryBudget, each: int
    ) -> None:
        """In this process. `each` is the memory that a worker asks for at first."""

        def locally(planned: Planned, engine: Engine) -> Result:
            told = time.monotonic()

            def advance(done: int, total: int) -> None:
                nonlocal told
                if workers.stopping.is_set():
                    raise Stopped
                if time.monotonic() > told + PROGRESS_EVERY:
                    told = time.monotonic()
                    self.listener.advance(planned.job, done, total)

            task = replace(self._task(planned, engine), on_progress=advance)
            return _within(budget, each, planned.kind, task)

        def finished(planned: Planned, future: Future[Result]) -> None:
            self._finish(planned.job, partial(result_of, future))

        remotely = partial(_on_a_cluster, self.settings, Path.cwd())
        workers.each(remotely if workers.are_remote else locally, waiting, finished)

    def _in_this_thread(self, planned: Planned, engine: Engine) -> Result:
        task = replace(self._task(planned, engine), wants_preview=self.preview is not None)
        return DENOISERS[planned.kind](task)

    def _task(self, planned: Planned, engine: Engine) -> Task:
        return Task(
            planned.job,
            self.settings,
            engine,
            planned.overwrite,
            self.settings.max_megapixels,
            on_start=self.listener.starting_on,
            on_progress=partial(self.listener.advance, planned.job),
        )

    def _finish(self, job: Job, outcome: Callable[[], Result]) -> None:
        try:
            result = outcome()
        except BrokenPipeError:
            raise
        except FILE_ERRORS as error:
            return self.listener.fail(job, error)
        self.listener.done(job, result)
        if self.preview and result.preview:
            path, self.preview = self.preview, None
            try:
                preview.save(result.preview, path, self.overwrite or self.resume)
            except FILE_ERRORS as error:
                return self.listener.fail(Job((path,), (path,)), error)
            self.listener.previewed(job, path)


def check_use(jobs: list[Job], settings: Settings) -> None:
    """Refuse a setting that none of the jobs has a use for."""
    kinds = {job.kind for job in jobs}
    remote = {job.kind for job in jobs if not _is_stream(job)} - {"hdf5"}
    named = {formats.by_suffix(job.targets[0]) for job in jobs}
    lossy = [format for format in named if format and format.takes_quality]
    uses = {
        "scheduler": (settings.resources.scheduler, remote, "pictures, video files and Zarr"),
        "dataset": (settings.dataset, kinds & {"zarr", "hdf5"}, "an HDF5 file or a Zarr group"),
        "codec": (settings.encoding.codec, kinds & {"video"}, "video"),
        "crf": (settings.encoding.crf, kinds & {"video"}, "video"),
        "quality": (settings.quality, lossy, "JPEG, WebP, AVIF, HEIC and JPEG XL; video has `crf`"),
        "sequence": (settings.sequence, kinds & {"sequence"}, "pictures with numbered names"),
    }
    for name, (given, users, words) in uses.items():
        if given is not None and not users:
            raise ValueError(f"`{name}` is for {words}.")


def check_preview(path: Path, jobs: list[Job], inputs: list[Path], may_exist: bool) -> None:
    preview.check_path(path, may_exist)
    check_side_file("preview", path, jobs, inputs)


def check_side_file(name: str, path: Path, jobs: list[Job], inputs: list[Path]) -> None:
    """For a preview or a log: it must be none of the run's files, and its folder must take it."""
    own = os.path.realpath(path)
    if any(own == os.path.realpath(file) for file in (*inputs, *_files_of(jobs))):
        raise ValueError(f"`{name}` {path} is an input or an output. Name a new file.")
    if is_pipe(path):
        return
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise FileError(f"`{name}` {path} cannot be written: {error.strerror}.") from error


def _files_of(jobs: list[Job]) -> Iterator[Path]:
    return (
        file for job in jobs for path in (*job.sources, *job.targets) for file in files_of(path)
    )


def _is_stream(job: Job) -> bool:
    return any(path == STANDARD or is_pipe(path) for path in (job.sources[0], job.targets[0]))


def _within(budget: MemoryBudget, share: float, kind: str, task: Task) -> Result:
    """A file that is too large for one worker's share says so from its header, and asks again."""
    each, most = BYTES_A_PIXEL[kind], task.max_megapixels
    while True:
        limit = most if share >= budget.total else min(share / each / 1e6, most)
        try:
            with budget.reserved(share):
                return DENOISERS[kind](replace(task, max_megapixels=limit))
        except TooLarge as error:
            if limit == most or error.pixels > most * 1e6:
                raise TooLarge(error.pixels, most * 1e6) from None
            share = max(1.01 * error.pixels * each, 1.5 * share)


def _in_a_process(
    settings: Settings,
    options: Options,
    resources: Resources,
    budget: MemoryBudget,
    each: int,
    waiting: Iterator[Planned],
    listener: Listener,
) -> None:
    workers = Workers(options, resources, pieces=sys.maxsize)
    Batch(settings, listener).side_by_side(waiting, workers, budget, each)


def _on_a_cluster(settings: Settings, folder: Path, planned: Planned, engine: Engine) -> Result:
    """`folder` is the command's current one, which is not the worker's."""
    job = planned.job.within(folder)
    task = Task(job, settings, engine, planned.overwrite, settings.max_megapixels)
    return DENOISERS[planned.kind](task)
