"""Migration by age from the table `migrants_by_age`, where the flows have none."""

from dataclasses import dataclass

import numpy as np

from migcore.cohorts import fit_age_margins
from migcore.errors import ConvergenceError, InputError
from migcore.kernels.options import Floats
from migcore.study._rates._ages import expand_to_ages, overlap
from migcore.study._tables._counts import Counts
from migcore.study._tables._study import Study

_COLUMNS = "internal_out", "internal_in"


@dataclass(frozen=True, repr=False, eq=False)
class Margins:
    """`leavers` is on the table's own groups, and `pull` (sex or 1, age, zone) on the population's."""

    leavers: Counts
    share: Floats
    pull: Floats


def fit_margins(study: Study, flows: Floats, assumptions: list[str], quiet: bool = False) -> Margins:
    assert study.migrants_by_age
    base = study.base
    out, into = study.migrants_by_age.departures, study.migrants_by_age.arrivals
    for column, counts, totals in zip(_COLUMNS, (out, into), (flows.sum(axis=1), flows.sum(axis=0)), strict=True):
        if (missing := (counts.values.sum(axis=(0, 1)) == 0) & (totals > 0)).any():
            raise InputError(f"{out.path} has no {column} for {base.listing(missing)}, where flows has some.")
    shape, zones = out.values.shape, len(base.zones)
    try:
        fitted = fit_age_margins(flows, out.values.reshape(-1, zones), into.values.reshape(-1, zones), tol=1e-6)
    except ConvergenceError as short:
        fitted = short.result
        assumptions.append(f"migrants_by_age cannot be met exactly. {str(short).split('. ')[0]}.")
    if not quiet:
        scales = np.concatenate([fitted.out_scale, fitted.in_scale])
        assumptions.append(
            f"Migration by age is fitted to flows and to migrants_by_age for {out.period}, "
            f"which is scaled to each zone's totals in flows by {scales.min():.2f} to {scales.max():.2f} (median "
            f"{np.median(scales):.2f}). Its ages out and in then differ by {fitted.age_gap:.2%} of the moves."
        )
    pull = expand_to_ages(fitted.pull.reshape(shape), overlap(out.ages, base.ages), shape[0])
    return Margins(out.with_values(fitted.leavers.reshape(shape)), fitted.share, pull)
