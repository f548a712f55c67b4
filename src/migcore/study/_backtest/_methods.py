"""migcore's own methods of forecasting flows, and what any such method is allowed to know."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.types import Array
from migcore.flows import calibrate, distribute, forecast, forecast_by_rates, radiation, totals
from migcore.flows._distribute import Method, RateMethod, blended
from migcore.kernels.options import Floats
from migcore.study._backtest._entrants import UnsuitedError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Known:
    """What a method of forecasting flows is given. It has no flow after the base year.

    Attributes
    ----------
    outflow, inflow : pandas.DataFrame
        Years by zones: each zone's totals, for each year of flows up to the base year.
    population : pandas.DataFrame or None
        The people at the start of each of those periods and of the target one, or None.
    base_year, target_year : int
        The years in which the two periods end.
    flows : xarray.DataArray
        (year, origin, destination), for the last 30 of those years. It cannot be written to.
    cost : xarray.DataArray or None
        (origin, destination), if the study has costs or coordinates. It cannot be written to.
    end_population : pandas.DataFrame or None
        The people at the end of the base period and of the target one, on which admission rates rest.
    """

    outflow: "pd.DataFrame"
    inflow: "pd.DataFrame"
    population: "pd.DataFrame | None"
    base_year: int
    target_year: int
    flows: "xr.DataArray | None" = None
    cost: "xr.DataArray | None" = None
    end_population: "pd.DataFrame | None" = None

    def __repr__(self) -> str:
        return f"Known({self.outflow.shape[1]:,} zones in {self.outflow.index.tolist()}, for {self.target_year})"


TotalsMethod = Callable[[Known], tuple[ArrayLike, ArrayLike]]
"""Returns the totals out and in."""

DistributionMethod = Callable[..., ArrayLike]
"""Takes the base flows, the totals out and in, any costs, and a `Known` if it has a fifth parameter with no default."""

_RatesMethod = Callable[[Known, "pd.DataFrame", "pd.DataFrame"], tuple["pd.Series", "pd.Series"]]
"""Takes the rates out and in, as years by zones, and returns those of the target year."""


def _by_rates(method: _RatesMethod, known: Known) -> "tuple[pd.Series, pd.Series]":
    if known.population is None:
        raise UnsuitedError("It needs populations.")
    people = known.population.loc[known.outflow.index]
    out, into = method(known, known.outflow / people, known.inflow / people)
    return out * known.population.iloc[-1], into * known.population.iloc[-1]


def _counterflow(y: "pd.DataFrame", x: "pd.DataFrame") -> "pd.Series":
    return totals.Line.fit(y.iloc[-1], x.iloc[-1]).predict(x.iloc[-1])


def _trend(known: Known, series: "pd.DataFrame", floor: float | None) -> "pd.Series":
    """The series at the target year: on its trend if it is long enough to have one."""
    if len(series) < 3:
        return series.iloc[-1]
    return totals.trend(series, known.target_year - known.base_year, floor=floor)


def _trend_in_rates(known: Known, out: "pd.DataFrame", into: "pd.DataFrame") -> "tuple[pd.Series, pd.Series]":
    if len(out) < 3:
        raise UnsuitedError("It needs three years of flows.")
    return _trend(known, out, 0.0), _trend(known, into, 0.0)


def _net_chain(known: Known, out: "pd.DataFrame", into: "pd.DataFrame") -> "tuple[pd.Series, pd.Series]":
    """Net internal migration stands in for the residual, which would take births and deaths for every year."""
    net = into - out
    chain = totals.NetChain.fit(net.iloc[-1], into.iloc[-1], out.iloc[-1])
    rates_in, rates_out = chain.predict(_trend(known, net, None))
    return rates_out, rates_in


def _share_shift(known: Known, out: "pd.DataFrame", into: "pd.DataFrame") -> "tuple[pd.Series, pd.Series]":
    """Population stands in for employment, and the growth in mobility is that of its trend."""
    assert known.population is not None
    overall = (known.inflow.sum(axis=1) / known.population.sum(axis=1)).dropna().to_frame()
    growth = _trend(known, overall, 0.0).item() / overall.iloc[-1].item()
    shifted = totals.employment_shift(into.iloc[-1], *_base_and_target(known.population), growth=growth)
    return totals.Line.fit(out.iloc[-1], into.iloc[-1]).predict(shifted), shifted


_BY_RATES: dict[str, _RatesMethod] = {
    "Historical rates": lambda known, out, into: (out.iloc[-1], into.iloc[-1]),
    "Out regressed on in": lambda known, out, into: (_counterflow(out, into), into.iloc[-1]),
    "In regressed on out": lambda known, out, into: (out.iloc[-1], _counterflow(into, out)),
    "Net migration chain": _net_chain,
    "Growth and share shift": _share_shift,
    "Trend in rates": _trend_in_rates,
}
TOTALS_METHODS: dict[str, TotalsMethod] = {
    "No change": lambda known: (known.outflow.iloc[-1], known.inflow.iloc[-1]),
    **{name: partial(_by_rates, method) for name, method in _BY_RATES.items()},
}

Matrix = xr.DataArray
Totals = xr.DataArray


def _base_and_target(population: "pd.DataFrame | None") -> Floats:
    if population is None:
        raise UnsuitedError("It needs populations.")
    return np.asarray(population.iloc[-2:])


def _needed(cost: Matrix | None) -> Matrix:
    if cost is None:
        raise UnsuitedError("It needs costs or coordinates.")
    return cost


def _scaling(name: Method) -> DistributionMethod:
    return lambda base, out, into, cost: distribute(base, out, into, method=name, cost=cost)


_Fit = Callable[[Matrix, Matrix | None], Callable[[Totals, Totals], Array]]
"""Takes the base flows and the costs, and returns a function of the totals out and in."""

_FITS: list[tuple[DistributionMethod, _Fit]] = []


def _fitted_first(fit: _Fit) -> DistributionMethod:
    def method(base: Matrix, out: Totals, into: Totals, cost: Matrix | None) -> Array:
        return fit(base, cost)(out, into)

    _FITS.append((method, fit))
    return method


def fit_of(method: DistributionMethod) -> _Fit | None:
    """The slow part of some of our methods needs no totals, so a back-test can fit it once and give it several."""
    return next((fit for own, fit in _FITS if own is method), None)


def _gravity(**options: Any) -> DistributionMethod:
    return _fitted_first(lambda base, cost: calibrate(base, _needed(cost), **options).predict)


def _blend(base: Matrix, cost: Matrix | None) -> Callable[[Totals, Totals], Array]:
    axes = Axes(ONE_SET_OF_ZONES)
    seed = axes.wrap(blended(axes, base, _needed(cost)), *PAIR)
    return partial(distribute, seed, method="growth_factor")


def _by_pair_rates(kind: RateMethod) -> DistributionMethod:
    """It uses no totals."""

    def method(base: Matrix, out: Totals, into: Totals, cost: Matrix | None, known: Known) -> Array:
        people = _base_and_target(known.end_population if kind == "admission" else known.population)
        return forecast_by_rates(base, *people, method=kind)

    return method


def _pooled_years(base: Matrix, out: Totals, into: Totals, cost: Matrix | None, known: Known) -> Array:
    if known.flows is None or len(known.flows) < 2:
        raise UnsuitedError("It needs two years of flows.")
    return forecast(known.flows, out, into, cost=cost)


def _origin_constrained(base: Matrix, out: Totals, into: Totals, cost: Matrix | None, known: Known) -> Array:
    in_base, in_target = _base_and_target(known.population)
    fit = calibrate(base, _needed(cost), constraint="origin", destination_mass=in_base)
    return fit.predict(out, None, destination_mass=in_target)


def _destination_constrained(base: Matrix, out: Totals, into: Totals, cost: Matrix | None, known: Known) -> Array:
    in_base, in_target = _base_and_target(known.population)
    fit = calibrate(base, _needed(cost), constraint="destination", origin_mass=in_base)
    return fit.predict(None, into, origin_mass=in_target)


def _radiation(base: Matrix, out: Totals, into: Totals, cost: Matrix | None, known: Known) -> Array:
    return radiation(out, _base_and_target(known.population)[-1], _needed(cost))


def _near_and_far(base: Matrix, cost: Matrix | None) -> Callable[[Totals, Totals], Array]:
    """Two zones stand for contiguous ones if either is among the other's nearest six, or nearest third if fewer."""
    cost = _needed(cost)
    apart = cost.where(cost.origin != cost.destination, np.inf).to_numpy()
    count = min(6, max(len(apart) // 3, 1))
    near = apart <= np.partition(apart, count - 1)[:, [count - 1]]
    return calibrate(base, cost, classes=xr.DataArray(near | near.T, cost.coords)).predict


DISTRIBUTION_METHODS: dict[str, DistributionMethod] = {
    "Growth factor": _scaling("growth_factor"),
    "Origin shares": _scaling("transition"),
    "Destination shares": _scaling("admission"),
    "Blend": _fitted_first(_blend),
    "Gravity, power": _gravity(),
    "Gravity, exponential": _gravity(decay="exponential"),
    "Gravity, Tanner": _gravity(decay="tanner"),
    "Gravity, origin β": _gravity(beta="origin"),
    "Gravity, destination β": _gravity(beta="destination"),
    "Gravity, near and far": _fitted_first(_near_and_far),
    "Origin-constrained": _origin_constrained,
    "Destination-constrained": _destination_constrained,
    "Radiation": _radiation,
    "Transition rates": _by_pair_rates("transition"),
    "Admission rates": _by_pair_rates("admission"),
    "Pseudo-admission rates": _by_pair_rates("pseudo_admission"),
    "Pooled years": _pooled_years,
}
