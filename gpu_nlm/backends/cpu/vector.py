"""A Numba type that holds a block of STRIP rows by LANES floats, one vector register a row.

It is LLVM's portable vector type, so one source serves AVX-512, AVX2, NEON and the rest. Having
several rows gives the processor independent work while a long chain such as the exponential's is
in flight. And where blocks overlap, as in a sum down a patch, LLVM computes each row only once.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.core.types.misc import CPointer
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .scratch import PITCH, STRIP


def _register_lanes() -> int:
    features = config.CPU_FEATURES
    if features is None:
        features = codegen.get_host_cpu_features()
    enabled = features.split(",")
    return 16 if "+avx512f" in enabled else 8 if "+avx" in enabled else 4


LANES = _register_lanes()
_SIZE = STRIP * LANES

_FLOATS = ir.VectorType(ir.FloatType(), _SIZE)
_INTS = ir.VectorType(ir.IntType(32), _SIZE)
_ROW = ir.VectorType(ir.FloatType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"gpu_nlm.float32x{STRIP}x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """A vector as it is; a number in every lane."""
    if numba_type == _vector:
        return value
    number = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, _FLOATS(ir.Undefined), _INTS(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for `emit(builder, *vectors)`, which may be given numbers too."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
        full_name = f"llvm.{name}.v{_SIZE}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), args)

    return emit


def _define_operator(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: _vector if _vector in (a, b) else None)
    for pair in [(_vector, _vector), (_vector, types.Number), (types.Number, _vector)]:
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
def address(_: Any, array: Any) -> Any:
    """A bare pointer to an array's data. Indexing it has no bounds check and no wrap-around."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return CPointer(array.dtype)(array), generate


@intrinsic
def moved(_: Any, pointer: Any, index: Any) -> Any:
    """A pointer to the element at `index`."""
    return pointer(pointer, types.intp), lambda _, builder, __, args: builder.gep(args[0], args[1:])


def _rows(builder: Any, pointer: Any, index: Any) -> list[Any]:
    first = builder.gep(pointer, [index])
    rows = (builder.gep(first, [index.type(row * PITCH)]) for row in range(STRIP))
    return [builder.bitcast(row, _ROW.as_pointer()) for row in rows]


def _pick(builder: Any, a: Any, b: Any, lanes: range) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_pick(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    """The block whose top left corner is at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _joined(
            builder, [builder.load(row, align=4, typ=_ROW) for row in _rows(builder, *args)]
        )

    return _vector(pointer, types.intp), generate


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for number, row in enumerate(_rows(builder, *args[:2])):
            lanes = range(number * LANES, (number + 1) * LANES)
            builder.store(_pick(builder, args[2], args[2], lanes), row, align=4)

    return types.void(pointer, types.intp, _vector), generate


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _vector(number), _lanewise(lambda builder, value: value)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has one."""
    return _vector(a, b, c), _lanewise(_llvm("fmuladd"))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _vector(a), _lanewise(_llvm("sqrt"))


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    return _vector(a), _lanewise(_llvm("fabs"))


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b. LLVM turns this into min, max or a mask where it can."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _vector(a, b, then, otherwise), _lanewise(emit)


def _by_rows(builder: Any, name: str, vectors: tuple[Any, ...], *more: Any) -> Any:
    """An AVX-512 instruction on each row, for what takes several in portable form."""
    rows = []
    for start in range(0, _SIZE, LANES):
        args = [*(_pick(builder, v, v, range(start, start + LANES)) for v in vectors), *more]
        kind = ir.FunctionType(_ROW, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(
            builder.module, kind, f"llvm.x86.avx512.mask.{name}.ps.512"
        )
        rows.append(builder.call(function, args))
    return _joined(builder, rows)


_UNMASKED = _ROW(None), ir.IntType(16)(-1), ir.IntType(32)(4)


@intrinsic
def fraction(_: Any, x: Any) -> Any:
    """x - floor(x)."""

    def emit(builder: Any, x: Any) -> Any:
        if LANES == 16:
            return _by_rows(builder, "reduce", (x,), ir.IntType(32)(9), *_UNMASKED)
        return builder.fsub(x, _llvm("floor")(builder, x))

    return _vector(x), _lanewise(emit)


@intrinsic
def scale(_: Any, value: Any, x: Any) -> Any:
    """value * 2^floor(x), where that is a normal number."""

    def emit(builder: Any, value: Any, x: Any) -> Any:
        if LANES == 16:
            return _by_rows(builder, "scalef", (value, x), *_UNMASKED)
        exponent = builder.fptosi(_llvm("floor")(builder, x), _INTS)
        bits = builder.add(
            builder.bitcast(value, _INTS), builder.shl(exponent, _INTS([23] * _SIZE))
        )
        return builder.bitcast(bits, _FLOATS)

    return _vector(value, x), _lanewise(emit)
