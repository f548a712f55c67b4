"""Sums over a matrix of flows."""

from migcore.kernels.arithmetic.elementary import take_logs
from migcore.kernels.options import Floats, kernel


@kernel
def fill_margins(flows: Floats, term: Floats, centres: Floats, by_row: Floats, by_column: Floats) -> None:
    """With ``x = term[i, j] - centres[i]``, fill row p of `by_row` and `by_column` with sums of ``flows * x**p``.

    `by_row` has p from 0 to 2, and `by_column` 0 and 1.
    """
    for j in range(flows.shape[1]):
        by_column[0, j] = by_column[1, j] = 0.0
    for i in range(flows.shape[0]):
        centre = centres[i]
        total = first_moment = second_moment = 0.0
        for j in range(flows.shape[1]):
            flow = flows[i, j]
            x = term[i, j] - centre
            total += flow
            first_moment += flow * x
            second_moment += flow * x * x
            by_column[0, j] += flow
            by_column[1, j] += flow * x
        by_row[0, i] = total
        by_row[1, i] = first_moment
        by_row[2, i] = second_moment


@kernel
def misfit(flows: Floats, fitted: Floats, first: int, last: int, ratios: Floats) -> tuple[float, float]:
    """The Poisson deviance and Pearson's chi-squared over rows `first` to `last`. `ratios` is workspace for a row."""
    deviance = chi_squared = 0.0
    for i in range(first, last):
        for j in range(ratios.size):
            ratio = flows[i, j] / fitted[i, j] if flows[i, j] > 0 else 0.0
            chi_squared += (flows[i, j] - fitted[i, j]) * (ratio - 1)
            ratios[j] = ratio
        take_logs(ratios)  # That of 0 comes out finite, and is multiplied by 0.
        for j in range(ratios.size):
            deviance += flows[i, j] * ratios[j] - (flows[i, j] - fitted[i, j])
    return 2 * deviance, chi_squared


@kernel
def conjugate_step(totals: Floats, product: Floats, direction: Floats, residual: Floats) -> tuple[float, float]:
    """One step of conjugate gradients for ``diag(totals) - A``, given ``product = A direction``.

    `totals` is the preconditioner too. Return the fall in the quadratic, or 0 if it is flat, and the residual's size.
    """
    size = curvature = later = 0.0
    for j in range(totals.size):
        product[j] = totals[j] * direction[j] - product[j]
        curvature += direction[j] * product[j]
        size += residual[j] ** 2 / totals[j] if totals[j] > 0 else 0.0
    if not (curvature > 0 and size > 0):
        return 0.0, 0.0
    for j in range(totals.size):
        residual[j] -= size / curvature * product[j]
        later += residual[j] ** 2 / totals[j] if totals[j] > 0 else 0.0
    for j in range(totals.size):
        direction[j] = (residual[j] / totals[j] if totals[j] > 0 else 0.0) + later / size * direction[j]
    return size * (size / curvature), later
