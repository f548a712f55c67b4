"""Calling BLAS's matrix product from inside a kernel.

The caller passes the address of the Fortran routine, so a kernel is linked to no library and can be cached.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from migcore.kernels.arithmetic.simd import instruction
from migcore.kernels.options import Reals


def _gemm(address: int, vectors: Reals, matrix: Reals, size: int, transposed: bool, out: Reals) -> None:
    """``out[:, :size] = vectors[:, :size] @ M``. `matrix` is the square M, flattened, or else M `transposed`.

    `address` is that of `dgemm`.
    """
    square = matrix.reshape(size, size)
    out[:, :size] = vectors[:, :size] @ (square.T if transposed else square)


def _emit_gemm(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> Any:
    address, _, _, size, transposed, _ = arguments
    vectors, matrix, out = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (1, 2, 5))
    real = context.get_data_type(signature.args[1].dtype)
    letter = ir.IntType(8)

    def by_reference(value: ir.Value) -> ir.Value:
        return cgutils.alloca_once_value(builder, value)

    def integer(value: ir.Value) -> ir.Value:
        return by_reference(builder.trunc(value, ir.IntType(32)))

    # Fortran sees each array transposed, so it is asked for out' = M' vectors'.
    pointers = [
        by_reference(builder.select(transposed, letter(ord("T")), letter(ord("N")))),
        by_reference(letter(ord("N"))),
        integer(size),
        integer(builder.extract_value(vectors.shape, 0)),
        integer(size),
        by_reference(real(1.0)),
        matrix.data,
        integer(size),
        vectors.data,
        integer(builder.extract_value(vectors.shape, 1)),
        by_reference(real(0.0)),
        out.data,
        integer(builder.extract_value(out.shape, 1)),
    ]
    routine = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    builder.call(builder.inttoptr(address, routine.as_pointer()), pointers)
    return context.get_dummy_value()


gemm = instruction(
    _gemm,
    lambda _, address, vectors, matrix, size, transposed, out: (
        types.none(types.intp, vectors, matrix, types.intp, types.boolean, out),
        _emit_gemm,
    ),
)
