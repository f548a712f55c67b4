"""What the engine is given for a step: rates, and multipliers on them.

Nothing here is checked. `project` and `Stepper` check a user's arrays as they read them, and a study makes its own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from migcore._arrays.checks import safe_divide
from migcore._arrays.products import kernel_array
from migcore.cohorts._engine.by_age import MatrixByAge
from migcore.cohorts._engine.by_subgroup import BySubgroup
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.kernels.cohorts import steps as arrays
from migcore.kernels.options import Floats, Reals

Migration: TypeAlias = SharedMatrix | MatrixByAge | BySubgroup


@dataclass(frozen=True, repr=False, eq=False)
class StepRates:
    """The rates of a step, or of several. `kernels.cohorts.steps.Rates` says what each is.

    An array has every zone, and may leave out its leading axes. `child_classes` has the share of a mother's births that
    are of each class, and a row of zeros for men.
    """

    dying: Reals
    emigrating: Reals
    fertility: Reals
    child_classes: Floats
    step_years: float
    immigrants: Reals
    migration: Migration
    are_hazards: bool = False
    pools_open_group: bool = True
    immigrants_follow_emigration: bool = False
    arrival_shares: Reals = field(default_factory=lambda: np.ones(1))
    departure_shares: Reals = field(default_factory=lambda: np.ones(1))
    transitions: Reals | None = None
    dtype: DTypeLike = np.float64

    @cached_property
    def for_kernel(self) -> arrays.Rates:
        fertility = kernel_array(self.fertility, 4, self.dtype)
        fertile = np.flatnonzero(fertility.max(axis=(0, 1, 3))).tolist()
        return arrays.Rates(
            kernel_array(self.dying, 4, self.dtype),
            kernel_array(self.emigrating, 4, self.dtype),
            self.are_hazards,
            not (self.emigrating.max() or self.immigrants.max()),
            self.pools_open_group,
            fertility,
            (fertile[0], fertile[-1] + 1) if fertile else (0, 0),
            kernel_array(self.child_classes * self.step_years, 2, self.dtype),
            kernel_array(self.immigrants, 5, self.dtype),
            self.immigrants_follow_emigration,
            kernel_array(self.arrival_shares, 4, self.dtype),
            kernel_array(self.departure_shares, 4, self.dtype),
            kernel_array(np.empty(0) if self.transitions is None else self.transitions, 5, self.dtype),
        )


def children_by_sex(sexes: int, sex_ratio: float, women: int = 0) -> Floats:
    """`child_classes` where the classes are just the sexes. With one sex, everybody gives birth.

    With subgroups, they are the Kronecker product of a matrix (mother's subgroup, child's) and this one.
    """
    if sexes == 1:
        return np.ones((1, 1))
    shares = np.zeros((2, 2))
    shares[women, women] = 1 / (1 + sex_ratio)
    shares[women, 1 - women] = sex_ratio / (1 + sex_ratio)
    return shares


def return_moves(leavers: Floats, arrivals: Floats) -> Floats:
    """(..., zone): how many of a zone's `leavers` must be its own `arrivals`, because the others take in too few."""
    return np.asarray(np.maximum(leavers + arrivals - arrivals.sum(axis=-1, keepdims=True), 0))


@dataclass(frozen=True, repr=False, eq=False)
class Immigrants:
    """What has become of a step's immigrants by its end. Each is (class, cohort, zone).

    Those who came to a zone have `stayed`, `died`, `emigrated` or `moved_out`. Others have `moved_in` from another.
    """

    stayed: Floats
    died: Floats
    emigrated: Floats
    moved_out: Floats
    moved_in: Floats

    @property
    def arrived(self) -> Floats:
        return self.stayed + self.died + self.emigrated + self.moved_out

    @property
    def at_end(self) -> Floats:
        return self.stayed + self.moved_in

    def by_fate(self) -> Floats:
        """As `StepRates` takes them. Those who must have come back to the zone that they left count as stayers."""
        returned = np.minimum(return_moves(self.moved_out, self.moved_in), np.minimum(self.moved_out, self.moved_in))
        moved_out = self.moved_out - returned
        from_other_zones = moved_out.sum(axis=-1, keepdims=True) - moved_out
        onward_share = np.minimum(safe_divide(self.moved_in - returned, from_other_zones), 1)
        return np.stack([self.stayed + returned, self.died, self.emigrated, moved_out, onward_share])[:, None]


@dataclass(frozen=True, repr=False, eq=False)
class Multipliers:
    """Factors on the rates: a scenario's paths, a draw's shocks, or what it takes to meet a target.

    Each is (step, class, cohort, zone), with length 1 where it is shared, or None if the rate stays as it is. Those on
    immigration and emigration may have a further axis in front, for the stream. Those on internal migration cannot
    differ by cohort. `kernels.cohorts.steps` says what the last three are.
    """

    fertility: Floats | None = None
    mortality: Floats | None = None
    intensity: Floats | None = None
    immigration: Floats | None = None
    emigration: Floats | None = None
    attractiveness: Floats | None = None
    inflow: Floats | None = None
    settlement: Floats | None = None
    replacement: Floats | None = None

    @property
    def given(self) -> dict[str, Floats]:
        return {name: factor for name, factor in vars(self).items() if factor is not None}

    def times(self, others: "Multipliers") -> "Multipliers":
        own = self.given
        products = {name: own[name] * factor if name in own else factor for name, factor in others.given.items()}
        return replace(self, **products)

    def over(self, steps: range) -> "Multipliers":
        varying = {name: factor for name, factor in self.given.items() if factor.shape[-4] > 1}
        return replace(self, **{name: each[..., steps.start : steps.stop, :, :, :] for name, each in varying.items()})

    def on_migration(self, zones: int) -> Floats:
        """(step, class, factor, zone), with no zones if there is no such factor."""
        factors = self.intensity, self.attractiveness, self.inflow
        shapes = [factor.shape[:2] for factor in factors if factor is not None]
        if not shapes:
            return np.ones((1, 1, 3, 0))
        stacked = np.ones((*map(max, zip(*shapes, strict=True)), 3, zones))
        for row, factor in enumerate(factors):
            if factor is not None:
                stacked[:, :, row] = factor[:, :, 0]
        return stacked

    def on_destinations(self, zones: int) -> Floats:
        """(class or 1, zone): the first step's weight on each zone as a destination."""
        factors = self.on_migration(zones)[0]
        if not factors.size:
            return np.ones((1, zones))
        return np.asarray(factors[:, arrays.ATTRACTIVENESS] * factors[:, arrays.INFLOW])

    def for_kernel(self, zones: int, dtype: DTypeLike) -> arrays.Multipliers:
        def array(factor: Floats | None, axes: int) -> Reals:
            return kernel_array(1.0 if factor is None else factor, axes, dtype)

        return arrays.Multipliers(
            array(self.fertility, 4),
            array(self.mortality, 4),
            array(self.emigration, 5),
            array(self.immigration, 5),
            array(np.empty(0) if self.settlement is None else self.settlement, 4),
            array(np.empty(0) if self.replacement is None else self.replacement[0, :, :, 0], 2),
            array(self.on_migration(zones), 4),
        )


@dataclass(frozen=True, repr=False, eq=False)
class Inputs:
    """The rates and the multipliers for some consecutive `steps`. Their own axes of steps start from the first."""

    steps: range
    rates: StepRates
    multipliers: Multipliers
