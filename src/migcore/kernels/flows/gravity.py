"""The passes over a matrix that fit a gravity model, whatever its decay, constraints and grouping of β.

A cell's weight is ``w[i, j] = exp(col_logs[j] - sum_k betas[i, k] * (terms[k, i, j] - centres[i, k]))``. There
are one or two terms, each a cost or its logarithm, and one with a β of 0 is measured without being used. Each
row has its own β, so one β for all is a column of equal values. No design matrix is built. Any covariates
multiply the weight by ``exp(sum_k coefficients[k] * covariates[k, i, j])``.
"""

import math
from typing import NamedTuple

from migcore.kernels.arithmetic.elementary import exponentiate
from migcore.kernels.arithmetic.simd import LANES, add, broadcast, load, multiply, multiply_add, store, total
from migcore.kernels.options import Flags, Floats, Integers, kernel

_LONGEST_SERIES = 0.005  # Up to here, five terms of the series give exp to 3e-14.
_LARGEST_FACTOR = 30.0


class Model(NamedTuple):
    """`terms` (term, row, column) and `covariates` are finite, and only the `cells` (row, column) carry flow."""

    terms: Floats
    cells: Flags
    centres: Floats
    betas: Floats
    col_logs: Floats
    covariates: Floats
    coefficients: Floats


class Anchor(NamedTuple):
    """The `weights`, each row over ``exp(shifts[i])``, at earlier `betas` and `col_logs`.

    Most sweeps are so near the last that a short series in the first term and the columns' `factors` carry the
    weights over, at a third of the cost of an exponential. `reach` bounds that term, centred, in each row.
    """

    weights: Floats
    shifts: Floats
    betas: Floats
    col_logs: Floats
    factors: Floats
    reach: Floats


class Moments(NamedTuple):
    """By row: the logarithm of the sum of weights, and the weighted means and covariances of centred terms."""

    log_sums: Floats
    means: Floats
    covariances: Floats


@kernel
def _fill_weights(model: Model, col_logs: Floats, i: int, weights: Floats) -> tuple[float, float]:
    """Fill row i's weights, divided by ``exp(shift)`` if they would leave float64. Return their sum and shift."""
    terms, cells, centres, betas, _, covariates, coefficients = model
    xs = terms[0, i]
    ys = terms[-1, i]
    open_cells = cells[i]
    has_two_terms = terms.shape[0] > 1
    x_beta = betas[i, 0]
    x_centre = centres[i, 0]
    y_beta = betas[i, -1]
    y_centre = centres[i, -1]
    shift = whole = 0.0
    for attempt in range(2):
        for j in range(weights.size):
            log = col_logs[j] - x_beta * (xs[j] - x_centre)
            weights[j] = log if open_cells[j] else -math.inf
        for j in range(weights.size if has_two_terms else 0):
            weights[j] -= y_beta * (ys[j] - y_centre)
        for k in range(0, coefficients.size, 2):  # Two at a time halves the passes over the weights.
            n = min(k + 1, coefficients.size - 1)
            one, other = covariates[k, i], covariates[n, i]
            by_one = coefficients[k]
            by_other = coefficients[n] if n > k else 0.0
            for j in range(weights.size):
                weights[j] += by_one * one[j] + by_other * other[j]
        if attempt == 1:  # The first sum was too small or too large.
            shift = -1e300
            for j in range(weights.size):
                shift = max(shift, weights[j])
            for j in range(weights.size):
                weights[j] -= shift
        exponentiate(weights)
        whole = 0.0
        for j in range(weights.size):
            whole += weights[j]
        if 1e-50 < whole < 1e50:
            break
    return whole, shift


@kernel
def follow(model: Model, anchor: Anchor) -> None:
    """Bring the anchor's factors up to date, or if they would be extreme, mark every row to be weighed afresh."""
    stale = False
    for j in range(model.col_logs.size):
        anchor.factors[j] = model.col_logs[j] - anchor.col_logs[j] if model.col_logs[j] > -math.inf else -math.inf
        stale |= model.col_logs[j] > -math.inf and not abs(anchor.factors[j]) <= _LARGEST_FACTOR
    if stale:
        for i in range(anchor.betas.shape[0]):
            anchor.betas[i, 0] = math.nan
        for j in range(model.col_logs.size):
            anchor.col_logs[j] = model.col_logs[j]
            anchor.factors[j] = 0.0
    exponentiate(anchor.factors)


@kernel
def _carry(
    xs: Floats, centre: float, change: float, known: Floats, factors: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Fill a row's weights from the anchor's. Return their sums times the first term to the powers 0, 1 and 2."""
    whole = weights.size - weights.size % LANES
    c2, c3, c4 = change**2 / 2, change**3 / 6, change**4 / 24
    shift = broadcast(-centre)
    v0 = broadcast(1.0)
    v1 = broadcast(change)
    v2 = broadcast(c2)
    v3 = broadcast(c3)
    v4 = broadcast(c4)
    by_1 = by_x = by_xx = broadcast(0.0)
    for j in range(0, whole, LANES):
        x = add(load(xs, j), shift)
        series = multiply_add(multiply_add(multiply_add(multiply_add(v4, x, v3), x, v2), x, v1), x, v0)
        w = multiply(multiply(load(known, j), load(factors, j)), series)
        store(weights, j, w)
        by_1 = add(by_1, w)
        by_x = multiply_add(w, x, by_x)
        by_xx = multiply_add(multiply(w, x), x, by_xx)
    zeroth, first, second = total(by_1), total(by_x), total(by_xx)
    for j in range(whole, weights.size):
        y = xs[j] - centre
        weights[j] = known[j] * factors[j] * (1 + y * (change + y * (c2 + y * (c3 + y * c4))))
        zeroth += weights[j]
        first += weights[j] * y
        second += weights[j] * y * y
    return zeroth, first, second


@kernel
def measure(
    model: Model, anchor: Anchor, first: int, last: int, totals: Floats, moments: Moments, sums: Floats, weights: Floats
) -> None:
    """Over rows `first` to `last`, fill `moments`, and the column `sums` with each row scaled to its total.

    `weights` is workspace for a row.
    """
    terms, centres, betas = model.terms, model.centres, model.betas
    log_sums, means, covariances = moments
    has_two_terms = terms.shape[0] > 1
    for j in range(sums.size):
        sums[j] = 0.0
    for i in range(first, last):
        if totals[i] == 0:
            continue
        change = anchor.betas[i, 0] - betas[i, 0]
        is_near = abs(change) * anchor.reach[i] <= _LONGEST_SERIES
        if not is_near or (has_two_terms and anchor.betas[i, 1] != betas[i, 1]):
            anchor.shifts[i] = _fill_weights(model, anchor.col_logs, i, anchor.weights[i])[1]
            anchor.betas[i, 0] = betas[i, 0]
            anchor.betas[i, -1] = betas[i, -1]
            change = 0.0
        whole, by_x, by_xx = _carry(terms[0, i], centres[i, 0], change, anchor.weights[i], anchor.factors, weights)
        if not whole > 0:
            log_sums[i] = math.nan
            continue
        log_sums[i] = math.log(whole) + anchor.shifts[i]
        scale = totals[i] / whole
        for j in range(weights.size):
            sums[j] += scale * weights[j]
        means[i, 0] = by_x / whole
        covariances[i, 0, 0] = by_xx / whole - means[i, 0] ** 2
        if has_two_terms:
            xs = terms[0, i]
            ys = terms[1, i]
            x_centre = centres[i, 0]
            y_centre = centres[i, 1]
            by_y = by_xy = by_yy = 0.0
            for j in range(weights.size):
                y = ys[j] - y_centre
                by_y += weights[j] * y
                by_xy += weights[j] * y * (xs[j] - x_centre)
                by_yy += weights[j] * y * y
            means[i, 1] = by_y / whole
            covariances[i, 0, 1] = covariances[i, 1, 0] = by_xy / whole - means[i, 0] * means[i, 1]
            covariances[i, 1, 1] = by_yy / whole - means[i, 1] ** 2


@kernel
def measure_few(
    model: Model, starts: Integers, columns: Integers, totals: Floats, moments: Moments, sums: Floats, weights: Floats
) -> None:
    """`measure` for all rows, where few cells are open. Row i's are the `columns` from ``starts[i]``."""
    terms, centres, betas = model.terms, model.centres, model.betas
    log_sums, means, covariances = moments
    sums[:] = 0.0
    for i in range(totals.size):
        if totals[i] == 0:
            continue
        own = columns[starts[i] : starts[i + 1]]
        shift = -1e300
        for n, j in enumerate(own):
            weights[n] = model.col_logs[j]
            for k in range(len(terms)):
                weights[n] -= betas[i, k] * (terms[k, i, j] - centres[i, k])
            shift = max(shift, weights[n])
        whole = 0.0
        for n in range(own.size):
            weights[n] = math.exp(weights[n] - shift)
            whole += weights[n]
        if not whole > 0:
            log_sums[i] = math.nan
            continue
        log_sums[i] = math.log(whole) + shift
        for n, j in enumerate(own):
            sums[j] += totals[i] * weights[n] / whole
        for k in range(len(terms)):
            means[i, k] = 0.0
            for n, j in enumerate(own):
                means[i, k] += weights[n] / whole * (terms[k, i, j] - centres[i, k])
            for m in range(k + 1):
                product = 0.0
                for n, j in enumerate(own):
                    product += weights[n] * (terms[k, i, j] - centres[i, k]) * (terms[m, i, j] - centres[i, m])
                covariances[i, k, m] = covariances[i, m, k] = product / whole - means[i, k] * means[i, m]


class CovariateMoments(NamedTuple):
    """By row: the weighted means and covariances of the terms and then the covariates."""

    means: Floats
    covariances: Floats


@kernel
def measure_with_covariates(
    model: Model,
    anchor: Anchor,
    first: int,
    last: int,
    totals: Floats,
    moments: Moments,
    sums: Floats,
    joint: CovariateMoments,
    with_covariances: bool,
    workspace: Floats,
) -> None:
    """`measure`, which also fills in the `joint` moments while each row is in cache.

    `workspace` has two rows, and one more for each term and covariate.
    """
    terms = model.terms.shape[0]
    size = sums.size
    weights = workspace[0]
    row_sums = workspace[1]
    gaps = workspace[2:]
    for j in range(size):
        sums[j] = 0.0
    for i in range(first, last):
        if totals[i] == 0:
            continue
        measure(model, anchor, i, i + 1, totals, moments, row_sums, weights)
        if math.isnan(moments.log_sums[i]):
            continue
        for j in range(size):
            sums[j] += row_sums[j]
        for k in range(joint.means.shape[1]):
            if k < terms:
                values = model.terms[k, i]
                mean = moments.means[i, k] + model.centres[i, k]
            else:
                values = model.covariates[k - terms, i]
                mean = _dot(row_sums, values) / totals[i]
            joint.means[i, k] = mean
            if not with_covariances:
                continue
            for j in range(size):
                gaps[k, j] = values[j] - mean
                weights[j] = row_sums[j] * gaps[k, j]
            for n in range(k + 1):
                joint.covariances[i, k, n] = joint.covariances[i, n, k] = _dot(weights, gaps[n]) / totals[i]


@kernel
def _dot(a: Floats, b: Floats) -> float:
    whole = 0.0
    for j in range(a.size):
        whole += a[j] * b[j]
    return whole


@kernel
def finish(model: Model, anchor: Anchor, first: int, last: int, totals: Floats, weights: Floats) -> None:
    """Turn the anchor's weights in rows `first` to `last` into the flows that were last measured."""
    for i in range(first, last):
        row = anchor.weights[i]
        change = anchor.betas[i, 0] - model.betas[i, 0]
        whole = 0.0
        if totals[i] > 0:
            whole = _carry(model.terms[0, i], model.centres[i, 0], change, row, anchor.factors, weights)[0]
        scale = totals[i] / whole if whole > 0 else 0.0
        for j in range(row.size):
            row[j] = scale * weights[j] if whole > 0 else 0.0


@kernel
def fill_flows(model: Model, first: int, last: int, row_logs: Floats, out: Floats) -> None:
    """Over rows `first` to `last`, fill `out` with ``exp(row_logs[i]) * w[i, j]``.

    A row whose logarithm is +inf is scaled to a sum of 1 instead.
    """
    for i in range(first, last):
        row = out[i]
        whole, shift = _fill_weights(model, model.col_logs, i, row)
        scale = 0.0
        if whole > 0:
            scale = 1 / whole if row_logs[i] == math.inf else math.exp(min(row_logs[i] + shift, 700.0))
        for j in range(row.size):
            row[j] *= scale
