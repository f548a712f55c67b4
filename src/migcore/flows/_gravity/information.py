"""The variances of a fit's parameters, once its balancing factors have been profiled out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from migcore.flows._gravity.search import Search
from migcore.flows._matrix import SeedMatrix
from migcore.kernels.moments import conjugate_step, fill_margins
from migcore.kernels.options import Floats

UNBOUNDED = 1e7  # A variance this many times what the flows would give if nothing else were fitted is no estimate.

_TOLERANCE = 1e-12
_RIDGE = 1e-12  # It makes the variance of a parameter that the data leave open enormous, instead of an error.
_BLOCK_CELLS, _CACHED_CELLS = 500_000, 20_000


@dataclass(frozen=True)
class Variances:
    """Of β (group, term), of the rows' and the columns' exponents, which are 0 if fixed, and of coefficients."""

    betas: Floats
    exponents: Floats
    coefficients: Floats


def has_two_sets_of_factors_alone(search: Search) -> bool:
    """Whether this is the doubly constrained model with one β, whose Poisson variances need no dense system."""
    is_plain = search.covariates is None and search.problem.form.errors == "poisson"
    return is_plain and search.groups == 1 and search.rows.constrained and search.columns.constrained


def by_conjugate_gradients(search: Search, fitted: Floats) -> Variances:
    units = search.unknowns.units
    terms, centres = search.model.terms, np.ascontiguousarray(search.model.centres.T)
    own = np.array([_unexplained(fitted, terms[k], centres[k]) for k in range(len(units))]) / units**2
    own = np.maximum(own, _RIDGE * search.total)
    if len(units) == 2:
        joint = _unexplained(fitted, terms[0] / units[0] + terms[1] / units[1], (1 / units) @ centres)
        own = np.maximum(own - ((joint - own.sum()) / 2) ** 2 / own[::-1], _RIDGE * search.total)
    return Variances(1 / (own * units**2)[None], np.zeros(2), np.zeros(0))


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


class Information:
    """Fisher's information. Eliminating each row's own parameters leaves a dense system in those that rows share.

    With a row's own information H and its cross terms B, that is ``S = A - sum(B' inv(H) B)``, and the variance
    of the row's parameters is ``inv(H) + inv(H) B inv(S) B' inv(H)``. The shared ones are a `few` that are common to
    all pairs, and then any factors of the columns.
    """

    def __init__(self, search: Search, fitted: Floats) -> None:
        from scipy import linalg

        self.search, self.fitted = search, fitted
        (rows, columns), terms, by_row = fitted.shape, len(search.unknowns.units), search.groups > 1
        self.masses = [k for k, side in enumerate((search.rows, search.columns)) if side.estimated]
        own_count, self.few = (len(part) for part in self._design(slice(0, 1)))
        few, factors = self.few, columns * search.columns.constrained
        allocate = search.problem.form.allocate
        shared, scale = allocate((few + factors,) * 2).T, np.zeros(few + factors)
        shared[...] = 0.0
        self.inverses = np.empty((rows, own_count, own_count))
        self.links = allocate((rows * by_row, terms, len(shared)))
        self.root = None

        for block in self._blocks():
            (own, common), flows = self._design(block), fitted[block]
            by_own, by_common = (own * flows).swapaxes(0, 1), common * flows
            gram = by_own @ own.transpose(1, 2, 0)
            floor = _RIDGE * (np.trace(gram, axis1=1, axis2=2) + flows.sum(axis=1)) + 1e-100
            whiten = np.linalg.inv(np.linalg.cholesky(gram + floor[:, None, None] * np.eye(len(own))))
            self.inverses[block] = whiten.swapaxes(1, 2) @ whiten
            cross = np.concatenate([by_own @ common.transpose(1, 2, 0), by_own[..., :factors]], axis=2)
            cross = whiten @ cross if by_row else whiten * cross

            corner = by_common.reshape(few, flows.size) @ common.reshape(few, flows.size).T
            scale += np.concatenate([np.diagonal(corner), flows.sum(axis=0)[:factors]])
            shared[:few, :few] += corner
            shared[few:, :few] += by_common.sum(axis=1).T[:factors]
            if shared.size:
                stacked = cross.reshape(-1, len(shared)).T
                shared = linalg.blas.dsyrk(-1.0, stacked, 1.0, shared, lower=True, overwrite_c=True)
            if by_row:
                self.links[block] = whiten[..., 1:].swapaxes(1, 2) @ cross

        diagonal = np.arange(len(shared))
        shared[diagonal[few:], diagonal[few:]] += scale[few:]
        shared[diagonal, diagonal] += 10 * _RIDGE * np.where(scale > 0, scale, search.total)
        root, fault = linalg.lapack.dpotrf(shared, lower=True, overwrite_a=True, clean=False)
        if not fault:  # Only a fit that has run away loses too much to rounding.
            self.root = root

    def _blocks(self) -> list[slice]:
        rows, columns = self.fitted.shape
        stride = max((_BLOCK_CELLS if self.fitted.size > _BLOCK_CELLS else _CACHED_CELLS) // columns, 1)
        return [slice(first, min(first + stride, rows)) for first in range(0, rows, stride)]

    def _design(self, block: slice) -> tuple[Floats, Floats]:
        """For some rows, the regressors (regressor, row, column) with a parameter for each row, and those with one.

        The former are the row's factor, and any terms. The latter are the masses whose exponents are estimated, the
        covariates, any terms, and any constant.
        """
        search = self.search
        model, rows, columns, units = search.model, search.rows, search.columns, search.unknowns.units
        centres = model.centres[block] if rows.constrained else search.level[None]
        terms = [(model.terms[k, block] - centres[:, k, None]) / units[k] for k in range(len(units))]
        row_mass, col_mass = (side.log_masses - side.observed @ side.log_masses for side in (rows, columns))
        own: list[Floats | float] = [float(rows.constrained)]
        common: list[Floats | float] = [(row_mass[block, None], col_mass)[k] for k in self.masses]
        if search.covariates:
            scales = zip(model.covariates[:, block], search.covariates.levels, search.covariates.units, strict=True)
            common += [(values - level) * (1 / unit) for values, level, unit in scales]
        (own if search.groups > 1 else common).extend(terms)
        if not (rows.constrained or columns.constrained):
            common.append(1.0)
        stack = np.empty((len(own) + len(common), *terms[0].shape))
        for layer, values in zip(stack, own + common, strict=True):
            layer[...] = values
        return stack[: len(own)], stack[len(own) :]

    def _in_own_units(self, common: Floats, by_row: Floats | None) -> Variances:
        search = self.search
        units = search.covariates.units if search.covariates else np.zeros(0)
        masses, coefficients, betas = np.split(common, np.cumsum([len(self.masses), len(units)]))
        exponents = np.zeros(2)
        exponents[self.masses] = masses
        betas = betas[None, : len(search.unknowns.units)] if by_row is None else by_row
        return Variances(betas / search.unknowns.units**2, exponents, coefficients / units**2)

    @cached_property
    def poisson(self) -> Variances:
        from scipy import linalg

        rows, terms, size = self.links.shape
        if self.root is None:
            return self._in_own_units(np.full(self.few, np.inf), np.full((rows, terms), np.inf) if rows else None)

        def through_shared(vectors: Floats) -> Floats:
            if not vectors.size:
                return np.zeros(len(vectors))
            solved = linalg.solve_triangular(self.root, vectors.T, lower=True, check_finite=False)
            return np.asarray(np.einsum("sv,sv->v", solved, solved))

        by_row = None
        if rows:
            shared = [through_shared(self.links[block].reshape(-1 if size else 0, size)) for block in self._blocks()]
            by_row = np.diagonal(self.inverses, axis1=1, axis2=2)[:, 1:]
            by_row = by_row + (np.concatenate(shared).reshape(rows, terms) if size else 0.0)
        return self._in_own_units(through_shared(np.eye(self.few, size)), by_row)

    def sandwich(self, observed: Floats) -> Variances:
        """White's, or clustered as the form says. Two ways are as in Cameron, Gelbach and Miller (2011)."""
        if self.root is None:
            return self.poisson
        rows, terms, size = self.links.shape
        residuals = observed - self.fitted
        residuals[self.fitted == 0] = 0.0
        common = self._spread_of_influence(np.eye(self.few, size), residuals, None)
        by_row = [self._spread_of_influence(-self.links[row], residuals, row) for row in range(rows)]
        return self._in_own_units(common, np.reshape(by_row, (rows, terms)) if rows else None)

    def _spread_of_influence(self, vectors: Floats, residuals: Floats, row: int | None) -> Floats:
        """The variances of some parameters: shared ones, or those of a `row`. `vectors` tie them to the shared."""
        from scipy import linalg

        form, columns = self.search.problem.form, self.fitted.shape[1]
        loadings = linalg.cho_solve((self.root, True), vectors.T, check_finite=False).T if vectors.size else vectors
        (by_pair, by_row), col_sums = np.zeros((2, len(vectors))), np.zeros((len(vectors), columns))
        for block in self._blocks():
            own, common = self._design(block)
            scores = np.tensordot(loadings[:, : self.few], common, 1)  # (parameter, row, column)
            if self.search.columns.constrained:
                scores += loadings[:, None, self.few :]
            taken_up = (own * self.fitted[block]).swapaxes(0, 1) @ scores.transpose(1, 2, 0)
            own_loadings = -self.inverses[block] @ taken_up  # (row, own, parameter)
            if row is not None and block.start <= row < block.stop:
                own_loadings[row - block.start] += self.inverses[row, :, 1:]
            for k in range(len(own)):
                scores += own_loadings[:, k].T[:, :, None] * own[k]
            scores *= residuals[block]
            by_pair += np.einsum("prc,prc->p", scores, scores)
            if form.errors != "robust":
                by_row += (scores.sum(axis=2) ** 2).sum(axis=1)
                col_sums += scores.sum(axis=1)

        by_origin, by_destination = form.order((by_row, (col_sums**2).sum(axis=1)))
        both = by_origin + by_destination - by_pair
        both = np.where(both > 0, both, np.maximum(by_origin, by_destination))
        return {"robust": by_pair, "origin": by_origin, "destination": by_destination, "both": both}[form.errors]
