"""Rounding a table to whole people."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.checks import AMOUNT, Range, whole_number
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.flows._margins import read_any_table
from migcore.kernels.flows.rounding import round_parts
from migcore.kernels.options import Floats

_COUNT = Range(AMOUNT.lowest, 2.0**53, "It must not be negative, and must be small enough to count in float64.")
_NEARLY_WHOLE = 1e-8  # Of a total, which is as near as balancing comes by default.
_MOST_SLIPPAGE = 0.2


@checked
def round_table(table: ArrayLike, *, seed: int | None = None) -> Array:
    """Round a table at random to whole numbers, and keep its totals (Cox 1987).

    Each cell goes up or down to a neighbouring whole number, and on average stays as it was. So does each row's and
    each column's total, and the grand total. Whatever was whole stays exactly so, and that includes zeros.

    Parameters
    ----------
    table : array_like (..., row, column) or (cell,)
        Counts. A total within a relative 1e-8 of a whole number, as from `balance`, is taken to be whole.
    seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    array of int (..., row, column)
        Labelled as `table` is.

    Raises
    ------
    InputError
        If a cell is negative or not finite.

    Examples
    --------
    >>> round_table([[0.5, 1.5], [2.5, 0.5]], seed=1).sum(axis=0)
    array([3, 2])
    """
    random = np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))
    given = read_any_table("table", table, _COUNT)
    values = given.values
    values = values.reshape(1, -1) if values.ndim == 1 else values
    rounded = values.astype(np.int64)
    for item in np.ndindex(values.shape[:-2]):
        parts = _bordered(values[item])
        round_parts(parts, random.random(parts.size))
        rounded[item] += parts[:-1, :-1].astype(np.int64)
    return given.labelled(rounded.reshape(given.values.shape))


def _bordered(table: Floats) -> Floats:
    """The fractional parts, with a last row and column that make every sum whole."""
    rows, columns = table.shape
    parts = np.zeros((rows + 1, columns + 1))
    parts[:-1, :-1] = table % 1
    sums = np.concatenate([parts.sum(axis=1)[:-1], parts.sum(axis=0)[:-1], [-parts.sum()]])
    totals = np.concatenate([table.sum(axis=1), table.sum(axis=0), [table.sum()]])
    gaps = np.abs(sums - sums.round())
    gaps[gaps > _NEARLY_WHOLE * totals] = np.inf
    order = np.argsort(gaps)
    border = -sums % 1
    border[order[gaps[order].cumsum() < _MOST_SLIPPAGE]] = 0.0  # Together they must not add up to a person.
    parts[:-1, -1] = border[:rows]
    parts[-1, :] = border[rows:]
    return parts
