"""Explicit vectors of four float64, for loops that must keep a tile of sums in registers.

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

from migcore.kernels.options import Floats, Reals

LANES = 4
_Values: TypeAlias = Sequence[ir.Value]
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


def _load(array: Reals, start: int) -> Floats:
    return array.reshape(-1)[np.arange(start, start + LANES)].astype(np.float64)


def _store(array: Floats, start: int, vector: Floats) -> None:
    array.reshape(-1)[np.arange(start, start + LANES)] = vector


def _broadcast(value: float) -> Floats:
    return np.full(LANES, value, np.float64)


def _lesser(a: Floats, b: Floats) -> Floats:
    return np.where(a < b, a, b)


def _multiply_add(a: Floats, b: Floats, c: Floats) -> Floats:
    return a * b + c


def _total(vector: Floats) -> float:
    return float((vector[0] + vector[2]) + (vector[1] + vector[3]))


def _prefetch(array: Reals, start: int) -> None:
    """Ask for a line of memory that will be needed soon. It may be past the end."""


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("migcore_lanes")


_NUMBA_VECTOR = _VectorType()


@register_model(_VectorType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    """Of ``array.flat[start]``, which are the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _emit_load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    stored_as = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    address = builder.bitcast(_address(context, builder, signature, arguments), stored_as.as_pointer())
    vector = builder.load(address, align=4)
    return vector if stored_as == _VECTOR else builder.fpext(vector, _VECTOR)


def _emit_store(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    address = builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())
    builder.store(arguments[2], address, align=8)
    return context.get_dummy_value()


def _emit_broadcast(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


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


def instruction(meaning: Callable[..., object], signature_and_code: Callable[..., object]) -> Callable[..., Any]:
    """A function for kernels that Numba emits code for. With the JIT off, it is its `meaning`."""
    function: Callable[..., Any] = meaning if config.DISABLE_JIT else intrinsic(signature_and_code)
    return function


load = instruction(_load, lambda _, array, start: (_NUMBA_VECTOR(array, types.intp), _emit_load))
store = instruction(_store, lambda _, array, start, vector: (types.none(array, types.intp, _NUMBA_VECTOR), _emit_store))
broadcast = instruction(_broadcast, lambda _, value: (_NUMBA_VECTOR(types.float64), _emit_broadcast))
add = instruction(np.add, lambda _, a, b: (_NUMBA_VECTOR(a, b), _emit_add))
multiply = instruction(np.multiply, lambda _, a, b: (_NUMBA_VECTOR(a, b), _emit_multiply))
lesser = instruction(_lesser, lambda _, a, b: (_NUMBA_VECTOR(a, b), _emit_lesser))
multiply_add = instruction(_multiply_add, lambda _, a, b, c: (_NUMBA_VECTOR(a, b, c), _emit_multiply_add))
total = instruction(_total, lambda _, vector: (types.float64(vector), _emit_total))
prefetch = instruction(_prefetch, lambda _, array, start: (types.none(array, types.intp), _emit_prefetch))
