"""Forecasting flows from a calibration."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, Index, check_choice
from migcore._arrays.pairs import Cells, match_cost
from migcore._arrays.types import Array, Numbers
from migcore.errors import ConvergenceError, InfeasibleError, InputError, warn
from migcore.flows._balance import Rescale, agree_totals, balance, meet_totals
from migcore.flows._gravity.covariates import NO_COVARIATES, Covariates
from migcore.flows._gravity.fit import Fit
from migcore.flows._gravity.form import Classes, Form, GivenMasses, Masses
from migcore.flows._gravity.inputs import Costs, member_masses, read_costs, read_masses
from migcore.kernels.options import Floats, Integers

_TOLERANCE = 1e-10

GivenTotals: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]


@dataclass(frozen=True)
class Forecaster:
    """What a calibration keeps. `splits` are the fitted totals (..., class, zone) of origins and of destinations.

    `sentinels` has each member's mark for no route, if it has one, and whether that was taken as infinite.
    """

    form: Form
    axes: Axes
    left_out: Cells
    classes: Classes
    masses: Masses
    members: dict[Index, tuple[Costs | None, list[Fit]]]
    splits: tuple[Floats, Floats]
    unobserved: Integers
    sentinels: dict[Index, tuple[float, bool]]
    covariates: Covariates = NO_COVARIATES

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle need not have a record of unobserved pairs or sentinels."""
        vars(self).update({"unobserved": np.zeros(state["axes"].batch_shape, np.int64), "sentinels": {}} | state)

    def updated(self, covariates: Mapping[str, ArrayLike], masses: GivenMasses) -> "Forecaster":
        """With new values of any covariates and further masses."""
        axes = self.axes.copy()
        fresh = self.covariates.with_values(covariates, masses, self.form, self.left_out, axes)
        if axes.batch_shape != self.axes.batch_shape:
            raise InputError(
                f"The covariates and masses make a batch of {axes.batch_shape}, but {self.axes.batch_shape} was "
                "calibrated."
            )
        return replace(self, covariates=fresh)

    def predict(
        self, totals: GivenTotals, cost: ArrayLike | None, masses: GivenMasses, by_class: bool, rescale: Rescale
    ) -> Array:
        check_choice("rescale", rescale, (None, "rows", "cols", "mean"))
        if by_class and self.classes is None:
            raise InputError("by_class is set, but the model was calibrated without classes.")
        fits = [fit for _, fits in self.members.values() for fit in fits]
        loose = sorted({int(row) for fit in fits if fit.limit for row in fit.limit.rows})
        zones = self.axes.listing(self.form.beta, loose) if loose else ""
        try:
            flows = self._predict(totals, cost, masses, by_class, rescale, at_limit=True)
            treatment = "keeps the pattern of its observed flows, and with none sends nobody unless it has a total"
        except (InfeasibleError, ConvergenceError):
            if not any(fit.limit for fit in fits):
                raise
            flows = self._predict(totals, cost, masses, by_class, rescale, at_limit=False)
            treatment = "takes the global β, as its observed pattern cannot meet these totals"
        if loose:
            warn(f"There is no β for {zones}. Such a zone {treatment}.")
        return flows

    def _predict(
        self,
        totals: GivenTotals,
        cost: ArrayLike | None,
        masses: GivenMasses,
        by_class: bool,
        rescale: Rescale,
        at_limit: bool,
    ) -> Array:
        axes = self.axes.copy()
        seeds = self._seeds(axes, cost, masses, at_limit)

        def read(argument: str, side: int) -> Floats | None:
            if totals[side] is not None:
                roles = ["class", PAIR[side]] if by_class else [PAIR[side]]
                return axes.read(argument, totals[side], roles, AMOUNT, batch=True)
            if self.form.constrained[side]:
                raise InputError(
                    f"{argument} is None, but the model is constrained to the {PAIR[side]}s' totals.", "Give them."
                )
            return None

        rows = read("row_totals", 0)
        columns = read("col_totals", 1)
        if self.classes is None:
            return meet_totals(axes, seeds[0], rows, columns, rescale)
        if by_class:
            return _meet_each(axes, seeds, rows, columns, rescale)
        return self._split_and_meet(axes, seeds, rows, columns, rescale)

    def _seeds(self, axes: Axes, cost: ArrayLike | None, given_masses: GivenMasses, at_limit: bool) -> Floats:
        """(class, ..., origin, destination)."""
        batch = axes.batch_shape
        new_cost = None if cost is None else match_cost(axes, cost)
        masses = read_masses(self.form, self.covariates.first_masses(given_masses), axes, self.masses)
        if axes.batch_shape != batch:
            raise InputError(f"The costs and masses make a batch of {axes.batch_shape}, but {batch} was calibrated.")
        count = 1 if self.classes is None else axes["class"].size
        seeds = np.empty((count, *batch, axes["origin"].size, axes["destination"].size))
        for item, (costs, fits) in self.members.items():
            if new_cost is not None:
                costs = self._read_costs(member(new_cost, item, 2), axes, item)
            if costs is None:
                raise InputError("The costs were streamed from a file, and not kept.", "Give cost again.")
            costs = costs.beside(self.covariates, item)
            for k, fit in enumerate(fits):
                seeds[k][item] = fit.seed(costs.within(self.classes, k), member_masses(masses, item), at_limit)
        return seeds

    def _read_costs(self, cost: Numbers, axes: Axes, item: Index) -> Costs:
        """A mark for no route is treated as it was in the fit."""
        if item in self.sentinels:
            _, barred = self.sentinels[item]
            return read_costs(cost, self.form, self.left_out, axes, item, barred)
        costs = read_costs(cost, self.form, self.left_out, axes, item)
        costs.warn_of_sentinel()
        return costs

    def _split_and_meet(
        self, axes: Axes, seeds: Floats, rows: Floats | None, columns: Floats | None, rescale: Rescale
    ) -> Array:
        """Split each zone's totals as in the base period, with the least change that makes each class's sums agree."""
        if rows is None and columns is None:
            return axes.wrap(seeds.sum(axis=0), *PAIR)
        row_shares = _class_shares(self.splits[0], seeds.sum(axis=-1))
        col_shares = _class_shares(self.splits[1], seeds.sum(axis=-2))
        if rows is None or columns is None:
            split_rows = None if rows is None else row_shares * rows[..., None, :]
            split_columns = None if columns is None else col_shares * columns[..., None, :]
            return _meet_each(axes, seeds, split_rows, split_columns, None)

        rows = np.array(np.broadcast_to(rows, (*axes.batch_shape, rows.shape[-1])))
        columns = np.array(np.broadcast_to(columns, (*axes.batch_shape, columns.shape[-1])))
        for item in np.ndindex(axes.batch_shape):
            rows[item], columns[item] = agree_totals(rows[item], columns[item], rescale, _TOLERANCE, axes.within(item))
        split_rows = row_shares * rows[..., None, :]
        split_columns = col_shares * columns[..., None, :]
        class_totals = (split_rows.sum(axis=-1) + split_columns.sum(axis=-1)) / 2
        try:
            split_rows = np.asarray(balance(split_rows, class_totals, rows, tol=1e-12, rescale="rows").flows)
            split_columns = np.asarray(balance(split_columns, class_totals, columns, tol=1e-12, rescale="rows").flows)
            return _meet_each(axes, seeds, split_rows, split_columns, "mean")
        except InfeasibleError:  # Two zones that border only each other, say, tie one's outflow to the other's inflow.
            shares = col_shares if self.form.transposed else row_shares
            axis = -2 if self.form.transposed else -1
            patterns = seeds / np.maximum(seeds.sum(axis=axis, keepdims=True), 1e-300)
            joint = (patterns * np.expand_dims(np.moveaxis(shares, -2, 0), axis)).sum(axis=0)
            return meet_totals(axes, joint, rows, columns, "mean")


def _class_shares(split: Floats, seed_totals: Floats) -> Floats:
    """(..., class, zone). A zone that had no flows has the shares of all zones, among the classes open to it."""
    is_open = np.moveaxis(seed_totals > 0, 0, -2)
    typical = split.sum(axis=-1, keepdims=True) * is_open
    weights = np.where(split.any(axis=-2, keepdims=True), split, typical)
    return np.asarray(weights / np.maximum(weights.sum(axis=-2, keepdims=True), 1e-300))


def _meet_each(axes: Axes, seeds: Floats, rows: Floats | None, columns: Floats | None, rescale: Rescale) -> Array:
    """The sum of the classes' flows, each scaled to its own totals (..., class, zone)."""
    flows: Array = np.zeros(())
    for k, seed in enumerate(seeds):
        own_rows = None if rows is None else rows[..., k, :]
        own_columns = None if columns is None else columns[..., k, :]
        try:
            own_flows = meet_totals(axes, seed, own_rows, own_columns, rescale)
        except InputError as fault:
            raise fault._within(f"In class {k}") from None
        flows = own_flows if k == 0 else flows + own_flows
    return flows
