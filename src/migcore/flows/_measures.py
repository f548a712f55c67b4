"""How near a forecast came to what happened."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import AMOUNT, COST, first_true, number
from migcore._arrays.exports import Exportable
from migcore._arrays.frames import count_axes
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import find_diagonal, read_pairs
from migcore._arrays.types import Figure
from migcore.errors import InputError
from migcore.kernels.options import Flags, Floats


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Exportable):
    """The result of `goodness_of_fit`. Each measure is a number, or has the batch axes.

    Attributes
    ----------
    r, r_squared : float or ndarray
        Pearson's correlation, and its square.
    squared_deviations, absolute_deviations : float or ndarray
        Their sums.
    dissimilarity : float or ndarray
        50 times the summed absolute difference in shares: the percentage that is misplaced.
    srmse : float or ndarray
        The root mean square error over the mean observed value.
    common_part : float or ndarray
        Twice the sum of the smaller of each two values, over the sum of both. It runs from 0 to 1.
    observed_mean_cost, predicted_mean_cost : float or ndarray
        The mean cost of a move. It is None without costs.
    """

    r: Figure
    r_squared: Figure
    squared_deviations: Figure
    absolute_deviations: Figure
    dissimilarity: Figure
    srmse: Figure
    common_part: Figure
    observed_mean_cost: Figure | None = None
    predicted_mean_cost: Figure | None = None

    def __repr__(self) -> str:
        if np.ndim(self.r):
            median = np.median(self.dissimilarity)
            return f"GoodnessOfFit(a batch of {np.shape(self.r)}: median dissimilarity {median:.4g})"
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return "\n".join(f"{name}: {value:,.6g}" for name, value in values.items() if value is not None)


@checked
def goodness_of_fit(
    observed: ArrayLike, predicted: ArrayLike, cost: ArrayLike | None = None, *, diagonal: bool = False
) -> GoodnessOfFit:
    """Measure how near predicted flows, or predicted totals, come to the observed ones.

    Parameters
    ----------
    observed, predicted : array_like
        Matrices (..., origin, destination), or two vectors of zones' totals. A cell whose observed flow is NaN is left
        out.
    cost : (..., origin, destination) array_like, optional
        With it, the mean costs are compared too.
    diagonal : bool, default False
        Whether flows within a zone take part.

    Returns
    -------
    GoodnessOfFit
        Each measure is an attribute.

    Raises
    ------
    InputError
        If a flow is negative, a prediction is NaN where a flow was observed, a flow has an infinite cost, or the
        arguments' zones do not match.

    Examples
    --------
    >>> from migcore.flows import goodness_of_fit
    >>> round(goodness_of_fit([[0, 30], [10, 0]], [[0, 28], [12, 0]]).dissimilarity, 6)
    5.0
    """
    axes = Axes()
    costs = None
    if count_axes("observed", observed) == 1 and cost is None:
        actual = axes.read("observed", observed, ["zone"], AMOUNT)[None]
        forecast = axes.read("predicted", predicted, ["zone"], AMOUNT)[None]
        cells = np.ones(actual.shape, bool)
    else:
        actual = read_pairs(axes, "observed", observed, AMOUNT, diagonal, unknown=True)
        forecast = read_pairs(axes, "predicted", predicted, AMOUNT, diagonal, unknown=True)
        costs = None if cost is None else read_pairs(axes, "cost", cost, COST, diagonal)
        cells = ~np.isnan(actual)
        if not diagonal:
            cells[(..., *find_diagonal(axes))] = False
        if cell := first_true(cells & np.isnan(forecast)):
            raise InputError(f"predicted is NaN at {axes.place(PAIR, cell)}, where a flow was observed.")
        actual, forecast = np.where(cells, actual, 0), np.where(cells, forecast, 0)

    count = _total(cells)
    actual_total = _total(actual)
    forecast_total = _total(forecast)
    actual_centred, actual_squares = _about_mean(actual, actual_total, cells, count)
    forecast_centred, forecast_squares = _about_mean(forecast, forecast_total, cells, count)
    r = axes.quotient("r", _total(actual_centred * forecast_centred), np.sqrt(actual_squares * forecast_squares))
    squared = _total((forecast - actual) ** 2)
    absolute = _total(np.abs(forecast - actual))
    misplaced = _total(np.abs(forecast * actual_total[..., None, None] - actual * forecast_total[..., None, None]))
    both_totals = actual_total + forecast_total

    def mean_cost(flows: Floats, total: Floats) -> Figure | None:
        if costs is None:
            return None
        return axes.quotient("The mean cost", _total(weigh(axes, flows, costs)), total)

    return GoodnessOfFit(
        observed_mean_cost=mean_cost(actual, actual_total),
        predicted_mean_cost=mean_cost(forecast, forecast_total),
        r=r,
        r_squared=r**2,
        squared_deviations=axes.wrap(squared),
        absolute_deviations=axes.wrap(absolute),
        dissimilarity=axes.quotient("dissimilarity", 50 * misplaced, actual_total * forecast_total),
        srmse=axes.quotient("srmse", np.sqrt(squared * count), actual_total),
        common_part=axes.quotient("common_part", both_totals - absolute, both_totals),
    )


def _about_mean(values: Floats, total: Floats, cells: Flags, count: Floats) -> tuple[Floats, Floats]:
    """The values less their mean over the `cells`, and the sum of their squares, which is 0 if it is only rounding."""
    count = np.maximum(count, 1)
    centred = (values - (total / count)[..., None, None]) * cells
    squares = _total(centred**2)
    return centred, np.where(squares > 1e-24 * total**2 / count, squares, 0)


def weigh(axes: Axes, flows: Floats, cost: Floats) -> Floats:
    """Each flow times its cost."""
    flows, cost = np.broadcast_arrays(flows, cost)
    if cell := first_true((flows > 0) & (cost == np.inf)):
        raise InputError(f"cost is infinite at {axes.place(PAIR, cell)}, which has a flow of {number(flows[cell])}.")
    return flows * np.where(flows > 0, cost, 0)


def _total(values: Floats | Flags) -> Floats:
    return np.asarray(values.sum(axis=(-2, -1)), np.float64)
