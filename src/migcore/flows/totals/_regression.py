"""Least squares across zones: one rate on another, or a rate on any indicators."""

import importlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import FINITE, POSITIVE, check_range, finite_number, floats, is_a, some, whole_number
from migcore._arrays.exports import Exportable, Figures
from migcore._arrays.frames import as_pandas, count_axes
from migcore._arrays.keywords import checked
from migcore._arrays.labels import is_default, role_named
from migcore._arrays.types import Array
from migcore._system.console import printable
from migcore.errors import InputError
from migcore.kernels.options import Floats

PANEL = ("period", "zone")

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Indicators: TypeAlias = Union[Mapping[str, ArrayLike], "pd.DataFrame", "xr.Dataset"]


@dataclass(frozen=True)
class _Estimates:
    """The intercept comes first, and then each column."""

    coefficients: Floats
    std_errors: Floats
    r_squared: float


def _least_squares(target: Floats, columns: Mapping[str, Floats]) -> _Estimates:
    names = list(columns)
    design = np.column_stack([np.ravel(column) for column in columns.values()])
    target = np.ravel(target)
    count, size = design.shape
    if count < size + 2:
        raise InputError(
            f"There are {count} observations for {size + 1} coefficients.", f"It takes at least {size + 2}."
        )
    means, standard_deviations = design.mean(axis=0), design.std(axis=0)
    for name, mean, standard_deviation in zip(names, means, standard_deviations, strict=True):
        if standard_deviation <= 1e-12 * abs(mean):
            raise InputError(f"{name} is constant, at {mean:.6g}, so its effect cannot be estimated.", "Leave it out.")
    left, values, right = np.linalg.svd((design - means) / standard_deviations, full_matrices=False)
    if values[-1] < 1e-9 * values[0]:
        tied = [name for name, weight in zip(names, right[-1], strict=True) if abs(weight) > 1e-6]
        raise InputError(f"{some(tied)} follow from one another, so their effects cannot be told apart.", "Drop one.")

    root = right.T / values / standard_deviations[:, None]  # Times its transpose, it is the inverse of X'X.
    centred = target - target.mean()
    slopes = root @ (left.T @ centred)
    unexplained = ((centred - (design - means) @ slopes) ** 2).sum()
    total = (centred**2).sum()
    scales = np.append(1 / count + ((means @ root) ** 2).sum(), (root**2).sum(axis=1))
    errors = np.sqrt(scales * unexplained / (count - size - 1))
    return _Estimates(
        np.append(target.mean() - means @ slopes, slopes),
        errors,
        max(1 - unexplained / total, 0.0) if total else 1.0,
    )


def floored(values: Floats, floor: float | None) -> Floats:
    return values if floor is None else np.maximum(values, finite_number("floor", floor))


@dataclass(frozen=True)
class Line(Exportable):
    """A straight line, ``y = intercept + slope * x``, as fitted or as published.

    Parameters
    ----------
    intercept, slope : float
        The line's coefficients.
    r : float
        The correlation, if it was fitted.

    Examples
    --------
    >>> from migcore.flows.totals import Line
    >>> Line(intercept=2, slope=0.5).predict([10, 20])
    array([ 7., 12.])
    """

    intercept: float
    slope: float
    r: float | None = None

    @classmethod
    def fit(cls, y: ArrayLike, x: ArrayLike) -> "Line":
        """Regress one figure for each zone on another: out-migration rates on in-migration rates, or the reverse.

        Parameters
        ----------
        y, x : (zone) array_like
            The figure to explain, and the one that explains it.

        Returns
        -------
        Line
            The least-squares line.

        Raises
        ------
        InputError
            If there are fewer than three zones, `x` is the same in all, or a value is not finite.
        """
        axes = Axes()
        return fit_line(axes.read("y", y, ["zone"], FINITE), "x", axes.read("x", x, ["zone"], FINITE))

    @checked
    def predict(self, x: ArrayLike, *, floor: float | None = 0.0) -> Array:
        """The line's value at `x`.

        Parameters
        ----------
        x : (..., zone) array_like
            The explaining figure.
        floor : float, default 0.0
            The lowest value to give. Pass None for a figure that can be negative.

        Returns
        -------
        (..., zone) ndarray
            The forecast.

        Raises
        ------
        InputError
            If a value is not finite.
        """
        axes = Axes()
        values = axes.read("x", x, ["zone"], FINITE, batch=True)
        return axes.wrap(floored(self.intercept + self.slope * values, floor), "zone")


def fit_line(y: Floats, name: str, x: Floats) -> Line:
    fit = _least_squares(y, {name: x})
    intercept, slope = fit.coefficients
    return Line(float(intercept), float(slope), math.copysign(fit.r_squared**0.5, slope))


@dataclass(frozen=True)
class _Term:
    indicator: str
    lag: int
    logged: bool

    def __str__(self) -> str:
        name = f"log {self.indicator}" if self.logged else str(self.indicator)
        return f"{name} (lag {self.lag})" if self.lag else name


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Exportable):
    """The result of `regress`.

    Attributes
    ----------
    coefficients, std_errors : dict
        By name: "intercept", then such as "jobs", "log jobs" or "jobs (lag 1)".
    r_squared : float
        The share of the target's variance that is explained, in logarithms if it was logged.
    observations : int
        How many zones, times periods, were used.
    """

    coefficients: dict[str, float]
    std_errors: dict[str, float]
    r_squared: float
    observations: int
    _terms: list[_Term] = field(kw_only=True)
    _logged: bool = field(kw_only=True)

    @checked
    def predict(self, indicators: Indicators, *, floor: float | None = 0.0) -> Array:
        """Forecast each zone from new values of the indicators.

        Parameters
        ----------
        indicators : dict, DataFrame or Dataset
            As for `regress`. Those that are (period, zone) give the forecast for their last period, and need earlier
            periods only as far back as the lags go. A value that is not used may be NaN.
        floor : float, default 0.0
            The lowest value to give. None allows any.

        Returns
        -------
        (zone) ndarray
            The forecast.

        Raises
        ------
        InputError
            If an indicator is missing, has too few periods for its lag, or is not above 0 where it is logged.
        """
        axes = Axes()
        columns = _columns(axes, _by_zone(indicators), self._terms, last_only=True)
        effects = sum(self.coefficients[name] * column[-1] for name, column in columns.items())
        values = np.asarray(effects + self.coefficients["intercept"])
        if self._logged:
            values = np.exp(values)
        return axes.wrap(floored(values, floor), "zone")

    def _figures(self) -> Figures:
        pandas = importlib.import_module("pandas")
        terms = {name: (("term",), pandas.Series(getattr(self, name))) for name in ("coefficients", "std_errors")}
        return super()._figures() | terms

    def __repr__(self) -> str:
        rows = (f"{name}: {value:.6g} ± {self.std_errors[name]:.3g}" for name, value in self.coefficients.items())
        heading = f"Regression on {self.observations:,} observations, R² {self.r_squared:.4f}"
        return printable("\n".join([heading, *rows]))


@checked
def regress(
    target: ArrayLike,
    indicators: Indicators,
    *,
    lags: Mapping[str, int | Sequence[int]] | None = None,
    logs: Collection[str] = (),
    log_target: bool = False,
) -> Regression:
    """Regress totals or rates on indicators such as jobs or incomes, pooling zones and periods (eq. 46-51).

    Parameters
    ----------
    target : array_like
        One figure for each (zone), or for each (period, zone) with the periods in order.
    indicators : dict, DataFrame or Dataset
        Names with arrays shaped like `target`, or by zone alone: a dict, DataFrame or xarray Dataset.
    lags : dict, optional
        For an indicator, how many periods earlier to take it, or several such. To regress a rate on its own past, make
        it an indicator and lag it.
    logs : sequence of str, optional
        The indicators of which to take logarithms.
    log_target : bool, default False
        Whether to do so of the target. Forecasts are then the exponential of the fit: a median.

    Returns
    -------
    Regression
        The coefficients, and a way to forecast.

    Raises
    ------
    InputError
        If there are too few observations for the coefficients, or too few periods for a lag. If an indicator is
        constant or follows from the others, or a value to be logged is not above 0.

    Examples
    --------
    >>> from migcore.flows.totals import regress
    >>> fit = regress([12, 19, 31, 38], {"jobs": [1, 2, 3, 4]})
    >>> round(fit.coefficients["jobs"], 6)
    9.0
    """
    indicators = _by_zone(indicators)
    names = list(indicators.keys()) if hasattr(indicators, "keys") else []
    if not names:
        raise InputError("indicators must map one or more names to arrays, as in {'jobs': jobs}.")
    lags = lags or {}
    logs = [logs] if isinstance(logs, str) else logs
    if unknown := [name for name in (*lags, *logs) if name not in names]:
        raise InputError(
            f"lags or logs name {some(map(repr, unknown))}, but the indicators are {some(map(repr, names))}."
        )
    if "intercept" in names:
        raise InputError(
            "An indicator is called 'intercept'.", "The regression has its own, so leave it out or rename it."
        )
    terms = [
        _Term(name, whole_number(f"The lag of {name}", lag, least=0), name in logs)
        for name in names
        for lag in np.atleast_1d(lags.get(name, 0)).tolist()
    ]
    axes = Axes()
    values = _panel(axes, "target", target)
    longest = max(term.lag for term in terms)
    if len(values) <= longest:
        raise InputError(f"target has {len(values)} period(s), which is too few for a lag of {longest}.")
    observed = _used(axes, "target", values, slice(longest, len(values)), log_target)
    columns = _columns(axes, indicators, terms, last_only=False)
    if long := [name for name, column in columns.items() if len(column) > len(observed)]:
        raise InputError(
            f"{long[0]} has periods and target has none.", "Give both the axes (period, zone), or neither."
        )
    fit = _least_squares(observed, {name: np.broadcast_to(column, observed.shape) for name, column in columns.items()})
    labels = ["intercept", *columns]
    return Regression(
        coefficients=dict(zip(labels, fit.coefficients.tolist(), strict=True)),
        std_errors=dict(zip(labels, fit.std_errors.tolist(), strict=True)),
        r_squared=float(fit.r_squared),
        observations=observed.size,
        _terms=terms,
        _logged=log_target,
    )


def _by_zone(indicators: Any) -> Any:
    """A frame's column of zones, if it has one, labels the others."""
    frame = as_pandas(indicators)
    if not is_a(frame, "pandas", "DataFrame"):
        return frame
    zones = [name for name, column in frame.items() if role_named(name) == "zone" and column.dtype.kind not in "biuf"]
    return frame.set_index(zones[0]) if zones and is_default(frame.index) else frame


def _panel(axes: Axes, argument: str, value: ArrayLike) -> Floats:
    """(period, zone), with one period if the argument has none."""
    roles = PANEL if count_axes(argument, value) >= 2 else ["zone"]
    return floats(np.atleast_2d(axes.match(argument, value, roles)))


def _used(axes: Axes, argument: str, values: Floats, periods: slice, logged: bool) -> Floats:
    """The periods that are needed, checked, and logged if they are to be."""

    def place(index: tuple[int, ...]) -> str:
        period, zone = index
        if len(values) == 1:
            return axes.place(["zone"], (zone,))
        return axes.place(PANEL, (periods.start + period, zone))

    check_range(argument, values[periods], POSITIVE if logged else FINITE, place)
    return np.log(values[periods]) if logged else values[periods]


def _columns(axes: Axes, indicators: Any, terms: list[_Term], last_only: bool) -> dict[str, Floats]:
    """Each term (period, zone), for the last period or for all that the longest lag leaves."""
    longest = max(term.lag for term in terms)
    columns = {}
    for term in terms:
        if not hasattr(indicators, "keys") or term.indicator not in indicators:
            raise InputError(
                f"indicators lacks {term.indicator!r}.", "It must map each indicator's name to its values."
            )
        values = _panel(axes, str(term.indicator), indicators[term.indicator])
        if len(values) <= term.lag:
            raise InputError(f"{term.indicator} has {len(values)} period(s), which is too few for a lag of {term.lag}.")
        first = len(values) - 1 if last_only or len(values) == 1 else longest
        periods = slice(first - term.lag, len(values) - term.lag)
        columns[str(term)] = _used(axes, str(term.indicator), values, periods, term.logged)
    return columns
