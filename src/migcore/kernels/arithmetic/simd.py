"""Explicit vectors of four float64, for loops that must keep a tile of sums in registers.

LLVM vectorises only an innermost loop, and a matrix product needs the one around it. Each function here is its NumPy
meaning, which runs with the JIT off, and an instruction, which runs otherwise. Arrays are contiguous, and indexed as if
flat.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 4
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


def _load(array: Any, start: int) -> Any:
    return array.reshape(-1)[np.arange(start, start + LANES)].astype(np.float64)


def _store(array: Any, start: int, lanes: Any) -> None:
    array.reshape(-1)[np.arange(start, start + LANES)] = lanes


def _broadcast(value: float) -> Any:
    return np.full(LANES, value, np.float64)


def _lesser(a: Any, b: Any) -> Any:
    return np.where(a < b, a, b)


def _multiply_add(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


def _total(lanes: Any) -> float:
    return float((lanes[0] + lanes[2]) + (lanes[1] + lanes[3]))


def _prefetch(array: Any, start: int) -> None:
    """Ask for a line of memory that will be needed soon. It may be past the end."""


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("migcore_lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    lanes = builder.load(builder.bitcast(_address(context, builder, signature, arguments), kind.as_pointer()), align=4)
    return lanes if kind == _VECTOR else builder.fpext(lanes, _VECTOR)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())
    builder.store(arguments[2], address, align=8)
    return context.get_dummy_value()


def _emit_broadcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _emit_multiply_add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(builder.fmul(*arguments[:2], flags=["contract"]), arguments[2], flags=["contract"])


def _emit_lesser(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)


def _emit_total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    a, b, c, d = (builder.extract_element(arguments[0], _INDEX(k)) for k in range(LANES))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # To read, into the second level, as data.
    return context.get_dummy_value()


def _instruction(meaning: Any, signature_and_code: Any) -> Any:
    return meaning if config.DISABLE_JIT else intrinsic(signature_and_code)


load = _instruction(_load, lambda _, array, start: (_LANES(array, types.intp), _emit_load))
store = _instruction(_store, lambda _, array, start, lanes: (types.none(array, types.intp, _LANES), _emit_store))
broadcast = _instruction(_broadcast, lambda _, value: (_LANES(types.float64), _emit_broadcast))
add = _instruction(np.add, lambda _, a, b: (_LANES(a, b), lambda _, builder, __, pair: builder.fadd(*pair)))
multiply = _instruction(np.multiply, lambda _, a, b: (_LANES(a, b), lambda _, builder, __, pair: builder.fmul(*pair)))
lesser = _instruction(_lesser, lambda _, a, b: (_LANES(a, b), _emit_lesser))
multiply_add = _instruction(_multiply_add, lambda _, a, b, c: (_LANES(a, b, c), _emit_multiply_add))
total = _instruction(_total, lambda _, lanes: (types.float64(lanes), _emit_total))
prefetch = _instruction(_prefetch, lambda _, array, start: (types.none(array, types.intp), _emit_prefetch))
