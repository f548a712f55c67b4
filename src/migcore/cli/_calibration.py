"""The command that calibrates."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from migcore.cli._arguments import (
    Exclude,
    codes,
)
from migcore.cli._reading import Read, Reading, by_table, reads_a_table
from migcore.cli._screen import (
    console,
    print_assumptions,
    print_table,
    progress_bar,
)
from migcore.flows._gravity.choices import Constraint, Criterion, Decay, Errors, Grouping

if TYPE_CHECKING:
    from migcore.study._calibration import TableFit

_ROWS_SHOWN = 40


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
