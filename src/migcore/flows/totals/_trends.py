"""Extrapolating each zone's own series."""

from typing import Any

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import FINITE, finite_number, floats
from migcore._arrays.keywords import checked
from migcore._arrays.labels import years_named
from migcore.errors import InputError
from migcore.flows.totals._regression import PANEL, fit_line, floored
from migcore.kernels.options import Floats

_FEWEST = 3  # A line through two points shows nothing of whether there is a trend.


@checked
def trend(series: Any, ahead: float = 1, *, times: Any = None, floor: float | None = None) -> Any:
    """Each zone's least-squares line through `series` (period, zone), taken `ahead` of the last period.

    The periods' `times` are by default their labels, if those are numbers, and else 0, 1, 2 and so on. `ahead` is
    in the same units. The mean over a span of years is the line at its middle. No result is below `floor`.
    """
    axes = Axes()
    values, when = _read_series(axes, "series", series, times)
    return axes.wrap(floored(_lines(values, when, when[-1:] + finite_number("ahead", ahead))[0], floor), "zone")


@checked
def trend_with_indicator(rates: Any, indicator: Any, *, floor: float | None = 0.0) -> Any:
    """Forecast `rates` (period, zone) as their trend, plus a departure predicted from the indicator's own.

    This is Morrison and Relles's model (Stillwell 1980, eq. 52-53). One regression of the rates' residuals on the
    indicator's serves all zones. `indicator` has the same evenly spaced periods and then one or more others, and
    the result has a row for each of those. Each forecast joins the series, and pushes out its oldest period.
    """
    axes = Axes()
    history, when = _read_series(axes, "rates", rates, None)
    known, count = axes["period"].labels, len(history)
    axes.forget("period")
    jobs = axes.read("indicator", indicator, PANEL, FINITE)
    labels = axes["period"].labels
    if len(jobs) <= count or not (known is None or labels is None or labels[:count].equals(known)):
        raise InputError(f"indicator must have the {count} periods of rates, and after them each one to be forecast.")
    if np.ptp(np.diff(_times(axes, None))) > 1e-9 or np.ptp(np.diff(when)) > 1e-9:
        raise InputError("The periods of rates and indicator must be evenly spaced.")

    series, steps = list(history), np.arange(count + 1.0)
    for first in range(len(jobs) - count):
        window, drivers = np.array(series[first:]), jobs[first : first + count + 1]
        expected, departures = _lines(window, steps[:-1], steps), drivers - _lines(drivers[:-1], steps[:-1], steps)
        if np.abs(departures[:-1]).max() <= 1e-12 * np.abs(drivers).max():
            raise InputError("indicator is constant, or a straight line, in every zone, so it has no residuals to use.")
        link = fit_line(window - expected[:-1], "indicator", departures[:-1])
        series.append(floored(expected[-1] + link.intercept + link.slope * departures[-1], floor))
    axes.define("period", np.arange(count, len(jobs)) if labels is None else labels[count:])
    return axes.wrap(np.array(series[count:]), *PANEL)


def _read_series(axes: Axes, argument: str, series: Any, times: Any) -> tuple[Floats, Floats]:
    values = axes.read(argument, series, PANEL, FINITE)
    if len(values) < _FEWEST:
        raise InputError(
            f"{argument} has too few periods for a trend: {len(values)}, where it takes {_FEWEST}.", "Periods are rows."
        )
    return values, _times(axes, times)


def _times(axes: Axes, times: Any) -> Floats:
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
