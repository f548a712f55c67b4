"""All of a study's rates, before a scenario changes them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from migcore import markov
from migcore._axes import PAIR
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows import Calibrated, calibrate, distribute
from migcore.kernels.options import Floats
from migcore.study._rates import _vital as _rates
from migcore.study._rates._ages import cohort_survival, ratio
from migcore.study._rates._migration import Internal, internal_migration, life_table_rates
from migcore.study._tables import _geography
from migcore.study._tables._observed import Observed, observed_flows
from migcore.study._tables._study import Study


@dataclass(frozen=True, repr=False, eq=False)
class Inputs:
    """Rates are annual and by age at the time, except that `emigration` (a hazard) and `immigration` are by cohort.

    `internal` and `observed` are None for a study with net migration alone.
    """

    study: Study
    options: Mapping[str, Any]
    death_rates: Floats
    fertility: Floats
    sex_ratio: float
    emigration: Floats
    immigration: Floats
    yearly_emigrants: float
    observed: Observed | None
    internal: Internal | None
    decay: Calibrated | None
    cost: str | None
    costs: Floats | None

    def survival_and_migration(self, mortality: Any = 1.0) -> tuple[Any, Any]:
        """The two arguments of `project`, with the death rates multiplied by `mortality`."""
        rates, study = self.death_rates * mortality, self.study
        if self.options.get("method") == "life-table":
            return life_table_rates(study, rates, self.internal, self.options.get("open_age", "pooled"))
        return cohort_survival(rates, study.population, study.width), self.internal and self.internal.migration

    def equilibrium(self) -> Any:
        """The shares at which internal migration alone, at its all-age rates, would balance in every zone."""
        people = self.study.population.sum(axis=(0, 1))
        if self.observed is None or self.internal is None:
            return people / people.sum()
        # Slowing every flow alike leaves the equilibrium where it is, and makes probabilities of any rates of moves.
        rates = ratio(self.observed.flows, self.internal.at_risk[:, None])
        matrix = markov.transition_matrix(rates, np.full(len(rates), 1 + rates.sum(axis=1).max()))
        try:
            return markov.equilibrium(matrix)
        except InfeasibleError:
            self.study.assume(
                "Some zones exchange nobody with others, so the equilibrium is that of the base population."
            )
            return markov.equilibrium(matrix, population=people)


def make_inputs(study: Study, options: Mapping[str, Any], report: Callable[[str, int, int], object]) -> Inputs:
    """`options` is a scenario's section on rates."""
    if options.get("open_age") == "replaced" and options.get("method") != "life-table":
        raise InputError('open_age = "replaced" needs method = "life-table", whose person-years it uses.')
    report("Making rates", 0, 1)
    study.average_years, shrink = options.get("average_years", 1), options.get("shrink", True)
    details, deaths = _geography.zone_details(study), _rates.death_rates(study, shrink)
    fertility, sex_ratio = _rates.fertility(study, shrink)
    emigration, immigration, emigrants = _rates.international(study)
    observed = internal = decay = cost = costs = None
    if "flows" in study.tables:
        observed = observed_flows(study, options.get("kind"), options.get("interval"))
        report("Calibrating distance decay", 0, 1)
        costs, cost = _geography.costs(study, details) or (None, None)
        decay = None if costs is None else _calibrate(study, observed.flows, costs)

        def pattern() -> Any:
            return _share(study, observed.flows, costs if decay and options.get("shares") != "observed" else None)

        remaining = cohort_survival(deaths, study.population, study.width) * np.exp(-emigration)
        internal = internal_migration(study, observed, pattern, remaining, options)
    else:
        study.assume("The study has no flows, so nobody moves between zones but as net migrants.")
    if options.get("method") == "life-table":
        study.assume(
            "Survival and migration come from the multiregional life table, so people can move twice in a step."
        )
    if options.get("open_age") == "replaced":
        study.assume("The open age group is fed from the one below alone.")
    return Inputs(
        study,
        options,
        deaths,
        fertility,
        sex_ratio,
        emigration,
        immigration,
        emigrants,
        observed,
        internal,
        decay,
        cost if decay else None,
        costs,
    )


def _calibrate(study: Study, flows: Floats, costs: Floats) -> Calibrated | None:
    """A projection can do without β, so a run goes on if sound data give none."""
    labelled = xr.DataArray(flows, dict.fromkeys(PAIR, study.zones.to_numpy()))
    try:
        return calibrate(labelled, costs)
    except (InfeasibleError, ConvergenceError) as reason:
        study.assume(f"Distance decay is not calibrated. {reason}")
        return None
    except InputError as fault:
        source = study.tables["costs" if "costs" in study.tables else "zones"].path
        raise InputError(f"{source}: {str(fault).split('. ')[0]}. Correct that pair.") from None


def _share(study: Study, flows: Floats, costs: Floats | None) -> Any:
    """Where leavers of all ages go, blended if there are `costs`."""
    if costs is None:
        study.assume("Leavers go where the observed flows went.")
        return flows
    study.assume("Leavers go by a blend of the observed flows and a gravity model, with the observed totals.")
    years = len(study.spans["flows"])  # The blend weighs counts, so it is given all of them.
    return distribute(flows * years, flows.sum(axis=1), flows.sum(axis=0), method="blend", cost=costs)
