"""A step's probabilities that were fitted as they stand, as a forecast's are, with no annual rates behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore._arrays.products import OtherZones
from migcore.cohorts._engine.classes import of_everybody, shared_out
from migcore.cohorts._engine.engine import Step, TakeStep
from migcore.cohorts._engine.rates import return_moves
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.kernels.options import Floats
from migcore.study._config import RateSettings
from migcore.study._rates._fertility import Fertility
from migcore.study._rates._steps._step import StepProbabilities
from migcore.study._tables._population import Base


@dataclass(frozen=True, repr=False, eq=False)
class ReportedMigration:
    """An adjustment that makes a forecast's ledger show only the gross flows that were counted.

    A forecast makes up gross flows where it has no table of them. Those are replaced by their balance, in the net
    migrants. Immigrants and emigrants stay if it `counts_international`. Internal migrants stay if there is a `churn`
    (sex, zone), and are raised to the counted level: for each move that the model makes, so many are added both in and
    out.
    """

    counts_international: bool
    churn: Floats | None

    def apply(self, step: Step, take: TakeStep) -> None:
        take(step)
        if not self.counts_international:
            _keep_balance(step, "immigrants", "emigrants")
        if self.churn is None:
            _keep_balance(step, "internal_in", "internal_out")
            return
        subgroups = len(step.start) // len(self.churn)
        arrivals, leavers = (of_everybody(step.entry(name), subgroups) for name in ("internal_in", "internal_out"))
        more = np.sqrt(arrivals.sum(axis=1) * leavers.sum(axis=1)) * self.churn
        more -= return_moves(more, more)  # A zone cannot exchange more people with the others than they do with it.
        ages = arrivals + leavers
        by_cohort = more[:, None] * safe_divide(ages, ages.sum(axis=1, keepdims=True))
        # The same holds for each cohort, so any excess goes to the ages at which the others have people to spare.
        spare = (leavers + by_cohort).sum(axis=2, keepdims=True) - ages - 2 * by_cohort
        excess = np.maximum(-spare, 0)
        by_cohort += (spare + excess) * safe_divide(excess.sum(axis=1), (spare + excess).sum(axis=1))[:, None] - excess
        if subgroups > 1:
            by_cohort = shared_out(by_cohort, step.entry("internal_out"))
        for name in ("internal_in", "internal_out", "onward_in", "onward_out"):
            step.record(name, by_cohort)


def _keep_balance(step: Step, arriving: str, leaving: str) -> None:
    step.record("net_migrants", step.entry(arriving) - step.entry(leaving))
    step.entry(arriving)[...] = 0.0
    step.entry(leaving)[...] = 0.0


def through_pool(leave: Floats, pull: Floats) -> SharedMatrix:
    """Migration through a pool (van Imhoff and others 1997): people `leave` for it, and each zone takes the share
    `pull`.

    Those whom the pool would send back to their own zone are counted as stayers.
    """
    elsewhere = np.maximum(1 - pull, 0) * (pull < pull.sum(axis=2, keepdims=True))
    return SharedMatrix(OtherZones(), leave * elsewhere, pull)


def death_rates_of(hazards: Floats, width: int) -> Floats:
    """Annual death rates (sex, age, zone), from a step's hazards by cohort.

    Two cohorts pass through each age group, for half a step each, so its rate is the mean of their hazards over the
    step's years. The newborn are exposed for only half a step, so their hazard counts twice.
    """
    rates = hazards.copy()
    rates[:, :-1] = (hazards[:, :-1] + hazards[:, 1:]) / 2
    rates[:, 0] += hazards[:, 0] / 2
    if rates.shape[1] > 2:  # The last cohort is mostly those who were in the open group already.
        rates[:, -2] = np.sqrt(hazards[:, -2] * np.minimum(hazards[:, -1], 2.5 * hazards[:, -2]))
    return np.asarray(rates / width)


@dataclass(frozen=True, repr=False, eq=False)
class GivenRates:
    """The gross flows in `step` may be made up, and `reported` says how they then stand in the ledger.

    `annual` has rates (sex, age, zone) that were counted or given, by a scenario's name for each, where the step's
    cohorts would only blur them. `outside_shares` are any outside stream's parts of the immigrants and the emigrants.
    """

    base: Base
    step: StepProbabilities
    fertility: Fertility
    memory: int
    reported: ReportedMigration
    settings: RateSettings = field(default_factory=RateSettings)
    annual: Mapping[str, Floats] = field(default_factory=dict)
    outside_shares: tuple[Floats, Floats] | None = None

    @property
    def outside(self) -> bool:
        return self.outside_shares is not None

    @property
    def death_rates(self) -> Floats:
        if "mortality" in self.annual:
            return self.annual["mortality"]
        return death_rates_of(self.step.death_hazard, self.base.age_width)

    @property
    def immigrants(self) -> Floats:
        """A step's, by cohort, from abroad."""
        return self.step.immigrants.arrived * (1 - (self.outside_shares or (0.0, 0.0))[0])

    @property
    def emigrants(self) -> Floats:
        step = self.step
        everybody = step.remaining * np.expm1(step.emigration_hazard) + step.immigrants.emigrated
        return np.asarray(everybody * (1 - (self.outside_shares or (0.0, 0.0))[1]))

    @property
    def yearly_immigrants(self) -> float:
        return float(self.immigrants.sum() / self.base.age_width)

    @property
    def yearly_emigrants(self) -> float:
        return float(self.emigrants.sum() / self.base.age_width)
