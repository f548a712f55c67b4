"""Totals from the last period's rates."""

from typing import Any

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, POSITIVE, PROBABILITY, Range, positive_number
from migcore._arrays.keywords import checked
from migcore.errors import InputError
from migcore.kernels.options import Floats

_SURVIVAL = Range(POSITIVE.lowest, 1.0, "It must be a probability above 0.")


def _read(axes: Axes, argument: str, value: Any, allowed: Range = AMOUNT) -> Floats:
    return axes.read(argument, value, ["zone"], allowed, batch=True)


def historical(
    totals: Any, base_population: Any, population: Any, *, base_survival: Any = None, survival: Any = None
) -> Any:
    """Next period's totals (..., zone), in or out, if each zone's rate stays as it was (eq. 27-32).

    Given the probabilities of surviving the base period and the next, the rate that stays the same is that among
    survivors (eq. 33-35). The populations are those at the start of each period.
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
    """The later period's overall rate of migration over the earlier one's (eq. 62)."""
    later = positive_number("later_moves", later_moves) / positive_number("later_population", later_population)
    return later / (positive_number("moves", moves) / positive_number("population", population))


@checked
def employment_shift(
    rates: Any,
    employment: Any,
    later_employment: Any,
    *,
    growth: float = 1.0,
    national: tuple[float, float] | None = None,
) -> Any:
    """In-migration `rates` times the `growth` in mobility and the ratio of later to earlier shares of jobs (eq. 60).

    Shares are of the zones' own sums, or of the two `national` totals if those are given.
    """
    axes = Axes()
    grown = _read(axes, "rates", rates) * positive_number("growth", growth)
    before, after = (
        _read(axes, "employment", employment, POSITIVE),
        _read(axes, "later_employment", later_employment, POSITIVE),
    )
    overall: Any
    if national is None:
        overall = after.sum(axis=-1, keepdims=True) / before.sum(axis=-1, keepdims=True)
    else:
        overall = positive_number("national[1]", national[1]) / positive_number("national[0]", national[0])
    return axes.wrap(grown * after / before / overall, "zone")


def scale_to(out_totals: Any, in_totals: Any) -> Any:
    """`out_totals`, scaled so that their sum is that of `in_totals`, as a distribution model needs (eq. 66)."""
    axes = Axes()
    out, into = _read(axes, "out_totals", out_totals), _read(axes, "in_totals", in_totals)
    if not np.all(out.any(axis=-1)):
        raise InputError("out_totals are all 0, and cannot be scaled.")
    return axes.wrap(out * (into.sum(axis=-1, keepdims=True) / out.sum(axis=-1, keepdims=True)), "zone")
