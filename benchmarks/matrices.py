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
