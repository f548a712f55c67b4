"""Extrapolating each zone's own series."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import FINITE, finite_number, floats
from migcore._arrays.keywords import checked
from migcore._arrays.labels import years_named
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.flows.totals._regression import PANEL, fit_line, floored
from migcore.kernels.options import Floats

_FEWEST = 3  # A line through two points shows nothing of whether there is a trend.


@checked
def trend(series: ArrayLike, ahead: float = 1, *, times: ArrayLike | None = None, floor: float | None = None) -> Array:
    """Extrapolate each zone's least-squares line.

    Parameters
    ----------
    series : (period, zone) array_like
        The past values.
    ahead : float, default 1
        How far past the last period to go, in the units of `times`. The mean over a span of years is the line at its
        middle.
    times : (period) array_like, optional
        By default they are the periods' labels, if those are numbers, and else 0, 1, 2 and so on.
    floor : float, optional
        The lowest value to give. None allows any.

    Returns
    -------
    (zone) ndarray
        The line's value then.

    Raises
    ------
    InputError
        If there are fewer than three periods, they are out of order, or a value is not finite.

    Examples
    --------
    >>> from migcore.flows.totals import trend
    >>> trend([[10, 50], [12, 45], [14, 40]], ahead=2)
    array([18., 30.])
    """
    axes = Axes()
    values, when = _read_series(axes, "series", series, times)
    (forecast,) = _lines(values, when, when[-1:] + finite_number("ahead", ahead))
    return axes.wrap(floored(forecast, floor), "zone")


@checked
def trend_with_indicator(rates: ArrayLike, indicator: ArrayLike, *, floor: float | None = 0.0) -> Array:
    """Forecast rates as their trend, plus a departure that is predicted from an indicator's own.

    This is Morrison and Relles's model (Stillwell 1980, eq. 52-53). One regression of the rates' residuals on the
    indicator's serves all zones. Each forecast joins the series, and pushes out its oldest period.

    Parameters
    ----------
    rates : (period, zone) array_like
        The past rates, in evenly spaced periods.
    indicator : (period, zone) array_like
        Its values in the same periods, and then in one or more others.
    floor : float, default 0.0
        The lowest value to give. None allows any.

    Returns
    -------
    (period, zone) ndarray
        The forecast for each of those others.

    Raises
    ------
    InputError
        If `rates` has fewer than three periods, `indicator` does not go beyond them, or they are unevenly spaced. If
        the indicator is a straight line in every zone.
    """
    axes = Axes()
    history, when = _read_series(axes, "rates", rates, None)
    known = axes["period"].labels
    count = len(history)
    axes.forget("period")
    jobs = axes.read("indicator", indicator, PANEL, FINITE)
    labels = axes["period"].labels
    if len(jobs) <= count or not (known is None or labels is None or labels[:count].equals(known)):
        raise InputError(f"indicator must have the {count} periods of rates, and after them each one to be forecast.")
    if np.ptp(np.diff(_times(axes, None))) > 1e-9 or np.ptp(np.diff(when)) > 1e-9:
        raise InputError("The periods of rates and indicator must be evenly spaced.")

    series = list(history)
    steps = np.arange(count + 1.0)
    for first in range(len(jobs) - count):
        window = np.array(series[first:])
        drivers = jobs[first : first + count + 1]
        expected = _lines(window, steps[:-1], steps)
        departures = drivers - _lines(drivers[:-1], steps[:-1], steps)
        if np.abs(departures[:-1]).max() <= 1e-12 * np.abs(drivers).max():
            raise InputError("indicator is constant, or a straight line, in every zone, so it has no residuals to use.")
        link = fit_line(window - expected[:-1], "indicator", departures[:-1])
        series.append(floored(expected[-1] + link.intercept + link.slope * departures[-1], floor))
    axes.define("period", np.arange(count, len(jobs)) if labels is None else labels[count:])
    return axes.wrap(np.array(series[count:]), *PANEL)


def _read_series(axes: Axes, argument: str, series: ArrayLike, times: ArrayLike | None) -> tuple[Floats, Floats]:
    values = axes.read(argument, series, PANEL, FINITE)
    if len(values) < _FEWEST:
        raise InputError(
            f"{argument} has too few periods for a trend: {len(values)}, where it takes {_FEWEST}.", "Periods are rows."
        )
    return values, _times(axes, times)


def _times(axes: Axes, times: ArrayLike | None) -> Floats:
    labels = axes["period"].labels
    if times is not None:
        when = axes.read("times", times, ["period"], FINITE)
    else:
        years = None if labels is None else years_named(labels)
        are_distinct = years is not None and (labels.dtype.kind in "iuf" or len(set(years)) == len(years))
        when = floats(years if are_distinct else np.arange(axes["period"].size))
    if not (np.diff(when) > 0).all():
        raise InputError(f"The periods are at {when[:6].tolist()}.", "They must be in order, earliest first.")
    return when


def _lines(values: Floats, when: Floats, at: Floats) -> Floats:
    centred = when - when.mean()
    return np.asarray(values.mean(axis=0) + np.outer(at - when.mean(), centred @ values / (centred @ centred)))
