"""The Poisson information about β that is left once the balancing factors have been fitted."""

import numpy as np

from migcore.flows._matrix import SeedMatrix
from migcore.kernels.gravity import fill_margins
from migcore.kernels.options import Floats

_TOLERANCE = 1e-12


def information(fitted: Floats, term: Floats, centres: Floats) -> float:
    """The least value of ``sum(fitted[i, j] * (term[i, j] - u[i] - v[j]) ** 2)`` over u and v.

    With u eliminated, v solves ``(diag(D) - T' diag(1 / O) T) v = r``. Conjugate gradients multiply by that
    matrix in one sweep, and each step tells how much more of the sum of squares has been explained.
    """
    by_row, by_column = np.empty((3, fitted.shape[0])), np.empty((2, fitted.shape[1]))
    fill_margins(fitted, term, centres, by_row, by_column)
    per_origin, per_destination = (1 / np.where(totals > 0, totals, np.inf) for totals in (by_row[0], by_column[0]))
    row_means = by_row[1] * per_origin
    left = squares = float((by_row[2] - by_row[1] * row_means).sum())
    fill_margins(fitted, term, centres + row_means, by_row, by_column)

    matrix, (totals, residual) = SeedMatrix(fitted), by_column
    dots, spread_back = np.empty(len(per_origin)), np.empty(len(totals))
    direction = residual * per_destination
    size = residual @ direction
    for _ in range(10 * len(totals) + 100):
        if size <= _TOLERANCE * max(left, _TOLERANCE * squares):
            break
        matrix.sweep(direction, per_origin, False, dots, spread_back)
        image = totals * direction - spread_back
        curvature = direction @ image
        if not curvature > 0:
            break
        left -= float(size**2 / curvature)
        residual -= size / curvature * image
        scaled = residual * per_destination
        size, previous = residual @ scaled, size
        direction = scaled + size / previous * direction
    return left
