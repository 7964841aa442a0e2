"""Finds the members of a group. A vector runs along a row of the search window."""

import numpy as np

from ..groups import LEAST_COST, MOST_COST, SOFT
from .decorators import inlined, step
from .groups_layout import WINDOW, GroupsLayout
from .vector import (
    LANES,
    Memory,
    fma,
    lanes_under,
    load_row,
    lowest_bit,
    moved,
    splat_row,
    store,
    summed,
    where_less,
)

FIRST_GUESS, STRIDE = 0.06, 6.0
"""Where the search for a group's limit starts, and the largest factor by which it rises."""


@inlined
def store_cost(m: Memory, s: GroupsLayout, at: int, squares: Memory, gain: np.float32) -> None:
    cost = fma(squares, gain, load_row(m, s.penalties + at))
    store(m, s.costs + at, where_less(cost, MOST_COST, cost, MOST_COST))


@step
def find_costs(m: Memory, s: GroupsLayout, reference: Memory, gain: np.float32) -> None:
    """Four rows of the window at a time. `reference` points at the patch's top left corner."""
    side, pitch = 2 * s.radius + 1, s.pitch
    for row in range(0, side, 4):
        for column in range(0, side, LANES):
            corner = moved(reference, (row - s.radius) * pitch + column - s.radius)
            s0 = s1 = s2 = s3 = splat_row(0.0)
            for x in range(s.size):
                # Each row of pixels is loaded once, and serves four rows of candidates in turn.
                first, second = load_row(corner, x), load_row(corner, x + pitch)
                third = load_row(corner, x + 2 * pitch)
                for y in range(s.size):
                    own, fourth = reference[y * pitch + x], load_row(corner, (y + 3) * pitch + x)
                    d0, d1, d2, d3 = first - own, second - own, third - own, fourth - own
                    s0, s1, s2, s3 = (
                        fma(d0, d0, s0),
                        fma(d1, d1, s1),
                        fma(d2, d2, s2),
                        fma(d3, d3, s3),
                    )
                    first, second, third = second, third, fourth
            at = row * WINDOW + column
            store_cost(m, s, at, s0, gain)
            store_cost(m, s, at + WINDOW, s1, gain)
            store_cost(m, s, at + 2 * WINDOW, s2, gain)
            store_cost(m, s, at + 3 * WINDOW, s3, gain)
    m[s.costs + s.radius * (WINDOW + 1)] = np.float32(0)


@inlined
def count_under(costs: Memory, side: int, limit: np.float32) -> np.float32:
    """The row after the last costs the most, so it may be counted too."""
    even = odd = splat_row(0.0)
    for column in range(0, side, LANES):
        for at in range(column, side * WINDOW, 2 * WINDOW):
            even += where_less(load_row(costs, at), limit, 1.0, 0.0)
            odd += where_less(load_row(costs, at + WINDOW), limit, 1.0, 0.0)
    return summed(even + odd)


@inlined
def find_limit(m: Memory, s: GroupsLayout) -> np.float32:
    """The cost of the best candidate that is left out.

    A bound that just enough are under is found by halving its range.
    """
    costs, side, most = moved(m, s.costs), 2 * s.radius + 1, np.float32(s.most)
    low, high = np.float32(LEAST_COST), np.float32(2 * MOST_COST)
    middle = np.float32(FIRST_GUESS)
    while low < middle < high:
        count = count_under(costs, side, middle)
        low, high = middle if count <= most else low, middle if count >= most else high
        middle, near = np.sqrt(low * high), np.float32(STRIDE) * low
        middle = middle if middle < near else near

    least = splat_row(MOST_COST)
    for column in range(0, side, LANES):
        for at in range(column, side * WINDOW, WINDOW):
            cost = where_less(load_row(costs, at), low, MOST_COST, load_row(costs, at))
            least = where_less(cost, least, cost, least)
    store(m, s.pivots, least)
    limit = m[s.pivots]
    for lane in range(1, LANES):
        limit = m[s.pivots + lane] if m[s.pivots + lane] < limit else limit
    return limit


@step
def choose(m: Memory, s: GroupsLayout, reference: int, shares: Memory, places: Memory) -> None:
    """Where there are too few members, the reference stands in for the rest, with no share."""
    costs, side, limit, found = moved(m, s.costs), 2 * s.radius + 1, find_limit(m, s), 0
    per_softness, corner = np.float32(1 / SOFT) / limit, reference - s.radius * (s.pitch + 1)
    for first in range(0, side * WINDOW, 2 * WINDOW):
        members = 0
        for at in range(0, side, LANES):
            members |= lanes_under(load_row(costs, first + at), limit) << at
            members |= lanes_under(load_row(costs, first + WINDOW + at), limit) << WINDOW + at
        while members:
            at = first + lowest_bit(members)
            share = (limit - costs[at]) * per_softness
            shares[found] = share if share < 1 else np.float32(1)
            places[found] = corner + at // WINDOW * s.pitch + at % WINDOW
            members, found = members & members - 1, found + 1
    for member in range(found, s.most):
        shares[member], places[member] = np.float32(0), reference
