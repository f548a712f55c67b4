"""Where a study's internal migration alone would lead."""

import numpy as np

from migcore import markov
from migcore._checks import per
from migcore.errors import InfeasibleError
from migcore.kernels.options import Floats
from migcore.study._rates._rates import Rates


def equilibrium_shares(rates: Rates, assumptions: list[str]) -> Floats:
    """The shares at which internal migration, at its all-age rates, would balance in every zone."""
    people = rates.base.population.sum(axis=(0, 1))
    if rates.internal is None:
        return np.asarray(people / people.sum())
    # Slowing every flow alike leaves the equilibrium where it is, and makes probabilities of any rates of moves.
    moves = per(rates.internal.table.matrix, rates.internal.at_risk[:, None])
    matrix = markov.transition_matrix(moves, np.full(len(moves), 1 + moves.sum(axis=1).max()))
    try:
        return np.asarray(markov.equilibrium(matrix))
    except InfeasibleError:
        assumptions.append("Some zones exchange nobody with others, so the equilibrium is that of the base population.")
        return np.asarray(markov.equilibrium(matrix, population=people))
