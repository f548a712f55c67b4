"""Where a Markov chain leads in the long run."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, Index, first_true, number, some
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.errors import InfeasibleError, InputError
from migcore.kernels.markov.chains import censor, fill_stationary
from migcore.kernels.options import OK, ROW_TOLERANCE, Floats, Integers
from migcore.markov._chain import read_chain

_ROWS = 512
_PANEL = 48


@checked
def equilibrium(matrix: ArrayLike, *, population: ArrayLike | None = None, rescale: bool = False) -> Array:
    """Find the stationary distribution: the shares p, which sum to 1, with ``p @ matrix = p``.

    Parameters
    ----------
    matrix : (..., origin, destination) array_like
        Transition probabilities, with rows that sum to 1.
    population : (..., zone) array_like, optional
        If the zones fall into closed groups that exchange nobody, the long run depends on the start, and this gives it.
        Otherwise it makes no difference.
    rescale : bool, default False
        Whether to divide each row by its sum, for a matrix that was rounded for print.

    Returns
    -------
    (..., zone) ndarray
        Each zone's share in the long run.

    Raises
    ------
    InputError
        If a row does not sum to 1 and there is no `rescale`, or a value is negative or not finite.
    InfeasibleError
        If there are several closed groups, and no `population`.

    Examples
    --------
    >>> from migcore.markov import equilibrium
    >>> matrix = [[0.9, 0.1], [0.2, 0.8]]
    >>> equilibrium(matrix).round(4)
    array([0.6667, 0.3333])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    chain, _ = read_chain(axes, matrix, rescale)
    sums = chain.sum(axis=-1)
    if row := first_true(sums < 1 - ROW_TOLERANCE):
        raise InputError(
            f"matrix sums to {number(sums[row])} at {axes.place(['origin'], row)}, and a chain that loses people has "
            "no equilibrium.",
            "Pass rescale=True if it was rounded, or for the chain among those who survive.",
        )
    if population is not None:
        population = axes.read("population", population, ["zone"], AMOUNT, batch=True)

    shares = np.zeros((*axes.batch_shape, chain.shape[-1]))
    for item in np.ndindex(axes.batch_shape):
        moves = member(chain, item, 2)
        groups = closed_groups(moves)
        people = None if population is None else member(population, item, 1)
        if len(groups) > 1 and (people is None or not people.any()):
            raise _no_single_answer(groups, axes, item)
        shares[item] = long_run_shares(moves.copy() if item else moves, groups, people)  # A batch may share it.
    return axes.wrap(shares, "zone")


def long_run_shares(moves: Floats, groups: list[Integers], population: Floats | None) -> Floats:
    """The equilibrium of a chain, which may be overwritten. With several closed `groups`, it takes a `population`."""
    weights = np.ones(1)
    if len(groups) > 1:
        assert population is not None
        weights = _absorbed(moves, groups, population)
    shares = np.zeros(len(moves))
    for group, weight in zip(groups, weights, strict=True):
        within = moves if len(group) == len(moves) else moves[np.ix_(group, group)]
        shares[group] = weight * stationary(within)
    return shares


def closed_groups(moves: Floats) -> list[Integers]:
    """The sets of zones that all reach one another and that nobody leaves."""
    linked = moves > 0
    np.fill_diagonal(linked, True)
    if (linked.all(axis=0) & linked.all(axis=1)).any():  # One zone exchanges people with every other.
        return [np.arange(len(moves))]

    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    links = csr_array(linked)
    count, group = connected_components(links, connection="strong")
    origins, destinations = group[np.array(links.nonzero())]
    closed = np.setdiff1d(np.arange(count), origins[origins != destinations])
    return sorted((np.flatnonzero(group == k) for k in closed), key=lambda zones: zones[0])


def _censor(chain: Floats, states: int) -> None:
    """Eliminate the first `states` states, a panel at a time so that BLAS does nearly all the work."""
    for first in range(0, states, _PANEL):
        last = min(first + _PANEL, states)
        if censor(chain, first, last) != OK:
            raise InfeasibleError("matrix links some zones so weakly that float64 cannot hold their equilibrium.")
        for top in range(last, len(chain), _ROWS):  # So that the product stays in cache.
            chain[top : top + _ROWS, last:] += chain[top : top + _ROWS, first:last] @ chain[first:last, last:]


def stationary(chain: Floats) -> Floats:
    """Of a `chain` in which every zone reaches every other. It is overwritten."""
    shares = np.empty(len(chain))
    _censor(chain, len(chain) - 1)
    fill_stationary(chain, shares)
    shares /= shares.sum()
    return shares


def _absorbed(moves: Floats, groups: list[Integers], population: Floats) -> Floats:
    """The share of `population` that ends in each closed group."""
    passing = np.setdiff1d(np.arange(len(moves)), np.concatenate(groups))
    count = len(passing)
    sources = np.vstack([moves[passing], population / population.sum()])
    chain = np.zeros((count + len(groups),) * 2)
    chain[: count + 1] = np.column_stack([sources[:, passing], *(sources[:, group].sum(axis=1) for group in groups)])
    _censor(chain, count)  # The population stands as one more row, and is routed through the passing zones.
    return chain[count, count:]


def _no_single_answer(groups: list[Integers], axes: Axes, item: Index) -> InfeasibleError:
    listed = some(f"[{some(axes.label('zone', zone) for zone in group)}]" for group in groups)
    return InfeasibleError(
        f"matrix has no single equilibrium{axes.within(item)}: its zones form {len(groups):,} closed groups that "
        f"nobody leaves, {listed}.",
        "Link them, take each alone, or pass a population to start from.",
    )
