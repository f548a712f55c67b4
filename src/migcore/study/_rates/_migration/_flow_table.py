"""One account of a study's internal migration, from `flows` and `migrants_by_age`. The newer sets the totals."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.sparse import csr_array

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import safe_divide
from migcore.cohorts import fit_age_margins
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows import balance
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._config import RateSettings
from migcore.study._rates._migration._destinations import Decay, all_age_flows
from migcore.study._rates._migration._patterns import Pattern, PatternByAge, SharedPattern
from migcore.study._tables._counts import Counts, Migrants
from migcore.study._tables._observed import FlowKind, ObservedFlows
from migcore.study._tables._population import Base
from migcore.study._tables._study import Study


@dataclass(frozen=True, repr=False, eq=False)
class FlowTable:
    """Internal migration on a table's own sexes and bands of age.

    `matrix` (origin, destination) has all of it. Each band's `leavers` go as `by_band` has it, which is the flows of
    each sex and band, flattened to a row. Without that they go in proportion to ``share[o, d] * pull[sex, band, d]``.
    `stayers` is a census's diagonal, on the bands of the table of flows. The leavers may be `scaled_to` other counts.
    """

    leavers: Counts
    kind: FlowKind
    matrix: Floats
    share: Floats
    pull: Floats
    by_band: csr_array | None = None
    stayers: Floats | None = None
    scaled_to: Counts | None = None

    @property
    def totals(self) -> Counts:
        """The counts whose year the totals are for."""
        return self.scaled_to or self.leavers

    def leaving_by_band(self, people: Floats, base: Base, assumptions: Assumptions) -> Floats:
        """The leavers over their `people`. A band with nobody in it takes its zone's rate for all ages."""
        leavers = self.leavers.values
        unexplained = ((people == 0) & (leavers > 0)).any(axis=(0, 1))
        if unexplained.any():
            assumptions.add("flows_from_nobody", zones=base.listing(unexplained))
        return safe_divide(leavers, people, safe_divide(leavers.sum(axis=(0, 1)), people.sum(axis=(0, 1))))

    def pattern(self, shares: Floats, sexes: int, empty: NDArray[np.bool_]) -> Pattern:
        """`shares` (sex, band, class) is where each band's leavers fall. A zone's `empty` bands have nobody."""
        if self.by_band is None:
            return SharedPattern.of(self.share)
        own_sexes, bands, classes = shares.shape
        weights = np.zeros((sexes, classes, own_sexes, bands))
        for sex in range(sexes):
            weights[sex, :, sex % own_sexes] = shares[sex % own_sexes].T
        flows = self.by_band + _all_ages_from(self.matrix, empty) if empty.any() else self.by_band
        return PatternByAge(flows, weights.reshape(sexes, classes, -1), len(self.matrix))

    def pull_by_class(self, shares: Floats, sexes: int) -> Floats:
        """(sex, class, zone)."""
        weights = shares.transpose(0, 2, 1)
        total = weights.sum(axis=2, keepdims=True)
        pull = np.where(total > 0, safe_divide(weights, total) @ self.pull, 1.0)
        return np.repeat(pull, sexes // len(pull), axis=0)


def flow_table(study: Study, decay: Decay | None, settings: RateSettings, assumptions: Assumptions) -> FlowTable | None:
    flows, margins, base = study.flows, study.migrants_by_age, study.base
    if flows is None:
        if margins is None:
            return None
        assumptions.add("national_pool")
        matrix = _balanced(1 - np.eye(len(base.zones)), margins, base, assumptions)
        return _with_margins(matrix, margins, margins.departures, FlowKind("moves", 1), base, assumptions)

    leavers = flows.leavers
    if margins is None and (leavers.ages is not None or len(leavers.values) == 2):
        assumptions.add("destinations_by_age")
        pull = np.ones_like(leavers.values)
        return FlowTable(leavers, flows.kind, flows.matrix, flows.matrix, pull, _by_band(flows), flows.stayers)

    matrix = all_age_flows(flows, decay if settings.shares == "blend" else None, assumptions)
    if margins is None:
        return FlowTable(leavers, flows.kind, flows.matrix, matrix, np.ones_like(leavers.values), None, flows.stayers)
    if margins.departures.years[-1] > leavers.years[-1]:
        return _to_newer_margins(matrix, flows, margins, base, assumptions)

    departures = margins.departures
    if flows.kind.name == "transitions":
        departures = replace(departures, lag=leavers.lag)
    table = _with_margins(matrix, margins, departures, flows.kind, base, assumptions)
    scales = np.concatenate(
        [
            _scales(matrix.sum(axis=1), margins.departures),
            _scales(matrix.sum(axis=0), margins.arrivals),
        ]
    )
    assumptions.add(
        "fitted_to_ages",
        period=margins.departures.period,
        least=scales.min(),
        most=scales.max(),
        median=np.median(scales),
    )
    return replace(table, matrix=flows.matrix, scaled_to=leavers, stayers=flows.stayers.sum(axis=(0, 1), keepdims=True))


def _to_newer_margins(
    matrix: Floats, flows: ObservedFlows, margins: Migrants, base: Base, assumptions: Assumptions
) -> FlowTable:
    departures, kind = margins.departures, flows.kind
    change = departures.values.sum() / max(matrix.sum(), 1e-300)
    if change < kind.interval**-0.5 and kind.interval > 1:  # Nearer to a year's part of the flows than to the whole.
        kind = FlowKind("moves", 1)
    if kind.name == "transitions":
        departures = replace(departures, lag=flows.leavers.lag)
    span = "one year" if kind.interval == 1 else f"{kind.interval} years"
    assumptions.add(
        "newer_ages",
        period=departures.period,
        flows_period=flows.leavers.period,
        change=change,
        kind=kind.name,
        span=span,
    )
    return _with_margins(_balanced(matrix, margins, base, assumptions), margins, departures, kind, base, assumptions)


def _balanced(seed: Floats, margins: Migrants, base: Base, assumptions: Assumptions) -> Floats:
    """`seed`, scaled to each zone's totals in the margins."""
    leavers = margins.departures.values.sum(axis=(0, 1))
    arrivals = margins.arrivals.values.sum(axis=(0, 1))
    if not (leavers.any() and arrivals.any()):
        return np.zeros_like(seed)
    gap = arrivals.sum() / leavers.sum() - 1
    if abs(gap) > 1e-6:
        assumptions.add("migrants_scaled", gap=gap)

    def attempt(matrix: Floats) -> Floats:
        labelled = xr.DataArray(matrix, dict.fromkeys(PAIR, base.zones.to_numpy()))
        return np.asarray(balance(labelled, leavers, arrivals, rescale="mean").flows)

    try:
        return attempt(seed)
    except (InfeasibleError, ConvergenceError):
        assumptions.add("pairs_opened")
    try:
        return attempt(seed + 1e-3 * max(seed.mean(), 1e-9) * (1 - np.eye(len(seed))))
    except (InfeasibleError, ConvergenceError) as reason:
        raise InputError(f"No flows can give the totals in {margins.departures.path}.", f"{reason}") from None


def _with_margins(
    matrix: Floats, margins: Migrants, like: Counts, kind: FlowKind, base: Base, assumptions: Assumptions
) -> FlowTable:
    """Fit who leaves and what draws each age to all three margins. The leavers are `like` those counts."""
    out, into = margins.departures, margins.arrivals
    for column, counts, totals in (
        ("internal_out", out, matrix.sum(axis=1)),
        ("internal_in", into, matrix.sum(axis=0)),
    ):
        missing = (counts.values.sum(axis=(0, 1)) == 0) & (totals > 0)
        if missing.any():
            raise InputError(f"{out.path} has no {column} for {base.listing(missing)}, where flows has some.")
    shape = out.values.shape
    zones = len(base.zones)
    try:
        fitted = fit_age_margins(matrix, out.values.reshape(-1, zones), into.values.reshape(-1, zones), tol=1e-6)
    except ConvergenceError as short:
        fitted = short.result
        assumptions.add("ages_unmet", cause=short.cause)
    if fitted.age_gap > 5e-5:
        assumptions.add("migrant_ages_averaged", age_gap=fitted.age_gap)
    leavers = like.with_values(fitted.leavers.reshape(shape))
    return FlowTable(leavers, kind, matrix, np.asarray(fitted.share), np.reshape(fitted.pull, shape))


def _scales(totals: Floats, margin: Counts) -> Floats:
    sums = margin.values.sum(axis=(0, 1))
    return np.where(sums > 0, safe_divide(totals, sums), 1.0)


def _by_band(flows: ObservedFlows) -> csr_array:
    sexes, bands, zones, _ = flows.cells.shape
    sex, band, origin, destination = flows.cells.index
    by_band = csr_array((flows.people, (sex * bands + band, origin * zones + destination)), (sexes * bands, zones**2))
    by_band.eliminate_zeros()
    return by_band


def _all_ages_from(matrix: Floats, empty: NDArray[np.bool_]) -> csr_array:
    """A trace of each origin's flows of all ages, for the bands in which it has nobody."""
    zones = len(matrix)
    band, origin = np.nonzero(empty.reshape(-1, zones))
    flows = csr_array(matrix)[origin].tocoo()
    cells = band[flows.row], origin[flows.row] * zones + flows.col
    return csr_array((1e-9 * flows.data, cells), (empty.size // zones, zones**2))
