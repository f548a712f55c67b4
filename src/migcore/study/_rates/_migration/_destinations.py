"""Where leavers of all ages go: the distance decay of a study's flows, and their blend with it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from migcore._arrays.axes import PAIR
from migcore.errors import ConvergenceError, InfeasibleError, InputError
from migcore.flows import Calibrated, balance, calibrate
from migcore.flows._blend import blend
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._tables._geography import StudyCosts
from migcore.study._tables._observed import ObservedFlows
from migcore.study._tables._population import Base


@dataclass(frozen=True, repr=False, eq=False)
class Decay:
    """A gravity `model` of the flows, and the costs that it was fitted on."""

    model: Calibrated
    costs: StudyCosts


def calibrate_decay(
    flows: ObservedFlows, costs: StudyCosts | None, base: Base, assumptions: Assumptions
) -> Decay | None:
    """A projection can do without β, so a run goes on if sound data give none."""
    if costs is None:
        return None
    labelled = xr.DataArray(flows.matrix, dict.fromkeys(PAIR, base.zones.to_numpy()))
    try:
        return Decay(calibrate(labelled, costs.matrix), costs)
    except (InfeasibleError, ConvergenceError) as reason:
        assumptions.add("decay_failed", reason=str(reason))
        return None
    except InputError as fault:
        raise InputError(f"{costs.path}: {fault.cause}", "Correct that pair.") from None


def all_age_flows(flows: ObservedFlows, decay: Decay | None, assumptions: Assumptions) -> Floats:
    """(origin, destination), blended with a gravity model if there is a `decay`."""
    if decay is None:
        assumptions.add("observed_destinations")
        return flows.matrix
    assumptions.add("blended_destinations")
    blended = blend(flows.matrix, decay.costs.matrix, decay.model, periods=len(flows.leavers.years))
    leavers = flows.matrix.sum(axis=1)
    arrivals = flows.matrix.sum(axis=0)
    return np.asarray(balance(blended, leavers, arrivals, tol=1e-10).flows)
