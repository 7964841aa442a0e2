"""Reads a patch out of a float32 image as float64, a run of four samples at a time.

Run i starts at corner[steps[i]], and is multiplied by the four factors from factors[4 * i] on.
"""

import functools
from collections.abc import Sequence

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from .vector import Intrinsic

_FLOATS, _DOUBLES = ir.VectorType(ir.FloatType(), 4), ir.VectorType(ir.DoubleType(), 4)


def _doubles(builder: ir.IRBuilder, pointer: ir.Value, run: ir.Value) -> ir.Value:
    return builder.bitcast(
        builder.gep(pointer, [builder.shl(run, run.type(2))]), _DOUBLES.as_pointer()
    )


def _product(builder: ir.IRBuilder, args: Sequence[ir.Value], run: ir.Value) -> ir.Value:
    corner, steps, factors = args[:3]
    first = builder.gep(corner, [builder.load(builder.gep(steps, [run]))])
    samples = builder.load(builder.bitcast(first, _FLOATS.as_pointer()), align=4, typ=_FLOATS)
    own = builder.load(_doubles(builder, factors, run), align=8, typ=_DOUBLES)
    return builder.fmul(builder.fpext(samples, _DOUBLES), own)


@intrinsic
def copy_runs(
    _: object,
    corner: types.Type,
    steps: types.Type,
    factors: types.Type,
    count: types.Type,
    target: types.Type,
) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        with cgutils.for_range(builder, args[3]) as loop:
            product = _product(builder, args, loop.index)
            builder.store(product, _doubles(builder, args[4], loop.index), align=8)

    return types.void(corner, steps, factors, types.intp, target), generate


@intrinsic
def dot_runs(
    _: object, corner: types.Type, steps: types.Type, factors: types.Type, count: types.Type
) -> Intrinsic:
    """The sum of all the products."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        # Three sums take turns, so that none waits for the one before.
        sums = [cgutils.alloca_once_value(builder, _DOUBLES([0.0] * 4)) for _ in range(3)]
        with cgutils.for_range(builder, args[3]) as loop:
            oldest, *others = map(builder.load, sums)
            newest = builder.fadd(oldest, _product(builder, args, loop.index))
            for value, place in zip([*others, newest], sums, strict=True):
                builder.store(value, place)
        total = functools.reduce(builder.fadd, map(builder.load, sums))
        lanes = [builder.extract_element(total, ir.IntType(32)(lane)) for lane in range(4)]
        return functools.reduce(builder.fadd, lanes)

    return types.float64(corner, steps, factors, types.intp), generate
