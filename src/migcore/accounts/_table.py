"""The accounts-based model (Rees 1979, section 2.3): filling in the cells that nobody observes.

A table is (..., start state, end state, origin, destination). The last origin and destination are the outside world.
"""

from typing import NamedTuple

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import first_true, floats, number, safe_divide
from migcore.errors import ConvergenceError, InfeasibleError
from migcore.flows import balance
from migcore.kernels.options import Floats

EXIST, BORN = range(2)  # The start states.
SURVIVE, DIE = range(2)  # The end states.

# The part of the period that each quadrant's people live. A migrant lives half of it at each end.
_LIVED = np.array([[1.0, 0.5], [0.5, 0.25]])
_ROUNDS = 500
_TOLERANCE = 1e-13


class Events(NamedTuple):
    """Births or deaths: so many, or so many for each person at risk."""

    values: Floats
    are_rates: bool = False

    def given(self, at_risk: Floats) -> Floats:
        return self.values * (at_risk if self.are_rates else np.ones_like(at_risk))


def with_outside(inside: Floats, leaving: Floats, entering: Floats) -> Floats:
    """A matrix with one more row and column."""
    batch = np.broadcast_shapes(inside.shape[:-2], leaving.shape[:-1], entering.shape[:-1])
    whole = np.zeros((*batch, inside.shape[-1] + 1, inside.shape[-1] + 1))
    whole[..., :-1, :-1] = inside
    whole[..., :-1, -1] = leaving
    whole[..., -1, :-1] = entering
    return whole


def population_at_risk(table: Floats) -> Floats:
    """(..., zone): the mean number present, which is person-years over the length of the period."""
    ends = table.sum(axis=-1) + table.sum(axis=-2)
    return np.asarray(np.einsum("se,...sez->...z", _LIVED / 2, ends[..., :-1]))


def estimate(
    axes: Axes, population: Floats, migrants: Floats, births: Events, deaths: Events, infants: Floats, per_birth: Floats
) -> Floats:
    """Iterate on the population at risk. The infants who survive a move are ``infants + per_birth * births``."""
    at_risk = np.broadcast_to(population, (*axes.batch_shape, population.shape[-1]))
    at_risk = at_risk + migrants.sum(axis=-2)[..., :-1] / 2
    at_risk = at_risk + births.given(at_risk) / 2
    table = np.empty((*axes.batch_shape, 2, 2, *migrants.shape[-2:]))
    for _ in range(_ROUNDS):
        born, died = births.given(at_risk), deaths.given(at_risk)
        table[..., EXIST, SURVIVE, :, :] = migrants
        table[..., BORN, SURVIVE, :, :] = infants
        table[..., BORN, SURVIVE, :-1, :] += per_birth[..., :-1, :] * born[..., None]
        _complete(table, population, born, died, np.minimum(safe_divide(died, at_risk), 2.0))
        previous = at_risk
        at_risk = np.maximum(population_at_risk(table), 0)
        if np.abs(safe_divide(at_risk - previous, at_risk)).max() <= _TOLERANCE:
            return _without_negatives(axes, table)
    _without_negatives(axes, table)
    raise ConvergenceError(f"The populations at risk are still changing after {_ROUNDS} rounds.", table)


def _dying(hazard: Floats) -> Floats:
    return hazard / (1 - hazard / 2)


def _complete(table: Floats, population: Floats, births: Floats, deaths: Floats, death_rate: Floats) -> None:
    """Given the migrants who survive, add those who die, and then the stayers as what is left."""
    zones = np.arange(population.shape[-1])
    for start, exposure in ((EXIST, 0.5), (BORN, 0.25)):
        # They die at the destination's rate, or, if they emigrate, at the origin's.
        odds = _dying(exposure * death_rate)
        survivors, dead = table[..., start, SURVIVE, :, :], table[..., start, DIE, :, :]
        dead[..., :-1] = survivors[..., :-1] * odds[..., None, :]
        dead[..., :-1, -1] = survivors[..., :-1, -1] * odds
        dead[..., -1, -1] = 0.0

    left = table[..., :-1, :].sum(axis=(-3, -1))
    adults, infants = population - left[..., EXIST, :], births - left[..., BORN, :]
    infant_deaths = infants * np.minimum(_dying(death_rate / 2), 1)
    adult_deaths = deaths - infant_deaths - table[..., DIE, :, :-1].sum(axis=(-3, -2))
    for start, stayers, dying in ((EXIST, adults, adult_deaths), (BORN, infants, infant_deaths)):
        table[..., start, SURVIVE, :, :][..., zones, zones] = stayers - dying
        table[..., start, DIE, :, :][..., zones, zones] = dying


def _without_negatives(axes: Axes, table: Floats) -> Floats:
    """Clear what rounding has taken below 0, and refuse anything more."""
    stayers = np.diagonal(table, 0, -2, -1)[..., :-1]
    rows = table.sum(axis=(-3, -1))[..., :-1]
    columns = table.sum(axis=(-4, -2))[..., :-1]
    slack = 1e-12 * np.abs(rows).sum(axis=-2)

    def check(values: Floats, cell: str, totals: Floats, fault: str) -> None:
        if zone := first_true(values < -slack):
            raise InfeasibleError(
                f"The accounts need {values[zone]:,.6g} {cell} in {axes.place(['zone'], zone)}: its "
                f"{totals[zone]:,.10g} {fault}.",
                "Check that all are for one period and in the same units, that origins are rows, and that migrants "
                "are people and not moves.",
            )

    people = rows[..., EXIST, :]
    births = rows[..., BORN, :]
    deaths = columns[..., DIE, :]
    check(stayers[..., BORN, SURVIVE, :], "infants who stay", births, "births are fewer than its infant migrants")
    check(
        stayers[..., EXIST, SURVIVE, :], "stayers who survive", people, "people are fewer than its leavers and deaths"
    )
    check(
        stayers[..., EXIST, DIE, :],
        "stayers who die",
        deaths,
        "deaths are fewer than those of its infants and arrivals",
    )
    return np.maximum(table, 0)


def adjust(axes: Axes, table: Floats, end_population: Floats) -> Floats:
    """Scale rows and columns to known end populations, keeping the starts, the births and the deaths."""
    adjusted = np.empty_like(table)
    size = table.shape[-1]
    targets = np.broadcast_to(end_population, (*table.shape[:-4], size - 1))
    for item in np.ndindex(table.shape[:-4]):
        cells = table[item].transpose(0, 2, 1, 3)
        target = targets[item]
        rows, columns = cells.sum(axis=(2, 3)), cells.sum(axis=(0, 1))
        modelled = columns[SURVIVE, :-1].copy()
        columns[SURVIVE, :-1] = target

        # The outside world is one row and one column. Its many stayers take up any change in the external flows.
        seed = np.zeros((2 * size - 1,) * 2)
        zones = np.arange(size - 1)
        line = np.append(zones, -1), np.append(zones + len(zones), -1)  # For each state, the zones' places in the seed.
        for start, end in np.ndindex(2, 2):
            seed[np.ix_(line[start], line[end])] += cells[start, :, end]
        seed[-1, -1] = rows.sum() + target.sum()
        row_totals = np.append(rows[:, :-1], seed[-1].sum())
        col_totals = np.append(columns[:, :-1], row_totals.sum() - columns[:, :-1].sum())
        try:
            balanced = balance(floats(seed), row_totals, col_totals, tol=1e-12, flows=False)
        except (InfeasibleError, ConvergenceError):
            zone = int(np.abs(safe_divide(target - modelled, target + modelled)).argmax())
            raise InfeasibleError(
                "No scaling of the flows meets end_population.",
                f"It sums to {number(target.sum())} where the accounts give {modelled.sum():,.10g}, and is "
                f"{number(target[zone])} at {axes.place(['zone'], (*item, zone))} where they give "
                f"{modelled[zone]:,.10g}. Only migrants can make up a gap: are some missing?",
            ) from None
        for start, end in np.ndindex(2, 2):
            factors = np.outer(balanced.row_factors[line[start]], balanced.col_factors[line[end]])
            adjusted[item][start, end] = table[item][start, end] * factors
    return adjusted
