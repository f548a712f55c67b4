"""Fitting sums of exponential curves to rates by age, by Levenberg-Marquardt steps within bounds.

A curve is a list of terms, whose parameters lie end to end in `theta`. Rates of change are held as logarithms, and a
peak by its height h and its age p, which are far less correlated than the usual level and position:

    CONSTANT  h
    FALL      h exp(-α x)                                              h, log α
    RISE      h exp(λ (x - RISE_AGE))                                  h, log λ
    PEAK      h exp(-α u - α (exp(-λ u) - 1) / λ), with u = x - p      h, p, log α, log λ

Where the usual level or position is fixed or tied, it must be a parameter itself:

    USUAL_RISE  a exp(λ x)                                             a, log λ
    USUAL_PEAK  a exp(-α u - exp(-λ u)), with u = x - μ                a, μ, log α, log λ
"""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.arithmetic.cholesky import solve_in_place
from migcore.kernels.arithmetic.elementary import exponentiate, take_logs
from migcore.kernels.options import Flags, Floats, Integers, allocating_kernel, kernel

CONSTANT, FALL, RISE, PEAK, USUAL_RISE, USUAL_PEAK = range(6)
HELD = -1
RISE_AGE = 90.0

_LEAST_RATE = 1e-12  # Of a schedule that is scaled to a peak of 1. It keeps a Poisson deviance finite.
_NEGLIGIBLE = -80.0  # A term is 0 below this logarithm, so that no product of two slopes is subnormal.


class Problem(NamedTuple):
    """What the schedules of a batch share. Observation k is the curve's mean over ``points[edges[k]:edges[k + 1]]``.

    `leaders` has, for each parameter, its own position, or that of the one that it is tied to, or HELD.
    """

    terms: Integers
    leaders: Integers
    lower: Floats
    upper: Floats
    points: Floats
    edges: Integers
    poisson: bool
    tolerance: float
    most_steps: int


@kernel
def _fill_peak(theta: Floats, x: Floats, slopes: Floats) -> None:
    height = theta[0]
    peak = theta[1]
    descent = math.exp(theta[2])
    ascent = math.exp(theta[3])
    shape = slopes[0]
    by_peak = slopes[1]
    by_descent = slopes[2]
    by_ascent = slopes[3]
    for j in range(x.size):
        by_peak[j] = min(ascent * (peak - x[j]), 200.0)
    exponentiate(by_peak)
    for j in range(x.size):
        by_descent[j] = descent * (peak - x[j] - (by_peak[j] - 1) / ascent)
        shape[j] = by_descent[j] if by_descent[j] > _NEGLIGIBLE else -1000.0
    exponentiate(shape)
    for j in range(x.size):
        value = height * shape[j]
        rising = by_peak[j]
        by_peak[j] = value * descent * (1 - rising)
        by_descent[j] *= value
        by_ascent[j] = value * descent * ((x[j] - peak) * rising + (rising - 1) / ascent)


@kernel
def _fill_usual_peak(theta: Floats, x: Floats, slopes: Floats) -> None:
    descent = math.exp(theta[2])
    ascent = math.exp(theta[3])
    for j in range(x.size):
        past = x[j] - theta[1]
        rising = math.exp(min(-ascent * past, 200.0))
        exponent = -descent * past - rising
        slopes[0, j] = math.exp(min(exponent, -_NEGLIGIBLE)) if exponent > _NEGLIGIBLE else 0.0
        value = theta[0] * slopes[0, j]
        slopes[1, j] = value * (descent - ascent * rising)
        slopes[2, j] = -value * descent * past
        slopes[3, j] = value * ascent * past * rising


@kernel
def _fill_slope(height: float, rate: float, origin: float, x: Floats, slopes: Floats) -> None:
    shape, by_rate = slopes[0], slopes[1]
    for j in range(x.size):
        by_rate[j] = rate * (x[j] - origin)
        shape[j] = min(by_rate[j], -_NEGLIGIBLE) if by_rate[j] > _NEGLIGIBLE else -1000.0
    exponentiate(shape)
    for j in range(x.size):
        by_rate[j] *= height * shape[j]


@kernel
def _restrict(leaders: Integers, slopes: Floats) -> None:
    """A tied parameter's derivative goes to its leader. With none of its own no step moves it, nor one that is held."""
    for a, leader in enumerate(leaders):
        if leader != a:
            for j in range(slopes.shape[1]):
                if leader != HELD:
                    slopes[leader, j] += slopes[a, j]
                slopes[a, j] = 0.0


@kernel
def evaluate(problem: Problem, theta: Floats, slopes: Floats) -> None:
    """Fill `slopes` (parameter + 1, point) with the derivatives, and its last row with the curve.

    If observations are means over several points, they then take the first columns.
    """
    x = problem.points
    curve = slopes[theta.size]
    for a, leader in enumerate(problem.leaders):
        theta[a] = theta[a if leader == HELD else leader]
    k = 0
    for j in range(x.size):
        curve[j] = 0.0
    for term in problem.terms:
        shape = slopes[k]
        height = theta[k]
        if term == PEAK:
            _fill_peak(theta[k:], x, slopes[k:])
            k += 4
        elif term == USUAL_PEAK:
            _fill_usual_peak(theta[k:], x, slopes[k:])
            k += 4
        elif term == CONSTANT:
            for j in range(x.size):
                shape[j] = 1.0
            k += 1
        else:
            rate = math.exp(theta[k + 1])
            _fill_slope(height, -rate if term == FALL else rate, RISE_AGE if term == RISE else 0.0, x, slopes[k:])
            k += 2
        for j in range(x.size):
            curve[j] += height * shape[j]
    _restrict(problem.leaders, slopes)

    edges = problem.edges
    if edges.size - 1 < x.size:
        for row in range(theta.size + 1):
            for group in range(edges.size - 1):
                total = 0.0
                for j in range(edges[group], edges[group + 1]):
                    total += slopes[row, j]
                slopes[row, group] = total / (edges[group + 1] - edges[group])


@kernel
def _loss(poisson: bool, curve: Floats, rates: Floats, weights: Floats, work: Floats) -> float:
    """The Poisson deviance, or else the sum of squares."""
    total = 0.0
    if not poisson:
        for j in range(rates.size):
            total += weights[j] * (rates[j] - curve[j]) ** 2
        return total
    for j in range(rates.size):
        work[j] = max(rates[j], _LEAST_RATE) / max(curve[j], _LEAST_RATE)
    take_logs(work)
    for j in range(rates.size):
        total += 2 * weights[j] * (rates[j] * work[j] - (rates[j] - curve[j]))
    return total


@kernel
def _normal_equations(
    poisson: bool, slopes: Floats, rates: Floats, weights: Floats, work: Floats, normal: Floats
) -> None:
    """Fill the lower triangle of `normal` with J'WJ, and its last row with J'W times the residuals."""
    size = normal.shape[1]
    curve = slopes[size]
    for a in range(size):
        row = slopes[a]
        pull = 0.0
        for j in range(rates.size):
            work[j] = row[j] * weights[j] / (max(curve[j], _LEAST_RATE) if poisson else 1.0)
            pull += work[j] * (rates[j] - curve[j])
        normal[size, a] = pull
        for b in range(a + 1):
            other = slopes[b]
            total = 0.0
            for j in range(rates.size):
                total += work[j] * other[j]
            normal[a, b] = total


@kernel
def _solve(normal: Floats, damping: Floats, free: Flags, factor: Floats, step: Floats) -> None:
    """Solve the damped equations for the `free` parameters."""
    size = step.size
    for a in range(size):
        for b in range(a + 1):
            factor[a, b] = normal[a, b] if free[a] and free[b] else 0.0
        factor[a, a] += damping[a]
        step[a] = normal[size, a] if free[a] else 0.0
    solve_in_place(factor, size, step)


@allocating_kernel
def _propose(problem: Problem, theta: Floats, normal: Floats, damping: Floats, factor: Floats, trial: Floats) -> float:
    """Fill `trial` with a step that stays within the bounds. Return the fall in the loss that it promises."""
    size = theta.size
    free = np.empty(size, np.bool_)
    step = np.empty(size)
    for a in range(size):
        pull = normal[size, a]
        free[a] = not ((theta[a] <= problem.lower[a] and pull <= 0) or (theta[a] >= problem.upper[a] and pull >= 0))
    blocked = True
    while blocked:
        _solve(normal, damping, free, factor, step)
        blocked = False
        for a in range(size):
            if (theta[a] <= problem.lower[a] and step[a] < 0) or (theta[a] >= problem.upper[a] and step[a] > 0):
                free[a] = False
                blocked = True
    promised = 0.0
    for a in range(size):
        trial[a] = min(max(theta[a] + step[a], problem.lower[a]), problem.upper[a])
        promised += step[a] * (normal[size, a] + damping[a] * step[a])
    return promised


@allocating_kernel
def _descend(problem: Problem, rates: Floats, weights: Floats, theta: Floats, slopes: Floats) -> tuple[float, int]:
    """Move `theta` to a minimum. Return the loss there, and the steps taken, which are negative if they ran out."""
    size = theta.size
    poisson = problem.poisson
    normal = np.empty((size + 1, size))
    factor = np.empty((size, size))
    work = np.empty(rates.size)
    trial = np.empty(size)
    scales = np.zeros(size)
    damping = np.empty(size)
    floor = 0.0  # Below this, the loss is rounding.
    for j in range(rates.size):
        floor += weights[j] * rates[j] * (1e-15 if poisson else 1e-28)

    evaluate(problem, theta, slopes)
    loss = _loss(poisson, slopes[size], rates, weights, work)
    caution = 1e-2
    growth = 2.0
    moved = True
    for steps in range(1, problem.most_steps + 1):
        if moved:
            _normal_equations(poisson, slopes, rates, weights, work, normal)
        for a in range(size):
            scales[a] = max(0.7 * scales[a], normal[a, a], 1e-6 * loss + 1e-100)
            damping[a] = caution * scales[a]
        promised = _propose(problem, theta, normal, damping, factor, trial)
        if promised <= problem.tolerance * loss + floor:
            return loss, steps
        evaluate(problem, trial, slopes)
        found = _loss(poisson, slopes[size], rates, weights, work)
        moved = found < loss
        if moved:
            gain_ratio = min((loss - found) / promised, 1.0)
            caution = max(caution * max(0.1, 1 - (2 * gain_ratio - 1) ** 3), 1e-12)  # Nielsen's rule.
            loss = found
            growth = 2.0
            for a in range(size):
                theta[a] = trial[a]
        else:
            caution *= growth
            growth *= 2
    return loss, -problem.most_steps


@allocating_kernel
def fit_schedules(
    problem: Problem, rates: Floats, weights: Floats, starts: Floats, best: Floats, losses: Floats, steps: Integers
) -> None:
    """For each row of `rates`, descend from each of its `starts` (schedule, start, parameter), and keep the best."""
    size = best.shape[1]
    slopes = np.empty((size + 1, problem.points.size))
    theta = np.empty(size)
    for k in range(rates.shape[0]):
        for start in range(starts.shape[1]):
            for a in range(size):
                theta[a] = min(max(starts[k, start, a], problem.lower[a]), problem.upper[a])
            loss, taken = _descend(problem, rates[k], weights[k], theta, slopes)
            if start == 0 or loss < losses[k] * (1 - 1e-7):
                losses[k] = loss
                steps[k] = taken
                for a in range(size):
                    best[k, a] = theta[a]
