"""The cosine transform of a short line of vectors, in registers.

Even cosines are symmetric and odd ones antisymmetric, so each needs only the sums or the
differences of mirrored pairs. The even half is again such a transform. These functions write that
out in LLVM's terms for one length, which is that of a tuple.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.types.containers import BaseTuple
from numba.core.typing import Signature
from numba.extending import intrinsic

from .vector import LANES, ROW, Intrinsic, call, row_pointer


class _Writer:
    """`places` say where in memory each number of the basis lies, repeated in every lane."""

    def __init__(self, builder: ir.IRBuilder, memory: ir.Value, basis: ir.Value) -> None:
        self.builder, self.memory, self.basis = builder, memory, basis

    def dot(self, places: np.ndarray, line: list[ir.Value]) -> ir.Value:
        total = None
        for place, value in zip(places.tolist(), line, strict=True):
            at = self.builder.add(self.basis, self.basis.type(place))
            factor = self.builder.load(row_pointer(self.builder, self.memory, at), align=4, typ=ROW)
            if total is None:
                total = self.builder.fmul(factor, value)
            else:
                total = call(self.builder, f"llvm.fmuladd.v{LANES}f32", factor, value, total)
        return total

    def forward(self, places: np.ndarray, line: list[ir.Value]) -> list[ir.Value]:
        if len(line) % 2:
            return [self.dot(row, line) for row in places]
        half, result = len(line) // 2, line.copy()
        pairs = line[:half], line[: half - 1 : -1]
        sums, gaps = (list(map(op, *pairs)) for op in (self.builder.fadd, self.builder.fsub))
        result[1::2] = [self.dot(row, gaps) for row in places[1::2, :half]]
        result[::2] = self.forward(places[::2, :half], sums)
        return result

    def inverse(self, places: np.ndarray, line: list[ir.Value]) -> list[ir.Value]:
        if len(line) % 2:
            return [self.dot(column, line) for column in places.T]
        half = len(line) // 2
        odd = [self.dot(column, line[1::2]) for column in places[1::2, :half].T]
        even = self.inverse(places[::2, :half], line[::2])
        return [*map(self.builder.fadd, even, odd), *map(self.builder.fsub, even[::-1], odd[::-1])]


def _in_place(method: Any) -> Any:
    @intrinsic
    def transform(
        _: object,
        memory: types.Type,
        start: types.Type,
        stride: types.Type,
        basis: types.Type,
        length: BaseTuple,
    ) -> Intrinsic:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> None:
            memory, start, stride, basis, _ = args
            size = len(length)
            indices = (builder.add(start, builder.mul(stride, stride.type(k))) for k in range(size))
            pointers = [row_pointer(builder, memory, index) for index in indices]
            line = [builder.load(pointer, align=4, typ=ROW) for pointer in pointers]
            places = LANES * np.arange(size * size).reshape(size, size)
            result = method(_Writer(builder, memory, basis), places, line)
            for value, pointer in zip(result, pointers, strict=True):
                builder.store(value, pointer, align=4)

        return types.void(memory, types.intp, types.intp, types.intp, length), generate

    return transform


forward, inverse = _in_place(_Writer.forward), _in_place(_Writer.inverse)
