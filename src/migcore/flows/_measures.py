"""How near a forecast came to what happened."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, COST, first_true, floats, number
from migcore._arrays.exports import Exportable
from migcore._arrays.frames import count_axes
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import find_diagonal, read_pairs
from migcore._arrays.types import Figure
from migcore.errors import InputError
from migcore.kernels.flows.fit_sums import sums_of_fit
from migcore.kernels.options import Floats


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
        if np.isnan(actual).any():
            actual, forecast = np.where(cells, actual, 0), np.where(cells, forecast, 0)

    sums = np.empty((*axes.batch_shape, 9))
    for item in np.ndindex(axes.batch_shape):
        sums_of_fit(
            floats(member(actual, item, 2)), floats(member(forecast, item, 2)), member(cells, item, 2), sums[item]
        )
    count, actual_total, forecast_total, *squares, products, squared, absolute, misplaced = (
        sums[..., k] for k in range(9)
    )
    # Squares that are only rounding are those of a constant, which has no correlation.
    actual_squares, forecast_squares = (
        np.where(own > 1e-24 * total**2 / np.maximum(count, 1), own, 0)
        for own, total in zip(squares, (actual_total, forecast_total), strict=True)
    )
    r = axes.quotient("r", products, np.sqrt(actual_squares * forecast_squares))
    both_totals = actual_total + forecast_total

    def mean_cost(flows: Floats, total: Floats) -> Figure | None:
        if costs is None:
            return None
        is_finite = costs.max() < np.inf
        travelled = (
            np.einsum("...ij,...ij->...", flows, costs) if is_finite else weigh(axes, flows, costs).sum((-2, -1))
        )
        return axes.quotient("The mean cost", travelled, total)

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


def weigh(axes: Axes, flows: Floats, cost: Floats) -> Floats:
    """Each flow times its cost."""
    flows, cost = np.broadcast_arrays(flows, cost)
    if cell := first_true((flows > 0) & (cost == np.inf)):
        raise InputError(f"cost is infinite at {axes.place(PAIR, cell)}, which has a flow of {number(flows[cell])}.")
    return flows * np.where(flows > 0, cost, 0)
