"""The step that follows each pass of `gravity.measure`, for every form of the gravity model.

Constrained rows are met exactly within the pass. Constrained columns then take a Furness step, and each exponent
and each β a Newton step of its own. The objective is the Poisson likelihood with the rows' scale profiled out.
"""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.arithmetic.anderson import AndersonHistory, accelerate
from migcore.kernels.arithmetic.elementary import log_or_nan
from migcore.kernels.flows.gravity import Anchor, Model, Moments, follow, measure
from migcore.kernels.options import Flags, Floats, kernel

_RIDGE = 1e-13


class Side(NamedTuple):
    """The rows or the columns: their observed and modelled shares of all flow, and which of them take part.

    A side that is not `constrained` draws on its masses, whose exponent may be `estimated`.
    """

    observed: Floats
    modelled: Floats
    live: Flags
    log_masses: Floats
    constrained: bool
    estimated: bool


class Unknowns(NamedTuple):
    """`point` has a log factor for each column, the two exponents, and then β (group, term) times `units`.

    There is one group, or one for each row. Unconstrained rows feel their centres, which `levels` (row, term)
    holds. While ``matching[0]`` is not 0, the first term's β is to match the second term's mean. That maximises
    nothing, so a step is refused if it more than doubles the residual, whose last square is kept there.
    `gaps` (group, term) and `slopes` (group, term, term) are what `pool` fills.
    """

    point: Floats
    step: Floats
    weights: Floats
    units: Floats
    levels: Floats
    matching: Floats
    gaps: Floats
    slopes: Floats


@kernel
def place(unknowns: Unknowns, columns: Side, model: Model) -> None:
    """Set the model's parameters from the point."""
    point = unknowns.point
    units = unknowns.units
    size = columns.live.size
    for j in range(size):
        model.col_logs[j] = point[j] + point[size + 1] * columns.log_masses[j] if columns.live[j] else -math.inf
    stride = units.size if point.size > size + 2 + units.size else 0
    for i in range(model.betas.shape[0]):
        for k in range(units.size):
            model.betas[i, k] = point[size + 2 + i * stride + k] / units[k]


@kernel
def pool(rows: Side, levels: Floats, moments: Moments, gaps: Floats, slopes: Floats) -> None:
    """By group, for each unit of its flow: the gap in each term's mean, and how fast it closes with each β."""
    groups, count = gaps.shape
    for group in range(groups):
        for k in range(count):
            gaps[group, k] = 0.0
            for n in range(count):
                slopes[group, k, n] = 0.0
    for i in range(rows.live.size):
        if not rows.live[i]:
            continue
        group = i if groups > 1 else 0
        per = 1 / rows.modelled[i] if groups > 1 else 1.0
        share = rows.modelled[i] * per
        excess = (rows.modelled[i] - rows.observed[i]) * per
        for k in range(count):
            gaps[group, k] += share * moments.means[i, k] + excess * levels[i, k]
            for n in range(count):
                between = (moments.means[i, k] + levels[i, k]) * (moments.means[i, n] + levels[i, n])
                slopes[group, k, n] += share * (moments.covariances[i, k, n] + (0.0 if rows.constrained else between))


@kernel
def propose(unknowns: Unknowns, rows: Side, columns: Side, model: Model, moments: Moments) -> tuple[float, float]:
    """Fill in the plain step. Return the largest part of it, before any was clipped, and the objective."""
    step = unknowns.step
    units = unknowns.units
    size = columns.live.size
    error = objective = 0.0
    for j in range(size):
        if columns.live[j]:
            objective -= columns.observed[j] * model.col_logs[j]
            if columns.constrained:
                step[j] = log_or_nan(columns.observed[j] / columns.modelled[j])
                error = max(error, abs(step[j]))
    for i in range(rows.live.size):
        if rows.observed[i] > 0:
            objective += rows.observed[i] * moments.log_sums[i]
            if not rows.constrained:
                objective -= rows.observed[i] * log_or_nan(rows.modelled[i])

    error = max(error, _step_exponent(rows, step[size:]), _step_exponent(columns, step[size + 1 :]))
    gaps, slopes = unknowns.gaps, unknowns.slopes
    groups = gaps.shape[0]
    pool(rows, unknowns.levels, moments, gaps, slopes)
    matched = int(unknowns.matching[0] != 0)
    trust = 1.0 if groups == 1 else 0.5
    for group in range(groups):
        if groups == 1 or rows.live[group]:
            out = step[size + 2 + group * units.size :]
            error = max(error, _step_betas(gaps[group], slopes[group], units, matched, trust, out))
    residual = 0.0
    for j in range(step.size):
        residual += (step[j] * unknowns.weights[j]) ** 2
    if not math.isfinite(objective + residual):
        return math.inf, math.nan
    if matched and residual > 4 * unknowns.matching[0] + _RIDGE**2:
        return error, math.nan
    if matched:
        unknowns.matching[0] = residual + _RIDGE**2
        objective = 0.0
    return error, objective


@kernel
def _step_exponent(side: Side, out: Floats) -> float:
    """Put in ``out[0]`` Newton's step, of one standard deviation at most. Return its length before that limit."""
    if not side.estimated:
        return 0.0
    gap = mean = square = 0.0
    for j in range(side.live.size):
        z = side.log_masses[j]
        gap += (side.observed[j] - side.modelled[j]) * z
        mean += side.modelled[j] * z
        square += side.modelled[j] * z * z
    deviation = math.sqrt(max(square - mean * mean, _RIDGE))
    out[0] = min(max(gap / deviation, -1.0), 1.0) / deviation
    return abs(gap / deviation)


@kernel
def _step_betas(gaps: Floats, slopes: Floats, units: Floats, matched: int, trust: float, out: Floats) -> float:
    """Newton's step, trusted until it changes the log weights by `trust` in root mean square."""
    a = max(slopes[0, 0] / units[0] ** 2, _RIDGE)
    if units.size == 1:
        b = c = y = 0.0
        x = gaps[1] / slopes[1, 0] * units[0] if matched else gaps[0] / (a * units[0])
    else:
        b = slopes[0, 1] / (units[0] * units[1])
        c = max(slopes[1, 1] / units[1] ** 2, _RIDGE)
        determinant = max(a * c - b * b, _RIDGE * a * c)
        x = (c * gaps[0] / units[0] - b * gaps[1] / units[1]) / determinant
        y = (a * gaps[1] / units[1] - b * gaps[0] / units[0]) / determinant
    length = math.sqrt(abs(a * x * x + 2 * b * x * y + c * y * y))
    scale = trust / length if length > trust else 1.0
    out[units.size - 1] = y * scale
    out[0] = x * scale
    return max(abs(x), abs(y)) if units.size == 1 else length


@kernel
def iterate(
    unknowns: Unknowns,
    rows: Side,
    columns: Side,
    model: Model,
    anchor: Anchor,
    moments: Moments,
    history: AndersonHistory,
    tol: float,
    sweeps: int,
    workspace: Floats,
) -> int:
    """Take up to `sweeps` sweeps over a whole matrix whose rows are constrained. Return how many were taken."""
    first_row = int(np.int64(0))  # A literal would compile `measure` a second time.
    for taken in range(sweeps):
        error, objective = propose(unknowns, rows, columns, model, moments)
        if error <= tol or not accelerate(history, unknowns.point, unknowns.step, unknowns.weights, objective):
            return taken
        place(unknowns, columns, model)
        follow(model, anchor)
        measure(model, anchor, first_row, rows.live.size, rows.modelled, moments, columns.modelled, workspace)
    return sweeps
