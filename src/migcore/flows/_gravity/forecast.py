"""Forecasting flows from a calibration."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, Index, check_choice
from migcore._arrays.pairs import match_cost
from migcore.errors import ConvergenceError, InfeasibleError, InputError, warn
from migcore.flows._balance import Rescale, agree_totals, balance, meet_totals
from migcore.flows._gravity.covariates import NO_COVARIATES, Covariates
from migcore.flows._gravity.fit import Fit
from migcore.flows._gravity.form import Form
from migcore.flows._gravity.inputs import Costs, read_costs, read_masses
from migcore.kernels.options import Floats, Integers

_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Forecaster:
    """What a calibration keeps. `splits` are the fitted totals (..., class, zone) of origins and of destinations.

    `sentinels` has each member's mark for no route, if it has one, and whether that was taken as infinite.
    """

    form: Form
    axes: Axes
    left_out: tuple[Any, Any]
    classes: Any
    masses: tuple[Any, Any]
    members: dict[Index, tuple[Costs | None, list[Fit]]]
    splits: Any
    unobserved: Integers
    sentinels: dict[Index, tuple[float, bool]]
    covariates: Covariates = NO_COVARIATES

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle need not have a record of unobserved pairs or sentinels."""
        vars(self).update({"unobserved": np.zeros(state["axes"].batch_shape, np.int64), "sentinels": {}} | state)

    def updated(self, covariates: Mapping[str, Any], masses: tuple[Any, Any]) -> "Forecaster":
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
        self, totals: tuple[Any, Any], cost: Any, masses: tuple[Any, Any], by_class: bool, rescale: Rescale
    ) -> Any:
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
        totals: tuple[Any, Any],
        cost: Any,
        masses: tuple[Any, Any],
        by_class: bool,
        rescale: Rescale,
        at_limit: bool,
    ) -> Any:
        axes = self.axes.copy()
        seeds = self._seeds(axes, cost, masses, at_limit)
        given: list[Any] = []
        for name, side, values, constrained in zip(
            ("row_totals", "col_totals"), PAIR, totals, self.form.constrained, strict=True
        ):
            if values is None and constrained:
                raise InputError(f"{name} is None, but the model is constrained to the {side}s' totals.", "Give them.")
            roles = ["class", side] if by_class else [side]
            given.append(None if values is None else axes.read(name, values, roles, AMOUNT, batch=True))
        if self.classes is None:
            return meet_totals(axes, seeds[0], given[0], given[1], rescale)
        if by_class:
            return _meet_each(axes, seeds, given, rescale)
        return self._split_and_meet(axes, seeds, given, rescale)

    def _seeds(self, axes: Axes, cost: Any, masses: tuple[Any, Any], at_limit: bool) -> Floats:
        """(class, ..., origin, destination)."""
        batch = axes.batch_shape
        cost = None if cost is None else match_cost(axes, cost)
        masses = read_masses(self.form, self.covariates.first_masses(masses), axes, self.masses)
        if axes.batch_shape != batch:
            raise InputError(f"The costs and masses make a batch of {axes.batch_shape}, but {batch} was calibrated.")
        count = 1 if self.classes is None else axes["class"].size
        seeds = np.empty((count, *batch, axes["origin"].size, axes["destination"].size))
        for item, (costs, fits) in self.members.items():
            if cost is not None:
                bar = self.sentinels.get(item, (0.0, True))[1]
                costs = read_costs(member(cost, item, 2), self.form, self.left_out, axes, item, bar)
                if item not in self.sentinels:
                    costs.warn_of_sentinel()
            if costs is None:
                raise InputError("The costs were streamed from a file, and not kept.", "Give cost again.")
            costs = costs.beside(self.covariates, item)
            origins, destinations = (None if mass is None else member(mass, item, 1) for mass in masses)
            for k, fit in enumerate(fits):
                seeds[k][item] = fit.seed(costs.within(self.classes, k), (origins, destinations), at_limit)
        return seeds

    def _split_and_meet(self, axes: Axes, seeds: Floats, given: list[Any], rescale: Rescale) -> Any:
        """Split each zone's totals as in the base period, with the least change that makes each class's sums agree."""
        shares = []
        for axis, split in zip((-1, -2), self.splits, strict=True):
            typical = split.sum(axis=-1, keepdims=True) * np.moveaxis(seeds.sum(axis=axis) > 0, 0, -2)
            weights = np.where(split.any(axis=-2, keepdims=True), split, typical)
            shares.append(weights / np.maximum(weights.sum(axis=-2, keepdims=True), 1e-300))
        if all(totals is None for totals in given):
            return axes.wrap(seeds.sum(axis=0), *PAIR)
        if any(totals is None for totals in given):
            return _meet_each(
                axes, seeds, [t if t is None else s * t[..., None, :] for s, t in zip(shares, given, strict=True)], None
            )

        given = [np.array(np.broadcast_to(totals, (*axes.batch_shape, totals.shape[-1]))) for totals in given]
        for item in np.ndindex(axes.batch_shape):
            given[0][item], given[1][item] = agree_totals(
                given[0][item], given[1][item], rescale, _TOLERANCE, axes.within(item)
            )
        parts = [share * totals[..., None, :] for share, totals in zip(shares, given, strict=True)]
        sums = (parts[0].sum(axis=-1) + parts[1].sum(axis=-1)) / 2
        try:
            parts = [
                balance(part, sums, totals, tol=1e-12, rescale="rows").flows
                for part, totals in zip(parts, given, strict=True)
            ]
            return _meet_each(axes, seeds, parts, "mean")
        except InfeasibleError:  # Two zones that border only each other, say, tie one's outflow to the other's inflow.
            side = int(self.form.transposed)
            sums = np.maximum(seeds.sum(axis=-1 - side, keepdims=True), 1e-300)
            joint = (seeds / sums * np.expand_dims(np.moveaxis(shares[side], -2, 0), -1 - side)).sum(axis=0)
            return meet_totals(axes, joint, given[0], given[1], "mean")


def _meet_each(axes: Axes, seeds: Floats, totals: list[Any], rescale: Rescale) -> Any:
    flows = 0
    for k, seed in enumerate(seeds):
        rows, columns = (None if part is None else part[..., k, :] for part in totals)
        try:
            flows = flows + meet_totals(axes, seed, rows, columns, rescale)
        except InputError as fault:
            raise fault._within(f"In class {k}") from None
    return flows
