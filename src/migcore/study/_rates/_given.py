"""A step's probabilities that were fitted as they stand, as a forecast's are, with no annual rates behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from migcore.kernels.options import Floats
from migcore.study._config import RateSettings
from migcore.study._rates._fertility import Fertility
from migcore.study._rates._steps._step import Step
from migcore.study._tables._population import Base


@dataclass(frozen=True, repr=False, eq=False)
class GivenRates:
    """The gross flows in `step` may be made up, and then only their balance is reported.

    Immigrants and emigrants are real if it `counts_international`. Internal migrants are if there is a `churn` (sex,
    zone): the further moves, both ways, for each that the step makes.
    """

    base: Base
    step: Step
    fertility: Fertility
    at_risk: Floats
    memory: int
    counts_international: bool
    churn: Floats | None
    settings: RateSettings = field(default_factory=RateSettings)

    @property
    def death_rates(self) -> Floats:
        """(sex, age, zone). An age group has half of each of the two cohorts that pass through it."""
        hazards = self.step.death_hazard
        rates = hazards.copy()
        rates[:, :-1] = (hazards[:, :-1] + hazards[:, 1:]) / 2
        rates[:, 0] += hazards[:, 0] / 2
        if rates.shape[1] > 2:  # The last cohort is mostly those who were in the open group already.
            rates[:, -2] = np.sqrt(hazards[:, -2] * np.minimum(hazards[:, -1], 2.5 * hazards[:, -2]))
        return np.asarray(rates / self.base.age_width)

    @property
    def yearly_immigrants(self) -> float:
        return float(self.step.immigrants.arrived.sum() / self.base.age_width)

    @property
    def yearly_emigrants(self) -> float:
        step = self.step
        emigrants = (step.remaining * np.expm1(step.emigration_hazard)).sum() + step.immigrants.emigrated.sum()
        return float(emigrants / self.base.age_width)

    def reported(self, components: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
        reported = dict(components)

        def keep_balance(arriving: str, leaving: str) -> None:
            reported["net_migrants"] = reported["net_migrants"] + components[arriving] - components[leaving]
            reported[arriving] = reported[leaving] = 0 * components[arriving]

        if not self.counts_international:
            keep_balance("immigrants", "emigrants")
        if self.churn is None:
            keep_balance("internal_in", "internal_out")
        else:
            more = (components["internal_in"] * components["internal_out"]) ** 0.5 * self.churn
            reported["internal_in"] = components["internal_in"] + more
            reported["internal_out"] = components["internal_out"] + more
        return reported
