"""Building the multiregional life table (Rees 1979, sections 3.3 and 3.4)."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, Range, check_choice, first_true, number, positive_number, some
from migcore._arrays.keywords import checked
from migcore.cohorts._cohort_component.rules import check_ages
from migcore.cohorts._life_tables import steps as _life_steps
from migcore.cohorts._life_tables.result import LifeTable
from migcore.errors import InputError, warn
from migcore.kernels.options import ROW_TOLERANCE, Floats
from migcore.markov._root import LARGE_ERROR
from migcore.markov.intervals._convert import MOBILITY

RATE = Range(0.0, 1e6, "It must be an annual rate per person, finite and not negative.", np.nan)


@checked
def life_table(
    death_rates: ArrayLike,
    migration_rates: ArrayLike,
    *,
    age_width: float,
    method: Literal["linear", "exponential"] = "linear",
    kind: Literal["moves", "transitions"] = "moves",
    interval: float | None = None,
    mobility: ArrayLike | None = None,
) -> LifeTable:
    """Follow a cohort born in each zone through life, as it dies and moves at the rates of wherever it is.

    With M the matrix of rates and h the width, the linear form is ``P = (I + hM/2)^-1 (I - hM/2)``. At an age where
    some zone's rate of dying or leaving is above 2/h, that gives negative shares. The exponential form ``exp(-hM)`` is
    then used, with a warning. The last group is open.

    This is the multiregional life table of Rogers, as Rees (1979, section 3.3) has it.

    Parameters
    ----------
    death_rates : (..., age, zone) array_like
        Deaths per person-year.
    migration_rates : (..., age, origin, destination) array_like
        Moves per person-year. The diagonal is ignored.
    age_width : float
        The years in an age group.
    method : {"linear", "exponential"}, default "linear"
        The form to use, as above.
    kind : {"moves", "transitions"}, default "moves"
        With "transitions", `migration_rates` are instead survivors' probabilities of being at each destination after
        `interval` years. They are converted to the width as by `migcore.markov.intervals.convert`, which corrects them
        for return migration if given `mobility`.
    interval : float, optional
        The years that transitions span.
    mobility : array_like, optional
        A mover's yearly probability of leaving, as for `migcore.markov.intervals.convert`.

    Returns
    -------
    LifeTable
        Survivors, person-years and life expectancies, by birthplace and residence.

    Raises
    ------
    InputError
        If a rate is negative, the open age group has no deaths in some zone, or the ages are not `age_width` apart. If
        transitions have no `interval`, or sum to more than 1.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.cohorts import life_table
    >>> death_rates = [[0.002, 0.003], [0.004, 0.005], [0.05, 0.06]]
    >>> moves = np.tile([[0, 0.01], [0.02, 0]], (3, 1, 1))
    >>> life_table(death_rates, moves, age_width=30).life_expectancy.matrix.round(1)
    array([[57.5, 13.7],
           [28.3, 41.3]])
    """
    width = positive_number("age_width", age_width)
    check_choice("method", method, ("linear", "exponential"))
    check_choice("kind", kind, ("moves", "transitions"))
    axes = Axes(ONE_SET_OF_ZONES | {"birthplace": "zone", "residence": "zone"})
    deaths = axes.read("death_rates", death_rates, ["age", "zone"], RATE, batch=True)
    moves = axes.read("migration_rates", migration_rates, ["age", *PAIR], AMOUNT, batch=True)
    check_ages("death_rates", axes, width)
    if kind == "moves" and not (interval is None and mobility is None):
        raise InputError("interval and mobility are for kind='transitions'.", "Rates of moves are annual.")
    if kind == "transitions" and interval is None:
        raise InputError("kind='transitions' needs interval, the years that they span.")
    span = 1.0 if interval is None else positive_number("interval", interval)
    if mobility is not None:
        mobility = axes.read("mobility", mobility, ["zone"], MOBILITY, shared=["zone"])

    shape = (*axes.batch_shape, *moves.shape[-3:])
    deaths = np.broadcast_to(deaths, shape[:-1])
    moves = np.broadcast_to(moves, shape)
    if zone := first_true(deaths[..., -1, :] == 0):
        raise InputError(
            f"death_rates is 0 in the open age group at {axes.place(['zone'], zone)}, so life there would never end.",
            "Pool years or ages, or use migcore.cohorts.measures.shrink_rates.",
        )
    probabilities = np.empty(shape)
    years = np.empty(shape)
    leaving = np.empty(shape[:-1])
    exponential = np.zeros(shape[:-2], bool)
    error = 0.0
    between = 1 - np.eye(shape[-1])
    for item in np.ndindex(shape[:-2]):
        own = moves[item] * between
        rates = _as_rates(axes, item, own, span) if kind == "transitions" else own
        is_open_group = item[-1] == shape[-3] - 1
        if is_open_group:
            step = _life_steps.open_group(deaths[item], rates)
        elif kind == "moves":
            step = _life_steps.from_moves(deaths[item], rates, width, method == "linear")
        else:
            matrix = own + np.diag(np.maximum(1 - own.sum(axis=1), 0))
            step, gap = _life_steps.from_transitions(deaths[item], matrix, width, method == "linear", span, mobility)
            error = max(error, gap)
        probabilities[item] = step.probabilities
        years[item] = step.years
        exponential[item] = step.exponential
        leaving[item] = rates.sum(axis=1)

    if method == "linear" and exponential.any():
        ages = np.flatnonzero(exponential.reshape(-1, shape[-3]).any(axis=0)) * width
        warn(
            f"The linear form would be negative at age {some(map(number, ages))}, so the exponential one is used there."
        )
    if error > LARGE_ERROR:
        warn(f"Some transitions have no valid root over {width:g} years. The nearest has an error of {error:.3g}.")
    return LifeTable(
        width, axes.wrap(exponential, "age"), _axes=axes, _probabilities=probabilities, _years=years, _leaving=leaving
    )


def _as_rates(axes: Axes, item: tuple[int, ...], probabilities: Floats, interval: float) -> Floats:
    """The rates at which so many would leave, if nobody moved twice."""
    gone = probabilities.sum(axis=1)
    if zone := first_true(gone > 1 + ROW_TOLERANCE):
        raise InputError(
            f"migration_rates sums to {number(gone[zone])} at {axes.place(['age', 'origin'], item + zone)}, off its "
            "diagonal.",
            "Transitions are probabilities: divide the migrants by their origin's survivors.",
        )
    hazards = -np.log1p(-np.minimum(gone, 1 - 1e-9)) / interval
    return np.asarray(probabilities * (hazards / np.where(gone > 0, gone, 1))[:, None])
