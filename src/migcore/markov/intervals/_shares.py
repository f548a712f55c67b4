"""The share of people who are migrants, by the length of the interval (Rees 1976, section 5)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, POSITIVE, PROBABILITY, first_true, number, positive_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array, Figure
from migcore.errors import InputError


def migrant_share(share: ArrayLike, years: ArrayLike) -> Figure:
    """The share who have moved at all, ``1 - (1 - share)**years`` (Rees 1976, eq. 18).

    Parameters
    ----------
    share : array_like
        The share who move each year.
    years : array_like
        The interval, which broadcasts against `share`. 1/5 goes from five years to one.

    Returns
    -------
    float or ndarray
        The share over the interval.

    Raises
    ------
    InputError
        If a share is not from 0 to 1, or `years` is negative.

    Examples
    --------
    >>> from migcore.markov.intervals import migrant_share
    >>> round(migrant_share(0.1, years=5), 5)
    0.40951
    """
    axes = Axes()
    shares = axes.read("share", share, [], PROBABILITY, batch=True)
    spans = axes.read("years", years, [], AMOUNT, batch=True)
    # Through logarithms, a small share keeps its digits. The floor lets a share of 1 through.
    with np.errstate(divide="ignore", over="ignore"):
        return axes.wrap(np.asarray(-np.expm1(np.maximum(np.log1p(-shares), -1e300) * spans)))


@dataclass(frozen=True, repr=False, eq=False)
class Residence(Exportable):
    """The result of `from_residence`. Each is (..., interval).

    Attributes
    ----------
    migrants : ndarray
        The share who have moved within each interval.
    multiple : ndarray
        That share over the first interval's.
    moves : ndarray
        Moves per person, if every year had the first interval's yearly number.
    """

    _FIGURES = "migrants(interval) multiple(interval) moves(interval)"

    migrants: Array
    multiple: Array
    moves: Array

    def __repr__(self) -> str:
        return f"Residence({np.shape(self.migrants)}: migrants from {np.min(np.asarray(self.migrants)):.3g} up)"


@checked
def from_residence(people: ArrayLike, years: ArrayLike, *, moves_per_migrant: float = 1.0) -> Residence:
    """Migrants by interval, from a question on length of residence (Fig. 8).

    Parameters
    ----------
    people : (..., interval) array_like
        Counts or percentages, in classes that take in everybody.
    years : (interval) array_like
        The upper end of each class, in order.
    moves_per_migrant : float, default 1.0
        The moves that a migrant made in the first interval.

    Returns
    -------
    Residence
        The share who have moved within each interval.

    Raises
    ------
    InputError
        If `years` does not rise, or the counts are negative or all 0.

    Examples
    --------
    >>> from migcore.markov.intervals import from_residence
    >>> from_residence([10, 25, 65], years=[1, 5, 100]).migrants
    array([0.1 , 0.35, 1.  ])
    """
    axes = Axes()
    counts = axes.read("people", people, ["interval"], AMOUNT, batch=True)
    ends = axes.read("years", years, ["interval"], POSITIVE)
    if fall := first_true(np.diff(ends) <= 0):
        raise InputError(f"years goes from {number(ends[fall[0]])} to {number(ends[fall[0] + 1])}, and must rise.")
    if (empty := first_true(np.asarray(~counts.any(axis=-1)))) is not None:
        raise InputError(f"people is 0 throughout{axes.within(empty)}.")
    migrants = counts.cumsum(axis=-1) / counts.sum(axis=-1, keepdims=True)
    moves = migrants[..., :1] * positive_number("moves_per_migrant", moves_per_migrant) * ends / ends[0]
    return Residence(
        axes.wrap(migrants, "interval"),
        axes.quotient("multiple", migrants, migrants[..., :1], "interval"),
        axes.wrap(moves, "interval"),
    )
