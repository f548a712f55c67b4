"""The command that shows where flows lead, and its tables."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer
from numpy.typing import ArrayLike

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
    from migcore.kernels.options import Floats
    from migcore.markov import Comparison
    from migcore.study._trends import Trends


_SUMMARY = "Mean spread", "Largest", "Slope", "r"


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

    rows = [[f"{years} years", *_summary(models, step)] for years, step in trends.horizons.items()]
    print_table(["Between models", *_SUMMARY], rows)
    for title, by_model in trends.others.items():
        rows = []
        for name, comparison in by_model.items():
            rows += [[f"{name}, {years} years", *_summary(comparison, step)] for years, step in trends.horizons.items()]
        print_table([title, *_SUMMARY], rows)
    screen.print("\nSpread is the highest projection less the lowest, per person at the start.")
    screen.print("Slope and r are of its regression on the largest projected change, across zones.")

    speed = trends.convergence
    steps_to_halve = float(np.asarray(speed.steps_to_halve))
    halved = "never" if np.isinf(steps_to_halve) else f"in {steps_to_halve * trends.interval:,.0f} years"
    screen.print(
        f"\nThe Markov chain is {speed.distance:.1%} of the population from its equilibrium, and halves that {halved}."
    )
    screen.print(f"Its slowest part has a half-life of {speed.half_life * trends.interval:,.1f} years.")
    if trends.policy:
        years, step = max(trends.horizons.items())
        paths = trends.policy.paths
        effect = (_at(paths["with"], step) - _at(paths["without"], step)) / _at(paths["with"], 0)
        screen.print(f"\nChange after {years} years by the inertia model, without the policy and with it")
        _print_zones(trends, trends.policy, step, "Effect", effect, effect, "+.1%")
    print_assumptions(trends.assumptions)


def _print_zones(
    trends: "Trends", result: "Comparison", step: int, heading: str, last: "Floats", rank: "Floats", style: str
) -> None:
    """`last` is the last column, which has this `heading` and `style`. The zones shown are the extremes by `rank`."""
    paths = [np.asarray(path) for path in result.paths.values()]
    shown = extremes(rank)
    print_table(
        ["Zone" if len(shown) == len(rank) else "The extremes", "People", *map(str.capitalize, result.paths), heading],
        (
            [
                trends.names.iloc[zone],
                f"{paths[0][0, zone]:,.0f}",
                *(f"{path[step, zone] / path[0, zone] - 1:+.1%}" for path in paths),
                format(last[zone], style),
            ]
            for zone in shown
        ),
    )


def _at(by_step: ArrayLike, step: int) -> "Floats":
    return np.asarray(np.asarray(by_step)[step])


def _summary(result: "Comparison", step: int) -> list[str]:
    spread = _at(result.spread, step)
    try:
        line = result.regression(step)
        fit = [f"{line.slope:.3f}", f"{line.r:.2f}"]
    except InputError:  # There are too few zones, or nothing changes.
        fit = ["", ""]
    return [f"{spread.mean():.2%}", f"{spread.max():.2%}", *fit]
