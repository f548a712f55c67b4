"""The commands that project a study, forecast one and check one."""

import logging
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from migcore.cli._arguments import (
    AverageYears,
    BaseYear,
    Interval,
    Kind,
    Mobility,
    ScenarioFile,
    Seed,
    whole_numbers,
)
from migcore.cli._reading import Reading, reads_a_table
from migcore.cli._screen import (
    console,
    print_assumptions,
    print_run,
    print_self_check,
    print_understanding,
    print_warnings,
    progress_bar,
)
from migcore.errors import InputError, collect_warnings, option

if TYPE_CHECKING:
    from distributed import Client

    from migcore.study._config import RateOptions

To = Annotated[
    int | None, typer.Option(metavar="YEAR", help="The last year. It turns on --annual if no step ends then.")
]
Years = Annotated[int | None, typer.Option(help="In place of --to, how many years: a whole number of steps.")]
Out = Annotated[Path, typer.Option(metavar="FILE.h5", help="The HDF5 file to write.")]
Draws = Annotated[str | None, typer.Option(metavar="N|variants", help="Keep quantiles of so many runs.")]
Groups = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of each zone's group, for its quantiles.")]
GroupBy = Annotated[str, typer.Option(metavar="COLUMN", help="That table's column.")]
AllAssumptions = Annotated[
    bool, typer.Option("--all-assumptions", help="List every assumption, and not only the main ones.")
]
Bands = Annotated[
    str | None, typer.Option(metavar="0,15,65", help="The age bands of the quantiles, which may cut a group.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run draws on.")]
Detail = Annotated[bool, typer.Option("--detail", help="Keep components by age, rates, and flows between zones.")]
Annual = Annotated[bool, typer.Option("--annual", help="Give every year, though the age groups are wider.")]

_USES: dict[tuple[str, ...], str] = {
    ("run", "forecast"): "The study can be used for migcore run and migcore forecast.",
    ("run",): "The study can be used for migcore run. A forecast needs its population at an earlier date too.",
    ("forecast",): "The study can be used for migcore forecast. A run needs births and deaths by age, or "
    "a scenario with files of fertility and mortality.",
}


def run(
    study: Annotated[
        Path, typer.Argument(help="A folder with the tables population, births and deaths, and any flows.")
    ],
    out: Out,
    to: To = None,
    years: Years = None,
    base_year: BaseYear = None,
    kind: Kind = None,
    interval: Interval = None,
    shares: Annotated[
        Literal["blend", "observed"] | None, typer.Option(help="Where leavers go, if flows have no ages.")
    ] = None,
    mobility: Mobility = None,
    average_years: AverageYears = None,
    shrink: Annotated[bool | None, typer.Option(help="Whether to draw noisy rates toward the whole area's.")] = None,
    scenario: ScenarioFile = None,
    draws: Draws = None,
    seed: Seed = None,
    bands: Bands = None,
    groups: Groups = None,
    group_by: GroupBy = "group",
    scheduler: Scheduler = None,
    detail: Detail = False,
    annual: Annual = False,
    all_assumptions: AllAssumptions = False,
    memory: Annotated[int, typer.Option(metavar="MB", min=1, help="The most for matrices by age.")] = 256,
) -> None:
    """Calibrate distance decay, find the equilibrium and project a study."""
    from migcore.study import run as run_study

    with _executor(scheduler, draws) as client, progress_bar(look_ahead=True) as progress, collect_warnings():
        outcome = run_study(
            study,
            years=years,
            to=to,
            out=out,
            base_year=base_year,
            kind=kind,
            interval=interval,
            shares=shares,
            mobility=mobility,
            average_years=average_years,
            shrink=shrink,
            scenario=scenario,
            draws=_count(draws),
            seed=seed,
            bands=None if bands is None else whole_numbers("--bands", bands),
            groups=groups,
            group_by=group_by,
            executor=client,
            detail=detail,
            annual=annual,
            memory=memory * 1_000_000,
            progress=progress,
        )
    print_run(outcome, all_assumptions)


def forecast(
    study: Annotated[Path, typer.Argument(help="A folder with the table population, at two dates or more.")],
    out: Out,
    to: To = None,
    years: Years = None,
    base_year: BaseYear = None,
    kind: Kind = None,
    interval: Interval = None,
    scenario: ScenarioFile = None,
    draws: Draws = None,
    seed: Seed = None,
    bands: Bands = None,
    groups: Groups = None,
    group_by: GroupBy = "group",
    scheduler: Scheduler = None,
    detail: Detail = False,
    annual: Annual = False,
    all_assumptions: AllAssumptions = False,
) -> None:
    """Forecast a study from its own history, with prediction intervals."""
    from migcore.study import forecast as forecast_study

    with _executor(scheduler, draws) as client, progress_bar(look_ahead=True) as progress, collect_warnings():
        outcome = forecast_study(
            study,
            years=years,
            to=to,
            out=out,
            base_year=base_year,
            kind=kind,
            interval=interval,
            scenario=scenario,
            draws=_count(draws),
            seed=seed,
            bands=None if bands is None else whole_numbers("--bands", bands),
            groups=groups,
            group_by=group_by,
            executor=client,
            detail=detail,
            annual=annual,
            progress=progress,
        )
    print_run(outcome, all_assumptions)


def rates(
    study: Annotated[Path, typer.Argument(help="A folder of tables, as for run.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the tables.")],
    base_year: BaseYear = None,
    kind: Kind = None,
    interval: Interval = None,
    mobility: Mobility = None,
    average_years: AverageYears = None,
    shrink: Annotated[bool | None, typer.Option(help="Whether to draw noisy rates toward the whole area's.")] = None,
    scenario: ScenarioFile = None,
) -> None:
    """Write the annual rates that a run would use, as tables that a scenario can read back."""
    from migcore.study import write_rates

    with progress_bar() as progress:
        progress("Making rates", 0, 1)
        paths = write_rates(
            study,
            out=out,
            base_year=base_year,
            scenario=scenario,
            kind=kind,
            interval=interval,
            mobility=mobility,
            average_years=average_years,
            shrink=shrink,
        )
    console().print(*(f"Wrote {path}" for path in paths), sep="\n")


def _count(draws: str | None) -> Any:
    return int(draws) if draws and draws.isdecimal() else draws


def _executor(scheduler: str | None, draws: str | None) -> "AbstractContextManager[Client | None]":
    if scheduler and not draws:
        raise InputError("--scheduler is for an ensemble.", "Give --draws too.")
    return _dask_client(scheduler) if scheduler else nullcontext()


def _dask_client(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask.", "Install migcore[dask].") from None
    # A fault gets one message of migcore's, and not Dask's tables and tracebacks too.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "Mismatched versions")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as cause:
        raise InputError(f"No Dask scheduler answers at {address}: {cause}") from None
    if not client.nthreads():
        typer.echo(f"The scheduler at {address} has no workers yet. The draws will wait for one.", err=True)
    return client


@reads_a_table
def check(
    study: Annotated[Path, typer.Argument(help="A folder of tables, as for run, or one file.")],
    reading: Reading,
    table: Annotated[str | None, typer.Option(help="Which of a study's tables the file is, if it is unclear.")] = None,
    year: Annotated[int | None, typer.Option(help="The year of a file that has none.")] = None,
    years: Annotated[int | None, typer.Option(help="The horizon, if it is to be checked too.")] = None,
    to: Annotated[int | None, typer.Option(metavar="YEAR", help="The last year, in place of --years.")] = None,
    base_year: BaseYear = None,
    kind: Kind = None,
    interval: Interval = None,
    mobility: Mobility = None,
    average_years: AverageYears = None,
    scenario: ScenarioFile = None,
) -> None:
    """List every problem and assumption of a study, or show how one file is understood."""
    rates: RateOptions = {"kind": kind, "interval": interval, "mobility": mobility, "average_years": average_years}
    for_a_study = {**rates, "years": years, "to": to, "base_year": base_year, "scenario": scenario}
    for_a_file = reading | {"table": table, "year": year}
    idle = [name for name, value in (for_a_study if study.is_file() else for_a_file).items() if value is not None]
    if idle and study.is_file():
        raise InputError(f"{option(idle[0])} is for a study, and {study} is one file.")
    if idle:
        raise InputError(
            f"{option(idle[0])} is for one file.", "A study's options are under [tables.NAME] in its scenario."
        )
    if study.is_file():
        from migcore.io._request import Options
        from migcore.io._understanding import understand

        print_understanding(understand(study, table, Options.of(reading | {"year": year})))
        return
    from migcore.study import check as check_study

    with progress_bar() as progress:
        progress("Checking", 0, 1)
        found = check_study(study, years=years, to=to, base_year=base_year, scenario=scenario, **rates)
    console().print(
        "Problems" if found.problems else "No problems.", *(f"- {each}" for each in found.problems), sep="\n"
    )
    if found.uses:
        console().print(_USES[found.uses])
    if found.self_check is not None:
        print_self_check(found.self_check)
    print_warnings(found.warnings)
    print_assumptions(found.assumptions)
    if found.problems:
        noun = "problems" if len(found.problems) > 1 else "problem"
        raise InputError(f"{study} has {len(found.problems)} {noun}.")
