"""Summaries of flows (Stillwell and Boden 1986, sections 2, 4 and 5). Moves within a zone are left out."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, COST
from migcore._arrays.exports import Exportable
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array, Figure
from migcore.errors import InputError
from migcore.flows._measures import weigh
from migcore.kernels.options import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Description(Exportable):
    """The result of `describe`. Each figure is worked out when asked for, and leads with any batch axes.

    Rates are per person. A figure with nothing to divide by is NaN, with a warning.
    """

    _FIGURES = (
        "inflow(zone) outflow(zone) gross(zone) net(zone) gross_flows(origin,destination) "
        "net_flows(origin,destination) total in_rate(zone) out_rate(zone) gross_rate(zone) net_rate(zone) "
        "zone_effectiveness(zone) mean_cost_in(zone) mean_cost_out(zone)"
    )

    _axes: Axes = field(kw_only=True)
    _flows: Floats = field(kw_only=True)
    _population: Floats | None = field(kw_only=True)
    _travel: Floats | None = field(kw_only=True)

    @property
    def total(self) -> Figure:
        """All moves between zones."""
        return self._axes.wrap(self._in().sum(axis=-1))

    @property
    def inflow(self) -> Array:
        """(..., zone): the moves into each zone from the others."""
        return self._axes.wrap(self._in(), "zone")

    @property
    def outflow(self) -> Array:
        """(..., zone): the moves out of each zone to the others."""
        return self._axes.wrap(self._out(), "zone")

    @property
    def gross(self) -> Array:
        """In plus out, or turnover."""
        return self._axes.wrap(self._gross(), "zone")

    @property
    def net(self) -> Array:
        """In less out."""
        return self._axes.wrap(self._net(), "zone")

    @property
    def gross_flows(self) -> Array:
        """(origin, destination): each flow plus the flow back."""
        return self._axes.wrap(self._flows + self._flows.swapaxes(-1, -2), *PAIR)

    @property
    def net_flows(self) -> Array:
        """(origin, destination): the destination's net gain from the origin."""
        return self._axes.wrap(self._flows - self._flows.swapaxes(-1, -2), *PAIR)

    @property
    def in_rate(self) -> Array:
        """(..., zone): the in-migration rate."""
        return self._axes.quotient("in_rate", self._in(), self._people(), "zone")

    @property
    def out_rate(self) -> Array:
        """(..., zone): the out-migration rate."""
        return self._axes.quotient("out_rate", self._out(), self._people(), "zone")

    @property
    def gross_rate(self) -> Array:
        """(..., zone): the rate of turnover."""
        return self._axes.quotient("gross_rate", self._gross(), self._people(), "zone")

    @property
    def net_rate(self) -> Array:
        """(..., zone): the net migration rate."""
        return self._axes.quotient("net_rate", self._net(), self._people(), "zone")

    @property
    def zone_effectiveness(self) -> Array:
        """Each zone's net migration as a percentage of its gross."""
        return self._axes.quotient("zone_effectiveness", 100 * self._net(), self._gross(), "zone")

    @property
    def crude_intensity(self) -> Figure:
        """Moves between zones for each 100 people."""
        return self._axes.quotient("crude_intensity", 100 * self._in().sum(-1), self._people().sum(-1))

    @property
    def effectiveness(self) -> Figure:
        """The percentage of moves that redistribute people: ``100 * sum(|net|) / sum(gross)``."""
        return self._axes.quotient("effectiveness", 100 * np.abs(self._net()).sum(-1), self._gross().sum(-1))

    @property
    def aggregate_net_rate(self) -> Figure:
        """The percentage of people redistributed. It is ``crude_intensity * effectiveness / 100``."""
        return self._axes.quotient("aggregate_net_rate", 50 * np.abs(self._net()).sum(-1), self._people().sum(-1))

    @property
    def mean_cost(self) -> Figure:
        """The mean distance, or other cost, of all moves."""
        return self._axes.quotient("mean_cost", self._travelled(-1).sum(-1), self._out().sum(-1))

    @property
    def mean_cost_in(self) -> Array:
        """The mean distance, or other cost, that each zone's arrivals have come."""
        return self._axes.quotient("mean_cost_in", self._travelled(-2), self._in(), "zone")

    @property
    def mean_cost_out(self) -> Array:
        """The mean distance, or other cost, that each zone's leavers have gone."""
        return self._axes.quotient("mean_cost_out", self._travelled(-1), self._out(), "zone")

    def _in(self) -> Floats:
        return np.asarray(self._flows.sum(axis=-2))

    def _out(self) -> Floats:
        return np.asarray(self._flows.sum(axis=-1))

    def _gross(self) -> Floats:
        return self._in() + self._out()

    def _net(self) -> Floats:
        return self._in() - self._out()

    def _people(self) -> Floats:
        if self._population is None:
            raise InputError("Rates need people.", "Pass population to describe.")
        return self._population

    def _travelled(self, axis: int) -> Floats:
        if self._travel is None:
            raise InputError("Mean costs need costs.", "Pass cost to describe.")
        return np.asarray(self._travel.sum(axis=axis))

    def __repr__(self) -> str:
        parts = [f"{self._flows.sum():,.0f} moves between {self._axes['zone'].size:,} zones"]
        if self._axes.batch:
            parts.append(f"in a batch of {self._axes.batch_shape}")
        elif self._flows.any():
            parts.append(f"effectiveness {self.effectiveness:.3g}%")
            if self._population is not None:
                parts.append(f"crude intensity {self.crude_intensity:.3g}%")
            if self._travel is not None:
                parts.append(f"mean cost {self.mean_cost:.4g}")
        return f"Description({', '.join(parts)})"


def describe(flows: ArrayLike, population: ArrayLike | None = None, cost: ArrayLike | None = None) -> Description:
    """Summarise a flow matrix: gross and net flows, rates, effectiveness and mean distances.

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        Migrants between zones. The diagonal is ignored.
    population : (..., zone) array_like, optional
        The people at risk, which the rates need.
    cost : (..., origin, destination) array_like, optional
        Distances, which the mean costs need.

    Returns
    -------
    Description
        Each figure is an attribute.

    Raises
    ------
    InputError
        If a flow, a population or a cost is negative or NaN, somebody moved at an infinite cost, or the arguments'
        zones do not match.

    Examples
    --------
    >>> from migcore.flows import describe
    >>> summary = describe([[0, 30], [10, 0]], population=[1000, 500])
    >>> summary.net
    array([-20.,  20.])
    >>> summary.effectiveness
    50.0
    """
    axes = Axes(ONE_SET_OF_ZONES)
    counts = read_pairs(axes, "flows", flows, AMOUNT, diagonal=False)
    people = None if population is None else axes.read("population", population, ["zone"], AMOUNT, batch=True).copy()
    travel = None if cost is None else weigh(axes, counts, read_pairs(axes, "cost", cost, COST, diagonal=False))
    return Description(_axes=axes, _flows=counts, _population=people, _travel=travel)


@dataclass(frozen=True, repr=False, eq=False)
class Components(Exportable):
    """The result of `components`. Each flow is ``level * generation[origin] * distribution[origin, destination]``.

    Attributes
    ----------
    level : float or ndarray
        All moves.
    generation : (..., origin) ndarray
        Each origin's share of them.
    distribution : (..., origin, destination) ndarray
        Each destination's share of an origin's moves, or 0 if it has none.
    """

    _FIGURES = "distribution(origin,destination) generation(origin) level"

    level: Figure
    generation: Array
    distribution: Array

    def __repr__(self) -> str:
        return (
            f"Components({np.shape(self.distribution)}: level {np.min(self.level):,.0f} to {np.max(self.level):,.0f})"
        )


def components(flows: ArrayLike) -> Components:
    """Split a series of matrices (..., origin, destination) into parts whose stability can be judged apart.

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        Migrants between zones.

    Returns
    -------
    Components
        The overall level, each origin's share, and where each origin's leavers go.

    Raises
    ------
    InputError
        If a flow is negative or not finite, or the origins are not the destinations.

    Examples
    --------
    >>> from migcore.flows import components
    >>> components([[0, 30], [10, 0]]).generation
    array([0.75, 0.25])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    counts = read_pairs(axes, "flows", flows, AMOUNT, diagonal=False)
    out = counts.sum(axis=-1, keepdims=True)
    level = out.sum(axis=-2)
    return Components(
        axes.wrap(level[..., 0]),
        axes.quotient("generation", out[..., 0], level, "origin"),
        axes.wrap(counts / np.where(out > 0, out, 1), *PAIR),
    )
