"""Takes a file that is read whole, or a set of such files, through the filter."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import io
from ..io import sets, video
from ..io.atomic import check_place
from ..io.formats import NAMED, Format
from ..io.picture import BadMember, Picture
from ..run.call import Call, borrow_call
from . import converting, parts, preview
from .description import Description, advice, describe, glance
from .parts import Arranged
from .task import Result, Task


class Opened(NamedTuple):
    picture: Picture
    format: Format
    """That it is to be written in."""
    arranged: list[Arranged]
    """For each part."""


def denoise(task: Task) -> Result:
    left_out: dict[Path, str] = {}
    while True:
        try:
            return replace(_denoise(task), left_out=left_out)
        except BadMember as error:
            if len(task.job.targets) == 1:  # A volume with a slice missing would be misshapen.
                raise
            source = next(path for path in task.job.sources if path.absolute() == error.path)
            left_out[source], task = error.reason, replace(task, job=task.job.without(source))


def _denoise(task: Task) -> Result:
    picture, format, arranged = opened(task)
    # A preview shows the old pixels, and a lossy file is copied if they have not changed.
    compared = task.wants_preview or format.lossy
    calls = [_call(task, arranged, index, compared) for index in range(len(arranged))]
    glances = [glance(one.array) for one in arranged]  # The results may replace those pixels.
    task.on_start(task.engine.backend().describe())

    sheet, summaries, descriptions = None, [], []
    for index, outcome in enumerate(task.engine.map(iter(calls))):
        one, call = arranged[index], calls[index]
        if task.wants_preview and not index:
            planes = call.arrays["image"], call.layout.planar(outcome.result)
            sheet = preview.draw(*planes, outcome.measurements, one.scale)
        if call.expendable or one.changes(outcome.result):
            picture.original = None
        if one.part.bilevel and not one.part.role:
            what = "a map of classes" if "georeferencing" in picture.own else "bilevel"
            summaries.append(f"{what}, so copied unchanged")
        elif not one.part.role:
            found = describe(call, [outcome.measurements], one.scale)
            descriptions.append(_advised(found, glances[index], outcome.result, call))
            summaries.append(f"{call.options.preset}, {found}")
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


def opened(task: Task, in_real_units: bool = False) -> Opened:
    """What could not be written is refused now."""
    (source, *others), (target, *further) = task.job.sources, task.job.targets
    if video.is_video(target) and target.name != source.name:
        raise io.FileError(
            f"it is no video, and {target} is for video. Name an image with `destination`."
        )
    limit, options = task.max_megapixels, task.settings.options
    picture = sets.read(task.job.sources, limit) if others else io.read(source, limit)
    if picture.computed and task.job.found:
        raise io.Unsuited(f"it is {picture.computed}. To denoise it all the same, name it.")
    format = NAMED[picture.format] if further else io.format_for(picture, source, target)
    if others and not further:
        sets.as_one(picture, format)
    check_place(target)
    picture.quality = task.settings.quality if format.takes_quality else None
    dtypes = converting.prepare(picture, format, options.dtype)
    arranged = [
        parts.arrange(part, options, dtype, in_real_units)
        for part, dtype in zip(picture.parts, dtypes, strict=True)
    ]
    return Opened(picture, format, arranged)


def _call(task: Task, arranged: list[Arranged], index: int, compared: bool) -> Call:
    one, before = arranged[index], sum(other.array.size for other in arranged[:index])
    samples = sum(other.array.size for other in arranged)

    def track(done: int, total: int) -> None:
        task.on_progress(before + one.array.size * done // total, samples)

    beside = {} if one.part.bilevel else companions(task, one, index)
    mask = one.within(beside.get("mask"))
    call = borrow_call(one.array, one.options, beside.get("guide"), mask, track)
    slope, intercept = one.scale
    return call._replace(zero=-intercept / slope, expendable=one.expendable and not compared)


def companions(task: Task, arranged: Arranged, index: int) -> dict[str, np.ndarray]:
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
