"""The command that shows where flows lead, and its tables."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from migcore.cli._arguments import (
    Exclude,
    Interval,
    Kind,
    codes,
    numbers,
    whole_numbers,
)
from migcore.cli._screen import console, extremes, print_assumptions, print_table, progress_bar
from migcore.errors import InputError

if TYPE_CHECKING:
    from migcore.markov import Comparison
    from migcore.study._trends import Trends


def trends(
    study: Annotated[Path, typer.Argument(help="A folder with flows, and populations in population or zones.")],
    years: Annotated[str, typer.Option(metavar="N,N", help="The horizons.")] = "10,50",
    base_year: Annotated[int | None, typer.Option(help="The year of flows, if not the last.")] = None,
    kind: Kind = None,
    interval: Interval = None,
    models: Annotated[str, typer.Option(help="The models to compare.")] = "kinematic,markov,feedback,inertia",
    alpha: Annotated[
        float, typer.Option(help="How fast the probability of leaving falls with each year's stay.")
    ] = 0.1,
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
            years=whole_numbers("--years", years),
            base_year=base_year,
            kind=kind,
            interval=interval,
            models=codes([models]),
            alpha=alpha,
            other_year=other_year,
            group_by=group_by,
            policy=numbers("--policy", codes(policy), "SW=0.67"),
            policy_from=policy_from,
            exclude=codes(exclude),
            progress=progress,
        )
    print_trends(outcome)


def print_trends(trends: "Trends") -> None:
    screen = console()
    models = trends.models
    for years, step in trends.horizons.items():
        screen.print(f"\nChange after {years} years, by each model")
        _print_zones(trends, models, step, "Spread", _at(models.spread, step), _at(models.change, step), ".1%")

    print_table(
        ["Between models", *_SUMMARY], ([f"{y} years", *_summary(models, s)] for y, s in trends.horizons.items())
    )
    for title, by_model in trends.others.items():
        print_table(
            [title, *_SUMMARY],
            (
                [f"{name}, {y} years", *_summary(each, s)]
                for name, each in by_model.items()
                for y, s in trends.horizons.items()
            ),
        )
    screen.print("\nSpread is the highest projection less the lowest, per person at the start.")
    screen.print("Slope and r are of its regression on the largest projected change, across zones.")

    speed, step = trends.convergence, trends.interval
    steps_to_halve = float(np.asarray(speed.steps_to_halve))
    halved = "never" if np.isinf(steps_to_halve) else f"in {steps_to_halve * step:,.0f} years"
    screen.print(
        f"\nThe Markov chain is {speed.distance:.1%} of the population from its equilibrium, and halves that {halved}."
    )
    screen.print(f"Its slowest part has a half-life of {speed.half_life * step:,.1f} years.")
    if trends.policy:
        years, step = max(trends.horizons.items())
        without, with_it = (path.loc[step] for path in trends.policy.paths.values())
        effect = (with_it - without) / trends.policy.paths["with"].loc[0]
        screen.print(f"\nChange after {years} years by the inertia model, without the policy and with it")
        _print_zones(trends, trends.policy, step, "Effect", effect, effect, "+.1%")
    print_assumptions(trends.assumptions)


def _print_zones(
    trends: "Trends", result: "Comparison", step: int, heading: str, last: Any, rank: Any, style: str
) -> None:
    paths = [path.to_numpy() for path in result.paths.values()]
    shown = extremes(rank.to_numpy())
    print_table(
        ["Zone" if len(shown) == len(rank) else "The extremes", "People", *map(str.capitalize, result.paths), heading],
        (
            [
                trends.names.iloc[zone],
                f"{paths[0][0, zone]:,.0f}",
                *(f"{path[step, zone] / path[0, zone] - 1:+.1%}" for path in paths),
                format(last.iloc[zone], style),
            ]
            for zone in shown
        ),
    )


def _at(table: Any, step: int) -> Any:
    """A comparison's figures are DataFrames here, since the population was a Series."""
    return table.loc[step]


_SUMMARY = "Mean spread", "Largest", "Slope", "r"


def _summary(result: "Comparison", step: int) -> list[str]:
    spread = _at(result.spread, step)
    try:
        line = result.regression(step)
        fit = [f"{line.slope:.3f}", f"{line.r:.2f}"]
    except InputError:  # There are too few zones, or nothing changes.
        fit = ["", ""]
    return [f"{spread.mean():.2%}", f"{spread.max():.2%}", *fit]
