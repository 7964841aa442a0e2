"""Runs the steps of plans on one block, whose arrays the back end already has."""

from collections.abc import Sequence
from typing import Any

from ..backends import trees
from ..backends.actions import Blur, Filter, Formula, Level, Load, Store, Tree, Wiener
from ..backends.interface import Array, Backend, Place, Planes, Tick
from ..plan.steps import Group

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
    for step, strengths, spent, share in zip(
        plan.steps, group.strengths, plan.spent, plan.shares, strict=True
    ):
        reads: list[Any] = [buffer and buffers[buffer.name] for buffer in step.reads]
        match action := step.action:
            case Load():
                # Planes that are loaded a second time hold only this group's items already.
                given = step.reads[0] and step.reads[0].name in arrays
                result = backend.load(action, strengths, place if given else Place(), *reads)
            case Filter():
                planes = Planes(*reads)
                result = backend.filter(action, strengths, place, planes, _between(tick, *share))
            case Store():
                backend.store(action, strengths, place, target, *reads)
            case Formula():
                result = backend.apply(action, strengths, place, *reads)
            case Wiener():
                result = backend.shrink(action, strengths, place, Planes(*reads))
            case Blur():
                result = backend.blur(action, *reads)
            case Level():
                result = backend.level(action, strengths, place, *reads)
            case Tree():
                planes = Planes(*reads)
                result = trees.search(backend, action, strengths, planes, _between(tick, *share))
        if step.writes:
            buffers[step.writes.name] = result
        for buffer in spent:
            del buffers[buffer.name]


def _between(tick: Tick | None, start: float, end: float) -> Tick:
    return lambda done: tick and tick(min(start + done * (end - start), end))
