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
from migcore.study._scenario._outside import STREAMS
from migcore.study._scenario._plan import Plan

_COHORT = "sex", "age", "zone"


def complete_detail(group: h5py.Group, plan: Plan, observed: Floats | None) -> None:
    """What immigrants do in the step in which they come is given the ages that they have at its end.

    A forecast's leavers go through one pool, so its flows take the pattern of those `observed`.
    """
    rates = plan.rates
    fertility = add_array(group, "fertility_rates", ("step", "age", "zone"))
    mortality = add_array(group, "death_rates", ("step", *_COHORT))
    streams = {name: add_array(group, f"{name}_by_age", ("step", *_COHORT)) for name in STREAMS if name in group}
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
            whole, sign = STREAMS[name].component, STREAMS[name].sign
            share = per(group[name][step], group[name][step] + group[whole][step])
            part = _with_totals(by_age[whole] * share[:, None], group[name][step], profile)
            dataset[step] = part
            by_age[whole] = by_age[whole] - part
            by_age["net_migrants"] = by_age["net_migrants"] + sign * part
        for name, each in by_age.items():
            group[f"{name}_by_age"][step] = _with_totals(each, group[name][step], profile)
        _complete_flows(group, step, observed if isinstance(rates, GivenRates) else None)


def _with_totals(by_age: Floats, totals: Floats, profile: Floats) -> Floats:
    """What (sex, age, zone) lacks of the `totals` (sex, zone) is given the ages of the `profile`."""
    return np.asarray(by_age + profile * (totals - by_age.sum(axis=1))[:, None])


def _complete_flows(group: h5py.Group, step: int, pattern: Floats | None) -> None:
    """Balance a step's flows to its leavers and arrivals."""
    flows = group["flows_by_step"][step].astype(np.float64)
    if pattern is not None:
        flows = pattern + 1e-3 * flows
    leavers = group["internal_out"][step].sum(axis=0)
    arrivals = group["internal_in"][step].sum(axis=0)
    flows *= per(leavers, flows.sum(axis=1))[:, None]
    with suppress(InputError):  # Where the pattern cannot carry the arrivals, the leavers are still right.
        flows = balance(flows, leavers, arrivals, rescale="cols", strict=False, max_iter=200).flows
    group["flows_by_step"][step] = flows
