"""The landmarks of an observed schedule, which need no model (Rees 1979, Table 20)."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, POSITIVE, first_true
from migcore._arrays.exports import Exportable
from migcore._arrays.types import Figure
from migcore.errors import InputError, warn
from migcore.kernels.options import Flags, Floats, Integers
from migcore.schedules._ages import Ages


@dataclass(frozen=True, repr=False, eq=False)
class Descriptors(Exportable):
    """The result of `describe`. Each figure has the batch's shape, and is NaN with a warning if it does not exist.

    An age is the middle of its group. Rates and slopes are per unit of `crude_rate`, if that was given.
    """

    _FIGURES = (
        "gross_rate mean_age low_age peak_age retirement_age parental_shift jump constant childhood_descent "
        "labour_ascent labour_descent"
    )

    _axes: Axes = field(kw_only=True)
    _ages: Ages = field(kw_only=True)
    _rates: Floats = field(kw_only=True)
    _unit: Floats = field(kw_only=True)

    @property
    def gross_rate(self) -> Figure:
        """The gross migraproduction rate."""
        return self._wrap(self._rates @ self._ages.widths)

    @property
    def mean_age(self) -> Figure:
        """The mean age of the schedule."""
        moves = self._rates * self._ages.widths
        return self._axes.quotient("mean_age", moves @ self._ages.middles, moves.sum(axis=-1))

    @property
    def low_age(self) -> Figure:
        """The lowest point before `peak_age`."""
        return self._wrap(self._ages.middles[self._low()])

    @property
    def peak_age(self) -> Figure:
        """The highest point from 15 to 40."""
        return self._wrap(self._ages.middles[self._peak()])

    @property
    def retirement_age(self) -> Figure:
        """The highest point from 55 to 75 that is above the one before it, and not below the one after."""
        rates, middles = self._rates, self._ages.middles
        summit = (rates[..., 1:-1] > rates[..., :-2]) & (rates[..., 1:-1] >= rates[..., 2:])
        summit &= (middles[1:-1] >= 55) & (middles[1:-1] <= 75)
        ages = middles[1:-1][np.where(summit, rates[..., 1:-1], -1).argmax(axis=-1)]
        return self._where("retirement_age", summit.any(axis=-1), ages)

    @property
    def parental_shift(self) -> Figure:
        """The years from a child to the adult, past the peak, who has the same rate: the mean at ages 0 and 10."""
        lower = self._ages.middles - self._ages.widths / 2
        shifts = [self._shift(max(int(np.searchsorted(lower, age, "right")) - 1, 0)) for age in (0, 10)]
        mean = np.mean(shifts, axis=0)
        return self._where("parental_shift", ~np.isnan(mean), mean)

    @property
    def jump(self) -> Figure:
        """The peak's rate less the low point's."""
        return self._wrap((self._at(self._peak()) - self._at(self._low())) / self._unit)

    @property
    def constant(self) -> Figure:
        """The lowest rate."""
        return self._wrap(self._rates.min(axis=-1) / self._unit)

    @property
    def childhood_descent(self) -> Figure:
        """The fall for each year of age, from the first group to the low point."""
        return self._slope("childhood_descent", np.zeros_like(self._low()), self._low(), -1)

    @property
    def labour_ascent(self) -> Figure:
        """The rise for each year of age, from the low point to the peak."""
        return self._slope("labour_ascent", self._low(), self._peak(), 1)

    @property
    def labour_descent(self) -> Figure:
        """From the peak to the first group past 40."""
        forty = np.searchsorted(self._ages.middles, 40)
        return self._slope("labour_descent", self._peak(), np.full_like(self._peak(), forty), -1)

    def _peak(self) -> Integers:
        working = (self._ages.middles >= 15) & (self._ages.middles < 40)
        return np.asarray(np.where(working, self._rates, -1).argmax(axis=-1))

    def _low(self) -> Integers:
        before = np.arange(len(self._ages.middles)) < self._peak()[..., None]
        return np.asarray(np.where(before, self._rates, np.inf).argmin(axis=-1))

    def _at(self, positions: Integers) -> Floats:
        return np.take_along_axis(self._rates, positions[..., None], axis=-1)[..., 0]

    def _shift(self, child: int) -> Floats:
        rates = self._rates
        middles = self._ages.middles
        level = self._rates[..., child, None]
        crossing = (rates[..., :-1] >= level) & (rates[..., 1:] < level)
        crossing &= np.arange(len(middles) - 1) >= self._peak()[..., None]
        last = np.asarray(crossing.argmax(axis=-1))
        above = self._at(last)
        below = self._at(np.asarray(last + 1))
        part = (above - level[..., 0]) / np.where(crossing.any(axis=-1), above - below, np.nan)
        return np.asarray(middles[last] + part * np.diff(middles)[last] - middles[child])

    def _slope(self, name: str, first: Integers, last: Integers, sign: int) -> Figure:
        years = self._ages.middles[last] - self._ages.middles[first]
        return self._axes.quotient(name, sign * (self._at(last) - self._at(first)) / self._unit, years)

    def _where(self, name: str, exists: Flags | np.bool_, values: Floats) -> Figure:
        if (item := first_true(np.asarray(~exists))) is not None:
            warn(f"{name} is NaN{self._axes.within(item)}, and wherever else the schedule has no such point.")
        return self._wrap(np.where(exists, values, np.nan))

    def _wrap(self, values: ArrayLike) -> Figure:
        return self._axes.wrap(np.asarray(values))

    def __repr__(self) -> str:
        if self._axes.batch:
            return f"Descriptors({self._axes.batch_shape})"
        return f"Descriptors(gross rate {self.gross_rate:.4g}, low at {self.low_age:g}, peak at {self.peak_age:g})"


def describe(
    ages: ArrayLike, rates: ArrayLike, *, widths: ArrayLike | None = None, crude_rate: ArrayLike = 1.0
) -> Descriptors:
    """Find the landmarks of age schedules, with no curve fitted.

    Parameters
    ----------
    ages : (age) array_like
        Exact ages, to which nothing is added; or, with `widths`, the first age of each group.
    rates : (..., age) array_like
        Age-specific migration rates.
    widths : array_like, optional
        A number or (age): the years in each group.
    crude_rate : array_like, default 1.0
        A number, or one for each schedule, by which to divide rates and slopes, as Rees does.

    Returns
    -------
    Descriptors
        Each landmark is an attribute.

    Raises
    ------
    InputError
        If a rate is negative or not finite, or the ages do not rise. If they do not include some under 15, some from 15
        to 40, and some above.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.schedules import FUNDAMENTAL, describe, evaluate
    >>> ages = np.arange(90) + 0.5
    >>> describe(ages, evaluate(ages, FUNDAMENTAL)).peak_age
    23.5
    """
    axes = Axes()
    observed = axes.read("rates", rates, ["age"], AMOUNT, batch=True)
    groups = Ages.read(axes, ages, widths)
    groups.check_order()
    if np.unique(np.digitize(groups.middles, [15, 40])).size < 3:
        raise InputError("ages must include some under 15, some from 15 to 40, and some above.")
    unit = axes.read("crude_rate", crude_rate, [], POSITIVE, batch=True)
    whole = np.broadcast_to(observed, (*axes.batch_shape, observed.shape[-1])).copy()
    return Descriptors(_axes=axes, _ages=groups, _rates=whole, _unit=unit.copy())
