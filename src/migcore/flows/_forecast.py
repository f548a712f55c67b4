"""Forecasting a flow matrix from a stack of earlier years."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes, Axis
from migcore._arrays.checks import AMOUNT, COST, first_true, some
from migcore._arrays.keywords import checked
from migcore._arrays.labels import years_named
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.flows._balance import Rescale, meet_totals
from migcore.flows._blend import blend, blend_without_costs
from migcore.flows._calibrate import calibrate
from migcore.flows._pooling import pool_years
from migcore.kernels.options import Floats


@checked
def forecast(
    history: ArrayLike,
    row_totals: ArrayLike,
    col_totals: ArrayLike,
    *,
    cost: ArrayLike | None = None,
    rescale: Rescale = None,
) -> Array:
    """Forecast the flows between zones from those of several earlier years, given their totals.

    The years are pooled with weights that fall with their age, and fall faster for a large flow, whose last year alone
    says much. How fast is what would have best forecast the last years of `history` from those before. The pooled
    counts are shrunk as the "blend" of `distribute` shrinks one year's, and are balanced to the totals.

    Parameters
    ----------
    history : (year, origin, destination) array_like
        Counts, and not rates or thousands, oldest first. The diagonal is ignored, and NaN is an unobserved flow.
        Years are a year apart, unless labels say otherwise.
    row_totals, col_totals : (..., zone) array_like
        The moves out and in.
    cost : (origin, destination) array_like, optional
        Such as distances. Without it, a pair is shrunk toward its zones' sizes and the flow the other way alone.
    rescale : {"rows", "cols", "mean"}, optional
        Which totals to scale if their sums differ, as in `balance`.

    Returns
    -------
    (..., origin, destination) ndarray
        With an empty diagonal. Labelled if an input is.

    Raises
    ------
    InputError
        If `history` is not a stack of matrices, or its labels do not rise.

    Examples
    --------
    >>> years = [[[0, 90, 10], [80, 0, 40], [20, 30, 0]], [[0, 100, 20], [70, 0, 50], [10, 40, 0]]]
    >>> forecast(years, [120, 130, 50], [100, 130, 70]).sum(axis=1).round()
    array([120., 130.,  50.])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    counts = read_pairs(axes, "history", history, AMOUNT, diagonal=False, unknown=True)
    if counts.ndim != 3:
        raise InputError(
            f"history has the shape {counts.shape}, and needs the axes (year, origin, destination).",
            "For one year's matrix, use distribute.",
        )
    pooled = pool_years(counts, _years(axes.take_batch()))

    if cost is None:
        seed = blend_without_costs(pooled)
    else:
        costs = read_pairs(axes, "cost", cost, COST, diagonal=False)
        if costs.ndim != 2:
            raise InputError(f"cost has the shape {costs.shape}.", "It must be one matrix.")
        seed = blend(pooled, costs, calibrate(axes.wrap(pooled, *PAIR), costs))
    rows = axes.read("row_totals", row_totals, ["origin"], AMOUNT, batch=True)
    columns = axes.read("col_totals", col_totals, ["destination"], AMOUNT, batch=True)
    return meet_totals(axes, seed, rows, columns, rescale)


def _years(axis: Axis) -> Floats:
    years = None if axis.labels is None else years_named(axis.labels)
    if years is None:
        return np.arange(axis.size, dtype=np.float64)
    if first_true(~(np.diff(years) > 0)):
        raise InputError(f"history has the years {some(axis.labels)}.", "Put them in order, oldest first.")
    return years
