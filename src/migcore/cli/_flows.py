"""The commands that calibrate and back-test."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from migcore.cli._arguments import (
    AverageYears,
    Exclude,
    Interval,
    Kind,
    Mobility,
    Seed,
    codes,
    whole_numbers,
)
from migcore.cli._reading import Read, Reading, by_table, reads_a_table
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
from migcore.flows._gravity.choices import Constraint, Criterion, Decay, Errors, Grouping

if TYPE_CHECKING:
    from migcore.study import Backtest
    from migcore.study._calibration import TableFit

_ROWS_SHOWN = 40
_TOTALS = {
    "error": Column("Error %", ".2f"),
    "error_out": Column("Out", ".2f"),
    "error_in": Column("In", ".2f"),
    "r": Column("r", ".4f"),
    "srmse": Column("SRMSE", ".3f"),
    "seconds": Column("Time s", ".3f"),
}
_DISTRIBUTION = {
    "dissimilarity": Column("Dissim.", ".2f"),
    "forecast_dissimilarity": Column("Forecast", ".2f"),
    "r_squared": Column("r²", ".4f"),
    "srmse": Column("SRMSE", ".3f"),
    "predicted_mean_cost": Column("Cost", ".4g"),
    "seconds": Column("Time s", ".3f"),
}


@reads_a_table
def calibrate(
    flows: Annotated[Path, typer.Argument(help="A table of origin, destination and flow, or a study that has one.")],
    reading: Reading,
    costs: Annotated[Path | None, typer.Option(metavar="FILE", help="A table of origin, destination and cost.")] = None,
    zones: Annotated[Path | None, typer.Option(metavar="FILE", help="A table of zones and their coordinates.")] = None,
    year: Annotated[int | None, typer.Option(help="The year to fit, if not the last.")] = None,
    by: Annotated[
        list[str] | None, typer.Option(metavar="year|sex|age", help="Fit each apart. May be repeated.")
    ] = None,
    decay: Annotated[Decay, typer.Option(help="How flows fall with cost.")] = "power",
    constraint: Annotated[Constraint, typer.Option(help="Whose totals the fit meets.")] = "doubly",
    beta: Annotated[Grouping, typer.Option(help="One β, or one for each zone.")] = "global",
    criterion: Annotated[Criterion, typer.Option(help="What β is chosen to match.")] = "likelihood",
    covariate: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A column of the costs to fit too. May be repeated.")
    ] = None,
    errors: Annotated[
        Errors, typer.Option(help="Poisson errors, robust ones, or what to cluster them by.")
    ] = "poisson",
    classes: Annotated[bool, typer.Option("--classes", help="Fit each value of the column class apart.")] = False,
    exponent: Annotated[float | None, typer.Option(help="Fix the exponent of the masses.")] = None,
    exclude: Exclude = None,
    read: Read = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write every β and its errors here.")] = None,
) -> None:
    """Calibrate distance decay on a table of flows."""
    from migcore.study._calibration import calibrate_table

    with progress_bar() as progress:
        progress("Calibrating", 0, 1)
        outcome = calibrate_table(
            flows,
            {"costs": costs, "zones": zones},
            year=year,
            by=codes(by),
            exclude=codes(exclude),
            classes=classes,
            covariates=covariate or (),
            errors=errors,
            out=out,
            reading={"flows": reading} | by_table(read, ("costs", "zones")),
            decay=decay,
            constraint=constraint,
            beta=beta,
            criterion=criterion,
            origin_exponent=exponent,
            destination_exponent=exponent,
        )
    print_calibration(outcome, out)


def backtest(
    study: Annotated[Path, typer.Argument(help="A folder whose flows or population have both years.")],
    base_year: Annotated[int | None, typer.Option(help="The last year that the methods may see.")] = None,
    target_year: Annotated[int | None, typer.Option(help="The year to forecast.")] = None,
    windows: Annotated[
        str | None, typer.Option(metavar="2005-2010,2010-2020", help="In their place, several pairs of years.")
    ] = None,
    kind: Kind = None,
    interval: Interval = None,
    average_years: AverageYears = None,
    mobility: Mobility = None,
    draws: Annotated[int | None, typer.Option(metavar="N", help="Test an ensemble's intervals too.")] = None,
    seed: Seed = None,
    exclude: Exclude = None,
) -> None:
    """Rank the methods of forecasting totals, flows and the population by how near they came."""
    from migcore.study import backtest as run_backtest

    has_both_years = base_year is not None and target_year is not None
    has_a_year = base_year is not None or target_year is not None
    if (windows is None and not has_both_years) or (windows is not None and has_a_year):
        raise InputError("Give --base-year and --target-year, or else --windows.")
    with progress_bar() as progress:
        outcome = run_backtest(
            study,
            base_year=base_year,
            target_year=target_year,
            windows=None if windows is None else [_window(each) for each in windows.split(",")],
            kind=kind,
            average_years=average_years,
            mobility=mobility,
            interval=interval,
            draws=draws,
            seed=seed,
            exclude=codes(exclude),
            progress=progress,
        )
    print_backtest(outcome)


def _window(text: str) -> tuple[int, int]:
    years = whole_numbers("A window", text.strip(), "-")
    if len(years) != 2:
        raise InputError(f"--windows has {text!r}.", "Give a base year and a target year, as in 2005-2010.")
    return years[0], years[1]


def print_calibration(outcome: "TableFit", out: Path | None) -> None:
    screen = console()
    fit = outcome.fit
    estimates = outcome.estimates
    screen.print(outcome.model.summary())
    if fit:
        screen.print(
            f"r² {fit.r_squared:.4f}, dissimilarity {fit.dissimilarity:.2f}, SRMSE {fit.srmse:.3f}. "
            f"Mean cost {fit.predicted_mean_cost:,.5g}, observed {fit.observed_mean_cost:,.5g}."
        )
    if 2 < len(estimates) <= _ROWS_SHOWN:
        rows = estimates.itertuples(index=False)
        print_table(list(estimates), ([f"{x:.5g}" if isinstance(x, float) else str(x) for x in row] for row in rows))
    elif len(estimates) > _ROWS_SHOWN and not out:
        screen.print(f"To see all {len(estimates):,} estimates, use --out FILE.csv.")
    print_assumptions(outcome.assumptions)
    if out:
        screen.print(f"\nWrote {out}")


def print_backtest(result: "Backtest") -> None:
    screen = console()
    league = result.distribution
    what = f"forecasts of {result.target_year} from {result.base_year}"
    if result.windows:
        what = f"the mean of {len(result.windows)} window(s)"
    screen.print(f"{len(result.zones):,} zones: {what}, best first.")
    if len(league):
        print_league("Totals", result.totals, _TOTALS)
        screen.print("\nError is the absolute deviations as a percentage of all moves.")
        print_league("Distribution", league, _DISTRIBUTION)
        screen.print("\nDissim. is the percentage of moves misplaced, given the observed totals.")
        screen.print("Forecast is the same, given forecast totals. Methods that use rates are given none.")
    if "observed_mean_cost" in league:
        screen.print(f"Cost is the mean of the forecast. The observed is {league.observed_mean_cost.iloc[0]:.4g}.")
    if len(result.population):
        print_league("Population", result.population, POPULATION_ERRORS)
        screen.print("\nEach error is a percentage of everybody. Cells are by zone, sex and age.")
        screen.print("Median is that of the zones' own absolute percentage errors.")
        assert result.by_size is not None
        print_league("Median, by people", result.by_size, {name: Column(name, ".2f") for name in result.by_size})
    if result.windows and len(result.population):
        cells = {f"{each.base_year}\n-{each.target_year}": each.population.cell_error for each in result.windows}
        by_window = result.population[[]].assign(**cells)
        print_league("Cells, by window", by_window, {name: Column(name, ".2f") for name in cells})
    if result.intervals is not None:
        print_league(
            "Inside the interval, %", result.intervals, {each: Column(f"{each}%", ".0f") for each in result.intervals}
        )
    if result.coverage is not None:
        counts = {name: Column(name.title(), ",.0f") for name in ("inside", "below", "above")}
        print_league("The projection's 80% intervals", result.coverage, counts | {"width": Column("Width, %", ".1f")})
    if result.failures:
        screen.print("\nNo forecast", *(f"- {name}: {why}" for name, why in result.failures.items()), sep="\n")
    print_assumptions(result.assumptions)
