"""Runs the steps of a plan on one block, whose arrays the back end already has."""

from ..arrays.memory import library_of
from ..backends.interface import Array, Backend, Place, Tick
from ..plan.steps import Buffer, Group, Plan

Arrays = dict[str, Array]
"""Planar arrays with the same pixels, by the names that a plan's steps read."""


def run_steps(
    group: Group,
    arrays: Arrays,
    target: Array,
    backend: Backend,
    place: Place,
    tick: Tick | None = None,
) -> None:
    plan, buffers = group.plan, dict(arrays)
    wanted = range(place.corner[0], place.corner[0] + target.shape[2])
    for step, parameters, spent, share in zip(
        plan.steps, group.parameters, plan.spent, plan.shares, strict=True
    ):
        # Planes hold only the group's items, and the call's own arrays hold all.
        items = None if step.reads[0] in plan.written else group.items
        if plan.searched and not (step.action.searches_in_time or step.writes in plan.searched):
            (z, y, x), (_, top, left) = place.origin, place.corner
            own = Place(items, (z + wanted.start, y, x), (0, top, left))
            reads = [_frames_of(buffer, plan, buffers, wanted) for buffer in step.reads]
        else:
            own = Place(items, place.origin, place.corner)
            reads = [buffer and buffers[buffer.name] for buffer in step.reads]
        result = backend.run(step.action, parameters, own, reads, target, between(tick, *share))
        if step.writes:
            buffers[step.writes.name] = result
        for buffer in spent:
            del buffers[buffer.name]


def between(tick: Tick | None, start: float, end: float) -> Tick:
    """For a part of the work, which lies between those shares of the whole."""
    return lambda done: tick and tick(min(start + done * (end - start), end))


def _frames_of(buffer: Buffer | None, plan: Plan, buffers: Arrays, wanted: range) -> Array | None:
    """Without the frames that are only searched. Planes stay contiguous."""
    if buffer is None:
        return None
    if len(wanted) == (array := buffers[buffer.name]).shape[2]:
        return array
    frames = array[:, :, wanted.start : wanted.stop]
    return library_of(frames).ascontiguousarray(frames) if buffer in plan.written else frames
