"""Projection with no ages, by a matrix of growth (Rees 1979, eq. 32)."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, whole_number
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.errors import InputError


@checked
def extrapolate(population: ArrayLike, growth_matrix: ArrayLike, steps: int, *, immigration: ArrayLike = 0.0) -> Array:
    """Project with a growth matrix: ``P(t + 1) = P(t) G + immigration``.

    Parameters
    ----------
    population : (..., zone) array_like
        The people at the start.
    growth_matrix : (..., origin, destination) array_like
        Those at the destination after a step, infants included, for each person at the origin before it. Emigration is
        in it. `Accounts` has one.
    steps : int
        How many steps to take.
    immigration : array_like, default 0.0
        A number or (..., zone): people in each step.

    Returns
    -------
    (..., steps + 1, zone) ndarray
        The population at the start and after each step.

    Raises
    ------
    InputError
        If a value is negative or not finite, the arguments' zones do not match, or the population overflows.

    Examples
    --------
    >>> from migcore.accounts import extrapolate
    >>> extrapolate([1000, 500], [[0.95, 0.06], [0.04, 0.97]], steps=1)
    array([[1000.,  500.],
           [ 970.,  545.]])
    """
    steps = whole_number("steps", steps, least=0)
    axes = Axes(ONE_SET_OF_ZONES)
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
