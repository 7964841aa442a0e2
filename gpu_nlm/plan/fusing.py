"""Joins light steps for a GPU, where each would be a launch and a trip through memory."""

import functools

import numpy as np

from ..backends.actions import Blur, Formula, Smoothed
from .steps import Group, Plan, Step

BLURS = [Blur(1, Smoothed.RADIUS), Blur(2, Smoothed.RADIUS)]
PAIRS = {("variance", "leftover"), ("mix", "protect")}
"""The formulas before and after them."""


def fused(group: Group) -> Group:
    plan, starts = _fused(group.plan)
    if plan is group.plan:
        return group
    tables = group.parameters
    parameters = (
        np.concatenate([tables[start], tables[start + 3]], 1)
        if isinstance(step.action, Smoothed)
        else tables[start]
        for step, start in zip(plan.steps, starts, strict=True)
    )
    return Group(plan, tuple(parameters), group.items)


@functools.lru_cache(128)
def _fused(plan: Plan) -> tuple[Plan, list[int]]:
    """And for each of its steps, the place of the first that it stands for."""
    steps, starts, start = [], [], 0
    while start < len(plan.steps):
        joined = _joined(plan, start)
        steps.append(joined or plan.steps[start])
        starts.append(start)
        start += 4 if joined else 1
    return plan if len(steps) == len(plan.steps) else Plan(tuple(steps)), starts


def _joined(plan: Plan, start: int) -> Step | None:
    if [step.action for step in plan.steps[start + 1 : start + 3]] != BLURS:
        return None
    first, down, along, last = plan.steps[start : start + 4]
    before, after = first.action, last.action
    if not (isinstance(before, Formula) and isinstance(after, Formula)):
        return None
    if (before.name, after.name) not in PAIRS or before.channels > Smoothed.MOST_CHANNELS:
        return None
    a, b, c = (*first.reads, None, None)[:3]
    are_alike = c is None and (b is None or (a is not None and a.channels == b.channels))
    is_chain = (down.reads, along.reads) == ((first.writes,), (down.writes,))
    is_chain &= last.reads[:-1] in ((along.writes,), (first.writes, along.writes))
    within = {first.writes, down.writes, along.writes}
    is_needed_later = any(within & set(step.reads) for step in plan.steps[start + 4 :])
    if not (are_alike and is_chain) or is_needed_later:
        return None
    return Step(Smoothed(before, after), (a, b, last.reads[-1]), last.writes)
