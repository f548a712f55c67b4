"""Gross migration from net, which a register of births and deaths gives every year (Stillwell 1980, section 4.2)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, FINITE, POSITIVE, check_choice
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore.flows.totals._regression import Line, fit_line


def residual_net_rates(population: Any, end_population: Any, births: Any, deaths: Any) -> Any:
    """The change that births and deaths leave unexplained, per person at the start (eq. 38). Each is (..., zone)."""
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

    Attributes:
        net: Net internal migration on residual net migration, which includes the international.
        into: In-migration on that.
        out: Out-migration on in-migration, or on net internal migration, as `out_from` says.
    """

    net: Line
    into: Line
    out: Line
    out_from: Literal["in", "net"] = "in"

    def __post_init__(self) -> None:
        check_choice("out_from", self.out_from, ("in", "net"))

    @classmethod
    def fit(
        cls, residual_net: Any, in_rates: Any, out_rates: Any, *, out_from: Literal["in", "net"] = "in"
    ) -> "NetChain":
        """Fit the chain to one period's rates, each by zone."""
        axes = Axes()
        residual = axes.read("residual_net", residual_net, ["zone"], FINITE)
        into, out = (
            axes.read("in_rates", in_rates, ["zone"], AMOUNT),
            axes.read("out_rates", out_rates, ["zone"], AMOUNT),
        )
        net = "in_rates less out_rates", into - out
        last = fit_line(out, *(("in_rates", into) if out_from == "in" else net))
        return cls(fit_line(net[1], "residual_net", residual), fit_line(into, *net), last, out_from)

    @checked
    def predict(self, residual_net: Any, *, floor: float = 0.0) -> tuple[Any, Any]:
        """The rates in and out, neither below `floor`, for residual net rates such as `trend` extrapolates."""
        net = self.net.predict(residual_net, floor=None)
        into = self.into.predict(net, floor=floor)
        return into, self.out.predict(into if self.out_from == "in" else net, floor=floor)
