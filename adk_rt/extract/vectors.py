"""Several float32 numbers as one value in compiled code, which LLVM maps to any processor.

Numba vectorises simple loops by itself, but not short ones, nor those that need a tile of sums
kept in registers. Arrays must be contiguous, and `at` is a flat index that is not checked.
This rests on numba's internals: only code that `engines` guards may import it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.extending import intrinsic, models, overload, register_model

# The features are part of the key to numba's cache, so cached code has the width chosen here.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

#: The length of a vector: one register of AVX-512, or else of AVX2.
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8
#: The length of a short vector, on any processor.
SHORT_LANES = 8

_IR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(f"float32x{lanes}")
        self.lanes = lanes


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.lanes))


_VECTOR = _VectorType(LANES)


def _is_plain(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any = _IR) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


def _spread(builder: Any, value: Any, lanes: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes)(None))


def _makers(lanes: int) -> tuple[Any, Any]:
    @intrinsic
    def load(typing: Any, array: Any, at: Any) -> Any:
        """Return the values from a flat index on."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return builder.load(_address(context, builder, signature, arguments, kind), align=4)

        return (_VectorType(lanes)(array, types.intp), emit) if _is_plain(array) else None

    @intrinsic
    def spread(typing: Any, value: Any) -> Any:
        """Return copies of a number."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _spread(builder, arguments[0], lanes)

        return _VectorType(lanes)(types.float32), emit

    return load, spread


load, spread = _makers(LANES)
load_short, spread_short = _makers(SHORT_LANES)


@intrinsic
def load_clipped(typing: Any, array: Any, at: Any, x: Any, width: Any, fill: Any) -> Any:
    """Load the values of the columns from x on, with `fill` for any outside 0 to `width` − 1."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, width = (_spread(builder, builder.trunc(value, _INDEX)) for value in arguments[2:4])
        inside = builder.icmp_unsigned("<", builder.add(x, x.type(list(range(LANES)))), width)
        operands = [
            _address(context, builder, signature, arguments),
            _INDEX(4),
            inside,
            arguments[4],
        ]
        kind = ir.FunctionType(_IR, [operand.type for operand in operands])
        name = f"llvm.masked.load.v{LANES}f32.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    signature = _VECTOR(array, types.intp, types.intp, types.intp, _VECTOR)
    return (signature, emit) if _is_plain(array) else None


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a vector from a flat index on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=4)

    return (types.void(array, types.intp, vector), emit) if _is_plain(array) else None


@intrinsic
def reverse(typing: Any, vector: Any) -> Any:
    """Return a vector from its last value to its first."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = ir.VectorType(_INDEX, vector.lanes)(list(reversed(range(vector.lanes))))
        return builder.shuffle_vector(arguments[0], arguments[0], order)

    return vector(vector), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of a short vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for distance in (4, 2, 1):
            partners = ir.VectorType(_INDEX, SHORT_LANES)(
                [i ^ distance for i in range(SHORT_LANES)]
            )
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_VectorType(SHORT_LANES)), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return a(a, a), emit

    @overload(operation)
    def on_vectors(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda a, b: apply(a, b)) if isinstance(a, _VectorType) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
