"""Runs the steps of plans on one block, whose arrays the back end already has."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays.memory import library_of
from ..backends import trees
from ..backends.actions import (
    Action,
    Blur,
    Despike,
    Filter,
    Follow,
    Formula,
    Level,
    Load,
    Tree,
    Wiener,
)
from ..backends.interface import Array, Backend, Clip, Place, Planes, Tick
from ..plan.steps import Buffer, Group, Plan

Arrays = dict[str, Array]
"""Planar arrays with the same pixels, by the names that a plan's steps read."""


def run_groups(
    groups: Sequence[Group],
    arrays: Arrays,
    target: Array,
    backend: Backend,
    place: Place,
    tick: Tick | None,
) -> None:
    start = 0.0
    for group in groups:
        end = 1.0 if group.items is None else start + len(group.items) / len(target)
        own = Place(group.items, place.origin, place.corner)
        _run_group(group, arrays, target, backend, own, _between(tick, start, end))
        start = end


def _run_group(
    group: Group, arrays: Arrays, target: Array, backend: Backend, place: Place, tick: Tick
) -> None:
    plan, buffers = group.plan, dict(arrays)
    wanted = range(place.corner[0], place.corner[0] + target.shape[2])
    for step, strengths, spent, share in zip(
        plan.steps, group.strengths, plan.spent, plan.shares, strict=True
    ):
        own, reads = place, [buffer and buffers[buffer.name] for buffer in step.reads]
        if isinstance(step.action, Follow):
            reads.append(wanted)
        elif plan.searched and step.writes not in plan.searched:
            own = _from_frame(place, wanted.start)
            reads = [_frames_of(buffer, plan, buffers, wanted) for buffer in step.reads]
        if isinstance(step.action, Load) and step.reads[0] in plan.written:
            own = Place()  # Planes that are loaded again hold only this group's items already.
        within = _between(tick, *share)
        result = _run_step(step.action, strengths, own, reads, target, backend, within)
        if step.writes:
            buffers[step.writes.name] = result
        for buffer in spent:
            del buffers[buffer.name]


def _from_frame(place: Place, first: int) -> Place:
    z, y, x = place.origin
    return Place(place.items, (z + first, y, x), (0, *place.corner[1:]))


def _frames_of(buffer: Buffer | None, plan: Plan, buffers: Arrays, wanted: range) -> Array | None:
    """Without the frames that are only searched. Planes stay contiguous."""
    if buffer is None:
        return None
    if len(wanted) == (array := buffers[buffer.name]).shape[2]:
        return array
    frames = array[:, :, wanted.start : wanted.stop]
    return library_of(frames).ascontiguousarray(frames) if buffer in plan.written else frames


def _run_step(
    action: Action,
    strengths: np.ndarray,
    place: Place,
    reads: list[Any],
    target: Array,
    backend: Backend,
    tick: Tick,
) -> Array | None:
    match action:
        case Load():
            return backend.load(action, strengths, place, *reads)
        case Filter():
            return backend.filter(action, strengths, place, Planes(*reads), tick)
        case Follow():
            return backend.follow(action, strengths, place, Clip(*reads))
        case Formula():
            return backend.apply(action, strengths, place, *reads)
        case Wiener():
            return backend.shrink(action, strengths, place, Planes(*reads))
        case Blur():
            return backend.blur(action, *reads)
        case Despike():
            return backend.despike(action, strengths, *reads)
        case Level():
            return backend.level(action, strengths, place, *reads)
        case Tree():
            return trees.search(backend, action, strengths, Planes(*reads), tick)
    backend.store(action, strengths, place, target, *reads)
    return None


def _between(tick: Tick | None, start: float, end: float) -> Tick:
    return lambda done: tick and tick(min(start + done * (end - start), end))
