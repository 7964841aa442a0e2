"""A plan is data: steps over named buffers. Its halo, memory and launches follow from them."""

import functools
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backends.actions import Action, Radii
from ..backends.interface import Backend


class Buffer(NamedTuple):
    """One of the call's arrays, or else the planes that a step writes."""

    name: str
    channels: int


class Step(NamedTuple):
    action: Action
    reads: tuple[Buffer | None, ...]
    """One for each of the action's roles."""
    writes: Buffer | None
    """None for the last step, which stores the result."""

    @property
    def form(self) -> tuple[Action, tuple[int, ...], bool]:
        """What a back end must know to say what the step costs."""
        channels = tuple(buffer.channels if buffer else 0 for buffer in self.reads)
        return self.action, channels, self.reads[:1] == self.reads[1:2]

    def __str__(self) -> str:
        given = zip(self.action.roles, self.reads, strict=True)
        reads = ", ".join(f"{role}={buffer.name}" for role, buffer in given if buffer)
        writes = f"{self.writes.name}[{self.writes.channels}]" if self.writes else "result"
        return f"{writes} = {_briefly(self.action)} of {reads}"


@dataclass(frozen=True)
class Plan:
    steps: tuple[Step, ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.steps)

    @functools.cached_property
    def halo(self) -> Radii:
        """How far away a pixel can be and still change the result."""
        reach: dict[Buffer | None, Any] = {}
        for step in self.steps:
            before = np.max([reach.get(buffer, (0, 0, 0)) for buffer in step.reads], 0)
            reach[step.writes] = before + step.action.halo
        z, y, x = reach[None].tolist()
        return z, y, x

    @functools.cached_property
    def written(self) -> frozenset[Buffer | None]:
        return frozenset(step.writes for step in self.steps)

    @functools.cached_property
    def searched(self) -> frozenset[Buffer | None]:
        """The buffers that are searched in time, and their sources. No other needs a halo there."""
        found: set[Buffer | None] = set()
        for step in reversed(self.steps):
            if roles := step.action.searches_in_time:
                found.update(step.reads[: len(roles)])
            elif step.writes and step.writes in found:
                found.update(step.reads)
        return frozenset(found - {None})

    @functools.cached_property
    def spent(self) -> tuple[tuple[Buffer, ...], ...]:
        """For each step, the planes that no later one reads."""
        last = {buffer: index for index, step in enumerate(self.steps) for buffer in step.reads}
        spent: list[list[Buffer]] = [[] for _ in self.steps]
        for index, step in enumerate(self.steps):
            if step.writes:
                spent[last.get(step.writes, index)].append(step.writes)
        return tuple(map(tuple, spent))

    @functools.cached_property
    def shares(self) -> tuple[tuple[float, float], ...]:
        """The share of the work that is done before and after each step. Only filtering counts."""
        done = np.cumsum([0, *(step.action.reports_progress for step in self.steps)])
        return tuple(itertools.pairwise((done / max(done[-1], 1)).tolist()))

    def peak_planes(self, backend: Backend) -> int:
        """The most one-channel planes that are held at once."""
        key = backend.name, backend.limits
        if key not in self._peaks:
            self._peaks[key] = max(self._held(backend))
        return self._peaks[key]

    @functools.cached_property
    def _peaks(self) -> dict[Hashable, int]:
        return {}

    def _held(self, backend: Backend) -> Iterator[int]:
        held = 0
        for step, spent in zip(self.steps, self.spent, strict=True):
            held += step.writes.channels if step.writes else 0
            yield held + backend.scratch_planes(*step.form)
            held -= sum(buffer.channels for buffer in spent)

    def kernels(self, backend: Backend) -> list[str]:
        return [name for step in self.steps for name in backend.kernels(*step.form)]

    def __str__(self) -> str:
        return "\n".join(map(str, self.steps))


class Group(NamedTuple):
    """Items that share a plan, and so its launches."""

    plan: Plan
    parameters: tuple[np.ndarray, ...]
    """A table for each step, with a row for each of `items`."""
    items: np.ndarray | None = None
    """In rising order. None where one row serves all items."""

    def within(self, items: range) -> "Group | None":
        """For a part of the batch, whose items count from 0. None if it has none of these."""
        if self.items is None:
            return self
        rows = slice(*np.searchsorted(self.items, [items.start, items.stop]))
        if rows.start == rows.stop:
            return None
        parameters = tuple(table[rows] for table in self.parameters)
        return Group(self.plan, parameters, self.items[rows] - items.start)

    def describe(self, backend: Backend) -> str:
        plan = self.plan
        items = "all items" if self.items is None else f"items {self.items.tolist()}"
        costs = f"halo {plan.halo}, at most {plan.peak_planes(backend)} planes"
        if kernels := plan.kernels(backend):
            costs += f", launches {', '.join(kernels)}"
        return f"Plan for {items} on {backend.name}: {costs}\n{plan}"


def _briefly(thing: object) -> str:
    """A dataclass without the fields that have their defaults."""
    if not is_dataclass(thing):
        return str(thing)
    values = {field: getattr(thing, field.name) for field in fields(thing)}
    shown = [f"{f.name}={_briefly(value)}" for f, value in values.items() if value != f.default]
    return f"{type(thing).__name__}({', '.join(shown)})"
