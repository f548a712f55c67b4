"""Projection with no ages, by a matrix of growth (Rees 1979, eq. 32)."""

from typing import Any

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, whole_number
from migcore._arrays.keywords import checked
from migcore.errors import InputError


@checked
def extrapolate(population: Any, growth_matrix: Any, steps: int, *, immigration: Any = 0.0) -> Any:
    """``P(t + 1) = P(t) G + immigration``, as (..., steps + 1, zone).

    Args:
        population: (..., zone).
        growth_matrix: (..., origin, destination): those at the destination after a step, infants included, for each
            person at the origin before it. Emigration is in it. `Accounts` has one.
        immigration: A number or (..., zone): people in each step.
    """
    steps, axes = whole_number("steps", steps, least=0), Axes(ONE_SET_OF_ZONES)
    start = axes.read("population", population, ["zone"], AMOUNT, batch=True)
    growth = axes.read("growth_matrix", growth_matrix, PAIR, AMOUNT, batch=True)
    arrivals = axes.read("immigration", immigration, ["zone"], AMOUNT, batch=True, shared=["zone"])
    path = np.empty((*axes.batch_shape, steps + 1, start.shape[-1]))
    path[..., 0, :] = start
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            path[..., step + 1, :] = (path[..., step : step + 1, :] @ growth)[..., 0, :] + arrivals
    if not np.isfinite(path).all():
        raise InputError(
            f"The population overflows within {steps:,} steps.", "growth_matrix must hold rates, not counts."
        )
    axes.define("step", np.arange(steps + 1))
    return axes.wrap(path, "step", "zone")
