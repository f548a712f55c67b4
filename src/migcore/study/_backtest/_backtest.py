"""Back-tests: forecasting a year that has passed, from an earlier one."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from migcore._arrays.keywords import checked
from migcore.errors import InputError, option
from migcore.study._backtest._contest import Contest, run_contest
from migcore.study._backtest._entrants import Entrants, picked_names
from migcore.study._backtest._methods import DISTRIBUTION_METHODS, TOTALS_METHODS, DistributionMethod, TotalsMethod
from migcore.study._backtest._population_methods import POPULATION_METHODS, PopulationMethod
from migcore.study._backtest._result import Backtest
from migcore.study._backtest._windows import Windows
from migcore.study._config import Report, report_nothing
from migcore.study._ensemble._ensemble import Ensemble

BUILT_IN: dict[str, Mapping[str, Callable[..., Any]]] = {
    "population": POPULATION_METHODS,
    "totals": TOTALS_METHODS,
    "distribution": DISTRIBUTION_METHODS,
}


@checked
def builtin_methods(
    kind: Literal["population", "totals", "distribution"] = "population",
) -> dict[str, Callable[..., Any]]:
    """migcore's own methods in a `backtest`. Each is called as yours would be, so yours can build on it.

    Parameters
    ----------
    kind : {"population", "totals", "distribution"}, default "population"
        The league table that they are in.

    Returns
    -------
    dict
        Functions, by name.

    Examples
    --------
    >>> from migcore.study import backtest, builtin_methods, write_synthetic
    >>> ours = builtin_methods()
    >>> def mean_of_two(past):
    ...     return (ours["Hauer's method"](past) + ours["Constant shares"](past)) / 2
    >>> study = write_synthetic("study", zones=4, history=6)
    >>> backtest(study, base_year=2017, target_year=2020, methods=[], population_methods={"Mean": mean_of_two})
    Backtest(4 zones, 2017 to 2020: best for the population is Mean)
    """
    return dict(BUILT_IN[kind])


@checked
def backtest(
    folder: str | os.PathLike[str],
    *,
    base_year: int | None = None,
    target_year: int | None = None,
    windows: Sequence[tuple[int, int]] | None = None,
    horizons: int | Sequence[int] | None = None,
    spacing: int | None = None,
    kind: Literal["moves", "transitions"] | None = None,
    interval: int | None = None,
    average_years: int | None = None,
    mobility: float | None = None,
    draws: int | None = None,
    seed: int | None = None,
    exclude: Collection[str] = (),
    totals_methods: Mapping[str, TotalsMethod] | None = None,
    distribution_methods: Mapping[str, DistributionMethod] | None = None,
    population_methods: Mapping[str, PopulationMethod] | None = None,
    methods: Collection[str] | None = None,
    progress: Report | None = None,
) -> Backtest:
    """Forecast `target_year` from what was known in `base_year`, by every method that the study's tables allow.

    For flows, only zones that both years have take part, and all ages and sexes are summed. A method that raises an
    error, or returns NaN, is listed among the failures, and the rest go on.

    Parameters
    ----------
    folder : path
        The study: a folder of tables.
    base_year, target_year : int, optional
        The year to forecast from, and the one to forecast.
    windows : sequence of tuple, optional
        In place of those two years, several pairs of them.
    horizons : int or sequence of int, optional
        In their place, rolling origins: every window of so many years that has a step of history behind it. With
        `base_year` or `target_year`, only the windows that have that year.
    spacing : int, default 1
        The fewest years between two of those origins. The latest is always used.
    kind : {"moves", "transitions"}, optional
        For the projection at constant rates, as for `run`.
    interval : int, optional
        The years that flows span. Rates are on the population at their start, if the study has it.
    average_years : int, optional
        For that projection, as for `run`.
    mobility : float, optional
        For that projection, as for `run`.
    draws, seed : int, optional
        For that projection and for the forecast, as for `run`. The forecast has 500 draws by default.
    exclude : sequence of str, optional
        Zones to leave out, with their flows, such as those that kept their codes but not their boundaries.
    totals_methods : dict, optional
        Your own, by name: functions from a `Known` to each zone's totals out and in.
    distribution_methods : dict, optional
        Your own, by name: ``f(base, row_totals, col_totals, cost)`` returns a matrix. The arguments are xarray arrays,
        and `cost` is None if the study has none. A fifth parameter with no default is given the `Known` too.
    population_methods : dict, optional
        Your own, by name: ``f(past)`` takes a `Past`, and returns the population (sex, age, zone) or zones' totals in
        the target year, with or without a leading axis `draw`. The median of draws is then the forecast. To give
        both, return an xarray Dataset of `population` and `draws`. A labelled result may have the axis `subgroup`.
    methods : sequence of str, optional
        The names of the `builtin_methods` to run beside your own. By default it is all that the tables allow.
    progress : callable, optional
        Called with what is being done, and with how many parts of it are done out of how many.

    Returns
    -------
    Backtest
        The league tables.

    Raises
    ------
    InputError
        If the study lacks one of the years, a target year is not after its base year, or nothing can be tested. If a
        table cannot be read, an excluded zone or a method is unknown, or a method is for a table that the study lacks.

    Examples
    --------
    >>> from migcore.study import backtest, write_synthetic
    >>> study = write_synthetic("study", zones=8, age_width=5, history=6)
    >>> result = backtest(study, base_year=2015, target_year=2020)
    >>> list(result.population.columns)[:3]
    ['total_error', 'zone_error', 'share_error']
    """
    own = {"population": population_methods, "totals": totals_methods, "distribution": distribution_methods}
    rates = {"kind": kind, "interval": interval, "average_years": average_years, "mobility": mobility}
    asked = Windows.of(base_year, target_year, windows, horizons, spacing)
    (result,) = backtest_each([Path(folder)], asked, own, methods, rates, draws, seed, exclude, progress)
    return result


def backtest_each(
    folders: Sequence[Path],
    windows: Windows,
    own: Mapping[str, Mapping[str, Callable[..., Any]] | None],
    methods: Collection[str] | None,
    rates: Mapping[str, object],
    draws: int | None,
    seed: int | None,
    exclude: Collection[str],
    progress: Report | None,
) -> list[Backtest]:
    """As `backtest`, for several studies. `own` has the user's methods by kind. A zone to exclude may be in any."""
    names = [name for group in (*BUILT_IN.values(), *own.values()) for name in group or ()]
    picked = picked_names(methods, dict.fromkeys(names))
    entrants = {kind: Entrants.of(built_in, own.get(kind), picked) for kind, built_in in BUILT_IN.items()}
    if not any(entrants.values()):
        raise InputError(f"{option('methods')} is empty, and there is no method of your own.")
    ensemble = Ensemble.of(draws, seed, None, None)
    contest = Contest(
        windows=windows,
        **entrants,
        rates=rates,
        draws=int(ensemble.draws) if ensemble else None,
        seed=ensemble.seed if ensemble else None,
        exclude=[exclude] if isinstance(exclude, str) else list(exclude),
        report=progress or report_nothing,
    )
    return run_contest(folders, contest)
