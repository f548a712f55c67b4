"""The arrays that a step of the cohort-component model reads and fills.

A *class* is a sex, or a sex within a subgroup. A *cohort* is indexed by its age group at the end of the step, so cohort
0 is the newborn. Every array is contiguous, and of one floating-point type. An axis other than the zone has length 1
where its values are shared, and in a multiplier the zone's may too. An axis of classes may also have just the sexes,
which every subgroup then shares.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from migcore.kernels.arithmetic.simd import LANES
from migcore.kernels.options import Floats, Integers, Reals, allocator

SIGNS = {
    "births": 1,
    "deaths": -1,
    "internal_in": 1,
    "internal_out": -1,
    "immigrants": 1,
    "emigrants": -1,
    "net_migrants": 1,
    "special_change": 1,
    "adjustment": 1,
}
"""Each component of change, and how it counts."""

COMPONENTS = tuple(SIGNS)

ENTRIES = *COMPONENTS, "onward_in", "onward_out", "transitions_in", "transitions_out"
"""The ledger's first entries. The transitions are between subgroups, and cancel out in the whole population.

The onward moves are the part of `internal_in` and `internal_out` that does not go through
the matrix, such as immigrants who move on in the step in which they come.

Each outside stream then has two more, for its arrivals and its departures. Their balance is part of `net_migrants`.
"""

# These are NumPy's integers, because Numba would compile a kernel again for each of Python's that it was given.
BIRTHS, DEATHS, INTERNAL_IN, INTERNAL_OUT, IMMIGRANTS, EMIGRANTS, NET_MIGRANTS = np.arange(7)
ONWARD_IN, ONWARD_OUT, TRANSITIONS_IN, TRANSITIONS_OUT, FIRST_OUTSIDE = np.arange(5) + len(COMPONENTS)

STAYED, DIED, EMIGRATED, MOVED_ON, ONWARD_SHARE = range(5)
"""The first axis of `Rates.immigrants`: those who come to a zone during a step, by what has become of them at its end.

`ONWARD_SHARE` is no number of people, but the fraction of those who move on from other zones who come to this one.
"""

INTENSITY, ATTRACTIVENESS, INFLOW = range(3)
"""The factors on internal migration.

`INTENSITY` multiplies the hazard of leaving a zone. `ATTRACTIVENESS` gives a zone more of those who leave the others
anyway. `INFLOW` multiplies the hazard of going to a zone, so that more leave the others.
"""

NOBODY_MOVES, POOL, DENSE, TRANSPOSED, SPARSE, STRIPS = range(6)
"""The forms of a `Matrix`. A pool has 0 on its diagonal and 1 elsewhere, and takes no memory."""

TILE_ROWS = 5
TILE_COLUMNS = 2 * LANES
FLOAT32_TILE_COLUMNS = 2 * TILE_COLUMNS
SPARSE_VECTORS = 4 * LANES

Cell = tuple[int, int, int]
"""A cohort in one step: (step, class, age at the end)."""


class Block(NamedTuple):
    """The people and their accounts, over some consecutive steps."""

    starts: Reals  # (step, class, age, zone). Over several steps, this and `ends` are overlapping views of one array.
    ends: Reals
    ledger: Reals  # (step, class, cohort, entry, zone), zero at first. With no entries, no accounts are kept.
    net_migrants: Reals  # (step, class, cohort, zone), to be added at the end of a step. It may be empty.
    shortfall: Reals  # It gets how many of a net loss were not there to leave. It is empty if `net_migrants` is.
    immigrants: Reals  # (class, cohort, zone): it gets those who end the latest step. It is empty with no transitions.


class Rates(NamedTuple):
    """All but internal migration. Stream 0 is international, and any others are to and from other places outside."""

    dying: Reals  # (step, class, cohort, zone)
    emigrating: Reals  # The same, among survivors, and by all streams together.
    are_hazards: bool  # Otherwise those two are probabilities, which no multiplier changes.
    is_closed: bool  # Whether nobody emigrates or immigrates, so that the step can leave all that out.
    pools_open_group: bool  # Otherwise all who are in the open age group die, and the group below replaces it.
    fertility: Reals  # (step, class, age, zone): annual births to each person.
    fertile_ages: tuple[int, int]  # The first age with births, and the age after the last.
    child_classes: Reals  # (mother's class, child's class): shares of births, times the years in a step.
    immigrants: Reals  # (fate, step, class, cohort, zone). If all stay, that is the only fate.
    immigrants_follow_emigration: bool  # Whether the multiplier on emigration applies to them too.
    arrival_shares: Reals  # (stream, class, cohort, zone): each stream's part of the immigrants.
    departure_shares: Reals  # The same, of the hazard of emigrating.
    transitions: Reals  # (sex, cohort, subgroup, new subgroup, zone): probabilities. The zone may be shared. Or empty.


class Multipliers(NamedTuple):
    """Factors on the rates."""

    fertility: Reals  # (step, class, age, zone)
    mortality: Reals  # (step, class, cohort, zone)
    emigration: Reals  # (stream, step, class, cohort, zone)
    immigration: Reals
    settlement: Reals  # (step, class, cohort, zone): on the immigrants who end the step in a zone. It may be empty.
    replacement: Reals  # (class, cohort): what each emigrant from any zone adds to the factor on immigration. Or empty.
    migration: Reals  # (step, class, factor, zone). With no factors it has no zones.


class Matrix(NamedTuple):
    """A square matrix in one of the forms. Numba compiles nothing for the parts that are None."""

    form: int
    values: Reals  # Flat: the cells of a dense matrix, or the entries of a sparse one.
    blas: int  # The address of BLAS's `dgemm`, for a dense one, or 0 to do without.
    compressed_columns: tuple[Integers, Integers] | None  # Where each column's entries start, and each one's row.
    strips: Reals | None  # As `products.strips_product` takes them.


class SharedMoves(NamedTuple):
    """Internal migration in which leavers from o go to d in proportion to ``M[o, d] * pull[class, cohort, d]``.

    The sum of that over d is the origin's *reach*. Attractiveness changes it, by a ratio that is worked out once for
    each *band* of cohorts. That is exact if the cohorts of a band have the same pull, as when each is a band alone.
    """

    forward: Matrix  # M, with a zero diagonal.
    backward: Matrix  # Its transpose. It is needed only with factors on migration.
    leaving: Reals  # (class, cohort, zone): a hazard if there are factors on migration, and otherwise a probability.
    pull: Reals
    per_reach: Reals  # 1 / reach, or 0 where there is nowhere to go.
    bands: Integers  # Each cohort's band.
    band_pull: Reals  # (class, band, zone)
    band_per_reach: Reals


class Portion(NamedTuple):
    """The part of the work that one call does, so that threads can share it and matrices can come from disk."""

    first_class: int
    stop_class: int
    first_age: int  # The ages and the origins are those of the matrices by age that the call is given.
    stop_age: int
    first_origin: int


class Workspace(NamedTuple):
    """All the memory that a step works in. Each class has its own part, so each can have a thread."""

    residents: Reals  # (class x cohort, zone), with both axes padded to whole tiles.
    sent: Reals
    received: Reals
    leavers: Floats  # (class x cohort): from all zones.
    scratch: Reals  # (class, row, zone)
    panel: Floats  # (class, zone + 1, SPARSE_VECTORS)
    reach_ratios: Reals  # (class, factor, band, zone): see `moves.update_reach`.
    reach_found_for: Reals  # (class, 2, zone): the two factors behind those. Set it to NaN when the moves change.


@allocator
def new_workspace(classes: int, ages: int, zones: int, dtype: Any) -> Workspace:
    rows = classes * math.ceil(ages / TILE_ROWS) * TILE_ROWS
    columns = math.ceil(zones / FLOAT32_TILE_COLUMNS) * FLOAT32_TILE_COLUMNS
    return Workspace(
        np.zeros((rows, columns), dtype),
        np.zeros((rows, columns), dtype),
        np.zeros((rows, columns), dtype),
        np.zeros(rows),
        np.zeros((classes, 6, zones), dtype),
        np.zeros((classes, columns + 1, SPARSE_VECTORS)),
        np.zeros((classes, 3, ages, zones), dtype),
        np.zeros((classes, 2, zones), dtype),
    )
