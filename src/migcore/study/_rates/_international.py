"""Emigration rates, and the yearly numbers of immigrants and of net migrants."""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._rates._ages import age_scale, cohort_sums, in_halves
from migcore.study._rates._bands import Bands, band_rates, describe_bands, migration_model, split_rates, with_trace
from migcore.study._rates._exposure import Residents
from migcore.study._tables._counts import Counts, Migrants
from migcore.study._tables._population import Base


@dataclass(frozen=True, repr=False, eq=False)
class International:
    """(sex, half, zone): the annual rate of `emigration`, and a year's `immigrants`."""

    emigration: Floats
    immigrants: Floats


def find_international(migrants: Migrants | None, residents: Residents, assumptions: Assumptions) -> International:
    base = residents.base
    if migrants is None:
        assumptions.add("no_international")
        nobody = np.zeros_like(in_halves(base.population))
        return International(nobody, nobody)
    emigrants = migrants.departures
    population = residents.exposure(emigrants, assumptions)
    scale = age_scale(base.ages, emigrants.lag)
    exposure = scale.exposure(population)
    bands = Bands.of(emigrants, scale.edges)
    describe_bands(base, emigrants, bands, assumptions)
    rates = band_rates(base, emigrants, bands.people(exposure, len(emigrants.values)), "emigrants", assumptions)
    split = split_rates(bands, rates, exposure, migration_model(emigrants, base.age_width))
    emigration = scale.to_halves(split.rates)
    report_excess(base, "emigrants", emigration, assumptions)

    # Who comes to a zone does not depend on who lives there, so the area's people share them out.
    nation = np.broadcast_to(population.sum(axis=2, keepdims=True), population.shape)
    return International(emigration, _shared_out(migrants.arrivals, base, nation))


def net_migrants(counts: Counts, base: Base, assumptions: Assumptions) -> Floats:
    """A step's, by cohort, from a year's. They are by class if the counts are by subgroup, and otherwise by sex."""
    describe_bands(base, counts, Bands.of(counts, base.ages.astype(np.float64)), assumptions)
    parts = [(counts, base.population)]
    if counts.by_subgroup is not None:
        of_each = zip(counts.by_subgroup, base.subgroups.values(), strict=True)
        parts = [(counts.with_values(own), part.population + 1e-6 * base.population) for own, part in of_each]
    return np.concatenate([cohort_sums(_shared_out(own, base, people)) for own, people in parts]) * base.age_width


def report_excess(base: Base, events: str, rates: Floats, assumptions: Assumptions) -> None:
    excess = (rates > 1).any(axis=(0, 1))
    if excess.any():
        assumptions.add("high_turnover", events=events, zones=base.listing(excess))


def _shared_out(counts: Counts, base: Base, population: Floats) -> Floats:
    """(sex, half, zone): `counts`, shared within each band as a rate on `population` would give them."""
    population = with_trace(population)
    scale = age_scale(base.ages, counts.lag)
    exposure = scale.exposure(population)
    bands = Bands.of(counts, scale.edges)
    rates = safe_divide(counts.values, bands.people(exposure, len(counts.values)))
    split = split_rates(bands, rates, exposure, migration_model(counts, base.age_width))
    return scale.to_halves(split.rates) * in_halves(population)
