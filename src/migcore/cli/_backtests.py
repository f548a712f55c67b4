"""The command that back-tests."""

import importlib
import runpy
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from migcore.cli._arguments import AverageYears, Exclude, Interval, Kind, Mobility, Seed, codes, whole_numbers
from migcore.cli._screen import (
    POPULATION_ERRORS,
    Column,
    console,
    print_assumptions,
    print_league,
    print_table,
    progress_bar,
)
from migcore.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from migcore.study import Backtest

_TOTALS = {
    "error": Column("Error %", ".2f"),
    "error_out": Column("Out", ".2f"),
    "error_in": Column("In", ".2f"),
    "r": Column("r", ".4f"),
    "srmse": Column("SRMSE", ".3f"),
    "seconds": Column("Time s", ".3f"),
}
_DISTRIBUTION = {
    "total_error": Column("Total", "+z.1f"),
    "dissimilarity": Column("Dissim.", ".2f"),
    "forecast_dissimilarity": Column("Forecast", ".2f"),
    "r_squared": Column("r²", ".4f"),
    "srmse": Column("SRMSE", ".3f"),
    "predicted_mean_cost": Column("Cost", ".4g"),
    "seconds": Column("Time s", ".3f"),
}
_POPULATION = POPULATION_ERRORS | {"crps": Column("CRPS", ".2f")}
_MOST_WINDOWS_SHOWN = 6
_CHARTS = ".png", ".svg", ".pdf"


def backtest(
    study: Annotated[list[Path], typer.Argument(help="One folder or more, whose flows or population have the years.")],
    base_year: Annotated[int | None, typer.Option(help="The last year that the methods may see.")] = None,
    target_year: Annotated[int | None, typer.Option(help="The year to forecast.")] = None,
    windows: Annotated[
        str | None, typer.Option(metavar="2005-2010,2010-2020", help="In their place, several pairs of years.")
    ] = None,
    horizons: Annotated[
        str | None, typer.Option(metavar="5,10", help="In their place, every window of so many years.")
    ] = None,
    spacing: Annotated[int | None, typer.Option(metavar="YEARS", help="The least gap between those origins.")] = None,
    method: Annotated[
        list[str] | None, typer.Option(metavar="MODULE:FUNCTION", help="A method of your own. May be repeated.")
    ] = None,
    methods: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="The built-in methods to run, separated by commas.")
    ] = None,
    baseline: Annotated[str | None, typer.Option(metavar="NAME", help="The method to measure skill against.")] = None,
    score: Annotated[str | None, typer.Option(metavar="ERROR", help="The error to rank by, such as crps.")] = None,
    kind: Kind = None,
    interval: Interval = None,
    average_years: AverageYears = None,
    mobility: Mobility = None,
    draws: Annotated[int | None, typer.Option(metavar="N", help="Test an ensemble's intervals too.")] = None,
    seed: Seed = None,
    exclude: Exclude = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the tables as .csv, .xlsx or .tex.")] = None,
    chart: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw error by horizon, as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Rank the methods of forecasting totals, flows and the population by how near they came."""
    from migcore.study._backtest._backtest import BUILT_IN, backtest_each
    from migcore.study._backtest._league import kind_of, leagues_of
    from migcore.study._backtest._publishing import check_destination, publish
    from migcore.study._backtest._windows import Windows

    listed = None if windows is None else [_window(each) for each in windows.split(",")]
    lengths = None if horizons is None else whole_numbers("--horizons", horizons)
    asked = Windows.of(base_year, target_year, listed, lengths, spacing)
    if score:
        kind_of(score)
    if out:
        check_destination(out, study)
    if chart:
        _check_chart(chart)
    own = _own_methods(method or ())
    picked = None if methods is None else _names(methods, [name for group in BUILT_IN.values() for name in group])
    if baseline and baseline not in {name for group in (*BUILT_IN.values(), *own.values()) for name in group}:
        raise InputError(f"--baseline is {baseline!r}, which is no method.")
    rates = {"kind": kind, "interval": interval, "average_years": average_years, "mobility": mobility}
    with progress_bar() as progress:
        results = backtest_each(study, asked, own, picked, rates, draws, seed, codes(exclude), progress)

    is_one_window = len(results) == 1 and len(results[0].windows) <= 1
    for each in results:
        print_backtest(each, is_brief=len(results) > 1)
    leagues = leagues_of(results, baseline, score)
    if not leagues and (out or chart):
        raise InputError("No method ran in every window, so there is nothing to write.")
    if not is_one_window or baseline or score:
        _print_leagues(leagues)
    elif leagues:
        console().print("\nWith one window, any margin may be chance. --horizons tests many.")
    if out:
        publish(out, results, leagues)
        console().print(f"\nWrote {out}")
    if chart:
        _draw(chart, results, score)
        console().print(f"\nWrote {chart}")


def _window(text: str) -> tuple[int, int]:
    years = whole_numbers("A window", text.strip(), "-")
    if len(years) != 2:
        raise InputError(f"--windows has {text!r}.", "Give a base year and a target year, as in 2005-2010.")
    return years[0], years[1]


def _names(lists: list[str], known: Collection[str]) -> list[str]:
    """Commas separate them, but for the one in a name such as "Gravity, power"."""
    spellings = {name.casefold() for name in known}
    names: list[str] = []
    for part in codes(lists):
        if names and f"{names[-1]}, {part}".casefold() in spellings:
            names[-1] += f", {part}"
        else:
            names.append(part)
    return names


def _own_methods(given: Sequence[str]) -> dict[str, dict[str, Callable[..., Any]]]:
    """By kind and by name. A function's parameters show its kind."""
    from migcore.study._backtest._flow_backtest import required_parameters

    methods: dict[str, dict[str, Callable[..., Any]]] = {}
    for text in given:
        name, _, place = text.rpartition("=")
        module, _, attribute = place.rpartition(":")
        function = _imported(module, attribute, text)
        name = name.strip() or attribute
        parameters = [each.name for each in required_parameters(function)]
        kind = "distribution" if len(parameters) > 1 else "totals" if parameters == ["known"] else "population"
        if any(name in group for group in methods.values()):
            raise InputError(f"Two methods are called {name!r}.", f"Name one, as in --method Other={place}.")
        methods.setdefault(kind, {})[name] = function
    return methods


def _imported(module: str, attribute: str, text: str) -> Callable[..., Any]:
    """As with python -m, a module may be in the working folder. It may also be the path of a file."""
    if not (module and attribute):
        raise InputError(f"--method is {text!r}.", "Write module:function. To pick built-in methods, use --methods.")
    folder = str(Path(module).resolve().parent if module.endswith(".py") else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        if module.endswith(".py"):
            first, _, rest = attribute.partition(".")
            found = runpy.run_path(module)[first]
            function = attrgetter(rest)(found) if rest else found
        else:
            function = attrgetter(attribute)(importlib.import_module(module))
    except Exception as fault:
        raise InputError(f"--method {text} cannot be loaded. {type(fault).__name__}: {fault}") from None
    if not callable(function):
        raise InputError(f"--method {text} is not a function.")
    return function  # type: ignore[no-any-return]


def _check_chart(path: Path) -> None:
    from migcore.report._style import need_matplotlib

    need_matplotlib()
    if path.suffix.lower() not in _CHARTS or not path.parent.is_dir():
        raise InputError(f"--chart is {path}.", "It must be a .png, .svg or .pdf in a folder that exists.")


def _draw(path: Path, results: "Sequence[Backtest]", score: str | None) -> None:
    from matplotlib.figure import Figure

    from migcore._system.files import whole_file
    from migcore.report import plot_horizons

    figure = Figure((8, 4.5), layout="constrained")
    plot_horizons(results, figure.subplots(), score=score)
    with whole_file(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)


def _print_leagues(leagues: "Mapping[str, pd.DataFrame]") -> None:
    from migcore.study._backtest._league import notes_of

    def percent(row: "pd.Series", name: str) -> list[str]:
        low, high = 100 * row[[f"{name}_low", f"{name}_high"]]
        return [f"{100 * row[name]:z.1f}", "" if np.isnan(low) else f"{low:z.0f} to {high:z.0f}"]

    for kind, table in leagues.items():
        print_table(
            [f"League: {kind}", "Skill %", "95%", "Wins %", "95%"],
            ([str(name), *percent(row, "skill"), *percent(row, "win_rate")] for name, row in table.iterrows()),
        )
        console().print(f"\nSkill is the fall in error against {table.attrs['baseline']}.", *notes_of(table), sep="\n")


def print_backtest(result: "Backtest", is_brief: bool = False) -> None:
    """If it `is_brief`, it is one study of several. Its assumptions are then left to the workbook."""
    screen = console()
    what = f"forecasts of {result.target_year} from {result.base_year}"
    if result.windows:
        what = f"the mean of {len(result.windows)} window(s)"
    heading = f"\n{result.study}, " if is_brief else ""
    screen.print(f"{heading}{len(result.zones):,} zones: {what}, best first.")
    _print_flows(result)
    if len(result.population):
        print_league("Population", result.population, _POPULATION)
        screen.print("\nEach error is a percentage of everybody. Cells are by zone, sex and age.")
        screen.print("Median is that of the zones' own absolute percentage errors. CRPS scores any draws too.")
    if result.subgroups is not None:
        columns = {name: Column(name.removeprefix("total_error_"), "+z.1f") for name in result.subgroups}
        print_league("Subgroups", result.subgroups, columns | {"subgroup_error": Column("Wrong", ".2f")})
        screen.print("\nWrong is the percentage of people in the wrong subgroup, given each zone's true total.")
        screen.print("The others are each subgroup's percentage error in the whole area.")
    if len(result.population) and not is_brief:
        _print_details(result)
    if result.failures:
        screen.print("\nNo forecast", *(f"- {name}: {why}" for name, why in result.failures.items()), sep="\n")
    if is_brief or len(result.windows) > _MOST_WINDOWS_SHOWN:
        screen.print(f"\nA workbook, from --out FILE.xlsx, lists the {len(result.assumptions):,} assumptions.")
    else:
        print_assumptions(result.assumptions)


def _print_flows(result: "Backtest") -> None:
    screen = console()
    league = result.distribution
    if len(result.totals):
        print_league("Totals", result.totals, _TOTALS)
        screen.print("\nError is the absolute deviations as a percentage of all moves.")
    if len(league):
        print_league("Distribution", league, _DISTRIBUTION)
        screen.print("\nDissim. is the percentage of moves misplaced, given the observed totals.")
        screen.print("Forecast is the same, given forecast totals. Methods that use rates are given none.")
        screen.print("Total is the percentage error in all moves. A large one lowers the rank.")
    if "observed_mean_cost" in league:
        screen.print(f"Cost is the mean of the forecast. The observed is {league.observed_mean_cost.iloc[0]:.4g}.")


def _print_details(result: "Backtest") -> None:
    assert result.by_size is not None
    assert result.signed_by_size is not None
    print_league("Median, by people", result.by_size, {name: Column(name, ".2f") for name in result.by_size})
    print_league("Signed, by people", result.signed_by_size, {name: Column(name, "+z.1f") for name in result.by_size})
    tested = [each for each in result.windows if len(each.population)]
    if 0 < len(tested) <= _MOST_WINDOWS_SHOWN:
        cells = {f"{each.base_year}\n-{each.target_year}": each.population.cell_error for each in tested}
        by_window = result.population[[]].assign(**cells).dropna()
        print_league("Cells, by window", by_window, {name: Column(name, ".2f") for name in cells})
    if result.intervals is not None:
        print_league(
            "Inside the interval, %", result.intervals, {each: Column(f"{each}%", ".0f") for each in result.intervals}
        )
    if result.coverage is not None:
        counts = {name: Column(name.title(), ",.0f") for name in ("inside", "below", "above")}
        print_league("The projection's 80% intervals", result.coverage, counts | {"width": Column("Width, %", ".1f")})
