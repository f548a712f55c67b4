"""How fast a Markov chain nears its equilibrium."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Figure
from migcore.kernels.options import Floats
from migcore.markov._chain import read_chain
from migcore.markov._equilibrium import closed_groups, equilibrium

_DENSE_ZONES = 500
_LONGEST = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class Convergence(Exportable):
    """The result of `convergence`. Each figure has the batch's shape, and the last two need a population.

    Attributes
    ----------
    rate : float or ndarray
        The part of the gap from equilibrium that outlasts a step in the long run: the largest modulus among the
        eigenvalues that are not the equilibrium's. It is 1 for a chain that goes round for ever.
    half_life : float or ndarray
        The steps in which that rate halves the gap.
    distance : float or ndarray
        The share of the population that would have to move for the equilibrium to be reached.
    steps_to_halve : float or ndarray
        When that share is first halved, or infinity if it takes over 10,000 steps.
    """

    _FIGURES = "rate half_life distance steps_to_halve"

    rate: Figure
    half_life: Figure
    distance: Figure | None = None
    steps_to_halve: Figure | None = None

    def __repr__(self) -> str:
        if np.ndim(self.rate):
            return f"Convergence({np.shape(self.rate)}: half-life up to {float(np.max(self.half_life)):.4g} steps)"
        gap = "" if self.distance is None else f", {self.distance:.2%} away, halved in {self.steps_to_halve:.0f} steps"
        return f"Convergence(rate {self.rate:.6g}, half-life {self.half_life:.4g} steps{gap})"


@checked
def convergence(matrix: ArrayLike, *, population: ArrayLike | None = None, rescale: bool = False) -> Convergence:
    """Measure how fast a chain forgets its start, and brings a population to its equilibrium.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with stayers on the diagonal.
    population : (..., zone) array_like, optional
        A start, which `distance` and `steps_to_halve` need.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    Convergence
        The rate of convergence and its half-life.

    Raises
    ------
    InputError
        If a row does not sum to 1 and there is no `rescale`, or a value is negative or not finite.

    Examples
    --------
    >>> from migcore.markov import convergence
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> round(convergence(matrix).half_life, 2)
    1.94
    """
    axes = Axes(ONE_SET_OF_ZONES)
    chain, _ = read_chain(axes, matrix, rescale)
    people = None if population is None else axes.read("population", population, ["zone"], AMOUNT, batch=True)
    zones = chain.shape[-1]
    start = np.ones(zones) if people is None else people
    limits = np.asarray(equilibrium(axes.wrap(chain, *PAIR), population=start))

    rates = np.zeros(axes.batch_shape)
    half_lives = np.zeros(axes.batch_shape)
    distances = np.zeros(axes.batch_shape)
    steps = np.zeros(axes.batch_shape)
    for item in np.ndindex(axes.batch_shape):
        moves = member(chain, item, 2)
        own = member(start, item, 1)
        rates[item] = _second_modulus(moves)
        half_lives[item] = _half_life(float(rates[item]))
        if people is not None and own.any():
            distances[item], steps[item] = _halving(moves, own / own.sum() - member(limits, item, 1))
    if people is None:
        return Convergence(axes.wrap(rates), axes.wrap(half_lives))
    return Convergence(axes.wrap(rates), axes.wrap(half_lives), axes.wrap(distances), axes.wrap(steps))


def _half_life(rate: float) -> float:
    if rate == 0:
        return 0.0
    return math.log(0.5) / math.log(rate) if rate < 1 - 1e-14 else math.inf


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
    """The share of people who are out of place, and the steps in which it halves."""
    distance = np.abs(gap).sum() / 2
    for step in range(_LONGEST + 1):
        if np.abs(gap).sum() / 2 <= max(distance / 2, 1e-14):
            return distance, step
        gap = gap @ moves
    return distance, math.inf
