"""Takes a file that is read whole, or a set of such files, through the filter."""

import numpy as np

from .. import io
from ..io import sets, video
from ..io.formats import NAMED, Format
from ..io.picture import Picture
from ..run.call import Call, borrow_call
from . import converting, parts, preview
from .description import Description, advice, describe, glance
from .parts import Arranged
from .task import Result, Task


def denoise(task: Task) -> Result:
    picture, format = _read(task)
    options = task.settings.options
    dtypes = converting.prepare(picture, format, options.dtype)
    arranged = [
        parts.arrange(part, options, dtype)
        for part, dtype in zip(picture.parts, dtypes, strict=True)
    ]
    # A preview shows the old pixels, and a lossy file is copied if they have not changed.
    compared = task.wants_preview or format.lossy
    calls = [_call(task, arranged, index, compared) for index in range(len(arranged))]
    glances = [glance(one.array) for one in arranged]  # The results may replace those pixels.
    task.on_start(task.engine.backend().describe())

    sheet, summaries, descriptions = None, [], []
    for index, outcome in enumerate(task.engine.map(iter(calls))):
        one, call = arranged[index], calls[index]
        if task.wants_preview and not index:
            sheet = preview.draw(call, outcome, one.scale)
        if call.expendable or one.changes(outcome.result):
            picture.original = None
        if one.part.bilevel and not one.part.role:
            what = "a map of classes" if "georeferencing" in picture.own else "bilevel"
            summaries.append(f"{what}, so copied unchanged")
        elif not one.part.role:
            found = describe(call, [outcome.measurements], one.scale)
            descriptions.append(_advised(found, glances[index], outcome.result, call))
            summaries.append(f"{options.preset}, {found}")
        picture.parts[index] = one.restored(outcome.result)
        del outcome  # So that the writer has its memory.

    noise = descriptions[0].noise if descriptions else None
    picture.record = task.settings.record(noise)
    _write(task, picture, format)
    return Result(
        summary="; ".join(dict.fromkeys(summaries)),
        noise=noise,
        pixels=sum(call.image.size // call.request.channels for call in calls),
        advice=next((found.advice for found in descriptions if found.advice), ""),
        notes=picture.notes,
        preview=sheet,
    )


def _read(task: Task) -> tuple[Picture, Format]:
    """The picture, and the format that it is to be written in."""
    (source, *others), (target, *further) = task.job.sources, task.job.targets
    if video.is_video(target):
        raise io.FileError(
            f"it is no video, and {target} is for video. Name an image with `destination`."
        )
    limit = task.max_megapixels
    picture = sets.read(task.job.sources, limit) if others else io.read(source, limit)
    format = NAMED[picture.format] if further else io.format_for(picture, source, target)
    if others and not further:
        sets.as_one(picture, format)
    return picture, format


def _call(task: Task, arranged: list[Arranged], index: int, compared: bool) -> Call:
    one, before = arranged[index], sum(other.array.size for other in arranged[:index])
    samples = sum(other.array.size for other in arranged)

    def track(done: int, total: int) -> None:
        task.on_progress(before + one.array.size * done // total, samples)

    beside = {} if one.part.bilevel else _companions(task, one, index)
    mask = one.within(beside.get("mask"))
    call = borrow_call(one.array, one.options, beside.get("guide"), mask, track)
    slope, intercept = one.scale
    return call._replace(zero=-intercept / slope, expendable=one.expendable and not compared)


def _companions(task: Task, arranged: Arranged, index: int) -> dict[str, np.ndarray]:
    """The arrays that go with a part, arranged as it is."""
    found = {}
    for name, given in task.settings.companions.items():
        if isinstance(given, Picture):
            part = given.parts[min(index, len(given.parts) - 1)]
        else:
            part = parts.part_beside(arranged.part, given)
        scale = arranged.scale if name == "guide" else (1, 0)
        found[name] = parts.companion(part, task.settings.options, scale)
    return found


def _advised(found: Description, before: np.ndarray, result: np.ndarray, call: Call) -> Description:
    if not found.method:
        return found
    return found._replace(advice=advice(before, glance(result), call.options))


def _write(task: Task, picture: Picture, format: Format) -> None:
    job = task.job
    if len(job.targets) == 1:
        return io.write(picture, job.targets[0], format, task.overwrite)
    missing = [path if task.overwrite or not path.exists() else None for path in job.targets]
    sets.write_each(picture, job.sources, missing, task.overwrite)
