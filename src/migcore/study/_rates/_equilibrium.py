"""Where a study's internal migration alone would lead."""

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats
from migcore.markov._equilibrium import closed_groups, long_run_shares
from migcore.study._assumptions import Assumptions
from migcore.study._rates._rates import Rates


def equilibrium_shares(rates: Rates, assumptions: Assumptions) -> Floats:
    """The shares at which internal migration, at its all-age rates, would balance in every zone."""
    people = rates.base.population.sum(axis=(0, 1))
    if rates.internal is None:
        return np.asarray(people / people.sum())
    # Slowing every flow alike leaves the equilibrium where it is, and makes probabilities of any rates of moves.
    moves = rates.internal.table.matrix * safe_divide(1.0, rates.internal.at_risk[:, None])
    np.fill_diagonal(moves, 0.0)
    moves /= 1 + moves.sum(axis=1).max()
    np.fill_diagonal(moves, 1 - moves.sum(axis=1))
    groups = closed_groups(moves)
    if len(groups) > 1:
        assumptions.add("closed_groups")
    return long_run_shares(moves, groups, people)
