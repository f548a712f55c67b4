"""Naming a covariate that has no estimate, and saying why."""

from dataclasses import replace

import numpy as np

from migcore._arrays.checks import some
from migcore.errors import InfeasibleError
from migcore.flows._gravity.information import UNBOUNDED, Information
from migcore.flows._gravity.search import GravityProblem, Search
from migcore.kernels.options import Flags


def require_coefficients(information: Information, within: str) -> None:
    """A variance that is unbounded even with the same weight on every pair is a fault of the covariates alone."""
    problem = information.search.problem
    unbounded = _unbounded(information)
    if not unbounded.any():
        return
    names = np.array(problem.names, object)
    for k in np.flatnonzero(unbounded):
        alone = _evenly_weighted(replace(problem, covariates=problem.covariates[k : k + 1]))
        if not _unbounded(alone).any():
            continue
        search = alone.search
        if (alone.poisson.betas * search.unknowns.units**2).max() * search.total > UNBOUNDED:
            raise InfeasibleError(f"{names[k]} repeats the cost{within}.", "Leave it out, or use another decay.")
        raise InfeasibleError(
            f"{names[k]} has no estimate{within}: the balancing factors or the masses absorb it.",
            "They take up whatever is a value for the origin plus one for the destination, such as a difference in "
            "wages. Leave it out, or free a side with constraint.",
        )
    if (repeated := _unbounded(_evenly_weighted(problem))).any():
        raise InfeasibleError(
            f"{some(names[repeated])} repeat one another{within}: each follows from the others and the rest of the "
            "model.",
            "Leave one of them out.",
        )
    raise InfeasibleError(
        f"{some(names[unbounded])} separates the zeros{within}: it tells exactly which of some pairs have no flow, so "
        "the fit improves without end as its coefficient grows.",
        "Leave it out, and give those pairs an infinite cost.",
    )


def _unbounded(information: Information) -> Flags:
    search = information.search
    assert search.covariates is not None
    return np.asarray(~(information.poisson.coefficients * search.covariates.units**2 * search.total < UNBOUNDED))


def _evenly_weighted(problem: GravityProblem) -> Information:
    search = Search(problem)
    cells = problem.cells & search.rows.live[:, None] & search.columns.live
    return Information(search, cells * (search.total / np.count_nonzero(cells)))
