"""Giving a plan to `project`, and completing the components that come back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar, cast

import h5py
import numpy as np
import xarray as xr

from migcore._arrays.checks import per
from migcore._system.hdf5 import add_array
from migcore.cohorts import ByStep, Projection, project
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats
from migcore.study._rates._ages import hazard_to_probability
from migcore.study._rates._rates import Rates
from migcore.study._rates._steps._forms import Migration
from migcore.study._rates._steps._life_table import LifeTableStep, life_table_step, moves_by_age
from migcore.study._scenario._anchors import find_anchors
from migcore.study._scenario._outside import OutsideStream
from migcore.study._scenario._paths import Factors
from migcore.study._scenario._plan import Plan

_NO_DRAWS = Factors()

Value = TypeVar("Value")


@dataclass(frozen=True, repr=False, eq=False)
class _Moving:
    """The arguments of `project` that say who survives and who moves."""

    survival: Floats | ByStep
    migration: Migration | ByStep = None
    intensity: ByStep | None = None
    attractiveness: ByStep | None = None


class Projector:
    """A plan with its steps' probabilities worked out, so that it can be projected many times."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.anchors = find_anchors(plan.rates, plan.factors, plan.steps)
        self.outside = None
        if isinstance(plan.rates, Rates) and plan.rates.outside:
            self.outside = OutsideStream(plan.rates, plan.factors)
            self.anchors = replace(self.anchors, residual=self.outside.on_both(self.anchors.residual))

    def population(self, draws: Factors = _NO_DRAWS, labelled: bool = False) -> Floats:
        """(year, sex, age, zone), with further factors on the rates. Labels take time, and only messages need them."""
        return np.asarray(self._project(draws, labelled).population)

    def project(
        self, out: h5py.Group | None = None, progress: Callable[[int, int], object] | None = None, detail: bool = False
    ) -> Projection:
        """The components count every immigrant, and so the deaths and departures of those who are gone by the end."""
        result = self._project(_NO_DRAWS, labelled=True, out=out, progress=progress, detail=detail)
        by_step = [self._immigrants_components(step) for step in range(self.plan.steps)]
        components: dict[str, Any] = {name: getattr(result, name) for name in COMPONENTS}
        components["immigrants"] = 0 * result.immigrants
        for name in by_step[0]:
            components[name] = components[name] + np.array([each[name] for each in by_step])
        components.update(self.plan.rates.reported(components))
        if self.outside:
            streams = self.outside.take_from(components)
            if out is not None:
                for name, values in streams.items():
                    add_array(out, name, ("step", "sex", "zone"), values)
        if out is not None:
            for name, values in components.items():
                out[name][...] = values.values
        return replace(result, **components)

    def _project(
        self,
        draws: Factors,
        labelled: bool,
        out: h5py.Group | None = None,
        progress: Callable[[int, int], object] | None = None,
        detail: bool = False,
    ) -> Projection:
        rates = self.plan.rates
        base = self.plan.base
        constraints = self.plan.constraints
        start: Floats | xr.DataArray = base.population
        if labelled:
            start = xr.DataArray(start, {"sex": list(base.sexes), "age": base.ages, "zone": base.zones.to_numpy()})
        factors = self.anchors.residual.times(draws)
        if isinstance(rates, Rates) and rates.settings.method == "life-table":
            moving = self._by_life_table(rates, self.plan.factors.times(draws))
        else:
            moving = self._by_cohort(factors)
        return project(
            start,
            survival=moving.survival,
            migration=moving.migration,
            intensity=moving.intensity,
            attractiveness=moving.attractiveness,
            fertility=self._fertility(factors.fertility),
            emigration=self._varying(lambda step: self._emigration(step, factors), factors.emigration),
            immigration=self._varying(
                lambda step: self._immigrants_at_end(step, factors), factors.immigration, factors.emigration
            ),
            controls=constraints.controls,
            special=constraints.special,
            net_migration=constraints.net_migration,
            targets=cast(ByStep | None, constraints.weighted or constraints.targets),  # `Weighted` is not public.
            sex_ratio=rates.fertility.sex_ratio,
            age_width=base.age_width,
            open_age=rates.settings.open_age,
            steps=self.plan.steps,
            base_year=base.year,
            memory=rates.memory,
            out=out,
            progress=progress,
            detail=detail,
        )

    def _fertility(self, factor: Floats | None) -> Floats | ByStep:
        rates = self.plan.rates.fertility.rates
        return rates if factor is None else ByStep(lambda step: rates * factor[step, 0])

    def _varying(self, value: Callable[[int], Value], *factors: Floats | None) -> Value | ByStep:
        """What stays the same is given once, which lets `project` take many steps together."""
        if len(self.anchors.steps) == 1 and all(factor is None for factor in factors):
            return value(0)
        return ByStep(value)

    def _by_cohort(self, factors: Factors) -> _Moving:
        def survival(step: int) -> Floats:
            anchor = self.anchors.at(step)
            if factors.mortality is None:
                return anchor.survival
            return 1 - hazard_to_probability(anchor.death_hazard * factors.mortality[step])

        def by_zone(factor: Floats | None) -> ByStep | None:
            return None if factor is None else ByStep(factor[:, 0, 0] * np.ones(len(self.plan.base.zones)))

        if self.anchors.at(0).migration is None:
            return _Moving(self._varying(survival, factors.mortality))
        return _Moving(
            survival=self._varying(survival, factors.mortality),
            migration=self._varying(lambda step: self.anchors.at(step).migration),
            intensity=by_zone(factors.intensity),
            attractiveness=by_zone(factors.attractiveness),
        )

    def _by_life_table(self, rates: Rates, factors: Factors) -> _Moving:
        """The table is made anew for each step, so it takes the whole of every factor."""
        death_rates = rates.mortality.by_age
        moves = moves_by_age(rates.internal.moves if rates.internal else None, death_rates.shape)

        @lru_cache(1)
        def table(step: int) -> LifeTableStep:
            drawn = moves * _at(factors.attractiveness, step)[:, :, None]
            leaving = moves.sum(axis=-1) * _at(factors.intensity, step)
            moving = drawn * per(leaving, drawn.sum(axis=-1))[..., None]
            dying = death_rates * _at(factors.mortality, step)
            return life_table_step(dying, moving, rates.base.age_width, rates.settings.open_age)

        varying = factors.mortality, factors.intensity, factors.attractiveness
        return _Moving(
            survival=self._varying(lambda step: table(step).survival, *varying),
            migration=self._varying(lambda step: table(step).migration, *varying),
        )

    def _emigration(self, step: int, factors: Factors) -> Floats:
        anchor = self.anchors.at(step)
        if factors.emigration is None:
            return anchor.emigration
        return hazard_to_probability(anchor.emigration_hazard * factors.emigration[step])

    def _immigrants_at_end(self, step: int, factors: Factors) -> Floats:
        immigrants = self.anchors.at(step).immigrants
        at_end = immigrants.at_end
        if factors.emigration is not None:
            at_end = at_end / (1 + immigrants.part_emigrating * (factors.emigration[step] - 1))
        if factors.immigration is not None:
            at_end = at_end * factors.immigration[step]
        return at_end

    def _immigrants_components(self, step: int) -> dict[str, Floats]:
        """(sex, zone): what `project` cannot see, since it meets immigrants only at the end of the step."""
        factors = self.anchors.residual
        immigrants = self.anchors.at(step).immigrants
        by_cohort = _at(factors.immigration, step)
        scaled = immigrants.at_end * by_cohort
        lost = scaled - self._immigrants_at_end(step, factors)
        factor = by_cohort[:, 0] if by_cohort.shape[1] == 1 else per(scaled.sum(axis=1), immigrants.at_end.sum(axis=1))
        return {
            "immigrants": immigrants.arrived * factor,
            "deaths": immigrants.died * factor,
            "emigrants": immigrants.emigrated * factor + lost.sum(axis=1),
            "internal_out": immigrants.moved_out * factor,
            "internal_in": immigrants.moved_in * factor,
        }


def _at(factor: Floats | None, step: int) -> Floats:
    return np.ones((1, 1, 1)) if factor is None else np.asarray(factor[step])
