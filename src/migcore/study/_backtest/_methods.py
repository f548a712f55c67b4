"""The entrants in a back-test, and what they are allowed to know."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from migcore._arrays.types import Array
from migcore.flows import calibrate, distribute, forecast, forecast_by_rates, radiation, totals
from migcore.flows._distribute import Method, RateMethod
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Known:
    """What a method of forecasting totals is given. The tables are pandas DataFrames of years by zones.

    Attributes
    ----------
    outflow, inflow : pandas.DataFrame
        Each zone's totals, for each year of flows up to the base year.
    population : pandas.DataFrame or None
        The people at the start of each of those periods and of the target one, or None.
    base_year, target_year : int
        The years in which the two periods end.
    """

    outflow: "pd.DataFrame"
    inflow: "pd.DataFrame"
    population: "pd.DataFrame | None"
    base_year: int
    target_year: int

    def __repr__(self) -> str:
        return f"Known({self.outflow.shape[1]:,} zones in {self.outflow.index.tolist()}, for {self.target_year})"


TotalsMethod = Callable[[Known], tuple[ArrayLike, ArrayLike]]
"""Returns the totals out and in."""

DistributionMethod = Callable[[xr.DataArray, xr.DataArray, xr.DataArray, xr.DataArray | None], ArrayLike]
"""Takes the base flows, the totals out and in, and any costs."""

_RatesMethod = Callable[[Known, "pd.DataFrame", "pd.DataFrame"], tuple["pd.Series", "pd.Series"]]
"""Takes the rates out and in, as years by zones, and returns those of the target year."""


class Populations(NamedTuple):
    """By zone, for the base period and for the one to be forecast."""

    base: Floats
    target: Floats


def totals_methods(known: Known) -> dict[str, TotalsMethod]:
    """Those that the data allow."""
    methods: dict[str, TotalsMethod] = {"No change": lambda known: (known.outflow.iloc[-1], known.inflow.iloc[-1])}
    if known.population is None:
        return methods
    rates: dict[str, _RatesMethod] = {
        "Historical rates": lambda known, out, into: (out.iloc[-1], into.iloc[-1]),
        "Out regressed on in": lambda known, out, into: (_counterflow(out, into), into.iloc[-1]),
        "In regressed on out": lambda known, out, into: (out.iloc[-1], _counterflow(into, out)),
        "Net migration chain": _net_chain,
        "Growth and share shift": _share_shift,
    }
    if len(known.outflow) >= 3:
        rates["Trend in rates"] = lambda known, out, into: (_trend(known, out, 0.0), _trend(known, into, 0.0))
    return methods | {name: partial(_by_rates, method) for name, method in rates.items()}


def _by_rates(method: _RatesMethod, known: Known) -> "tuple[pd.Series, pd.Series]":
    assert known.population is not None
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
    shifted = totals.employment_shift(into.iloc[-1], *known.population.iloc[-2:].to_numpy(), growth=growth)
    return totals.Line.fit(out.iloc[-1], into.iloc[-1]).predict(shifted), shifted


def rate_methods(starts: Populations, ends: Populations) -> dict[str, DistributionMethod]:
    """Those that see no totals, given the populations at the starts and at the ends of the two periods."""

    def method(kind: RateMethod, populations: Populations) -> DistributionMethod:
        return lambda base, *_: forecast_by_rates(base, *populations, method=kind)

    return {
        "Transition rates": method("transition", starts),
        "Admission rates": method("admission", ends),
        "Pseudo-admission rates": method("pseudo_admission", starts),
    }


def pooling_methods(history: xr.DataArray) -> dict[str, DistributionMethod]:
    """The one that sees every year's matrix, up to the base year's."""
    return {"Pooled years": lambda base, out, into, cost: forecast(history, out, into, cost=cost)}


def distribution_methods(cost: xr.DataArray | None, populations: Populations | None) -> dict[str, DistributionMethod]:
    """Those that the data allow."""

    def method(name: Method, **options: Any) -> DistributionMethod:
        return lambda base, out, into, cost: distribute(base, out, into, method=name, cost=cost, **options)

    methods = {
        "Growth factor": method("growth_factor"),
        "Origin shares": method("transition"),
        "Destination shares": method("admission"),
    }
    if cost is not None:
        methods |= {
            "Blend": method("blend"),
            "Gravity, power": method("gravity"),
            "Gravity, exponential": method("gravity", decay="exponential"),
            "Gravity, Tanner": method("gravity", decay="tanner"),
            "Gravity, origin β": method("gravity", beta="origin"),
            "Gravity, destination β": method("gravity", beta="destination"),
            "Gravity, near and far": method("gravity", classes=_near(cost)),
        }
        if populations is not None:
            methods |= _methods_with_masses(cost, populations)
    return methods


def _methods_with_masses(cost: xr.DataArray, people: Populations) -> dict[str, DistributionMethod]:
    def origin_constrained(base: xr.DataArray, out: xr.DataArray, *_: object) -> Array:
        fit = calibrate(base, cost, constraint="origin", destination_mass=people.base)
        return fit.predict(out, None, destination_mass=people.target)

    def destination_constrained(base: xr.DataArray, out: xr.DataArray, into: xr.DataArray, _: object) -> Array:
        fit = calibrate(base, cost, constraint="destination", origin_mass=people.base)
        return fit.predict(None, into, origin_mass=people.target)

    return {
        "Origin-constrained": origin_constrained,
        "Destination-constrained": destination_constrained,
        "Radiation": lambda base, out, into, _: radiation(out, people.target, cost),
    }


def _near(cost: xr.DataArray) -> xr.DataArray:
    """A stand-in for contiguity: either zone is among the other's nearest six, or nearest third if that is fewer."""
    apart = cost.where(cost.origin != cost.destination, np.inf).to_numpy()
    count = min(6, max(len(apart) // 3, 1))
    near = apart <= np.sort(apart)[:, [count - 1]]
    return xr.DataArray(near | near.T, cost.coords)
