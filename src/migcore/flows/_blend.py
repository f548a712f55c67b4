"""Shrinking each observed flow toward what the rest of the matrix leads one to expect of it.

With T the flows and G the gravity fit, the expectation for a pair leaves out that pair's own count::

    local = (near(T) + k1) / (near(G) + k1)
    M = G * local * ((T' + k2) / (G' * local + k2)) ** reciprocity

T' is the flow the other way, and ``near`` sums the flows, both ways, between each end and the other's neighbours.
T is taken to be negative binomial with variance ``M * (1 + bunching + affinity * M)``. The first two parts are
chance, which is more than Poisson because households move together, and the last is the pair's own and lasts.
So the best linear estimate moves from M toward T by the last part's share of the variance.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np

from migcore._arrays.checks import floats, safe_divide
from migcore._system.threads import parallel_map
from migcore.flows._gravity.result import Calibrated
from migcore.kernels.flows import blend as kernels
from migcore.kernels.options import Flags, Floats, Integers

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEIGHBOURS = 8
_MOST_ZEROS = 200_000  # Beyond this many, the empty pairs are sampled.
_TRACE = 1e-6
_CHUNK = 20_000  # Pairs in a thread's task.
_FEWEST_SEARCHED = 6000
_MOST_STRIDE = 101
_ROWS = 32  # In a thread's task.
_TILE = 128
_TILTED_ROUNDS = 8
_FLAT = 1e-4  # The gradient at which the search ends.

# log k1, log k2, reciprocity, log bunching, log affinity. The cap on bunching stops it absorbing affinity.
_START = 1.0, 2.0, 0.8, -1.0, -2.5
_BOUNDS = (-3.0, 20.0), (-3.0, 20.0), (0.0, 1.0), (-9.0, np.log(1.5)), (-20.0, 5.0)
_STEEP = (-3.0, 8.0), (-3.0, 8.0), (0.0, 1.0), (-3.0, 1.0), (-8.0, 5.0)


def blend(flows: Floats, cost: Floats, fit: Calibrated, periods: int = 1) -> Floats:
    """The shrunken flows, with a zero diagonal, given their gravity `fit`. A NaN flow takes its expectation.

    The blend weighs counts, so if the flows are means it must be told of how many `periods`. It then gives their sums.
    """
    gravity = _gravity(fit, cost)
    if periods > 1:
        flows, gravity = flows * periods, gravity * periods
    return _shrunk(flows, gravity, _neighbours(cost))


def blend_without_costs(flows: Floats) -> Floats:
    """The same where nothing says which zones are near. G is then in proportion to the zones' totals."""
    from scipy import sparse

    leavers = np.nansum(flows, axis=1) + _TRACE
    arrivals = np.nansum(flows, axis=0) + _TRACE
    expected = np.outer(leavers, arrivals)
    np.fill_diagonal(expected, 0.0)
    expected *= safe_divide(leavers, expected.sum(axis=1))[:, None]
    if not np.nansum(flows):
        return expected
    return _shrunk(flows, expected, sparse.csr_array(flows.shape))


def _shrunk(flows: Floats, gravity: Floats, neighbours: Any) -> Floats:
    known = (gravity > 0) & ~np.isnan(flows)
    counts = flows if ((flows == gravity) | known).all() else np.where(known, flows, gravity)

    # A pair is its own ends' neighbour only through the diagonal, which is 0.
    near_flows = _plus_transpose(neighbours @ _plus_transpose(counts.copy()))
    near_gravity = _plus_transpose(neighbours @ _plus_transpose(gravity.copy()))
    evidence = gravity, near_flows, near_gravity, counts.T, gravity.T
    parameters = maximise_likelihood(_tabulate([*evidence, counts], *_sample(counts, known)))
    bunching, affinity = np.exp(parameters[3:])
    blended = near_flows  # Each row of it is read just before it is replaced.

    def shrink(first: int) -> None:
        rows = slice(first, first + _ROWS)
        expected = _expect(parameters, [matrix[rows] for matrix in evidence])
        lasting = affinity * expected * known[rows]
        blended[rows] = expected + lasting / (1 + bunching + lasting) * (counts[rows] - expected)

    parallel_map(shrink, range(0, len(flows), _ROWS))
    return blended


def _plus_transpose(matrix: Floats) -> Floats:
    """In place, and by tiles, which is kind to the cache."""
    for i, j in combinations_with_replacement(range(0, len(matrix), _TILE), 2):
        above = matrix[i : i + _TILE, j : j + _TILE]
        below = matrix[j : j + _TILE, i : i + _TILE]
        both = above + below.T
        above[...] = both
        below[...] = both.T
    return matrix


def _gravity(fit: Calibrated, cost: Floats) -> Floats:
    """The fitted flows, with a trace for each zone that had none, so that it has a pattern if it comes to."""
    fitted = np.asarray(fit.flows)
    if (fitted.sum(axis=0) > 0).all() and (fitted.sum(axis=1) > 0).all():
        return fitted
    reachable = (cost < np.inf) & ~np.eye(len(cost), dtype=bool)
    totals = (np.nansum(fitted, axis=axis) + _TRACE * reachable.sum(axis=axis) / len(cost) for axis in (1, 0))
    return np.asarray(fit.predict(*totals, rescale="mean"))


def _neighbours(cost: Floats) -> "csr_array":
    """A sparse matrix that weighs each zone's nearest others by 1, 1/2, 1/3 and so on. Ties share a rank."""
    from scipy import sparse

    apart = cost.copy()
    np.fill_diagonal(apart, np.inf)
    count = min(_NEIGHBOURS, len(cost) - 1)
    nearest = np.partition(apart, count - 1, axis=1)[:, :count].copy()
    rows, columns = np.nonzero((apart <= nearest.max(axis=1, keepdims=True)) & (apart < np.inf))
    ranks = 1 + (nearest[rows] < apart[rows, columns, None]).sum(axis=1)
    return sparse.csr_array((1 / ranks, (rows, columns)), shape=cost.shape)


def _sample(counts: Floats, known: Flags) -> tuple[Integers, Floats]:
    """The pairs on which to estimate, by their flat index, and how many each stands for."""
    used = np.flatnonzero(known & (counts > 0))
    empty = np.flatnonzero(known & (counts == 0))
    taken = empty if len(empty) <= _MOST_ZEROS else np.random.default_rng(0).choice(empty, _MOST_ZEROS, replace=False)
    weights = np.repeat([1.0, len(empty) / max(len(taken), 1)], [len(used), len(taken)])
    return np.concatenate([used, taken]), weights / len(used)


def _tabulate(matrices: list[Floats], pairs: Integers, weights: Floats) -> Floats:
    """A row for each of the `matrices`, with its values at the `pairs`, and then one of their `weights`."""
    table = np.empty((len(matrices) + 1, len(pairs)))
    table[-1] = weights
    for first in range(0, len(pairs), _CHUNK):
        part = slice(first, first + _CHUNK)
        cells = np.unravel_index(pairs[part], matrices[0].shape)
        table[:-1, part] = [matrix[cells] for matrix in matrices]
    return table


def _expect(parameters: Floats, evidence: list[Floats]) -> Floats:
    """M, in the formula above."""
    gravity, near_flows, near_gravity, back_flows, back_gravity = evidence
    k1, k2 = np.exp(parameters[:2])
    reciprocity = parameters[2]
    local = (near_flows + k1) / (near_gravity + k1)
    return np.asarray(gravity * local * ((back_flows + k2) / (back_gravity * local + k2)) ** reciprocity)


class _Pairs:
    """Pairs of zones, with a row for each thing that `kernels.flows.blend` needs to know of them."""

    def __init__(self, table: Floats) -> None:
        self.table = table
        counts = table[kernels.COUNT]
        logs = np.log(np.maximum(counts, 1))
        logs -= 1
        self.constant = float(np.einsum("p,p,p->", table[kernels.WEIGHT], counts, logs))  # It keeps the loss small.

    def loss(self, parameters: Floats) -> Floats:
        """Minus the log likelihood of each count given the others, and then its gradient."""

        def add_up(first: int) -> Floats:
            sums = np.zeros(1 + len(parameters))
            last = min(first + _CHUNK, self.table.shape[1])
            kernels.add_likelihood(self.table, first, last, floats(parameters), np.empty(kernels.ROOM), sums)
            return sums

        loss = -np.sum(parallel_map(add_up, range(0, self.table.shape[1], _CHUNK)), axis=0)
        loss[0] += self.constant
        return np.asarray(loss)


def maximise_likelihood(table: Floats) -> Floats:
    """The parameters with the highest negative binomial likelihood, for a table of pairs as the kernel takes it."""
    pairs = _Pairs(table)
    parameters = _search(pairs)

    # Far out, the loss hardly changes with a logarithm, and a search that strays there can stop too soon.
    drawn_in = np.clip(parameters, *np.transpose(_STEEP))
    if (drawn_in == parameters).all():
        return parameters
    at_end = pairs.loss(parameters)
    if not ((drawn_in - parameters) * at_end[1:] < 0).any():
        return parameters
    again = _minimise(pairs.loss, drawn_in)
    return again if pairs.loss(again)[0] < at_end[0] else parameters


def _search(pairs: _Pairs) -> Floats:
    """With many pairs, the search is on a few of them, tilted to have the gradient of all at the last point.

    A handful of such rounds, each with one pass over all the pairs, ends where a search on all of them would.
    """
    table = pairs.table
    parameters = np.array(_START)
    stride = min(table.shape[1] // _FEWEST_SEARCHED, _MOST_STRIDE)
    if stride < 3:
        return _minimise(pairs.loss, parameters)
    sample = table[:, ::stride].copy()
    sample[kernels.WEIGHT] *= stride
    few = _Pairs(sample)
    parameters = _minimise(few.loss, parameters)
    whole = pairs.loss(parameters)
    lowest, highest = np.transpose(_BOUNDS)
    for _ in range(_TILTED_ROUNDS):
        if np.abs(np.clip(parameters - whole[1:], lowest, highest) - parameters).max() <= _FLAT:
            return parameters
        trial = _minimise(few.loss, parameters, tilt=whole[1:] - few.loss(parameters)[1:], flat=_FLAT / 2)
        at_trial = pairs.loss(trial)
        if at_trial[0] > whole[0]:
            break
        parameters, whole = trial, at_trial
    return _minimise(pairs.loss, parameters)


def _minimise(
    loss: Callable[[Floats], Floats], start: Floats, tilt: Floats | None = None, flat: float = _FLAT
) -> Floats:
    from scipy.optimize import minimize

    slope = np.zeros_like(start) if tilt is None else tilt

    def tilted(parameters: Floats) -> tuple[float, Floats]:
        found = loss(parameters)
        return found[0] + slope @ parameters, found[1:] + slope

    options = {"ftol": 1e-9 if tilt is None else 1e-13, "gtol": flat}
    return np.asarray(minimize(tilted, start, jac=True, method="L-BFGS-B", bounds=_BOUNDS, options=options).x)
