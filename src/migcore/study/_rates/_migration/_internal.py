"""Annual rates of internal migration, and how they follow from a table of moves."""

from dataclasses import dataclass

from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._rates._ages import age_scale
from migcore.study._rates._bands import Bands, describe_bands, migration_model, split_rates
from migcore.study._rates._exposure import Residents
from migcore.study._rates._international import report_excess
from migcore.study._rates._migration._census import Census
from migcore.study._rates._migration._flow_table import FlowTable
from migcore.study._rates._migration._moves import Moves


@dataclass(frozen=True, repr=False, eq=False)
class Internal:
    """The `moves`, by half of an age group; the `table` that they are from; and each zone's people `at_risk` in it.

    A table of transitions has a `census`, if it spans a whole number of steps.
    """

    moves: Moves
    table: FlowTable
    at_risk: Floats
    census: Census | None = None


def internal_from_moves(
    table: FlowTable, residents: Residents, mobility: float | None, assumptions: Assumptions
) -> Internal:
    if mobility is not None:
        raise InputError("mobility corrects transitions from one interval to another, but these flows are moves.")

    base, leavers = residents.base, table.leavers
    population = residents.exposure(table.totals, assumptions, lags=range(table.kind.interval))
    scale = age_scale(base.ages, leavers.lag)
    exposure = scale.exposure(population)
    bands = Bands.of(leavers, scale.edges)
    describe_bands(base, leavers, bands, assumptions)
    people = bands.people(exposure, len(leavers.values))
    rates = table.leaving_by_band(people, base, assumptions) / table.kind.interval
    split = split_rates(bands, rates, exposure, migration_model(leavers, base.age_width))

    sexes = len(base.sexes)
    moves = Moves(
        split.rates, table.pull_by_class(split.shares, sexes), table.pattern(split.shares, sexes, people == 0)
    )
    report_excess(base, "moves out", moves.leaving, assumptions)
    return Internal(moves.with_classes(scale.class_of_half), table, population.sum(axis=(0, 1)))
