"""Gross migration from net, which a register of births and deaths gives every year (Stillwell 1980, section 4.2)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, FINITE, POSITIVE, check_choice
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.flows.totals._regression import Line, fit_line


def residual_net_rates(population: ArrayLike, end_population: ArrayLike, births: ArrayLike, deaths: ArrayLike) -> Array:
    """The change that births and deaths leave unexplained, per person at the start (Stillwell 1980, eq. 38).

    Parameters
    ----------
    population : (..., zone) array_like
        The people at the start of the period.
    end_population : (..., zone) array_like
        The people at the end of the period.
    births, deaths : (..., zone) array_like
        Events in the period.

    Returns
    -------
    (..., zone) ndarray
        Net migration rates, internal and international together.

    Raises
    ------
    InputError
        If a starting population is not above 0, a count is negative or not finite, or the arguments' zones do not
        match.

    Examples
    --------
    >>> from migcore.flows.totals import residual_net_rates
    >>> residual_net_rates([1000, 500], end_population=[1030, 495], births=[20, 10], deaths=[10, 5])
    array([ 0.02, -0.02])
    """
    axes = Axes()
    start = axes.read("population", population, ["zone"], POSITIVE, batch=True)
    end = axes.read("end_population", end_population, ["zone"], AMOUNT, batch=True)
    born = axes.read("births", births, ["zone"], AMOUNT, batch=True)
    died = axes.read("deaths", deaths, ["zone"], AMOUNT, batch=True)
    return axes.wrap(np.asarray((end - start - born + died) / start), "zone")


@dataclass(frozen=True)
class NetChain(Exportable):
    """Three regressions that lead from residual net migration to rates in and out (eq. 42-45).

    Attributes
    ----------
    net : Line
        Net internal migration on residual net migration, which includes the international.
    into : Line
        In-migration on that.
    out : Line
        Out-migration on in-migration, or on net internal migration, as `out_from` says.
    out_from : {"in", "net"}
        Which of those two it is.
    """

    net: Line
    into: Line
    out: Line
    out_from: Literal["in", "net"] = "in"

    def __post_init__(self) -> None:
        check_choice("out_from", self.out_from, ("in", "net"))

    @classmethod
    def fit(
        cls,
        residual_net: ArrayLike,
        in_rates: ArrayLike,
        out_rates: ArrayLike,
        *,
        out_from: Literal["in", "net"] = "in",
    ) -> "NetChain":
        """Fit the chain to one period's rates, each by zone.

        Parameters
        ----------
        residual_net : (zone) array_like
            As from `residual_net_rates`.
        in_rates, out_rates : (zone) array_like
            Migration rates in one period.
        out_from : {"in", "net"}, default "in"
            Whether out-migration is regressed on in-migration or on net migration.

        Returns
        -------
        NetChain
            The three lines.

        Raises
        ------
        InputError
            If there are fewer than three zones, a rate that is regressed on is the same in all, or a rate in or out is
            negative.
        """
        axes = Axes()
        residual = axes.read("residual_net", residual_net, ["zone"], FINITE)
        into = axes.read("in_rates", in_rates, ["zone"], AMOUNT)
        out = axes.read("out_rates", out_rates, ["zone"], AMOUNT)
        net = into - out
        net_name = "in_rates less out_rates"
        out_line = fit_line(out, "in_rates", into) if out_from == "in" else fit_line(out, net_name, net)
        return cls(fit_line(net, "residual_net", residual), fit_line(into, net_name, net), out_line, out_from)

    @checked
    def predict(self, residual_net: ArrayLike, *, floor: float = 0.0) -> tuple[Array, Array]:
        """Forecast the rates in and out from residual net migration.

        Parameters
        ----------
        residual_net : (..., zone) array_like
            Residual net rates, such as `trend` extrapolates.
        floor : float, default 0.0
            The lowest rate to give.

        Returns
        -------
        tuple of ndarray
            The rates in, and the rates out.

        Raises
        ------
        InputError
            If a rate is not finite.
        """
        net = self.net.predict(residual_net, floor=None)
        into = self.into.predict(net, floor=floor)
        return into, self.out.predict(into if self.out_from == "in" else net, floor=floor)
