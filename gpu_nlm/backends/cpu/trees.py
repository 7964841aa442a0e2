"""Grows cluster trees. reference/trees.py defines them, and this gives the same leaves.

Patches are read from the image as they are needed. The members of the nodes that wait lie on a
stack, each node's owners before its guests.
"""

from typing import NamedTuple

import numpy as np

from ..reference.trees import (
    FEWEST,
    FITTED,
    FUTILE_SHARE,
    GUESTS_PER_OWNER,
    LEAST_SHARE,
    MOST_CANDIDATES,
)
from .decorators import inlined, reordered, step
from .runs import copy_runs, dot_runs
from .vector import Memory, address, moved


class Patches(NamedTuple):
    """A patch is `size` numbers: samples of the image times `roots`, and then its y and x."""

    image: Memory
    steps: Memory
    """From a patch's corner to each run of four samples."""
    roots: Memory
    size: int
    width: int
    pitch: int


class TreeScratch(NamedTuple):
    sample: Memory
    """FITTED patches, and four more rows for sums of them."""
    margins: Memory
    places: Memory
    """Of some members, to be sorted. Sorting takes as many again, and 256 counters."""


@step
def gather(p: Patches, pixel: int, patch: Memory) -> None:
    y, x = pixel // p.width, pixel % p.width
    copy_runs(moved(p.image, y * p.pitch + x), p.steps, p.roots, p.size // 4, patch)
    patch[p.size - 2], patch[p.size - 1] = y * p.roots[p.size - 2], x * p.roots[p.size - 1]


@reordered
def dot(a: Memory, b: Memory, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += a[k] * b[k]
    return total


@step
def combine(target: Memory, a: Memory, times: float, b: Memory, factor: float, size: int) -> None:
    for k in range(size):
        target[k] = times * a[k] + factor * b[k]


@inlined
def along(p: Patches, pixel: int, factors: Memory) -> float:
    """The dot product with a direction that has been multiplied by the roots."""
    y, x = pixel // p.width, pixel % p.width
    of_place = y * factors[p.size - 2] + x * factors[p.size - 1]
    return dot_runs(moved(p.image, y * p.pitch + x), p.steps, factors, p.size // 4) + of_place


@step
def are_close(
    p: Patches, members: Memory, owners: int, mean: Memory, spare: Memory, limit: float
) -> bool:
    for index in range(owners):
        gather(p, members[index], spare)
        combine(spare, spare, 1.0, mean, -1.0, p.size)
        if dot(spare, spare, p.size) >= limit:
            return False
    return True


@step
def second_seed(sample: Memory, count: int, size: int) -> int:
    """Where it starts in the sample. If it equals the first, the patch farthest from that does."""
    seed, chosen, farthest = count // 4 * size, 3 * count // 4 * size, -1.0
    for k in range(size):
        if sample[seed + k] != sample[chosen + k]:
            return chosen
    for row in range(0, count * size, size):
        apart = 0.0
        for k in range(size):
            apart += abs(sample[row + k] - sample[seed + k])
        if apart > farthest:
            chosen, farthest = row, apart
    return chosen


@step
def find_margins(
    p: Patches, w: TreeScratch, members: Memory, owners: int, total: int, limit: float
) -> bool:
    """False if all owners are within h of their mean."""
    size, stride = p.size, (owners + FITTED - 1) // FITTED
    count = (owners + stride - 1) // stride
    mean = moved(w.sample, FITTED * size)
    direction, summed, spare = moved(mean, size), moved(mean, 2 * size), moved(mean, 3 * size)
    for k in range(size):
        mean[k] = summed[k] = 0.0
    for index in range(count):
        gather(p, members[index * stride], moved(w.sample, index * size))
        combine(mean, mean, 1.0, moved(w.sample, index * size), 1.0, size)
    for k in range(size):
        mean[k] /= count
    if are_close(p, members, owners, mean, spare, limit):
        return False
    for row in range(0, count * size, size):
        combine(moved(w.sample, row), moved(w.sample, row), 1.0, mean, -1.0, size)

    seed = moved(w.sample, count // 4 * size)
    other = moved(w.sample, second_seed(w.sample, count, size))
    combine(direction, other, 2.0, seed, -2.0, size)
    cut, second = dot(other, other, size) - dot(seed, seed, size), 0
    for row in range(0, count * size, size):
        if dot(moved(w.sample, row), direction, size) > cut:
            combine(summed, summed, 1.0, moved(w.sample, row), 1.0, size)
            second += 1
    if 0 < second < count:
        to_other, to_seed = 1 / second, 1 / (second - count)
        combine(direction, summed, 2 * to_other, summed, -2 * to_seed, size)
        cut = dot(summed, summed, size) * (to_other * to_other - to_seed * to_seed)

    cut += dot(mean, direction, size)
    for k in range(size):
        spare[k] = direction[k] * p.roots[k]
    for index in range(total):
        w.margins[index] = along(p, members[index], spare) - cut
    return True


@inlined
def digit(margin: float, shift: int) -> np.int32:
    """A byte of an integer that has the margin's order."""
    bits = np.float32(margin + np.float32(0)).view(np.int32)
    return (bits ^ ((bits >> 31) | 2**31)) >> shift & 255


@step
def sort_places(w: TreeScratch, count: int, sign: float) -> None:
    """By their margins times `sign`, and stably. Comparing would mostly wait on wrong guesses."""
    factor = np.float32(sign)
    source, target, starts = w.places, moved(w.places, count), moved(w.places, 2 * count)
    for shift in range(0, 32, 8):
        for value in range(256):
            starts[value] = 0
        for index in range(count):
            starts[digit(factor * w.margins[source[index]], shift)] += 1
        before = 0
        for value in range(256):
            starts[value], before = before, before + starts[value]
        for index in range(count):
            value = digit(factor * w.margins[source[index]], shift)
            target[starts[value]] = source[index]
            starts[value] += 1
        source, target = target, source


@step
def first_of_second(w: TreeScratch, owners: int, total: int, natural: int) -> int:
    """If a child would be too small, move the cut to an owner and give that one's place."""
    least = int(owners * LEAST_SHARE) if owners * LEAST_SHARE > FEWEST else FEWEST
    if least <= natural <= owners - least:
        return total
    for index in range(owners):
        w.places[index] = index
    sort_places(w, owners, 1.0)
    place = w.places[least if natural < least else owners - least]
    shift = w.margins[place]
    for index in range(total):
        w.margins[index] -= shift
    return place


@step
def write_child(
    w: TreeScratch,
    members: Memory,
    node: tuple,
    place: int,
    sign: float,
    overlap2: float,
    child: Memory,
) -> tuple[int, int]:
    """The first child for a `sign` of 1, and the second for -1. It gives their owners and total."""
    (owners, total), owned, guests = node, 0, 0
    for index in range(total):
        margin = w.margins[index]
        if index < owners and (margin < 0 or (margin == 0 and index < place)) == (sign > 0):
            child[owned] = members[index]
            owned += 1
        elif overlap2 > 0 and sign * margin < overlap2:
            w.places[guests] = index
            guests += 1
    room = GUESTS_PER_OWNER * owned
    room = room if room < MOST_CANDIDATES + owned // 2 else MOST_CANDIDATES + owned // 2
    if guests > room:
        sort_places(w, guests, sign)
        guests = room
    for index in range(guests):
        child[owned + index] = members[w.places[index]]
    return owned, owned + guests


@step
def split(p: Patches, w: TreeScratch, members: Memory, node: tuple, widths: tuple) -> tuple:
    """Replace a node by its children, and give their owners and totals. All 0 for a leaf."""
    (owners, total), (radius2, overlap2) = node, widths
    if owners < 2 * FEWEST or not find_margins(p, w, members, owners, total, radius2):
        return 0, 0, 0, 0
    natural, small = 0, total <= MOST_CANDIDATES
    for index in range(owners):
        natural += w.margins[index] <= 0
    if small and not FEWEST <= natural <= owners - FEWEST:
        return 0, 0, 0, 0
    place = first_of_second(w, owners, total, natural)
    first = write_child(w, members, node, place, 1.0, overlap2, moved(members, total))
    second = write_child(w, members, node, place, -1.0, overlap2, moved(members, total + first[1]))
    if small and first[1] > FUTILE_SHARE * total and second[1] > FUTILE_SHARE * total:
        return 0, 0, 0, 0
    for index in range(first[1] + second[1]):
        members[index] = members[total + index]
    return first + second


def grow_trees(
    blocks: np.ndarray,
    patches: tuple[np.ndarray, np.ndarray, np.ndarray],
    width: int,
    widths: tuple[float, float],
    floats: tuple[np.ndarray, np.ndarray],
    lists: tuple[np.ndarray, np.ndarray, np.ndarray],
    leaves: tuple[np.ndarray, np.ndarray, np.ndarray],
    starts: np.ndarray,
) -> int:
    """A tree for each block (top, bottom, left, right). It gives the number of leaves.

    `widths` are h^2 and the overlap's square. `lists` have room for the places, the stack, and
    the owners and totals of the nodes on it. `leaves` are the pixels, homes and candidates.
    """
    image, steps, roots = patches
    p = Patches(address(image), address(steps), address(roots), len(roots), width, image.shape[2])
    w = TreeScratch(address(floats[0]), address(floats[1]), address(lists[0]))
    stack, nodes = address(lists[1]), address(lists[2])
    pixels, homes, candidates = address(leaves[0]), address(leaves[1]), address(leaves[2])
    leaf, done, listed = 0, 0, 0
    for block in range(len(blocks)):
        top, waiting = 0, 2
        for y in range(blocks[block, 0], blocks[block, 1]):
            for x in range(blocks[block, 2], blocks[block, 3]):
                stack[top] = y * width + x
                top += 1
        nodes[0] = nodes[1] = top
        while waiting:
            waiting -= 2
            owners, total = int(nodes[waiting]), int(nodes[waiting + 1])
            top -= total
            children = split(p, w, moved(stack, top), (owners, total), widths)
            if children[0]:
                for k in range(4):
                    nodes[waiting + k] = children[k]
                top, waiting = top + children[1] + children[3], waiting + 4
                continue
            for index in range(owners):
                pixels[done + index], homes[done + index] = stack[top + index], leaf
            for index in range(0, total, (total + MOST_CANDIDATES - 1) // MOST_CANDIDATES):
                candidates[listed] = stack[top + index]
                listed += 1
            leaf, done = leaf + 1, done + owners
            starts[leaf] = listed
    return leaf
