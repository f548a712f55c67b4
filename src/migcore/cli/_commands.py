"""Arguments in, exit status out. The study layer is imported on use, so that --help is quick."""

import io
import sys
from pathlib import Path
from typing import Annotated, Literal, NoReturn

import typer

from migcore._version import __version__
from migcore.cli._flows import print_backtest, print_calibration
from migcore.cli._screen import print_run, progress_bar
from migcore.cli._trends import parse_horizons, parse_policy, print_trends
from migcore.errors import MigcoreError
from migcore.flows._gravity.form import Constraint, Criterion, Decay, Grouping

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


Kind = Annotated[Literal["moves", "transitions"] | None, typer.Option(help="Whether flows count events or people.")]
Interval = Annotated[int | None, typer.Option(metavar="YEARS", help="The years that flows span, if not 1.")]
Mobility = Annotated[float | None, typer.Option(help="A mover's yearly chance of leaving, to correct for return.")]
AverageYears = Annotated[int | None, typer.Option(metavar="N", help="Pool each table's last N years.")]
Exclude = Annotated[list[str] | None, typer.Option(metavar="CODES", help="Zones to leave out, separated by commas.")]


def _codes(lists: list[str] | None) -> list[str]:
    return [code.strip() for codes in lists or [] for code in codes.split(",") if code.strip()]


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"migcore {__version__}")
        raise typer.Exit


@app.callback()
def migcore(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Internal migration and multiregional population projection."""


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="A folder with the tables population, births, deaths and flows.")],
    years: Annotated[int, typer.Option(help="How far to project: a multiple of the width of the age groups.")],
    out: Annotated[Path, typer.Option(metavar="FILE.h5", help="The HDF5 file to write.")],
    base_year: Annotated[
        int | None, typer.Option(help="The year to start from, if not the last in population.")
    ] = None,
    kind: Kind = None,
    interval: Interval = None,
    shares: Annotated[
        Literal["blend", "observed"] | None, typer.Option(help="Where leavers go, if flows have no ages.")
    ] = None,
    mobility: Mobility = None,
    average_years: AverageYears = None,
    shrink: Annotated[bool | None, typer.Option(help="Whether to draw noisy rates toward the nation's.")] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="A scenario, if not the study's scenario.toml.")
    ] = None,
) -> None:
    """Calibrate distance decay, find the equilibrium and project a study."""
    from migcore.study import run as run_study

    with progress_bar() as progress:
        outcome = run_study(
            study,
            years=years,
            out=out,
            base_year=base_year,
            kind=kind,
            interval=interval,
            shares=shares,
            mobility=mobility,
            average_years=average_years,
            shrink=shrink,
            scenario=scenario,
            progress=progress,
        )
    print_run(outcome)


@app.command()
def calibrate(
    flows: Annotated[Path, typer.Argument(help="A table of origin, destination and flow, or a study that has one.")],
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
    classes: Annotated[bool, typer.Option("--classes", help="Fit each value of the column class apart.")] = False,
    exponent: Annotated[float | None, typer.Option(help="Fix the exponent of the masses.")] = None,
    exclude: Exclude = None,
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
            by=_codes(by),
            exclude=_codes(exclude),
            classes=classes,
            out=out,
            decay=decay,
            constraint=constraint,
            beta=beta,
            criterion=criterion,
            origin_exponent=exponent,
            destination_exponent=exponent,
        )
    print_calibration(outcome, out)


@app.command()
def backtest(
    study: Annotated[Path, typer.Argument(help="A folder whose flows or population have both years.")],
    base_year: Annotated[int, typer.Option(help="The last year that the methods may see.")],
    target_year: Annotated[int, typer.Option(help="The year to forecast.")],
    kind: Kind = None,
    interval: Interval = None,
    average_years: AverageYears = None,
    mobility: Mobility = None,
    exclude: Exclude = None,
) -> None:
    """Rank the methods of forecasting totals, flows and the population by how near they came."""
    from migcore.study import backtest as run_backtest

    with progress_bar() as progress:
        outcome = run_backtest(
            study,
            base_year=base_year,
            target_year=target_year,
            kind=kind,
            average_years=average_years,
            mobility=mobility,
            interval=interval,
            exclude=_codes(exclude),
            progress=progress,
        )
    print_backtest(outcome)


@app.command()
def trends(
    study: Annotated[Path, typer.Argument(help="A folder with flows, and populations in population or zones.")],
    years: Annotated[str, typer.Option(metavar="N,N", help="The horizons.")] = "10,50",
    base_year: Annotated[int | None, typer.Option(help="The year of flows, if not the last.")] = None,
    kind: Kind = None,
    interval: Interval = None,
    models: Annotated[str, typer.Option(help="The models to compare.")] = "kinematic,markov,feedback,inertia",
    alpha: Annotated[float, typer.Option(help="How fast the chance of leaving falls with each year's stay.")] = 0.1,
    other_year: Annotated[int | None, typer.Option(help="Compare with the rates of this year's flows too.")] = None,
    group_by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Compare with the zoning in this column of zones too.")
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="ZONE=FACTOR", help="Scale a zone's attractiveness. May be repeated.")
    ] = None,
    policy_from: Annotated[int | None, typer.Option(metavar="YEAR", help="When the policy starts.")] = None,
    exclude: Exclude = None,
) -> None:
    """Show where today's flows lead by four models, and how far they differ."""
    from migcore.study._trends import trends as find_trends

    with progress_bar() as progress:
        outcome = find_trends(
            study,
            years=parse_horizons(years),
            base_year=base_year,
            kind=kind,
            interval=interval,
            models=_codes([models]),
            alpha=alpha,
            other_year=other_year,
            group_by=group_by,
            policy=parse_policy(_codes(policy)),
            policy_from=policy_from,
            exclude=_codes(exclude),
            progress=progress,
        )
    print_trends(outcome)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the result.")] = Path("migcore-demo"),
) -> None:
    """Project the ten regions of Great Britain from 1970, beside Rees's published projection."""
    from migcore.cli._demo import run_demo

    run_demo(out)


def main() -> None:
    """Run the command in `sys.argv`. Bad input gets one message on standard error, and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A zone's name must not fail a finished run on a narrow code page.
    try:
        app(prog_name="migcore")
    except MigcoreError as error:
        _fail(str(error), 2)
    except OSError as error:
        _fail(str(error), 1)
    except MemoryError as error:
        _fail(f"There is not enough memory. {error}", 1)


def _fail(message: str, status: int) -> NoReturn:
    typer.echo(f"migcore: {message}", err=True)
    sys.exit(status)
