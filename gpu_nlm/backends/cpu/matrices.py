"""Small matrices in a thread's scratch memory. A vector runs along a row."""

import numpy as np

from .decorators import step
from .groups_layout import GroupsLayout
from .vector import LANES, Memory, fma, load_row, moved, splat_row, store


@step
def product(out: Memory, a: Memory, b: Memory, rows: int, inner: int, columns: int) -> None:
    """The transpose of a, times b. Eight rows are summed at once, so `rows` is a multiple of 8."""
    for row in range(0, rows, 8):
        for column in range(0, columns, LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat_row(0.0)
            for k in range(inner):
                f, v = moved(a, k * rows + row), load_row(b, k * columns + column)
                s0, s1, s2, s3 = (
                    fma(v, f[0], s0),
                    fma(v, f[1], s1),
                    fma(v, f[2], s2),
                    fma(v, f[3], s3),
                )
                s4, s5, s6, s7 = (
                    fma(v, f[4], s4),
                    fma(v, f[5], s5),
                    fma(v, f[6], s6),
                    fma(v, f[7], s7),
                )
            target = moved(out, row * columns + column)
            store(target, 0, s0)
            store(target, columns, s1)
            store(target, 2 * columns, s2)
            store(target, 3 * columns, s3)
            store(target, 4 * columns, s4)
            store(target, 5 * columns, s5)
            store(target, 6 * columns, s6)
            store(target, 7 * columns, s7)


@step
def invert(m: Memory, s: GroupsLayout, ridge: np.float32) -> None:
    """Turns `gram` into the inverse of gram / ridge + I.

    Elimination gives a triangular F and pivots D, and the inverse is F' F / D. As with Cholesky's
    method, the errors grow only with the root of the condition number.
    """
    n, gram, factor = s.most, moved(m, s.gram), moved(m, s.factor)
    per_ridge = np.float32(1) / ridge
    for at in range(0, n * n, LANES):
        store(gram, at, load_row(gram, at) * per_ridge)
        store(factor, at, splat_row(0.0))
    for k in range(n):
        gram[k * n + k] += np.float32(1)
        factor[k * n + k] = np.float32(1)
    for k in range(n):
        per_pivot, first = np.float32(1) / gram[k * n + k], k & -LANES
        multiples = moved(gram, k * n)  # The matrix is symmetric, so its row serves as its column.
        for column in range(first, n, LANES):
            pivot_row = load_row(gram, k * n + column) * -per_pivot
            for row in range(k + 1, min(column + LANES, n)):
                at = row * n + column
                store(gram, at, fma(pivot_row, multiples[row], load_row(gram, at)))
        for column in range(0, n, LANES):
            pivot_row = load_row(factor, k * n + column) * -per_pivot
            store(m, s.scaled + k * n + column, 0.0 - pivot_row)
            for row in range(k + 1, n if column <= first else 0):
                at = row * n + column
                store(factor, at, fma(pivot_row, multiples[row], load_row(factor, at)))
    product(gram, moved(m, s.scaled), factor, n, n, n)
