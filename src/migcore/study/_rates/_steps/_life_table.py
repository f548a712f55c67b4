"""Survival and migration over a step by the multiregional life table, as Rees and Willekens and Rogers have them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from migcore.cohorts import life_table
from migcore.errors import InputError, collect_warnings, option, warn
from migcore.kernels.options import Floats
from migcore.study._rates._ages import group_means
from migcore.study._rates._migration._moves import Moves
from migcore.study._rates._mortality import Mortality
from migcore.study._rates._steps._forms import fits


def check_life_table(mortality: Mortality, source: Path, memory: int) -> None:
    rates = mortality.by_age
    if not fits(rates.shape, memory):
        raise InputError(
            f'method = "life-table" holds a matrix for each age, and for {rates.shape[-1]:,} zones that is over the '
            f"budget of {memory / 1e6:,g} MB.",
            f"Raise {option('memory')}, or leave it out.",
        )
    if not rates[:, -1].all():
        raise InputError(f"{source} has no deaths in the last age group, which a life table needs.")


def moves_by_age(moves: Moves | None, shape: tuple[int, ...]) -> Floats:
    """Annual rates (sex, age, origin, destination), for a population of this `shape`."""
    return np.zeros((*shape, shape[-1])) if moves is None else group_means(moves.matrices())


def life_table_step(
    death_rates: Floats, moves: Floats, width: int, open_age: Literal["pooled", "replaced"]
) -> Mapping[str, Floats]:
    """The "survival" and the "migration" of a step."""
    with collect_warnings():  # It would name every age.
        table = life_table(death_rates, moves, age_width=width)
    if table.exponential.any():
        warn("Where the life table's linear form would be negative, it takes the exponential one.")
    return table.projection_rates(open_age)
