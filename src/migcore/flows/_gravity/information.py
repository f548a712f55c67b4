"""The Poisson variances of a fit's parameters, once its balancing factors have been profiled out."""

import numpy as np

from migcore.flows._gravity.search import Search
from migcore.flows._matrix import SeedMatrix
from migcore.kernels.moments import conjugate_step, fill_margins
from migcore.kernels.options import Floats

_TOLERANCE = 1e-12
_RIDGE = 1e-12  # It makes the variance of a parameter that the data leave open enormous, instead of an error.
_BLOCK_CELLS = 500_000


def variances(search: Search, fitted: Floats) -> tuple[Floats, Floats]:
    """Those of β (group, term), and of the rows' and the columns' exponents, which are 0 unless estimated."""
    if search.groups > 1 or not (search.rows.constrained and search.columns.constrained):
        return _by_elimination(search, fitted)
    units = search.unknowns.units
    terms, centres = search.model.terms, np.ascontiguousarray(search.model.centres.T)
    own = np.array([_unexplained(fitted, terms[k], centres[k]) for k in range(len(units))]) / units**2
    own = np.maximum(own, _RIDGE * search.total)
    if len(units) == 2:
        joint = _unexplained(fitted, terms[0] / units[0] + terms[1] / units[1], (1 / units) @ centres)
        own = np.maximum(own - ((joint - own.sum()) / 2) ** 2 / own[::-1], _RIDGE * search.total)
    return 1 / (own * units**2)[None], np.zeros(2)


def _unexplained(fitted: Floats, term: Floats, centres: Floats) -> float:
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
    size = float(residual @ direction)
    for _ in range(10 * len(totals) + 100):
        if size <= _TOLERANCE * max(left, _TOLERANCE * squares):
            break
        matrix.sweep(direction, per_origin, False, dots, spread_back)
        explained, size = conjugate_step(totals, spread_back, direction, residual)
        left -= explained
    return left


def _covariates(search: Search, block: slice) -> tuple[Floats, Floats]:
    """For some rows, the covariates (covariate, row, column) with a coefficient for each row, and those with one.

    The former end with the terms if those are there. The latter start with the two masses, and end likewise.
    """
    model, rows, columns, units = search.model, search.rows, search.columns, search.unknowns.units
    centres = model.centres[block] if rows.constrained else search.level[None]
    terms = [(model.terms[k, block] - centres[:, k, None]) / units[k] for k in range(len(units))]
    row_mass, col_mass = (
        (side.log_masses - side.observed @ side.log_masses) * side.estimated for side in (rows, columns)
    )
    own: list[Floats | float] = [float(rows.constrained)]
    common: list[Floats | float] = [
        row_mass[block, None],
        col_mass,
        float(not (rows.constrained or columns.constrained)),
    ]
    (own if search.groups > 1 else common).extend(terms)
    own_stack, common_stack = (np.stack([np.broadcast_to(x, terms[0].shape) for x in part]) for part in (own, common))
    return own_stack, common_stack


def _by_elimination(search: Search, fitted: Floats) -> tuple[Floats, Floats]:
    """Eliminate each row's own coefficients, which leaves a dense system in those that the rows share.

    With a row's own information H and its cross terms B, that is ``S = A - sum(B' inv(H) B)``, and the variance
    of the row's coefficients is ``inv(H) + inv(H) B inv(S) B' inv(H)``.
    """
    from scipy import linalg

    units, (rows, columns) = search.unknowns.units, fitted.shape
    by_row, factors = search.groups > 1, columns * search.columns.constrained
    few = 3 + len(units) * (not by_row)
    allocate = search.problem.form.allocate
    shared, scale = allocate((few + factors,) * 2).T, np.zeros(few + factors)
    shared[...] = 0.0
    own_variances, links = np.empty((rows, len(units))), allocate((rows * by_row, len(units), len(shared)))
    stride = max(_BLOCK_CELLS // columns, 1)
    for block in (slice(first, first + stride) for first in range(0, rows, stride)):
        (own, common), flows = _covariates(search, block), fitted[block]
        by_own, by_common = (own * flows).swapaxes(0, 1), common * flows
        gram = by_own @ own.transpose(1, 2, 0)
        floor = _RIDGE * (np.trace(gram, axis1=1, axis2=2) + flows.sum(axis=1)) + 1e-100
        whiten = np.linalg.inv(np.linalg.cholesky(gram + floor[:, None, None] * np.eye(len(own))))
        cross = whiten @ np.concatenate([by_own @ common.transpose(1, 2, 0), by_own[..., :factors]], axis=2)

        corner = by_common.reshape(few, -1) @ common.reshape(few, -1).T
        scale += np.concatenate([np.diagonal(corner), flows.sum(axis=0)[:factors]])
        shared[:few, :few] += corner
        shared[few:, :few] += by_common.sum(axis=1).T[:factors]
        shared = linalg.blas.dsyrk(-1.0, cross.reshape(-1, len(shared)).T, 1.0, shared, lower=True, overwrite_c=True)
        if by_row:
            own_variances[block] = (whiten[..., 1:] ** 2).sum(axis=1)
            links[block] = whiten[..., 1:].swapaxes(1, 2) @ cross

    diagonal = np.arange(len(shared))
    shared[diagonal[few:], diagonal[few:]] += scale[few:]
    shared[diagonal, diagonal] += 10 * _RIDGE * np.where(scale > 0, scale, search.total)
    root, fault = linalg.lapack.dpotrf(shared, lower=True, overwrite_a=True, clean=False)
    if fault:  # Only a fit that has run away loses this much to rounding.
        return np.full((search.groups, len(units)), np.inf), np.full(2, np.inf)

    def through_shared(vectors: Floats) -> Floats:
        solved = linalg.solve_triangular(root, vectors.T, lower=True, overwrite_b=True, check_finite=False)
        return np.asarray(np.einsum("sv,sv->v", solved, solved))

    common_variances = through_shared(np.eye(few, len(root)))
    betas = common_variances[None, 3:]
    if by_row:
        betas = own_variances + through_shared(links.reshape(-1, len(root))).reshape(rows, -1)
    return betas / units**2, common_variances[:2] * [search.rows.estimated, search.columns.estimated]
