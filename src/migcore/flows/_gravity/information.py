"""The variances of a fit's parameters, once its balancing factors have been profiled out."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from migcore._system.threads import parallel_map
from migcore.flows._gravity.search import TWO_THREADS_FROM, Search
from migcore.flows._matrix import SeedMatrix
from migcore.kernels.flows.moments import conjugate_step, fill_margins
from migcore.kernels.options import Floats

UNBOUNDED = 1e7  # A variance this many times what the flows would give if nothing else were fitted is no estimate.

_TOLERANCE = 1e-12
_RIDGE = 1e-12  # It makes the variance of a parameter that the data leave open enormous, instead of an error.
_BLOCK_CELLS = 250_000

Part = TypeVar("Part")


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
    terms = search.model.terms
    centres = np.ascontiguousarray(search.model.centres.T)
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
    by_row = np.empty((3, fitted.shape[0]))
    by_column = np.empty((2, fitted.shape[1]))
    fill_margins(fitted, term, centres, by_row, by_column)
    per_origin = 1 / np.where(by_row[0] > 0, by_row[0], np.inf)
    per_destination = 1 / np.where(by_column[0] > 0, by_column[0], np.inf)
    row_means = by_row[1] * per_origin
    squares = float((by_row[2] - by_row[1] * row_means).sum())
    left = squares
    fill_margins(fitted, term, centres + row_means, by_row, by_column)

    matrix = SeedMatrix(fitted)
    totals, residual = by_column
    dots, product = np.empty(len(per_origin)), np.empty(len(totals))
    direction = residual * per_destination
    size = float(residual @ direction)
    for _ in range(10 * len(totals) + 100):
        if size <= _TOLERANCE * max(left, _TOLERANCE * squares):
            break
        matrix.sweep(direction, per_origin, False, dots, product)
        explained, size = conjugate_step(totals, product, direction, residual)
        left -= explained
    return left


class _Regressor(NamedTuple):
    """It is ``(values - level) / unit``."""

    values: Floats | float
    level: Floats | float = 0.0
    unit: float = 1.0


class _Design(NamedTuple):
    """For some rows, the regressors (regressor, row, column) with a parameter for each row, and those with one.

    The former are the row's factor, and any terms. The latter are the masses whose exponents are estimated, the
    covariates, any terms, and any constant.
    """

    own: Floats
    common: Floats


class _Eliminated(NamedTuple):
    """What some rows add to the shared system: A's `corner` and `edge`, and B whitened by H, as `cross`."""

    corner: Floats
    edge: Floats
    cross: Floats


class Information:
    """Fisher's information. Eliminating each row's own parameters leaves a dense system in those that rows share.

    With a row's own information H and its cross terms B, that is ``S = A - sum(B' inv(H) B)``, and the variance
    of the row's parameters is ``inv(H) + inv(H) B inv(S) B' inv(H)``. The shared ones are a `few` that are common to
    all pairs, and then any `factors` of the columns.
    """

    def __init__(self, search: Search, fitted: Floats) -> None:
        rows, columns = fitted.shape
        self.search = search
        self.fitted = fitted
        self.masses = [k for k, side in enumerate((search.rows, search.columns)) if side.estimated]
        self.kept: dict[int, _Design] = {}
        own, common = self._make_design(slice(0, 1))
        self.few = len(common)
        self.factors = columns if search.columns.constrained else 0
        self.inverses = np.empty((rows, len(own), len(own)))
        linked_rows = rows if search.groups > 1 else 0
        self.links = search.problem.form.allocate((linked_rows, len(search.unknowns.units), self.few + self.factors))
        self.root = self._factorise()

    def _factorise(self) -> Floats | None:
        """The Cholesky factor of S. None for a fit that has run away, and so loses too much to rounding."""
        from scipy import linalg

        few = self.few
        size = self.few + self.factors
        shared = self.search.problem.form.allocate((size, size)).T
        shared[...] = 0.0
        scale = np.concatenate([np.zeros(few), self.fitted.sum(axis=0)[: self.factors]])
        for corner, edge, cross in self._map_blocks(self._eliminate):
            scale[:few] += np.diagonal(corner)
            shared[:few, :few] += corner
            shared[few:, :few] += edge
            if size:
                shared = linalg.blas.dsyrk(-1.0, cross.reshape(-1, size).T, 1.0, shared, lower=True, overwrite_c=True)

        diagonal = np.arange(size)
        shared[diagonal[few:], diagonal[few:]] += scale[few:]
        shared[diagonal, diagonal] += 10 * _RIDGE * np.where(scale > 0, scale, self.search.total)
        root, fault = linalg.lapack.dpotrf(shared, lower=True, overwrite_a=True, clean=False)
        return None if fault else np.asarray(root)

    def _eliminate(self, block: slice) -> _Eliminated:
        """Fill in these rows' `inverses` of H, and their `links`."""
        own, common = self._design(block)
        flows = self.fitted[block]
        by_own = (own * flows).swapaxes(0, 1)
        gram = by_own @ own.transpose(1, 2, 0)
        floor = _RIDGE * (np.trace(gram, axis1=1, axis2=2) + flows.sum(axis=1)) + 1e-100
        gram += floor[:, None, None] * np.eye(len(own))
        cross = np.concatenate([by_own @ common.transpose(1, 2, 0), by_own[..., : self.factors]], axis=2)
        if self.search.groups > 1:
            whiten = np.linalg.inv(np.linalg.cholesky(gram))
            cross = whiten @ cross
            self.links[block] = whiten[..., 1:].swapaxes(1, 2) @ cross
        else:
            whiten = 1 / np.sqrt(gram)
            cross *= whiten
        self.inverses[block] = whiten.swapaxes(1, 2) @ whiten

        corner = np.empty((self.few, self.few))
        edge = np.empty((self.factors, self.few))
        weighted = np.empty_like(flows)
        for k, regressor in enumerate(common):
            np.multiply(regressor, flows, out=weighted)
            corner[k, k:] = corner[k:, k] = common[k:].reshape(-1, flows.size) @ weighted.ravel()
            edge[:, k] = (np.ones(len(flows)) @ weighted)[: self.factors]
        return _Eliminated(corner, edge, cross)

    def _map_blocks(self, work: Callable[[slice], Part]) -> Iterator[Part]:
        """Two blocks at a time, which bounds the memory."""
        blocks = self._blocks()
        for first in range(0, len(blocks), 2):
            yield from parallel_map(work, blocks[first : first + 2])

    def _blocks(self) -> list[slice]:
        rows = len(self.fitted)
        count = 1 if self.fitted.size < TWO_THREADS_FROM else max(2, self.fitted.size // _BLOCK_CELLS)
        stride = math.ceil(rows / count)
        return [slice(first, min(first + stride, rows)) for first in range(0, rows, stride)]

    def _design(self, block: slice) -> _Design:
        """It is kept if it is small, and will be needed again."""
        design = self.kept.get(block.start) or self._make_design(block)
        if self.fitted.size <= 2 * _BLOCK_CELLS and self.search.problem.form.errors != "poisson":
            self.kept[block.start] = design
        return design

    def _make_design(self, block: slice) -> _Design:
        search = self.search
        model, rows, columns = search.model, search.rows, search.columns
        centres = model.centres[block] if rows.constrained else search.level[None]
        log_masses = rows.log_masses[block, None], columns.log_masses
        mean_logs = [side.observed @ side.log_masses for side in (rows, columns)]

        own = [_Regressor(float(rows.constrained))]
        common = [_Regressor(log_masses[k], mean_logs[k]) for k in self.masses]
        if search.covariates:
            common += map(_Regressor, model.covariates[:, block], search.covariates.levels, search.covariates.units)
        terms = [
            _Regressor(model.terms[k, block], centres[:, k, None], unit) for k, unit in enumerate(search.unknowns.units)
        ]
        if search.groups > 1:
            own += terms
        else:
            common += terms
        if not (rows.constrained or columns.constrained):
            common.append(_Regressor(1.0))

        stack = np.empty((len(own) + len(common), *self.fitted[block].shape))
        for layer, (values, level, unit) in zip(stack, own + common, strict=True):
            np.subtract(values, level, out=layer)
            if unit != 1:
                layer *= 1 / unit
        return _Design(stack[: len(own)], stack[len(own) :])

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
                return np.zeros(vectors.shape[:-1])
            solved = linalg.solve_triangular(self.root, vectors.reshape(-1, size).T, lower=True, check_finite=False)
            return np.asarray(np.einsum("sv,sv->v", solved, solved).reshape(vectors.shape[:-1]))

        by_row = None
        if rows:
            shared = np.concatenate([through_shared(self.links[block]) for block in self._blocks()])
            by_row = np.diagonal(self.inverses, axis1=1, axis2=2)[:, 1:] + shared
        return self._in_own_units(through_shared(np.eye(self.few, size)), by_row)

    def sandwich(self, observed: Floats) -> Variances:
        """White's, or clustered as the form says. Two ways are as in Cameron, Gelbach and Miller (2011)."""
        if self.root is None:
            return self.poisson
        rows, terms, size = self.links.shape
        common = self._variances(np.eye(self.few, size), observed, None)
        by_row = [self._variances(-self.links[row], observed, row) for row in range(rows)]
        return self._in_own_units(common, np.reshape(by_row, (rows, terms)) if rows else None)

    def _variances(self, vectors: Floats, observed: Floats, row: int | None) -> Floats:
        """The variances of some parameters: shared ones, or those of a `row`. `vectors` tie them to the shared."""
        from scipy import linalg

        form = self.search.problem.form
        loadings = linalg.cho_solve((self.root, True), vectors.T, check_finite=False).T if vectors.size else vectors

        def add_up(block: slice) -> Floats:
            """For each parameter: the squares of the pairs' scores, those of the rows', and then each column's."""
            scores = self._scores(block, loadings, observed, row)
            sums = np.zeros((len(scores), 2 + self.fitted.shape[1]))
            sums[:, 0] = [np.vdot(each, each) for each in scores]
            if form.errors != "robust":
                sums[:, 1] = (scores.sum(axis=2) ** 2).sum(axis=1)
                sums[:, 2:] = scores.sum(axis=1)
            return sums

        sums = np.sum(list(self._map_blocks(add_up)), axis=0)
        by_pair = sums[:, 0]
        by_row = sums[:, 1]
        col_sums = sums[:, 2:]
        by_origin, by_destination = form.order((by_row, (col_sums**2).sum(axis=1)))
        both = by_origin + by_destination - by_pair
        both = np.where(both > 0, both, np.maximum(by_origin, by_destination))
        choices = {"robust": by_pair, "origin": by_origin, "destination": by_destination, "both": both}
        return np.asarray(choices[form.errors])

    def _scores(self, block: slice, loadings: Floats, observed: Floats, row: int | None) -> Floats:
        """(parameter, row, column): how far each pair's residual moves each estimate."""
        own, common = self._design(block)
        fitted = self.fitted[block]
        scores: Floats = np.tensordot(loadings[:, : self.few], common, 1)
        if self.factors:
            scores += loadings[:, None, self.few :]
        taken_up = (own * fitted).swapaxes(0, 1) @ scores.transpose(1, 2, 0)
        own_loadings = -self.inverses[block] @ taken_up  # (row, own, parameter)
        if row is not None and block.start <= row < block.stop:
            own_loadings[row - block.start] += self.inverses[row, :, 1:]
        scores += own_loadings[:, 0].T[:, :, None]  # The row's factor. Without one, these are 0.
        for k in range(1, len(own)):
            scores += own_loadings[:, k].T[:, :, None] * own[k]
        scores *= np.where(fitted == 0, 0.0, observed[block] - fitted)
        return scores
