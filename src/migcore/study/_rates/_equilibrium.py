"""Where a study's internal migration alone would lead."""

import numpy as np

from migcore import markov
from migcore._arrays.checks import per
from migcore.errors import InfeasibleError
from migcore.kernels.options import Floats
from migcore.markov._equilibrium import closed_groups, stationary
from migcore.study._rates._rates import Rates


def equilibrium_shares(rates: Rates, assumptions: list[str]) -> Floats:
    """The shares at which internal migration, at its all-age rates, would balance in every zone."""
    people = rates.base.population.sum(axis=(0, 1))
    if rates.internal is None:
        return np.asarray(people / people.sum())
    # Slowing every flow alike leaves the equilibrium where it is, and makes probabilities of any rates of moves.
    moves = rates.internal.table.matrix * per(1.0, rates.internal.at_risk[:, None])
    np.fill_diagonal(moves, 0.0)
    moves /= 1 + moves.sum(axis=1).max()
    np.fill_diagonal(moves, 1 - moves.sum(axis=1))
    if len(closed_groups(moves)[0]) == len(moves):
        return stationary(moves)
    try:
        return np.asarray(markov.equilibrium(moves))
    except InfeasibleError:
        assumptions.append("Some zones exchange nobody with others, so the equilibrium is that of the base population.")
        return np.asarray(markov.equilibrium(moves, population=people))
