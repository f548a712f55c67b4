"""Completing the components by age and the flows that `project` has written, so that they add up to the result's."""

from contextlib import suppress

import h5py
import numpy as np
import xarray as xr

from migcore._arrays.checks import per
from migcore._system.hdf5 import add_array
from migcore.errors import InputError
from migcore.flows import balance
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats
from migcore.study._rates._given import GivenRates
from migcore.study._scenario._plan import Plan

_COHORT = "sex", "age", "zone"


def complete_detail(group: h5py.Group, plan: Plan, observed: Floats | None) -> None:
    """What immigrants do in the step in which they come is given the ages that they have at its end.

    A forecast's leavers go through one pool, so its flows take the pattern of those `observed`.
    """
    rates = plan.rates
    fertility = add_array(group, "fertility_rates", ("step", "age", "zone"))
    mortality = add_array(group, "death_rates", ("step", *_COHORT))
    streams = {name: add_array(group, f"{name}_by_age", ("step", *_COHORT)) for name in _OUTSIDE if name in group}
    for step in range(plan.steps):
        factors = plan.factors
        fertility[step] = rates.fertility.rates * (1 if factors.fertility is None else factors.fertility[step, 0])
        mortality[step] = rates.death_rates * (1 if factors.mortality is None else factors.mortality[step])

        by_age = {name: group[f"{name}_by_age"][step] for name in COMPONENTS}
        weights = by_age["immigrants"] + 1e-9 * by_age["internal_out"] + 1e-30
        profile = weights / weights.sum(axis=1, keepdims=True)
        if isinstance(rates, GivenRates):
            arrays = {
                name: xr.DataArray(each.swapaxes(0, 1), dims=("age", "sex", "zone")) for name, each in by_age.items()
            }
            by_age = {name: each.values.swapaxes(0, 1) for name, each in rates.reported(arrays).items()}
        for name, dataset in streams.items():
            whole, sign = _OUTSIDE[name]
            dataset[step] = part = (
                by_age[whole] * per(group[name][step], group[name][step] + group[whole][step])[:, None]
            )
            dataset[step] = part = part + profile * (group[name][step] - part.sum(axis=1))[:, None]
            by_age[whole] = by_age[whole] - part
            by_age["net_migrants"] = by_age["net_migrants"] + sign * part
        for name, each in by_age.items():
            group[f"{name}_by_age"][step] = each + profile * (group[name][step] - each.sum(axis=1))[:, None]

        flows = group["flows_by_step"][step].astype(np.float64)
        if isinstance(rates, GivenRates) and observed is not None:
            flows = observed + 1e-3 * flows
        leavers, arrivals = (group[name][step].sum(axis=0) for name in ("internal_out", "internal_in"))
        flows *= per(leavers, flows.sum(axis=1))[:, None]
        with suppress(InputError):  # Where the pattern cannot carry the arrivals, the leavers are still right.
            flows = balance(flows, leavers, arrivals, rescale="cols", strict=False, max_iter=200).flows
        group["flows_by_step"][step] = flows


_OUTSIDE = {"outside_in": ("immigrants", 1), "outside_out": ("emigrants", -1)}
