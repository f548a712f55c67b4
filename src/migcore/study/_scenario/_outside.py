"""Keeping the stream to and from the rest of the country apart from international migration.

`project` takes the two as one. A scenario's paths are for the international part alone.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from migcore._arrays.checks import per
from migcore.kernels.options import Floats
from migcore.study._rates._ages import in_halves
from migcore.study._rates._rates import Rates
from migcore.study._scenario._paths import Factors

if TYPE_CHECKING:
    import xarray as xr


class Stream(NamedTuple):
    """The `component` that `project` counts it in, the `rate` behind that, and its `sign` in net migration."""

    component: str
    rate: str
    sign: int


STREAMS = {"outside_in": Stream("immigrants", "immigration", 1), "outside_out": Stream("emigrants", "emigration", -1)}


class OutsideStream:
    def __init__(self, rates: Rates, factors: Factors) -> None:
        assert rates.outside
        people = in_halves(rates.at_risk) + 1e-9
        both = rates.beyond_zones()
        self._factors = factors
        self._shares = {
            "immigration": _share(rates.outside.immigrants, both.immigrants),
            "emigration": _share(rates.outside.emigration * people, both.emigration * people),
        }

    def on_both(self, factors: Factors) -> Factors:
        """The factors on the two together that come to these on the international part."""
        given = {name: getattr(factors, name) for name in self._shares if getattr(factors, name) is not None}
        return replace(
            factors, **{name: self._shares[name] + (1 - self._shares[name]) * each for name, each in given.items()}
        )

    def take_from(self, components: "dict[str, xr.DataArray]") -> dict[str, Floats]:
        """Its own components. Their balance goes to `net_migrants`, so that the usual ones still close."""
        own = {}
        on_both = self.on_both(self._factors)
        for name, (whole, rate, sign) in STREAMS.items():
            factor = getattr(on_both, rate)
            share = self._shares[rate][:, 0] if factor is None else per(self._shares[rate][:, 0], factor.mean(axis=2))
            own[name] = np.asarray(components[whole]) * share
            components[whole] = components[whole] - own[name]
            components["net_migrants"] = components["net_migrants"] + sign * own[name]
        return own


def _share(part: Floats, whole: Floats) -> Floats:
    """(sex, 1, zone)."""
    return per(part.sum(axis=1, keepdims=True), whole.sum(axis=1, keepdims=True))
