"""Builds a plan, step by step."""

import functools
from collections import Counter

import numpy as np

from ..backends.actions import FORMULAS, Action, Blur, Formula, Radii
from .presets import PerItem
from .steps import Buffer, Group, Plan, Step


class PlanBuilder:
    """Each method adds a step, and returns the buffer that it writes."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self._steps: list[Step] = []
        self._parameters: list[np.ndarray] = []
        self._names: Counter[str] = Counter()

    def add(
        self,
        name: str,
        channels: int,
        action: Action,
        parameters: np.ndarray,
        *reads: Buffer | None,
    ) -> Buffer:
        self._names[name] += 1
        writes = Buffer(f"{name}{self._names[name]}" if self._names[name] > 1 else name, channels)
        self._append(Step(action, reads, writes), parameters)
        return writes

    def apply(
        self,
        name: str,
        channels: int,
        formula: str,
        *reads: Buffer | None,
        k: tuple[PerItem, ...] = (),
    ) -> Buffer:
        """Each of `k` is a number, or one for each row."""
        parameters = np.zeros((self.rows, 3))
        for column, numbers in enumerate(k):
            parameters[:, column] = numbers
        absent = [None] * (len(FORMULAS[formula]) - len(reads))
        return self.add(name, channels, Formula(formula, channels), parameters, *reads, *absent)

    def mix(self, name: str, *terms: tuple[PerItem, Buffer]) -> Buffer:
        """The sum of up to three buffers, each times its share."""
        shares, buffers = zip(*terms, strict=True)
        return self.apply(name, buffers[0].channels, "mix", *buffers, k=shares)

    def blur(self, name: str, values: Buffer, radii: Radii) -> Buffer:
        for axis, radius in enumerate(radii):
            if radius:
                no_parameters = np.empty((self.rows, 0))
                values = self.add(name, values.channels, Blur(axis, radius), no_parameters, values)
        return values

    def finish(self, store: Action, parameters: np.ndarray, *reads: Buffer | None) -> Group:
        self._append(Step(store, reads, None), parameters)
        return Group(_known(Plan(tuple(self._steps))), tuple(self._parameters))

    def _append(self, step: Step, parameters: np.ndarray) -> None:
        parameters.flags.writeable = False  # They are cached, and shared between threads.
        self._steps.append(step)
        self._parameters.append(parameters)


@functools.lru_cache(128)
def _known(plan: Plan) -> Plan:
    """The first plan that was equal to this one, whose halo and memory are worked out already."""
    return plan
