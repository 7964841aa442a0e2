"""Two Numba types: a row of LANES floats, which is one vector register, and a block of STRIP rows.

They are LLVM's portable vector types, so one source serves AVX-512, AVX2, NEON and the rest. A
block gives the processor independent work, and where blocks overlap, as in a sum down a patch, LLVM
computes each row only once. But it does each operation for all rows before the next, so a formula
that holds many values at once is written row by row, or it would not fit 16 registers.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.types.misc import CPointer
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from . import compiling
from .scratch import PITCH, STRIP

Memory: TypeAlias = Any
"""What `address` gives."""
Vector: TypeAlias = Any
Intrinsic: TypeAlias = tuple[Signature, Callable[..., object]] | None
"""For some types of argument, a signature and what generates its code. None refuses them."""

LANES = compiling.lanes()
_AVX512 = LANES == compiling.register_lanes() == 16
ROW = ir.VectorType(ir.FloatType(), LANES)
_INT = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, rows: int, lanes: int = LANES) -> None:
        self.lanes = rows * lanes
        super().__init__(name=f"gpu_nlm.float32x{rows}x{lanes}")


_row, _block, _eight = _VectorType(1), _VectorType(STRIP), _VectorType(1, 8)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.lanes))


def _kind(*arguments: types.Type) -> Any:
    """The type of vector among these types, if there is one."""
    return next((kind for kind in arguments if isinstance(kind, _VectorType)), None)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for `emit(builder, *vectors)`. A number is put in every lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        nothing = context.get_value_type(signature.return_type)(ir.Undefined)
        vectors = []
        for value, kind in zip(args, signature.args, strict=True):
            if kind != signature.return_type:
                number = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(nothing, number, _INT(0))
                value = _pick(builder, first, first, [0] * nothing.type.count)
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def call(builder: ir.IRBuilder, name: str, *args: ir.Value) -> ir.Value:
    """One of LLVM's intrinsics, whose result has the type of its first argument."""
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _llvm(name: str) -> Callable[..., Any]:
    return lambda builder, *args: call(builder, f"llvm.{name}.v{args[0].type.count}f32", *args)


def _define_operator(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: _kind(a, b))
    for pair in [(_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType)]:
        lower_builtin(function, *pair)(_lanewise(emit))


for _plain, _in_place, _emit in [
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
    (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
]:
    _define_operator(_plain, _emit)
    _define_operator(_in_place, _emit)


@intrinsic
def address(_: object, array: types.Array) -> Intrinsic:
    """A bare pointer to an array's data. Indexing it has no bounds check and no wrap-around."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return context.make_array(array)(context, builder, args[0]).data

    return CPointer(array.dtype)(array), generate


@intrinsic
def moved(_: object, pointer: types.Type, index: types.Type) -> Intrinsic:
    """A pointer to the element at `index`."""
    return pointer(pointer, types.intp), lambda _, builder, __, args: builder.gep(args[0], args[1:])


def row_pointer(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [index]), ROW.as_pointer())


def _row_pointers(
    builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, below: ir.Value | None = None
) -> list[ir.Value]:
    first = builder.gep(pointer, [index])
    evens = [builder.gep(first, [index.type(row * PITCH)]) for row in range(0, STRIP, 2)]
    steps = index.type(0), index.type(PITCH) if below is None else below
    return [row_pointer(builder, even, step) for even in evens for step in steps]


def _pick(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Iterable[int]) -> ir.Value:
    picked = list(lanes)
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(picked))(picked))


def _split(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    starts = range(0, vector.type.count, LANES)
    return [_pick(builder, vector, vector, range(start, start + LANES)) for start in starts]


def _joined(builder: ir.IRBuilder, parts: list[ir.Value]) -> ir.Value:
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_pick(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def _load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    rows = _row_pointers(builder, *args)[: signature.return_type.lanes // LANES]
    return _joined(builder, [builder.load(row, align=4, typ=ROW) for row in rows])


@intrinsic
def load(_: object, pointer: types.Type, index: types.Type) -> Intrinsic:
    """The block whose top left corner is at `index`."""
    return _block(pointer, types.intp), _load


@intrinsic
def load_pairs(_: object, pointer: types.Type, index: types.Type, below: types.Type) -> Intrinsic:
    """The same, but each odd row is read `below` floats after the even row above it."""
    return _block(pointer, types.intp, types.intp), _load


@intrinsic
def load_row(_: object, pointer: types.Type, index: types.Type) -> Intrinsic:
    return _row(pointer, types.intp), _load


@intrinsic
def store(_: object, pointer: types.Type, index: types.Type, value: types.Type) -> Intrinsic:
    """A block or a row."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        targets = _row_pointers(builder, *args[:2])
        for row, target in zip(_split(builder, args[2]), targets, strict=False):
            builder.store(row, target, align=4)

    return types.void(pointer, types.intp, value), generate


@intrinsic
def splat(_: object, number: types.Type) -> Intrinsic:
    return _block(number), _lanewise(lambda builder, value: value)


@intrinsic
def splat_row(_: object, number: types.Type) -> Intrinsic:
    return _row(number), _lanewise(lambda builder, value: value)


@intrinsic
def top_row(_: object, block: types.Type) -> Intrinsic:
    return _row(_block), lambda _, builder, __, args: _split(builder, args[0])[0]


@intrinsic
def pushed(_: object, block: types.Type, row: types.Type) -> Intrinsic:
    """The block without its top row, and with a new one at the bottom. It costs nothing."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _joined(builder, [*_split(builder, args[0])[1:], args[1]])

    return _block(_block, _row), generate


@intrinsic
def summed(_: object, block: types.Type) -> Intrinsic:
    """All lanes of a block or a row."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = args[0]
        while (half := vector.type.count // 2) > 0:
            parts = (_pick(builder, vector, vector, range(at, at + half)) for at in (0, half))
            vector = builder.fadd(*parts)
        return builder.extract_element(vector, _INT(0))

    return types.float32(block), generate


@intrinsic
def transpose(
    _: object,
    pointer: types.Type,
    target: types.Type,
    target_pitch: types.Type,
    source: types.Type,
    source_pitch: types.Type,
) -> Intrinsic:
    """Copies LANES x LANES floats, with rows as columns."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        def pointers(start: ir.Value, pitch: ir.Value) -> list[ir.Value]:
            starts = (builder.add(start, builder.mul(pitch, pitch.type(n))) for n in range(LANES))
            return [row_pointer(builder, args[0], at) for at in starts]

        rows = [builder.load(row, align=4, typ=ROW) for row in pointers(*args[3:])]
        for bit in (1 << n for n in range(LANES.bit_length() - 1)):
            # This bit of a float's row and the same bit of its lane change places.
            upper = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            lower = [LANES + lane if lane & bit else lane + bit for lane in range(LANES)]
            rows = [
                _pick(builder, rows[n & ~bit], rows[n | bit], lower if n & bit else upper)
                for n in range(LANES)
            ]
        for row, target in zip(rows, pointers(*args[1:3]), strict=True):
            builder.store(row, target, align=4)

    return types.void(pointer, *[types.intp] * 4), generate


@intrinsic
def fma(_: object, a: types.Type, b: types.Type, c: types.Type) -> Intrinsic:
    """a * b + c, in one instruction where the processor has one."""
    return _kind(a, b, c)(a, b, c), _lanewise(_llvm("fmuladd"))


@intrinsic
def sqrt(_: object, a: types.Type) -> Intrinsic:
    return a(a), _lanewise(_llvm("sqrt"))


@intrinsic
def magnitude(_: object, a: types.Type) -> Intrinsic:
    return a(a), _lanewise(_llvm("fabs"))


@intrinsic
def where_less(
    _: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """`then` in the lanes where a < b. LLVM turns this into min, max or a mask where it can."""

    def emit(
        builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _kind(a, b, then, otherwise)(a, b, then, otherwise), _lanewise(emit)


@intrinsic
def lanes_under(_: object, row: types.Type, limit: types.Type) -> Intrinsic:
    """An integer with a bit for each lane that is less than the limit."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        limits = builder.insert_element(ROW(ir.Undefined), args[1], _INT(0))
        flags = builder.fcmp_ordered("<", args[0], _pick(builder, limits, limits, [0] * LANES))
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_row, types.float32), generate


@intrinsic
def lowest_bit(_: object, bits: types.Type) -> Intrinsic:
    """Its place."""
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


_EIGHT = ir.VectorType(ir.FloatType(), 8)


@intrinsic
def load_eight(_: object, pointer: types.Type, index: types.Type) -> Intrinsic:
    """Whatever LANES is. On the short rows of patches, more would straddle cache lines."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        at = builder.bitcast(builder.gep(args[0], args[1:]), _EIGHT.as_pointer())
        return builder.load(at, align=4, typ=_EIGHT)

    return _eight(pointer, types.intp), generate


@intrinsic
def store_eight(_: object, pointer: types.Type, index: types.Type, value: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        at = builder.bitcast(builder.gep(args[0], args[1:2]), _EIGHT.as_pointer())
        builder.store(args[2], at, align=4)

    return types.void(pointer, types.intp, _eight), generate


@intrinsic
def between(_: object, row: types.Type, two_on: types.Type) -> Intrinsic:
    """From a row and the one that starts two floats on in memory, the one that starts in between.

    It is one shuffle within 128 bits, which costs less than a load that straddles cache lines.
    """
    lanes = [start + k for start in range(0, LANES, 4) for k in (1, 2, LANES + 1, LANES + 2)]
    return _row(_row, _row), lambda _, builder, __, args: _pick(builder, args[0], args[1], lanes)


def _avx512(
    builder: ir.IRBuilder, name: str, vectors: list[ir.Value], *options: ir.Value
) -> ir.Value:
    """One instruction a row, for what takes several in portable form."""
    unmasked = ROW(None), ir.IntType(16)(-1), _INT(4)
    results = [
        call(builder, f"llvm.x86.avx512.mask.{name}.ps.512", *rows, *options, *unmasked)
        for rows in zip(*(_split(builder, vector) for vector in vectors), strict=True)
    ]
    return _joined(builder, results)


@intrinsic
def fraction(_: object, x: types.Type) -> Intrinsic:
    """x - floor(x)."""

    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        if _AVX512:
            return _avx512(builder, "reduce", [x], _INT(9))
        return builder.fsub(x, _llvm("floor")(builder, x))

    return x(x), _lanewise(emit)


@intrinsic
def scale(_: object, value: types.Type, x: types.Type) -> Intrinsic:
    """value * 2^floor(x), where that is a normal number."""

    def emit(builder: ir.IRBuilder, value: ir.Value, x: ir.Value) -> ir.Value:
        if _AVX512:
            return _avx512(builder, "scalef", [value, x])
        ints = ir.VectorType(_INT, x.type.count)
        whole = builder.fptosi(_llvm("floor")(builder, x), ints)
        exponent = builder.shl(whole, ints([23] * ints.count))
        return builder.bitcast(builder.add(builder.bitcast(value, ints), exponent), x.type)

    return x(x, x), _lanewise(emit)
