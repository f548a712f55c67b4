"""Turning arguments into numbers, or into an error that says what is wrong with them."""

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.types import Numbers
from migcore._system.memory import check_square
from migcore._system.threads import parallel_map, row_blocks
from migcore.errors import InputError
from migcore.kernels.arithmetic.scans import first_outside
from migcore.kernels.options import OK, Floats

if TYPE_CHECKING:
    import h5py
    from scipy.sparse import csr_array, sparray

Index = tuple[int, ...]


@dataclass(frozen=True)
class Range:
    """The values that an argument may hold, and how to say so. A cell that a long table leaves out is `unlisted`."""

    lowest: float
    highest: float
    rule: str
    unlisted: float = 0.0


AMOUNT = Range(0.0, sys.float_info.max, "It must be finite and not negative.")
POSITIVE = Range(math.ulp(0.0), sys.float_info.max, "It must be finite and above 0.")
FINITE = Range(-sys.float_info.max, sys.float_info.max, "It must be finite.")
COST = Range(0.0, math.inf, "A cost cannot be negative or NaN. Use inf for a pair that cannot be travelled.", math.nan)
PROBABILITY = Range(0.0, 1.0, "It must be a probability, from 0 to 1.")


def is_a(value: object, module: str, name: str) -> bool:
    """`isinstance` without the import: nobody holds an object of a library that has not been loaded."""
    return type(value) is not np.ndarray and isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sparse(value: object) -> TypeGuard["sparray"]:
    if type(value) is np.ndarray:
        return False
    return is_a(value, "scipy.sparse", "sparray") or is_a(value, "scipy.sparse", "spmatrix")


def is_labelled(value: object) -> bool:
    return is_a(value, "xarray", "DataArray") or is_a(value, "pandas", "DataFrame") or is_a(value, "pandas", "Series")


def is_dataset(value: object) -> TypeGuard["h5py.Dataset"]:
    return is_a(value, "h5py", "Dataset")


def real_array(argument: str, value: Any) -> Any:
    """`value` as real numbers. Arrays are not copied, and HDF5 datasets and sparse arrays not expanded."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if is_dataset(value) and not value:
        raise InputError(f"{argument} is a dataset of a closed HDF5 file.", "Keep the file open during the call.")
    if value is None:
        raise InputError(f"{argument} is None, and must be an array of numbers.")
    try:
        if not (is_dataset(value) or is_sparse(value)):
            masked = is_a(value, "numpy.ma", "MaskedArray")
            value = value.astype(np.float64).filled(np.nan) if masked else np.asarray(value)
            if value.dtype == object:
                value = value.astype(np.float64)
    except (TypeError, ValueError) as cause:
        raise InputError(f"{argument} must be a rectangular array of numbers.") from cause
    if value.dtype.kind not in "biuf":
        raise InputError(f"{argument} must hold real numbers, not {value.dtype}.")
    return value


def floats(values: Any) -> Floats:
    """A contiguous float64 view or copy that cannot be written to.

    That protects the caller's array, and spares Numba compiling each kernel for both kinds of array.
    """
    if is_sparse(values):
        check_square("A sparse matrix", values.shape, 3, "This call works on every cell. Join zones, or take fewer.")
        values = values.toarray()
    array = np.asarray(values, dtype=np.float64, order="C")
    view = (array if array.flags.aligned else array.copy()).view()
    view.flags.writeable = False
    return view


def compressed_rows(matrix: Numbers) -> "csr_array":
    """A private float64 copy of a matrix, in canonical compressed rows with no stored zeros."""
    from scipy.sparse import csr_array

    copy = csr_array(matrix.astype(np.float64))
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy


def check_range(argument: str, values: Any, allowed: Range, place: Callable[[Index], str]) -> None:
    """Refuse the first value outside `allowed`, in an array from `floats` or `compressed_rows`."""
    sparse = is_sparse(values)
    flat = floats(values.data) if sparse else values.reshape(-1)
    found = _scan(flat, allowed)
    if found == OK:
        return
    index: Index
    if sparse:
        index = (int(np.searchsorted(values.indptr, found, side="right")) - 1, int(values.indices[found]))
    else:
        index = tuple(int(i) for i in np.unravel_index(found, values.shape))
    where = place(index)
    raise InputError(f"{argument} is {number(flat[found])}{at(where)}.", allowed.rule)


def all_allowed(values: Floats, allowed: Range) -> bool:
    """Whether `check_range` would pass an array that is contiguous in some order."""
    return first_outside(floats(values.ravel("K")), allowed.lowest, allowed.highest) == OK


def _scan(flat: Floats, allowed: Range) -> int:
    """The position of the first value that is not allowed, or OK."""

    def scan_block(block: tuple[int, int]) -> int:
        first, last = block
        found = first_outside(flat[first:last], allowed.lowest, allowed.highest)
        return OK if found == OK else first + found

    positions = parallel_map(scan_block, row_blocks(flat.size, flat.size))
    return next((position for position in positions if position != OK), OK)


def safe_divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike | None = None) -> Floats:
    """``top / bottom`` where the bottom is positive. Elsewhere it is 0, or `otherwise`.

    A bottom under 1e-200 counts as 0, because it is only what rounding has left and the quotient could overflow.
    """
    is_positive = np.greater(bottom, 1e-200)
    if otherwise is None:
        return np.asarray(top / np.where(is_positive, bottom, np.inf))
    return np.where(is_positive, top / np.where(is_positive, bottom, 1), otherwise)


def first_true(mask: NDArray[np.bool_]) -> Index | None:
    """The index of the first true element, if there is one."""
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape)) if mask.any() else None


def whole_number(argument: str, value: Any, *, least: int, most: float = math.inf) -> int:
    if not (is_finite(value) and value == int(value) and least <= value <= most):
        limit = "up" if most == math.inf else f"to {most:,}"
        raise InputError(f"{argument} is {value!r}.", f"It must be a whole number from {least} {limit}.")
    return int(value)


def positive_number(argument: str, value: Any) -> float:
    if not (is_finite(value) and value > 0):
        raise InputError(f"{argument} is {value!r}.", "It must be a finite number above 0.")
    return float(value)


def finite_number(argument: str, value: Any) -> float:
    if not is_finite(value):
        raise InputError(f"{argument} is {value!r}.", "It must be a finite number.")
    return float(value)


def is_finite(value: object) -> bool:
    """Whether this is a real number that a float can hold. A truth value is not."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    if isinstance(value, int):
        return abs(value) < 1e300
    return math.isfinite(value)


def check_choice(argument: str, value: object, choices: Sequence[str | None]) -> None:
    if not (isinstance(value, str | None) and value in choices):
        raise InputError(f"{argument} is {value!r}.", f"Choose from {', '.join(map(repr, choices))}.")


def at(place: str) -> str:
    """Where a value is, for a message. A single number has no place."""
    return f" at {place}" if place else ""


def number(value: float) -> str:
    """A number for a message, with enough digits to show a small discrepancy."""
    return "NaN" if math.isnan(value) else f"{value:,.12g}"


def some(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """A list for a message, cut short if it is long."""
    texts = [str(item) for item in items]
    return separator.join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")
