"""Runs the steps of plans on one block, whose arrays the back end already has."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import trees
from ..backends.actions import Action, Blur, Filter, Formula, Level, Load, Tree, Wiener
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
        # Planes that are loaded a second time hold only this group's items already.
        again = isinstance(step.action, Load) and step.reads[0] in plan.written
        reads = [buffer and buffers[buffer.name] for buffer in step.reads]
        own = Place() if again else place
        result = _run_step(
            step.action, strengths, own, reads, target, backend, _between(tick, *share)
        )
        if step.writes:
            buffers[step.writes.name] = result
        for buffer in spent:
            del buffers[buffer.name]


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
        case Formula():
            return backend.apply(action, strengths, place, *reads)
        case Wiener():
            return backend.shrink(action, strengths, place, Planes(*reads))
        case Blur():
            return backend.blur(action, *reads)
        case Level():
            return backend.level(action, strengths, place, *reads)
        case Tree():
            return trees.search(backend, action, strengths, Planes(*reads), tick)
    backend.store(action, strengths, place, target, *reads)
    return None


def _between(tick: Tick | None, start: float, end: float) -> Tick:
    return lambda done: tick and tick(min(start + done * (end - start), end))
