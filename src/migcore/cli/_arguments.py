"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from migcore.errors import InputError

Kind = Annotated[Literal["moves", "transitions"] | None, typer.Option(help="Whether flows count events or people.")]
Interval = Annotated[int | None, typer.Option(metavar="YEARS", help="The years that flows span, if not 1.")]
Mobility = Annotated[float | None, typer.Option(help="A mover's yearly probability of leaving, to correct for return.")]
AverageYears = Annotated[int | None, typer.Option(metavar="N", help="Pool each table's last N years.")]
Exclude = Annotated[list[str] | None, typer.Option(metavar="CODES", help="Zones to leave out, separated by commas.")]
ScenarioFile = Annotated[Path | None, typer.Option(metavar="FILE.toml", help="A scenario, if not the study's own.")]
BaseYear = Annotated[int | None, typer.Option(help="The year to start from, if not the last in population.")]
Seed = Annotated[int | None, typer.Option(help="The seed of the random numbers, if not 0.")]


def codes(lists: list[str] | None) -> list[str]:
    return [code.strip() for each in lists or [] for code in each.split(",") if code.strip()]


def whole_numbers(option: str, text: str, separator: str = ",") -> list[int]:
    try:
        return [int(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(f"{option} is {text!r}.", f"Give whole numbers, as in 10{separator}50.") from None


def pairs(option: str, items: list[str] | None, example: str) -> dict[str, str]:
    if odd := [item for item in items or [] if "=" not in item]:
        raise InputError(f"{option} is {odd[0]!r}.", f"Write it as in {example}.")
    return {key.strip(): value.strip() for key, _, value in (item.rpartition("=") for item in items or [])}


def numbers(option: str, items: list[str] | None, example: str) -> dict[str, float]:
    try:
        return {key: float(value) for key, value in pairs(option, items, example).items()}
    except InputError:
        raise
    except ValueError as cause:
        raise InputError(f"{option} needs a number after each =, as in {example}: {cause}.") from None
