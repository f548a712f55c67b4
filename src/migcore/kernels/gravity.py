"""The passes over a matrix that fit a gravity model, whatever its decay, constraints and grouping of β.

A cell's weight is ``w[i, j] = exp(col_logs[j] - sum_k betas[i, k] * (terms[k, i, j] - centres[i, k]))``. A term
is a cost, its logarithm or any other covariate, and one with a β of 0 is measured without being used. Each row
has its own β, so one β for all is a column of equal values. No design matrix or matrix of weights is stored.
"""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.exponential import exponentiate
from migcore.kernels.options import OK, Flags, Floats, Integers, kernel


class Model(NamedTuple):
    """`terms` (term, row, column) are finite, and only the `cells` (row, column) carry flow."""

    terms: Floats
    cells: Flags
    centres: Floats
    betas: Floats
    col_logs: Floats


class Moments(NamedTuple):
    """By row: the logarithm of the sum of weights, and the weighted means and covariances of centred terms."""

    log_sums: Floats
    means: Floats
    covariances: Floats


@kernel
def _fill_weights(model: Model, i: int, weights: Floats) -> tuple[float, float]:
    """Fill row i's weights, divided by ``exp(shift)`` if they would leave float64. Return their sum and shift."""
    terms, cells, centres, betas, col_logs = model
    shift = total = 0.0
    for attempt in range(2):
        for j in range(weights.size):
            weights[j] = col_logs[j] if cells[i, j] else -math.inf
        for k in range(terms.shape[0]):
            beta, centre = betas[i, k], centres[i, k]
            for j in range(weights.size):
                weights[j] -= beta * (terms[k, i, j] - centre)
        if attempt:
            shift = -1e300
            for j in range(weights.size):
                shift = max(shift, weights[j])
            for j in range(weights.size):
                weights[j] -= shift
        exponentiate(weights)
        total = 0.0
        for j in range(weights.size):
            total += weights[j]
        if 1e-50 < total < 1e50:
            break
    return total, shift


@kernel
def measure(model: Model, first: int, last: int, row_totals: Floats, moments: Moments, col_sums: Floats) -> None:
    """Over rows `first` to `last`, fill `moments`, and the column sums with each row scaled to its total."""
    terms, centres = model.terms, model.centres
    log_sums, means, covariances = moments
    weights = np.empty(col_sums.size)
    for j in range(col_sums.size):
        col_sums[j] = 0.0
    for i in range(first, last):
        if row_totals[i] == 0:
            continue
        total, shift = _fill_weights(model, i, weights)
        if not total > 0:
            log_sums[i] = math.nan
            continue
        log_sums[i] = math.log(total) + shift
        scale = row_totals[i] / total
        for j in range(weights.size):
            col_sums[j] += scale * weights[j]
        for k in range(terms.shape[0]):
            for n in range(k + 1):
                centre_k, centre_n = centres[i, k], centres[i, n]
                first_moment = second_moment = 0.0
                for j in range(weights.size):
                    weighted = weights[j] * (terms[k, i, j] - centre_k)
                    first_moment += weighted
                    second_moment += weighted * (terms[n, i, j] - centre_n)
                means[i, k] = first_moment / total
                covariances[i, k, n] = covariances[i, n, k] = second_moment / total - means[i, k] * means[i, n]


@kernel
def fill_flows(model: Model, first: int, last: int, row_logs: Floats, out: Floats) -> None:
    """Over rows `first` to `last`, fill `out` with ``exp(row_logs[i]) * w[i, j]``.

    A row whose logarithm is +inf is scaled to a sum of 1 instead.
    """
    for i in range(first, last):
        row = out[i]
        total, shift = _fill_weights(model, i, row)
        scale = 0.0
        if total > 0:
            scale = 1 / total if row_logs[i] == math.inf else math.exp(min(row_logs[i] + shift, 700.0))
        for j in range(row.size):
            row[j] *= scale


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
            flow, x = flows[i, j], term[i, j] - centre
            total += flow
            first_moment += flow * x
            second_moment += flow * x * x
            by_column[0, j] += flow
            by_column[1, j] += flow * x
        by_row[0, i], by_row[1, i], by_row[2, i] = total, first_moment, second_moment


@kernel
def find_exchange(flows: Floats, cells: Flags, term: Floats, sign: float, slack: float) -> int:
    """Return a row on a cycle of exchanges that keeps every total and lowers ``sum(sign * term * flows)``, or OK.

    If there is none, the flows are the cheapest (or dearest) that their totals allow, and β is infinite.
    This is the Bellman-Ford search for a negative cycle, in which flow may be added to any cell and taken
    from any that has some. Gains smaller than `slack` are rounding.
    """
    rows, columns = flows.shape
    distance = np.zeros(rows + columns)
    before = np.full(rows + columns, -1)
    while True:
        changed = False
        for i in range(rows):
            for j in range(columns):
                if cells[i, j]:
                    cost, node = sign * term[i, j], rows + j
                    if distance[i] + cost < distance[node] - slack:
                        distance[node], before[node], changed = distance[i] + cost, i, True
                    elif flows[i, j] > 0 and distance[node] - cost < distance[i] - slack:
                        distance[i], before[i], changed = distance[node] - cost, node, True
        if not changed:
            return OK
        node = _on_cycle(before)
        if node != OK:
            return node if node < rows else int(before[node])


@kernel
def _on_cycle(before: Integers) -> int:
    visitor = np.full(before.size, -1)
    for start in range(before.size):
        node = start
        while node >= 0 and visitor[node] < 0:
            visitor[node] = start
            node = before[node]
        if node >= 0 and visitor[node] == start:
            return node
    return OK
