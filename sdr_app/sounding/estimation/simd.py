"""Sixteen float32 values, or eight complex ones, as one value inside a Numba kernel.

The compiler does not vectorise complex multiplication on interleaved data well by itself.
These are LLVM's portable vectors, which it splits to fit whatever registers the CPU has.
Loads and stores are not bounds-checked.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

# An intrinsic is called without its first argument, which its type would not allow.
intrinsic: Any = extending.intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = _VectorType()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), _VECTOR.as_pointer())


def _shuffled(builder: Any, value: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(
        value, value, ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    )


def _is_floats(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """The values of a contiguous float32 array from flat index `start` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_vector(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return (types.void(array, types.intp, _vector), emit) if _is_floats(array) else None


@intrinsic
def pairs(_: Any, first: Any, second: Any) -> Any:
    """`first` and `second`, alternating."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = ir.Constant(_VECTOR, None)
        for lane in (0, 1):
            value = builder.insert_element(value, args[lane], _INDEX(lane))
        return _shuffled(builder, value, [0, 1] * (LANES // 2))

    return _vector(types.float32, types.float32), emit


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract", "nsz"])

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def larger_magnitude(_: Any, peaks: Any, values: Any) -> Any:
    """Lane by lane, `peaks` or the magnitude of `values`, whichever is larger."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(_INDEX, LANES)
        bits = builder.and_(
            builder.bitcast(args[1], integers), ir.Constant(integers, [0x7FFFFFFF] * LANES)
        )
        magnitude = builder.bitcast(bits, _VECTOR)
        return builder.select(builder.fcmp_ordered(">", magnitude, args[0]), magnitude, args[0])

    return _vector(_vector, _vector), emit


@intrinsic
def complex_product(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, fused = range(LANES), ["contract"]
        real, imag = (
            _shuffled(builder, args[1], [i & ~1 | part for i in lanes]) for part in (0, 1)
        )
        straight = builder.fmul(args[0], real, flags=fused)
        crossed = builder.fmul(
            _shuffled(builder, args[0], [i ^ 1 for i in lanes]), imag, flags=fused
        )
        signed = builder.fmul(
            crossed, ir.Constant(_VECTOR, [-1.0, 1.0] * (LANES // 2)), flags=fused
        )
        return builder.fadd(straight, signed, flags=fused)

    return _vector(_vector, _vector), emit


@intrinsic
def pair_sums(_: Any, value: Any) -> Any:
    """The sums of the even and of the odd lanes: the complex sum, as (real, imaginary)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for half in (8, 4, 2):
            low, high = (_shuffled(builder, total, list(range(at, at + half))) for at in (0, half))
            total = builder.fadd(low, high)
        parts = [builder.extract_element(total, _INDEX(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(_vector), emit
