"""Eight numbers in a processor's vector registers, as a type for compiled loops.

Left to itself, the compiler surrounds each short loop with tests for overlap and for a remainder,
which cost more than the loop. With this type a kernel says what to vectorize. LLVM splits the
eight lanes to fit whatever registers the machine has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES = 8

intrinsic: Any = extending.intrinsic  # its first parameter is Numba's, and callers leave it out

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    lanes = context.get_value_type(Lanes(kind.dtype))
    return builder.bitcast(builder.gep(data, [index]), lanes.as_pointer())


def _shuffled(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _converted(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    """A number in every lane, or lanes in another precision."""
    target = context.get_value_type(wanted)
    if not isinstance(given, Lanes):
        number = context.cast(builder, value, given, wanted.dtype)
        return _shuffled(
            builder, builder.insert_element(target(None), number, _INDEX(0)), [0] * LANES
        )
    if given.dtype.bitwidth < wanted.dtype.bitwidth:
        return builder.fpext(value, target)
    return value if given == wanted else builder.fptrunc(value, target)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The entries of a contiguous array from a flat index on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _converted(context, builder, values[2], lanes, Lanes(array.dtype))
        builder.store(value, _address(context, builder, array, *values[:2]), align=4)

    return types.none(array, types.intp, lanes), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for an entry's cache line, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.none(array, types.intp), emit


@intrinsic
def like(typing: Any, array: Any, value: Any) -> Any:
    """A number or lanes, as lanes in an array's precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _converted(context, builder, values[1], value, signature.return_type)

    return Lanes(array.dtype)(array, value), emit


@intrinsic
def swapped(typing: Any, lanes: Any) -> Any:
    """With the two lanes of each pair exchanged."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffled(builder, values[0], [k ^ 1 for k in range(LANES)])

    return lanes(lanes), emit


@intrinsic
def summed(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        for stride in (4, 2, 1):
            total = builder.fadd(
                total, _shuffled(builder, total, [k ^ stride for k in range(LANES)])
            )
        return builder.extract_element(total, _INDEX(0))

    return lanes.dtype(lanes), emit


def _define(operation: Any, instruction: str) -> None:
    """Arithmetic in the precision of the first operand that has lanes. Its order is kept."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        result = a if isinstance(a, Lanes) else b

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pair = (
                _converted(context, builder, *x, result) for x in zip(values, (a, b), strict=True)
            )
            return getattr(builder, instruction)(*pair, flags=("contract",))

        return result(a, b), emit

    @overload(operation)
    def for_lanes(a, b):  # type: ignore[no-untyped-def]  # Numba matches it with the lambda
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: apply(a, b)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
