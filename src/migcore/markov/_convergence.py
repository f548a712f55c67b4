"""How fast a Markov chain nears its equilibrium."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore.kernels.options import Floats
from migcore.markov._chain import read_chain
from migcore.markov._equilibrium import closed_groups, equilibrium

_DENSE_ZONES = 500
_LONGEST = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class Convergence(Exportable):
    """The result of `convergence`. Each figure has the batch's shape, and the last two need a population.

    Attributes:
        rate: The part of the gap from equilibrium that outlasts a step in the long run: the largest modulus among
            the eigenvalues that are not the equilibrium's. It is 1 for a chain that goes round for ever.
        half_life: The steps in which that rate halves the gap.
        distance: The share of the population that would have to move for the equilibrium to be reached.
        steps_to_halve: When that share is first halved, or infinity if it takes over 10,000 steps.
    """

    _FIGURES = "rate half_life distance steps_to_halve"

    rate: Any
    half_life: Any
    distance: Any = None
    steps_to_halve: Any = None

    def __repr__(self) -> str:
        if np.ndim(self.rate):
            return f"Convergence({np.shape(self.rate)}: half-life up to {float(np.max(self.half_life)):.4g} steps)"
        gap = "" if self.distance is None else f", {self.distance:.2%} away, halved in {self.steps_to_halve:.0f} steps"
        return f"Convergence(rate {self.rate:.6g}, half-life {self.half_life:.4g} steps{gap})"


@checked
def convergence(matrix: Any, *, population: Any = None, rescale: bool = False) -> Convergence:
    """How fast `matrix` (..., origin, destination) forgets its start, and takes `population` (..., zone) to rest.

    `rescale` divides each row by its sum, for a matrix that was rounded for print.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    chain, _ = read_chain(axes, matrix, rescale)
    people = None if population is None else axes.read("population", population, ["zone"], AMOUNT, batch=True)
    zones = chain.shape[-1]
    start = np.ones(zones) if people is None else people
    limits = np.asarray(equilibrium(axes.wrap(chain, *PAIR), population=start))

    figures = np.zeros((4, *axes.batch_shape))
    for item in np.ndindex(axes.batch_shape):
        moves, shares = member(chain, item, 2), member(start, item, 1)
        rate = _second_modulus(moves)
        half_life = 0.0 if rate == 0 else math.log(0.5) / math.log(rate) if rate < 1 - 1e-14 else math.inf
        figures[(slice(2), *item)] = rate, half_life
        if people is not None and shares.any():
            figures[(slice(2, 4), *item)] = _halving(moves, shares / shares.sum() - member(limits, item, 1))
    return Convergence(*(axes.wrap(np.asarray(figure)) for figure in figures[: 2 if people is None else 4]))


def _second_modulus(moves: Floats) -> float:
    from scipy.sparse.linalg import ArpackError, eigs

    units = len(closed_groups(moves))  # Each closed group has an eigenvalue of 1.
    values = None
    if units == 1 and len(moves) > _DENSE_ZONES:
        try:
            start = np.random.default_rng(0).random(len(moves))
            values = eigs(moves, k=4, ncv=60, v0=start, tol=1e-10, maxiter=200, return_eigenvectors=False)
        except ArpackError:
            values = None
    moduli = np.sort(np.abs(np.linalg.eigvals(moves) if values is None else values))[::-1]
    return min(float(moduli[units]), 1.0) if units < len(moduli) else 0.0


def _halving(moves: Floats, gap: Floats) -> tuple[float, float]:
    distance = np.abs(gap).sum() / 2
    for step in range(_LONGEST + 1):
        if np.abs(gap).sum() / 2 <= max(distance / 2, 1e-14):
            return distance, step
        gap = gap @ moves
    return distance, math.inf
