"""Totals from the last period's rates."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, POSITIVE, PROBABILITY, Range, positive_number
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.kernels.options import Floats

_SURVIVAL = Range(POSITIVE.lowest, 1.0, "It must be a probability above 0.")


def _read(axes: Axes, argument: str, value: ArrayLike, allowed: Range = AMOUNT) -> Floats:
    return axes.read(argument, value, ["zone"], allowed, batch=True)


def historical(
    totals: ArrayLike,
    base_population: ArrayLike,
    population: ArrayLike,
    *,
    base_survival: ArrayLike | None = None,
    survival: ArrayLike | None = None,
) -> Array:
    """Forecast totals, in or out, as if each zone's rate stayed as it was (Stillwell 1980, eq. 27-32).

    Parameters
    ----------
    totals : (..., zone) array_like
        The base period's migrants.
    base_population, population : (..., zone) array_like
        The people at the start of the base period and of the next.
    base_survival, survival : (..., zone) array_like, optional
        The probabilities of surviving each period. With them, the rate that stays the same is that among survivors (eq.
        33-35).

    Returns
    -------
    (..., zone) ndarray
        The next period's totals.

    Raises
    ------
    InputError
        If a base population is not above 0, a count is negative, or only one of the two survivals is given.

    Examples
    --------
    >>> from migcore.flows.totals import historical
    >>> historical([30, 10], base_population=[1000, 500], population=[1100, 400])
    array([33.,  8.])
    """
    axes = Axes()
    rates = _read(axes, "totals", totals) / _read(axes, "base_population", base_population, POSITIVE)
    if (base_survival is None) != (survival is None):
        raise InputError("Give both base_survival and survival, or neither.")
    if survival is not None:
        rates = rates / axes.read("base_survival", base_survival, ["zone"], _SURVIVAL, batch=True, shared=["zone"])
        rates = rates * axes.read("survival", survival, ["zone"], PROBABILITY, batch=True, shared=["zone"])
    return axes.wrap(rates * _read(axes, "population", population), "zone")


@checked
def mobility_growth(moves: float, population: float, later_moves: float, later_population: float) -> float:
    """The later period's overall rate of migration over the earlier one's (Stillwell 1980, eq. 62).

    Parameters
    ----------
    moves : float
        All migrants in the earlier period.
    population : float
        All people then.
    later_moves, later_population : float
        The same in the later period.

    Returns
    -------
    float
        The ratio of the two rates.

    Raises
    ------
    InputError
        If a figure is not a finite number above 0.

    Examples
    --------
    >>> from migcore.flows.totals import mobility_growth
    >>> round(mobility_growth(100, 10_000, 132, 11_000), 6)
    1.2
    """
    later = positive_number("later_moves", later_moves) / positive_number("later_population", later_population)
    return later / (positive_number("moves", moves) / positive_number("population", population))


@checked
def employment_shift(
    rates: ArrayLike,
    employment: ArrayLike,
    later_employment: ArrayLike,
    *,
    growth: float = 1.0,
    national: tuple[float, float] | None = None,
) -> Array:
    """Scale in-migration rates by the growth in mobility and by the change in shares of jobs (Stillwell 1980, eq. 60).

    Parameters
    ----------
    rates : (..., zone) array_like
        In-migration rates in the base period.
    employment, later_employment : (..., zone) array_like
        Jobs in the base period and in the next.
    growth : float, default 1.0
        The growth in mobility, as from `mobility_growth`.
    national : tuple, optional
        The two periods' national totals of jobs. By default they are the zones' own sums.

    Returns
    -------
    (..., zone) ndarray
        The next period's rates.

    Raises
    ------
    InputError
        If a rate is negative, a count of jobs is not above 0, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.flows.totals import employment_shift
    >>> employment_shift([0.02, 0.02], employment=[50, 50], later_employment=[60, 40])
    array([0.024, 0.016])
    """
    axes = Axes()
    grown = _read(axes, "rates", rates) * positive_number("growth", growth)
    before = _read(axes, "employment", employment, POSITIVE)
    after = _read(axes, "later_employment", later_employment, POSITIVE)
    overall: Floats | float
    if national is None:
        overall = after.sum(axis=-1, keepdims=True) / before.sum(axis=-1, keepdims=True)
    else:
        overall = positive_number("national[1]", national[1]) / positive_number("national[0]", national[0])
    return axes.wrap(grown * after / before / overall, "zone")


def scale_to(out_totals: ArrayLike, in_totals: ArrayLike) -> Array:
    """Scale the totals out to the sum of the totals in, as a distribution model needs (Stillwell 1980, eq. 66).

    Parameters
    ----------
    out_totals, in_totals : (..., zone) array_like
        The forecast flows out and in.

    Returns
    -------
    (..., zone) ndarray
        The scaled totals out.

    Raises
    ------
    InputError
        If the totals out are all 0, a total is negative or not finite, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.flows.totals import scale_to
    >>> scale_to([30, 10], [25, 35])
    array([45., 15.])
    """
    axes = Axes()
    out = _read(axes, "out_totals", out_totals)
    into = _read(axes, "in_totals", in_totals)
    if not np.all(out.any(axis=-1)):
        raise InputError("out_totals are all 0, and cannot be scaled.")
    return axes.wrap(out * (into.sum(axis=-1, keepdims=True) / out.sum(axis=-1, keepdims=True)), "zone")
