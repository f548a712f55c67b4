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
        If a value is out of range, or the arguments' shapes or labels do not agree.

    Examples
    --------
    >>> from migcore.flows.totals import residual_net_rates
    >>> residual_net_rates([1000, 500], end_population=[1030, 495], births=[20, 10], deaths=[10, 5])
    array([ 0.02, -0.02])
    """
    axes = Axes()
    start = axes.read("population", population, ["zone"], POSITIVE, batch=True)
    end, born, died = (
        axes.read(name, value, ["zone"], AMOUNT, batch=True)
        for name, value in (("end_population", end_population), ("births", births), ("deaths", deaths))
    )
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
            If a value is out of range, or the arguments' shapes or labels do not agree.
        """
        axes = Axes()
        residual = axes.read("residual_net", residual_net, ["zone"], FINITE)
        into = axes.read("in_rates", in_rates, ["zone"], AMOUNT)
        out = axes.read("out_rates", out_rates, ["zone"], AMOUNT)
        net = "in_rates less out_rates", into - out
        last = fit_line(out, *(("in_rates", into) if out_from == "in" else net))
        return cls(fit_line(net[1], "residual_net", residual), fit_line(into, *net), last, out_from)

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
            If a value is out of range, or the arguments' shapes or labels do not agree.
        """
        net = self.net.predict(residual_net, floor=None)
        into = self.into.predict(net, floor=floor)
        return into, self.out.predict(into if self.out_from == "in" else net, floor=floor)
