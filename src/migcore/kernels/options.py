"""How kernels are compiled, and the types that they share."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from migcore.kernels.caching import Cache

Floats = NDArray[np.float64]
Reals = NDArray[np.floating[Any]]  # float32 or float64
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])

OK = -1
"""What a kernel that looks for a faulty index returns when there is none."""

ROW_TOLERANCE = 1e-5
"""How far rounding may take a row of probabilities from a sum of 1."""

NO_REACH = 1e-300
"""An origin with less reach than this has nowhere to send its leavers."""

TINY = 1e-150
"""The product of two numbers above this is never subnormal, which would slow the processor a hundredfold."""

_FREE = {"reassoc", "contract", "arcp"}
_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
_EDITION = hashlib.sha256(b"".join(source.read_bytes() for source in _SOURCES)).hexdigest()[:8]


def _compile(
    function: Function, fastmath: set[str], allocates: bool = False, inner: bool = False, **options: object
) -> Function:
    """An `inner` kernel, or one with a private name, is for other kernels. It has no way in from Python, or cache."""
    is_private = inner or function.__name__.startswith("_")
    # Numba files its cache under the function's name, and misses a change to a callee in another module.
    # With every kernel's source in the name, neither an edit nor an upgrade can bring back stale code.
    function.__qualname__ += f"_{_EDITION}"
    compiled = numba.njit(
        nogil=True,
        fastmath=fastmath,
        error_model="numpy",
        no_cpython_wrapper=is_private,
        no_cfunc_wrapper=is_private or not allocates,
        _nrt=allocates,  # Counting references to arrays doubles the time to compile.
        **{"forceinline": False} | options,  # Left unsaid, it would be taken from the first caller.
    )(function)
    if compiled is function:  # The JIT is off.
        return function
    if not is_private:
        with suppress(RuntimeError, OSError):  # No folder can be written, so compile in memory.
            try:
                compiled._cache = Cache(function)
            except AttributeError:  # This Numba's private parts are not those that we know.
                compiled.enable_caching()
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with freedom to reorder sums, which vectorises them. NaN and infinity keep their meaning.

    It can neither make an array nor return one. A literal argument from another kernel compiles it a second time.
    """
    return _compile(function, _FREE)


def inner_kernel(function: Function) -> Function:
    """A `kernel` that only kernels call, in any module. The way in from Python is most of the time to compile one."""
    return _compile(function, _FREE, inner=True)


def inline_kernel(function: Function) -> Function:
    """An `inner_kernel` that becomes part of its callers, because a call would cost as much as its work."""
    return _compile(function, _FREE, inner=True, forceinline=True)


def merged_kernel(function: Function) -> Function:
    """A long part of one kernel, which Numba pastes in. Compiled apart, all that it calls would be optimised twice."""
    return _compile(function, _FREE, inner=True, inline="always")


def ordered_kernel(function: Function) -> Function:
    """A `kernel` for arithmetic whose accuracy or range depends on the order in which it is written."""
    return _compile(function, {"contract"})


def allocating_kernel(function: Function) -> Function:
    """A `kernel` that may make arrays."""
    return _compile(function, _FREE, allocates=True)


def allocator(function: Function) -> Function:
    """Leave to NumPy a function that makes room for a kernel, but let an `allocating_kernel` call it too."""
    return cast(Function, register_jitable(function))
