"""Explicit vectors of four float64 or eight float32, for loops that must keep a tile of sums in registers.

LLVM vectorises only an innermost loop, and a matrix product needs the one around it. Each function here is its NumPy
meaning, which runs with the JIT off, and an instruction, which runs otherwise. Arrays are contiguous, and indexed as if
flat.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

from migcore.kernels.options import Floats, Reals, inline_kernel

LANES = 4
_Values: TypeAlias = Sequence[ir.Value]
_INDEX = ir.IntType(32)


@inline_kernel
def lanes_in(array: Reals) -> int:
    """How many of an array's numbers fill a vector."""
    return 8 * LANES // array.itemsize


def _load(array: Reals, start: int) -> Floats:
    return array.reshape(-1)[np.arange(start, start + LANES)].astype(np.float64)


def _load_like(array: Reals, start: int, other: Reals) -> Reals:
    return array.reshape(-1)[np.arange(start, start + lanes_in(other))].astype(other.dtype)


def _store(array: Reals, start: int, vector: Reals) -> None:
    array.reshape(-1)[np.arange(start, start + len(vector))] = vector


def _broadcast(value: float) -> Reals:
    return np.full(lanes_in(np.asarray(value)), value)


def _lesser(a: Floats, b: Floats) -> Floats:
    return np.where(a < b, a, b)


def _multiply_add(a: Floats, b: Floats, c: Floats) -> Floats:
    return a * b + c


def _total(vector: Floats) -> float:
    return float((vector[0] + vector[2]) + (vector[1] + vector[3]))


def _prefetch(array: Reals, start: int) -> None:
    """Ask for a line of memory that will be needed soon. It may be past the end."""


def _never_inline() -> None:
    """Keep the kernel that calls this from being copied into its callers."""


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, real: Any) -> None:
        is_single = real == types.float32
        self.in_llvm = ir.VectorType(ir.FloatType(), 2 * LANES) if is_single else ir.VectorType(ir.DoubleType(), LANES)
        super().__init__(f"migcore_lanes({real})")


_NUMBA_VECTOR = _VectorType(types.float64)


@register_model(_VectorType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.in_llvm)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    """Of ``array.flat[start]``, which are the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _emit_load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    wanted = signature.return_type.in_llvm
    stored_as = ir.VectorType(context.get_data_type(signature.args[0].dtype), wanted.count)
    address = builder.bitcast(_address(context, builder, signature, arguments), stored_as.as_pointer())
    vector = builder.load(address, align=4)
    return vector if stored_as == wanted else builder.fpext(vector, wanted)


def _emit_store(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    address = builder.bitcast(_address(context, builder, signature, arguments), arguments[2].type.as_pointer())
    builder.store(arguments[2], address, align=4)
    return context.get_dummy_value()


def _emit_broadcast(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    vector = signature.return_type.in_llvm
    first = builder.insert_element(vector(ir.Undefined), arguments[0], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.count)([0] * vector.count))


def _emit_add(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    return builder.fadd(*arguments)


def _emit_multiply(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    return builder.fmul(*arguments)


def _emit_multiply_add(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
) -> ir.Value:
    a, b, c = arguments
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _emit_lesser(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    a, b = arguments
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _emit_total(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    a, b, c, d = (builder.extract_element(arguments[0], _INDEX(k)) for k in range(LANES))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _emit_prefetch(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # To read, into the second level, as data.
    return context.get_dummy_value()


def _emit_never_inline(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
) -> ir.Value:
    builder.function.attributes.add("noinline")
    return context.get_dummy_value()


def instruction(meaning: Callable[..., object], signature_and_code: Callable[..., object]) -> Callable[..., Any]:
    """A function for kernels that Numba emits code for. With the JIT off, it is its `meaning`."""
    function: Callable[..., Any] = meaning if config.DISABLE_JIT else intrinsic(signature_and_code)
    return function


load = instruction(_load, lambda _, array, start: (_NUMBA_VECTOR(array, types.intp), _emit_load))
load_like = instruction(
    _load_like, lambda _, array, start, other: (_VectorType(other.dtype)(array, types.intp, other), _emit_load)
)
store = instruction(_store, lambda _, array, start, vector: (types.none(array, types.intp, vector), _emit_store))
broadcast = instruction(_broadcast, lambda _, value: (_VectorType(value)(value), _emit_broadcast))
add = instruction(np.add, lambda _, a, b: (_NUMBA_VECTOR(a, b), _emit_add))
multiply = instruction(np.multiply, lambda _, a, b: (_NUMBA_VECTOR(a, b), _emit_multiply))
lesser = instruction(_lesser, lambda _, a, b: (_NUMBA_VECTOR(a, b), _emit_lesser))
multiply_add = instruction(_multiply_add, lambda _, a, b, c: (a(a, b, c), _emit_multiply_add))
total = instruction(_total, lambda _, vector: (types.float64(vector), _emit_total))
never_inline = instruction(_never_inline, lambda _: (types.none(), _emit_never_inline))
prefetch = instruction(_prefetch, lambda _, array, start: (types.none(array, types.intp), _emit_prefetch))
