"""Sequences of staying, moving, surviving and dying, with at most one move a year (Rees 1976, section 6)."""

from dataclasses import astuple, dataclass

import numpy as np

from migcore._arrays.checks import finite_number, number, whole_number
from migcore._arrays.exports import Exportable, Figures
from migcore._arrays.keywords import checked
from migcore.errors import InputError, warn
from migcore.kernels.options import ROW_TOLERANCE, Floats


@dataclass(frozen=True, repr=False, eq=False)
class MoveCounts(Exportable):
    """The result of `EventModel.after`. Every figure is per person at the start.

    Attributes
    ----------
    survivors, non_survivors : ndarray
        The probability of being alive, or dead, having made 0, 1, 2 ... moves.
    """

    _FIGURES = "survivors(moves) non_survivors(moves)"

    survivors: Floats
    non_survivors: Floats

    @property
    def surviving_migrants(self) -> float:
        """Those whom a census would count."""
        return float(self.survivors[1:].sum())

    @property
    def non_surviving_migrants(self) -> float:
        """Those who moved and then died."""
        return float(self.non_survivors[1:].sum())

    @property
    def surplus_by_survivors(self) -> float:
        """Moves beyond the one that makes a migrant."""
        return _moves(self.survivors[1:])

    @property
    def surplus_by_non_survivors(self) -> float:
        """Their moves beyond the first."""
        return _moves(self.non_survivors[1:])

    @property
    def moves(self) -> float:
        """What a register would count: the sum of the four figures above."""
        return _moves(self.survivors + self.non_survivors)

    @property
    def moves_per_survivor(self) -> float:
        """The mean number of moves among those who are alive at the end."""
        return _mean_moves(self.survivors, "survives")

    @property
    def moves_per_non_survivor(self) -> float:
        """The same among those who have died."""
        return _mean_moves(self.non_survivors, "dies")

    @property
    def sequences(self) -> int:
        """How many different histories there are."""
        return int(3 * 2 ** (len(self.survivors) - 1) - 2)

    def _figures(self) -> Figures:
        """`moves` is the name of an axis, and `sequences` may be too large for a whole number of NumPy's."""
        figures = super()._figures()
        return figures | {"moves": ((), None), "all_moves": figures["moves"], "sequences": ((), float(self.sequences))}

    def __repr__(self) -> str:
        return (
            f"MoveCounts({len(self.survivors) - 1} years: {self.moves:.4g} moves and "
            f"{self.surviving_migrants:.4g} surviving migrants per person)"
        )


def _moves(probabilities: Floats) -> float:
    return float(probabilities @ np.arange(len(probabilities)))


def _mean_moves(probabilities: Floats, fate: str) -> float:
    if not probabilities.any():
        warn(f"The mean number of moves is NaN, because nobody {fate}.")
        return np.nan
    return _moves(probabilities) / float(probabilities.sum())


@dataclass(frozen=True, kw_only=True)
class EventModel(Exportable):
    """The probabilities of the four things that can happen in a year, which sum to 1 (Fig. 12).

    Parameters
    ----------
    stay_survive, migrate_survive, stay_die, migrate_die : float
        A year's probability of each outcome.

    Examples
    --------
    >>> from migcore.markov.intervals import EventModel
    >>> round(EventModel.from_rates(migrate=0.1, die=0.01).after(5).moves, 3)
    0.488
    """

    stay_survive: float
    migrate_survive: float
    stay_die: float
    migrate_die: float

    def __post_init__(self) -> None:
        total = sum(_probability(name, value) for name, value in vars(self).items())
        if abs(total - 1) > ROW_TOLERANCE:
            raise InputError(f"The four probabilities sum to {number(total)}, and must sum to 1.")

    @classmethod
    def from_rates(cls, migrate: float, die: float, *, exposure: float = 0.5) -> "EventModel":
        """Make the model from a year's probabilities of migrating and of dying.

        Parameters
        ----------
        migrate : float
            A survivor's probability of migrating.
        die : float
            The probability of dying.
        exposure : float, default 0.5
            The part of a survivor's probability of migrating that those who die have.

        Returns
        -------
        EventModel
            The four probabilities.

        Raises
        ------
        InputError
            If an argument is not from 0 to 1.
        """
        migrate, die = _probability("migrate", migrate), _probability("die", die)
        last_move = migrate * _probability("exposure", exposure)
        return cls(
            stay_survive=(1 - die) * (1 - migrate),
            migrate_survive=(1 - die) * migrate,
            stay_die=die * (1 - last_move),
            migrate_die=die * last_move,
        )

    @checked
    def after(self, years: int) -> MoveCounts:
        """The distribution of moves, if each year is independent of the last (Figs 14-16).

        Parameters
        ----------
        years : int
            How many years.

        Returns
        -------
        MoveCounts
            How many people have made each number of moves.

        Raises
        ------
        InputError
            If `years` is not a whole number from 1 to 1,000.
        """
        years = whole_number("years", years, least=1, most=1000)
        survive, die = np.reshape(astuple(self), (2, 2))
        alive = np.ones(1)
        dead = np.zeros(1)
        for _ in range(years):
            dead = np.append(dead, 0) + np.convolve(alive, die)
            alive = np.convolve(alive, survive)
        return MoveCounts(alive, dead)


def _probability(argument: str, value: float) -> float:
    if not 0 <= finite_number(argument, value) <= 1:
        raise InputError(f"{argument} is {value!r}.", "It must be a probability, from 0 to 1.")
    return float(value)
