"""The real matrices where `MIGCORE_DATASETS` has them, else synthetic ones of the same size."""

from functools import cache

import numpy as np

from tests import sources, systems

_SYSTEMS = {"districts": ("england-wales-districts", 2018, 335), "counties": ("us-counties", 2011, 3143)}


@cache
def flows_and_km(system):
    """The flows, the distances, and a name that says whether they are real."""
    name, year, zones = _SYSTEMS[system]
    if sources.has_dataset(name):
        return *sources.flows_and_km(name, year), f"{zones:,} {system}"
    return *systems.gravity_flows(np.random.default_rng(0), zones, beta=1.6), f"{zones:,} synthetic zones"


@cache
def people(system):
    """Each zone's population. A twentieth of a synthetic zone's people leave it each year."""
    name = _SYSTEMS[system][0]
    if sources.has_dataset(name):
        return sources.table(name, "zones").population.to_numpy(float)
    return 20 * flows_and_km(system)[0].sum(axis=1)
