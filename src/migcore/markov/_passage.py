"""How long a Markov chain takes to get from one zone to another."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.kernels.options import ROW_TOLERANCE, Flags, Floats
from migcore.markov._chain import read_chain
from migcore.markov._equilibrium import closed_groups, stationary


@checked
def first_passage(matrix: ArrayLike, *, rescale: bool = False) -> Array:
    """The mean number of steps until somebody in each zone first reaches each other (Kemeny and Snell 1960).

    Parameters
    ----------
    matrix : array_like (..., origin, destination)
        Transition probabilities. What a row lacks of 1 is the probability of dying or emigrating.
    rescale : bool, optional
        Divide each row by its sum, for a matrix that was rounded for print. That is done anyway, with a warning, if
        some rows keep everybody and the others are short by no more than rounding.

    Returns
    -------
    array (..., origin, destination)
        The diagonal has the mean recurrence times, in which staying counts as a return after one step. A time is
        infinite where arrival is not certain.

    Raises
    ------
    InputError
        If a row is not one of probabilities.

    Examples
    --------
    >>> first_passage([[0.9, 0.1], [0.25, 0.75]])
    array([[ 1.4, 10. ],
           [ 4. ,  3.5]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    chain, _ = read_chain(axes, matrix, rescale, mends_rounding=True)
    times = np.empty((*axes.batch_shape, *chain.shape[-2:]))
    for item in np.ndindex(axes.batch_shape):
        times[item] = _passage_times(_with_exit(member(chain, item, 2)))[:-1, :-1]
    return axes.wrap(times, *PAIR)


def _with_exit(moves: Floats) -> Floats:
    """One more zone, which keeps all who are lost."""
    lost = 1 - moves.sum(axis=1)
    whole = np.pad(moves, (0, 1))
    whole[:, -1] = np.append(np.where(lost > ROW_TOLERANCE, lost, 0.0), 1.0)
    return whole


def _passage_times(moves: Floats) -> Floats:
    links = moves > 0
    outflows = -moves  # I - P, with no subtraction from 1 to lose a small probability of leaving.
    np.fill_diagonal(outflows, 0.0)
    np.fill_diagonal(outflows, -outflows.sum(axis=1))
    times = np.full(moves.shape, np.inf)
    groups = closed_groups(moves)
    is_closed = np.isin(np.arange(len(moves)), np.concatenate(groups))

    for group in groups:
        block = np.ix_(group, group)
        times[block] = _within(outflows[block], stationary(moves[block]))
        elsewhere = is_closed.copy()
        elsewhere[group] = False
        bound = np.flatnonzero(~is_closed & ~_reaching(links, elsewhere))
        onward = times[block] * (1 - np.eye(len(group)))
        steps = 1 + moves[np.ix_(bound, group)] @ onward
        times[np.ix_(bound, group)] = np.linalg.solve(outflows[np.ix_(bound, bound)], steps)

    # A zone that is left for good is sure to be reached only by those who have no other way out.
    passing = np.flatnonzero(~is_closed)
    visits = np.linalg.inv(outflows[np.ix_(passing, passing)])
    for zone in passing[(visits > 0.999 * np.diagonal(visits)).sum(axis=0) > 1]:
        blocked = links.copy()
        blocked[zone] = False
        bound = np.setdiff1d(np.flatnonzero(~_reaching(blocked, is_closed)), zone)
        times[bound, zone] = np.linalg.solve(outflows[np.ix_(bound, bound)], np.ones(len(bound)))
    return times


def _within(outflows: Floats, shares: Floats) -> Floats:
    """For zones that all reach one another, from the fundamental matrix."""
    fundamental = np.linalg.inv(outflows + (outflows.max() or 1.0) * shares)
    return np.asarray((np.diagonal(fundamental) - fundamental + np.eye(len(shares))) / shares)


def _reaching(links: Flags, targets: Flags) -> Flags:
    """The zones from which some route leads to a target, and the targets themselves."""
    reached = targets.copy()
    fresh = targets
    while fresh.any():
        fresh = links[:, fresh].any(axis=1) & ~reached
        reached |= fresh
    return reached
