"""Reads and writes a row of pixels of any type and stride, as float64.

The type is an argument, so a new one compiles nothing. The loops are written in LLVM's own terms
because Numba would take seconds over twenty of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.types.misc import CPointer
from numba.core.typing import Signature
from numba.extending import intrinsic
from numba.np.numpy_support import from_dtype

from .scratch import TYPES
from .vector import Intrinsic


def _for_each_pixel(
    context: BaseContext, builder: ir.IRBuilder, args: Sequence[ir.Value], visit: Any
) -> None:
    """Emit visit(dtype, pointer to the pixel, pointer to its float64) for the type named."""
    row, start, stride, count, code = args
    for index, dtype in enumerate(TYPES):
        kind = context.get_data_type(from_dtype(dtype)).as_pointer()
        is_named = builder.icmp_signed("==", code, code.type(index))
        with builder.if_then(is_named), cgutils.for_range(builder, count) as loop:
            address = builder.add(start, builder.mul(loop.index, stride))
            visit(dtype, builder.inttoptr(address, kind), builder.gep(row, [loop.index]))


@intrinsic
def read_row(
    _: object,
    row: types.Type,
    start: types.Type,
    stride: types.Type,
    count: types.Type,
    code: types.Type,
) -> Intrinsic:
    """`start` is an address, `stride` is in bytes, and `code` is a place in TYPES."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        def visit(dtype: np.dtype, pixel: ir.Value, number: ir.Value) -> None:
            value = builder.load(pixel, align=1)
            builder.store(context.cast(builder, value, from_dtype(dtype), types.float64), number)

        _for_each_pixel(context, builder, args, visit)

    return types.void(row, *[types.int64] * 4), generate


@intrinsic
def write_row(
    _: object,
    row: types.Type,
    start: types.Type,
    stride: types.Type,
    count: types.Type,
    code: types.Type,
) -> Intrinsic:
    """The numbers must be within the type's range, and whole for an integer type."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        def visit(dtype: np.dtype, pixel: ir.Value, number: ir.Value) -> None:
            value = context.cast(builder, builder.load(number), types.float64, from_dtype(dtype))
            builder.store(value, pixel, align=1)

        _for_each_pixel(context, builder, args, visit)

    return types.void(row, *[types.int64] * 4), generate


@intrinsic
def add_saturating(
    _: object, source: types.Type, target: types.Type, change: types.Type, signed: types.Type
) -> Intrinsic:
    """Add a whole float64 to the 64-bit integer at one address, and store it at another."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        long, change, signed = ir.IntType(64), args[2], args[3]
        source, target = (builder.inttoptr(address, long.as_pointer()) for address in args[:2])

        def call(name: str, *values: ir.Value) -> ir.Value:
            kind = ir.FunctionType(long, [value.type for value in values])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        # With its top bit flipped, a signed integer is an unsigned one in the same order.
        flip = builder.shl(builder.zext(signed, long), long(63))
        value = builder.xor(builder.load(source, align=1), flip)
        for name, part in (("uadd", change), ("usub", builder.fneg(change))):
            value = call(f"llvm.{name}.sat.i64", value, call("llvm.fptoui.sat.i64.f64", part))
        builder.store(builder.xor(value, flip), target, align=1)

    return types.void(types.int64, types.int64, types.float64, types.boolean), generate


def _pointer_to(kind: types.Type) -> Any:
    @intrinsic
    def pointer(_: object, start: types.Type) -> Intrinsic:
        """A bare pointer to the number at an address."""

        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return CPointer(kind)(types.int64), generate

    return pointer


floats_at, ints_at = _pointer_to(types.float32), _pointer_to(types.int32)
