"""Fitting each class of each member of a batch, and reporting what went wrong."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.batches import for_each, member
from migcore._arrays.checks import Index, first_true, is_dataset, positive_number, some, whole_number
from migcore._arrays.dimensions import PAIR
from migcore._arrays.pairs import NO_CELLS, find_diagonal, match_cost
from migcore._arrays.types import Numbers, Target
from migcore._system.streams import MEMORY, Panels, write_rows
from migcore._system.threads import THREADED_CELLS, serial_blas
from migcore.errors import ConvergenceError, InfeasibleError, warn
from migcore.flows._gravity import inputs
from migcore.flows._gravity.covariates import NO_COVARIATES
from migcore.flows._gravity.fit import Fit, fit_gravity, no_fit
from migcore.flows._gravity.forecast import Forecaster
from migcore.flows._gravity.form import Classes, Form, Masses
from migcore.flows._gravity.inputs import Costs, Observed
from migcore.flows._gravity.result import Calibrated, gather, part_name
from migcore.kernels.options import Floats

Observe = Callable[[Index, Costs], Observed]
"""Gives the flows of one member of the batch."""


@dataclass(frozen=True)
class _Member:
    """One matrix of a batch. It has no `costs` if they stay on disk, and no `flows` if they have been written out.

    `unknown` counts its fitted flows that are NaN, of which the first is at `first_unknown`.
    """

    costs: Costs | None
    fits: list[Fit]
    flows: Floats | None
    unknown: int
    first_unknown: Index


class Calibration:
    """The work that `calibrate` and `calibrate_from_totals` share."""

    def __init__(
        self, form: Form, axes: Axes, cost: object, diagonal: bool, tol: float, max_iter: int, memory: int = MEMORY
    ) -> None:
        self.form = form
        self.axes = axes
        self.memory = memory
        self.has_room = True  # For a member on each thread.
        self.tol = positive_number("tol", tol)
        self.max_iter = whole_number("max_iter", max_iter, least=1)
        self.cost = match_cost(axes, cost)
        self.left_out = NO_CELLS if diagonal else find_diagonal(axes)
        self.shared_costs = self._read_costs(()) if self.cost.ndim == 2 else None
        self.classes: Classes = None
        self.masses: Masses = None, None
        self.covariates = NO_COVARIATES

    def costs(self, item: Index) -> Costs:
        return self.shared_costs or self._read_costs(item)

    def _read_costs(self, item: Index, bar_sentinel: bool = True) -> Costs:
        cost = self.matrix("cost", self.cost, item)
        return inputs.read_costs(cost, self.form, self.left_out, self.axes, item, bar_sentinel)

    def matrix(self, argument: str, values: Numbers, item: Index) -> Numbers | Panels:
        if self.form.spill and is_dataset(values):
            return Panels(argument, values, item, self.memory)
        return member(values, item, 2)

    @property
    def class_count(self) -> int:
        return 1 if self.classes is None else int(self.classes.max()) + 1

    def run(self, observe: Observe, compared: bool = True, out: Target | None = None) -> Calibrated:
        """The flows are `compared` with the fit, unless they only stand in for totals."""
        axes = self.axes
        batch = axes.batch_shape
        rows = axes["origin"].size
        columns = axes["destination"].size
        kept = self._new_forecaster()
        fitted = np.empty((*batch, rows, columns)) if batch and out is None else out

        def fit_member(item: Index) -> _Member:
            return self._fit_member(item, observe, compared, kept, fitted)

        has_small_products = batch or (self.covariates.names and rows * columns < THREADED_CELLS)
        with serial_blas() if has_small_products else nullcontext():
            members = for_each(fit_member, batch, rows, rows * columns, self.has_room)
        for item, each in zip(np.ndindex(batch), members, strict=True):
            kept.members[item] = each.costs, each.fits

        flows = members[0].flows if fitted is None else fitted
        result = gather(kept, flows if out is not None else axes.wrap(flows, *PAIR), compared)
        self._report(kept, result)
        if unknown := [each for each in members if each.unknown]:
            others = sum(each.unknown for each in unknown) - 1
            warn(
                f"The fitted flow is NaN at {axes.place(PAIR, unknown[0].first_unknown)}, and in "
                f"{others:,} other cells: the observed pairs give nothing to scale it by."
            )
        return result

    def _new_forecaster(self) -> Forecaster:
        """With room for what each member's fit leaves to it."""
        axes = self.axes
        if self.classes is not None:
            axes.define("class", range(self.class_count))
        if self.form.betas == 2:
            axes.define("term", self.form.terms)
        by_class = *axes.batch_shape, self.class_count
        return Forecaster(
            self.form,
            axes,
            self.left_out,
            self.classes,
            self.masses,
            members={},
            splits=(np.zeros((*by_class, axes["origin"].size)), np.zeros((*by_class, axes["destination"].size))),
            unobserved=np.zeros(axes.batch_shape, np.int64),
            sentinels={},
            covariates=self.covariates,
        )

    def _observe(self, item: Index, observe: Observe) -> tuple[Costs, Observed]:
        """A cost that looks like a mark for no route is taken as it stands if people moved there."""
        costs = self.costs(item)
        try:
            return costs, observe(item, costs)
        except inputs.BarredFlowError:
            if costs.sentinel is None:
                raise
        costs = self._read_costs(item, bar_sentinel=False)
        return costs, observe(item, costs)

    def _fit_member(
        self, item: Index, observe: Observe, compared: bool, kept: Forecaster, fitted: Target | None
    ) -> _Member:
        costs, observed = self._observe(item, observe)
        kept.unobserved[item] = observed.unobserved(costs)
        if costs.sentinel:
            kept.sentinels[item] = costs.sentinel, costs.barred
        masses = inputs.member_masses(self.masses, item)
        inputs.check_masses(self.form, masses, observed.flows, self.axes, item)

        fits = []
        total = None
        for k in range(self.class_count):
            own_flows = observed.within(self.classes, k)
            own_costs = costs.beside(self.covariates, item).within(self.classes, k)
            within = part_name(kept, item, k)
            try:
                fit, flows = fit_gravity(self.form, own_flows, own_costs, masses, self.tol, self.max_iter, within)
            except InfeasibleError as failure:
                if not compared:
                    raise
                fit, flows = no_fit(self.form, own_flows, own_costs, failure.with_traceback(None))
            if self.classes is not None:
                leavers, arrivals = kept.splits
                leavers[item][k] = np.nansum(flows, axis=1)
                arrivals[item][k] = np.nansum(flows, axis=0)
            fits.append(fit)
            total = flows if total is None else total + flows

        assert total is not None
        gaps = np.zeros(0, np.bool_) if observed.complete else np.isnan(total)
        if fitted is not None:
            write_rows(total, fitted, item, self.memory)
        costs_stay_on_disk = is_dataset(self.cost) and not self.shared_costs
        return _Member(
            costs=None if costs_stay_on_disk else costs,
            fits=fits,
            flows=total if fitted is None else None,
            unknown=int(np.count_nonzero(gaps)),
            first_unknown=(*item, *(first_true(gaps) or ())),
        )

    def _report(self, kept: Forecaster, result: Calibrated) -> None:
        """Raise if nothing has an estimate or a fit stopped short, and warn of the rest."""
        for sentinel, barred in dict.fromkeys(kept.sentinels.values()):
            reading = "so it is taken as infinite" if barred else "but people moved there, so it is taken as it stands"
            warn(f"The cost {sentinel:.15g} looks like a mark for no route, {reading}. Use inf for such pairs.")

        parts = []
        for item, (_, fits) in kept.members.items():
            parts += [(fit, part_name(kept, item, k)) for k, fit in enumerate(fits)]
        failures = [fit.failure for fit, _ in parts if fit.failure]
        if len(failures) == len(parts):
            raise failures[0]
        for fit, within in parts:
            if not fit.error <= self.tol:
                hint = " Perhaps no finite β gives this mean cost." if self.form.criterion == "mean_cost" else ""
                raise ConvergenceError(
                    f"After {fit.sweeps:,} sweeps the fit{within} is still off by {fit.error:.3g}, where tol is "
                    f"{self.tol:g}.",
                    result,
                    advice=f"Raise max_iter or tol.{hint}",
                )
        if failures:
            warn(f"β is NaN in {len(failures):,} of {len(parts):,} fits. {failures[0]}")

        without_beta = []
        for fit, within in parts:
            zones = np.flatnonzero(np.isnan(fit.beta[:, 0]))
            if zones.size and not fit.failure:
                without_beta.append(f"{self.axes.listing(self.form.beta, zones)}{within}")
        if without_beta:
            warn(
                f"β has no finite estimate, and is NaN, at {some(without_beta, 3, '; ')}. There is no finite optimum "
                "for a zone that has no flows, or only its very shortest or longest, or too few to tell. It keeps its "
                "observed flows, so with none it sends nobody. The others are fitted without it."
            )
