"""Anderson acceleration of a fixed-point iteration that descends a convex objective.

With residuals ``f = step`` and images ``g = point + step``, the next point is ``g - dG c``, where the columns
of dF and dG are the changes in f and g over the last few iterations and c minimises ``|f - dF c|``.
"""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.arithmetic.cholesky import solve_in_place
from migcore.kernels.options import Floats, allocator, kernel

DEPTH = 16
_RIDGE = 1e-12
_ROUNDING = 1e-13
_LONGEST_LEAP = 20.0
_RETREATS = 3
_HALVINGS = 30

SEEN, OBJECTIVE, _RETREATS_LEFT = range(3)
"""In `AndersonHistory.state`. Set SEEN to 0 to forget, and add to OBJECTIVE if the last one was not exact."""


class AndersonHistory(NamedTuple):
    """What the accelerator remembers. The last row of `residuals` and `images` belongs to `accepted`."""

    accepted: Floats
    residuals: Floats
    images: Floats
    products: Floats
    factor: Floats
    state: Floats


@allocator
def new_history(size: int) -> AndersonHistory:
    """An empty history for an iteration in `size` unknowns."""
    vectors = np.empty((2, DEPTH + 1, size))
    squares = np.empty((2, DEPTH + 1, DEPTH))
    return AndersonHistory(np.empty(size), vectors[0], vectors[1], squares[0], squares[1], np.zeros(3))


@kernel
def accelerate(history: AndersonHistory, point: Floats, step: Floats, weights: Floats, objective: float) -> bool:
    """Move `point` on, given the plain `step` from it and the `objective` at it, scaled to be of order 1.

    A point that raised the objective, or made it NaN, is not accepted: the next one is nearer the last
    that was. Return False if no acceptable point can be found.
    """
    residuals, images, state = history.residuals, history.images, history.state
    seen = int(state[SEEN])
    if not math.isfinite(objective) or (seen and objective > state[OBJECTIVE] + _ROUNDING * (1 + abs(objective))):
        return seen > 0 and _retreat(history, point)

    newest = max(seen - 1, 0) % DEPTH
    for j in range(point.size):
        residual = step[j] * weights[j]
        history.accepted[j] = point[j]
        point[j] += step[j]
        if seen:
            residuals[newest, j] = residual - residuals[DEPTH, j]
            images[newest, j] = point[j] - images[DEPTH, j]
        residuals[DEPTH, j] = residual
        images[DEPTH, j] = point[j]
    state[SEEN] = seen + 1
    state[OBJECTIVE] = objective
    state[_RETREATS_LEFT] = _RETREATS if seen else 0
    if seen:
        _leap(history, min(seen, DEPTH), newest, point)
    return True


@kernel
def _retreat(history: AndersonHistory, point: Floats) -> bool:
    """Shorten the leap a few times, then fall back on the plain step and a fresh history, then halve that."""
    history.state[_RETREATS_LEFT] -= 1
    left = history.state[_RETREATS_LEFT]
    anchor = history.images[DEPTH] if left >= 0 else history.accepted
    kept = 0.25 if left > 0 else 0.5
    for j in range(point.size):
        if left == 0:
            point[j] = anchor[j]
        else:
            point[j] = anchor[j] + kept * (point[j] - anchor[j])
    if left <= 0:
        history.state[SEEN] = 1
    return bool(left >= -_HALVINGS)


@kernel
def _leap(history: AndersonHistory, depth: int, newest: int, point: Floats) -> None:
    """Subtract ``dG c`` from the point, with c from the normal equations, and shorten a leap that is too long."""
    residuals = history.residuals
    images = history.images
    products = history.products
    for k in range(depth):
        with_newest = with_residual = 0.0
        for j in range(point.size):
            with_newest += residuals[k, j] * residuals[newest, j]
            with_residual += residuals[k, j] * residuals[DEPTH, j]
        products[k, newest] = products[newest, k] = with_newest
        history.factor[DEPTH, k] = with_residual
    for k in range(depth):
        for n in range(k):
            history.factor[k, n] = products[k, n]
        history.factor[k, k] = products[k, k] * (1 + _RIDGE)
    solve_in_place(history.factor, depth, history.factor[DEPTH])

    for k in range(depth):
        coefficient = history.factor[DEPTH, k]
        for j in range(point.size):
            point[j] -= coefficient * images[k, j]
    longest = 0.0
    for j in range(point.size):
        longest = max(longest, abs(point[j] - images[DEPTH, j]))
    if longest > _LONGEST_LEAP:
        for j in range(point.size):
            point[j] = images[DEPTH, j] + (point[j] - images[DEPTH, j]) * (_LONGEST_LEAP / longest)
