"""Costs of travel that change, and what that does to where leavers go.

In the study's gravity model a flow is in proportion to ``cost ** -β``. So when a pair's cost goes from c to c', its
share of the origin's leavers is multiplied by ``(c' / c) ** -β``, and the origin's shares are scaled to sum to 1 again.
This is the incremental or "pivot-point" form of the model, which keeps all that the flows say beyond distance. It does
not change how many people leave a zone.
"""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import first_true, number
from migcore.cohorts._engine.rates import Migration
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._rates._given import GivenRates
from migcore.study._rates._migration._destinations import Decay
from migcore.study._rates._rates import Rates
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import NewCosts


@dataclass(frozen=True, repr=False, eq=False)
class CostPath:
    """The costs (year, pair) of some `pairs` in some `years`, of which the first is the base year."""

    base: Base
    decay: Decay
    pairs: tuple[Integers, Integers]
    years: Integers
    values: Floats

    @property
    def steady_from(self) -> int:
        """The first step from which the costs change no more."""
        return max(-((self.base.year + 1 - int(self.years[-1])) // self.base.age_width), 0)

    def of_pairs(self, year: int) -> Floats:
        later = int(np.searchsorted(self.years, year, "right"))
        if later == len(self.years):
            return np.asarray(self.values[-1])
        elapsed = (year - self.years[later - 1]) / (self.years[later] - self.years[later - 1])
        return _between(self.values[later - 1], self.values[later], elapsed)

    def in_step(self, step: int) -> Floats:
        """(origin, destination): the mean over a step's years. It is harmonic, since some may be infinite."""
        first_year = self.base.year + step * self.base.age_width + 1
        by_year = np.array([self.of_pairs(first_year + k) for k in range(self.base.age_width)])
        matrix = self.decay.costs.matrix.copy()
        with np.errstate(divide="ignore"):
            matrix[self.pairs] = np.where(by_year.min(0) == by_year.max(0), by_year[0], 1 / (1 / by_year).mean(axis=0))
        return matrix

    def applied(self, migration: Migration, step: int) -> Migration:
        return under_costs(migration, self.decay, self.in_step(step))


def under_costs(migration: Migration, decay: Decay, costs: Floats) -> Migration:
    """The `costs` (origin, destination) must have passed `check_costs`."""
    own = decay.costs.matrix
    has_changed = costs != own
    np.fill_diagonal(has_changed, False)
    if not has_changed.any():
        return migration
    factors = np.ones_like(own)
    ratios = costs[has_changed] / own[has_changed]
    factors[has_changed] = np.where(np.isinf(ratios), 0.0, ratios ** -float(decay.model.beta))
    return migration.reweighted(factors)


def check_costs(name: str, costs: Floats, decay: Decay, base: Base) -> None:
    """The diagonal is not used."""
    between_zones = ~np.eye(len(costs), dtype=bool)
    if pair := first_true(between_zones & ~(costs > 0)):
        raise InputError(
            f"{name} is {number(costs[pair])} at {base.axes.place(PAIR, pair)}.",
            "It must be positive, or inf for a pair that cannot be travelled.",
        )
    if pair := first_true(between_zones & np.isinf(decay.costs.matrix) & np.isfinite(costs)):
        raise InputError(
            f"{name} is {number(costs[pair])} at {base.axes.place(PAIR, pair)}, which the study has no route for.",
            "It has no share of the leavers to scale. Give it a high but finite cost in the study.",
        )


def decay_for(name: str, rates: Rates | GivenRates) -> Decay:
    """The calibrated decay, which what has this `name` cannot do without."""
    if isinstance(rates, GivenRates):
        raise InputError(
            f"{name} cannot be used in a forecast, whose migrants go through one pool and not between pairs of zones.",
            "Use it in a run.",
        )
    if rates.decay is None:
        raise InputError(
            f"{name} needs a calibrated distance decay, and this study has none.",
            "That takes flows between four zones or more, and costs or coordinates.",
        )
    return rates.decay


def cost_path(given: NewCosts, rates: Rates | GivenRates, last_year: int, assumptions: Assumptions) -> CostPath:
    """Each pair runs straight from the study's cost through its own years, and then stays level."""
    base = rates.base
    decay = decay_for(str(given.path), rates)
    own = decay.costs.matrix[given.pairs]
    years = np.union1d(given.years, [base.year])
    values = np.full((len(years), len(own)), np.nan)
    values[np.searchsorted(years, given.years)] = given.values
    first = int(np.searchsorted(years, base.year))
    values[first] = np.where(np.isnan(values[: first + 1]).all(axis=0), own, values[first])

    # Each gap is filled from the pair's nearest listed years on either side of it.
    rows = np.where(np.isnan(values), np.nan, np.arange(len(years))[:, None])
    before = np.fmax.accumulate(rows)[first:]
    after = np.fmin.accumulate(rows[::-1])[::-1][first:]
    earlier, later = before.astype(np.int64), np.where(np.isnan(after), before, after).astype(np.int64)
    elapsed = (years[first:, None] - years[earlier]) / np.maximum(years[later] - years[earlier], 1)
    filled = _between(np.take_along_axis(values, earlier, 0), np.take_along_axis(values, later, 0), elapsed)
    path = CostPath(base, decay, given.pairs, years[first:], filled)

    least = decay.costs.matrix.copy()
    least[given.pairs] = filled.min(axis=0)
    check_costs(f"The cost in {given.path}", least, decay, base)
    at_end = path.of_pairs(last_year)
    ratios = np.divide(at_end, own, out=np.ones_like(own), where=np.isfinite(own))
    assumptions.add(
        "new_costs",
        pairs=len(own),
        file=given.path.name,
        year=last_year,
        least=ratios.min(),
        most=ratios.max(),
        cost=decay.costs.description,
        beta=float(decay.model.beta),
    )
    return path


def _between(earlier: Floats, later: Floats, elapsed: Floats | float) -> Floats:
    """A straight line. A route opens or closes at once, in the year that lists it so."""
    is_open = np.isfinite(earlier) & np.isfinite(later)
    return np.asarray(earlier + elapsed * np.subtract(later, earlier, out=np.zeros_like(earlier), where=is_open))
