"""The arguments of `migcore trends` that need parsing, and its tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from migcore.cli._screen import console, extremes, print_assumptions, print_table
from migcore.errors import InputError

if TYPE_CHECKING:
    from migcore.markov import Comparison
    from migcore.study._trends import Trends


def parse_horizons(text: str) -> list[int]:
    try:
        return [int(years) for years in text.split(",")]
    except ValueError:
        raise InputError(f"--years is {text!r}. Give whole numbers, as in 10,50.") from None


def parse_policy(items: Sequence[str]) -> dict[str, float]:
    policy = {}
    for item in items:
        try:
            zone, factor = item.rsplit("=", 1)
            policy[zone.strip()] = float(factor)
        except ValueError:
            raise InputError(f"--policy is {item!r}. Give a zone's code and a factor, as in SW=0.67.") from None
    return policy


def print_trends(trends: "Trends") -> None:
    screen, models = console(), trends.models
    for years, step in trends.horizons.items():
        screen.print(f"\nChange after {years} years, by each model")
        _print_zones(trends, models, step, "Spread", models.spread.loc[step], models.change.loc[step], ".1%")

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
    halved = "never" if np.isinf(speed.steps_to_halve) else f"in {speed.steps_to_halve * step:,.0f} years"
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


_SUMMARY = "Mean spread", "Largest", "Slope", "r"


def _summary(result: "Comparison", step: int) -> list[str]:
    spread = result.spread.loc[step]
    try:
        line = result.regression(step)
        fit = [f"{line.slope:.3f}", f"{line.r:.2f}"]
    except InputError:  # There are too few zones, or nothing changes.
        fit = ["", ""]
    return [f"{spread.mean():.2%}", f"{spread.max():.2%}", *fit]
