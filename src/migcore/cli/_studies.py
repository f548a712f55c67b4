"""The commands that project a study, and check one."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from migcore.cli._arguments import (
    AverageYears,
    BaseYear,
    Interval,
    Kind,
    Mobility,
    ScenarioFile,
)
from migcore.cli._screen import console, print_assumptions, print_run, progress_bar
from migcore.errors import InputError


def run(
    study: Annotated[Path, typer.Argument(help="A folder with the tables population, births, deaths and flows.")],
    years: Annotated[int, typer.Option(help="How far to project: a multiple of the width of the age groups.")],
    out: Annotated[Path, typer.Option(metavar="FILE.h5", help="The HDF5 file to write.")],
    base_year: BaseYear = None,
    kind: Kind = None,
    interval: Interval = None,
    shares: Annotated[
        Literal["blend", "observed"] | None, typer.Option(help="Where leavers go, if flows have no ages.")
    ] = None,
    mobility: Mobility = None,
    average_years: AverageYears = None,
    shrink: Annotated[bool | None, typer.Option(help="Whether to draw noisy rates toward the nation's.")] = None,
    scenario: ScenarioFile = None,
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


def check(
    study: Annotated[Path, typer.Argument(help="A folder of tables, as for run.")],
    years: Annotated[int | None, typer.Option(help="The horizon, if it is to be checked too.")] = None,
    base_year: BaseYear = None,
    kind: Kind = None,
    interval: Interval = None,
    mobility: Mobility = None,
    average_years: AverageYears = None,
    scenario: ScenarioFile = None,
) -> None:
    """List every problem and assumption of a study, without running it."""
    from migcore.study import check as check_study

    rates = {"kind": kind, "interval": interval, "mobility": mobility, "average_years": average_years}
    with progress_bar() as progress:
        progress("Checking", 0, 1)
        found = check_study(study, years=years, base_year=base_year, scenario=scenario, **rates)
    console().print(
        "Problems" if found.problems else "No problems.", *(f"- {each}" for each in found.problems), sep="\n"
    )
    print_assumptions(found.assumptions)
    if found.problems:
        raise InputError(f"{study} has {len(found.problems)} problem{'s' * (len(found.problems) > 1)}.")
