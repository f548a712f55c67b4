"""The model of cumulative inertia and differential attractiveness (Gleave 1975, eq. 17 and section 4.5)."""

from collections.abc import Hashable, Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import (
    AMOUNT,
    COST,
    PROBABILITY,
    check_choice,
    finite_number,
    first_true,
    number,
    whole_number,
)
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.flows import balance, calibrate
from migcore.kernels.options import Floats
from migcore.markov._redistribution import ChainResidents, System

Decay = Literal["power", "exponential"]

# The probability of leaving falls by no more than exp(-20), which keeps the steady state in range.
_DEEPEST_FALL = 20.0


@checked
def inertia(
    population: ArrayLike,
    flows: ArrayLike,
    steps: int,
    *,
    alpha: float = 0.1,
    durations: int = 20,
    cost: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    decay: Decay = "power",
    attractiveness: ArrayLike | None = None,
    policy: Mapping[int, ArrayLike | Mapping[Hashable, float]] | None = None,
    leave: ArrayLike | None = None,
    residence: ArrayLike | None = None,
    start: ArrayLike | None = None,
) -> Array:
    """Project people who are less likely to leave the longer they have stayed, as (..., steps + 1, zone).

    After d whole steps in zone i the probability of leaving is ``leave[i] * exp(-alpha * d)``. Leavers go to each other
    zone j in proportion to ``attractiveness[j] * population[j] * f(cost[i, j])``, with the population of the time.
    What is not given is fitted, so that the first step has each zone's observed departures and arrivals.

    Parameters
    ----------
    population : (..., zone) array_like
        The people on whom the flows were counted.
    flows : (..., origin, destination) array_like
        People, not moves. The diagonal is ignored.
    steps : int
        How many steps to take.
    alpha : float, default 0.1
        How fast the probability of leaving falls. One period's flows cannot tell: the default is an assumption.
    durations : int, default 20
        How many lengths of residence to tell apart. The last is open, and the probability falls no further.
    cost : (..., origin, destination) array_like, optional
        Without it, f is the observed field strength of `feedback`.
    beta : array_like, optional
        F is ``cost**-beta`` or ``exp(-beta * cost)``. By default β is calibrated on the flows.
    decay : {"power", "exponential"}, default "power"
        F is ``cost**-beta`` or ``exp(-beta * cost)``. By default β is calibrated on the flows.
    attractiveness : (..., zone) array_like, optional
        In place of what `fit_attractiveness` gives.
    policy : dict, optional
        Factors on attractiveness, by the step from which each applies. ``{10: {"SW": 0.67}}`` leaves the first ten
        steps as they were. A factor is a mapping of some zones, or (zone). A later one replaces it.
    leave : array_like, optional
        A number or (..., zone): a newcomer's probability of leaving. The paper has ``exp(-alpha)`` everywhere.
    residence : (..., zone, duration) array_like, optional
        How each zone's people divide by length of residence at the start, in any units. It sets `durations`. By default
        it is what a steady stream of arrivals would have built up.
    start : (..., zone) array_like, optional
        The population to project, if it is another one.

    Returns
    -------
    (..., steps + 1, zone) ndarray
        The population at the start and after each step.

    Raises
    ------
    InputError
        If more people leave a zone than live in it, or `alpha` is negative or too high for so many leavers. If `beta`
        is given without `cost`, or `policy` names a zone that there is not.

    Examples
    --------
    >>> from migcore.markov import inertia
    >>> flows = [[0, 90, 30, 8], [80, 0, 60, 15], [25, 70, 0, 40], [5, 20, 45, 0]]
    >>> km = [[0, 50, 90, 170], [50, 0, 55, 120], [90, 55, 0, 80], [170, 120, 80, 0]]
    >>> population = [9000, 12000, 8000, 3000]
    >>> inertia(population, flows, steps=10, cost=km)[-1].round()
    array([ 8869., 12185.,  8000.,  2946.])
    """
    if finite_number("alpha", alpha) < 0:
        raise InputError(
            f"alpha is {alpha!r}, and cannot be negative.", "With 0, the length of residence has no effect."
        )
    system = System.read(population, flows, start)
    axes = system.axes
    costs = _read_costs(axes, cost, beta, decay)
    if attractiveness is not None:
        attractiveness = axes.read("attractiveness", attractiveness, ["zone"], AMOUNT, batch=True, shared=["zone"])
    if leave is not None:
        leave = axes.read("leave", leave, ["zone"], PROBABILITY, batch=True, shared=["zone"])
    if residence is not None:
        residence = axes.read("residence", residence, ["zone", "duration"], AMOUNT, batch=True, shared=["zone"])
    durations = whole_number("durations", durations, least=1, most=1000) if residence is None else residence.shape[-1]
    system = system.over_batch()
    path = system.empty_path(steps)
    factors = _read_policy(axes, policy or {})

    field = _field(system, costs, beta, decay)
    draw = np.broadcast_to(_fit(system, field, costs) if attractiveness is None else attractiveness, system.start.shape)
    fall = np.exp(-np.minimum(alpha * np.arange(durations), _DEEPEST_FALL))
    probabilities, shares = _probabilities(system, fall, leave, residence)
    for item in np.ndindex(axes.batch_shape):
        residents = ChainResidents(system.start[item][:, None] * shares[item], probabilities[item], field[item])
        factor: Floats | float = 1.0
        for step, totals in enumerate(path[item][1:]):
            factor = factors.get(step, factor)  # A policy holds until the next.
            residents.step(draw[item] * factor, totals)
    return axes.wrap(path, "step", "zone")


@checked
def fit_attractiveness(
    population: ArrayLike, flows: ArrayLike, cost: ArrayLike, *, beta: ArrayLike | None = None, decay: Decay = "power"
) -> Array:
    """Find the attractiveness with which `inertia` gives each zone its observed arrivals.

    Parameters
    ----------
    population : (..., zone) array_like
        The people on whom the flows were counted.
    flows : (..., origin, destination) array_like
        People, not moves. The diagonal is ignored.
    cost : (..., origin, destination) array_like
        Distance, or any other cost of moving.
    beta : array_like, optional
        The distance decay. By default it is calibrated on the flows.
    decay : {"power", "exponential"}, default "power"
        "power" for ``cost**-beta``, or "exponential" for ``exp(-beta * cost)``.

    Returns
    -------
    (..., zone) ndarray
        Factors whose mean over people is 1.

    Raises
    ------
    InputError
        If a zone has migrants and no people, a cost is 0 under power decay, or the arguments' zones do not match.
    InfeasibleError
        If β is to be calibrated and has no finite estimate.

    Examples
    --------
    >>> from migcore.markov import fit_attractiveness
    >>> flows = [[0, 90, 30, 8], [80, 0, 60, 15], [25, 70, 0, 40], [5, 20, 45, 0]]
    >>> km = [[0, 50, 90, 170], [50, 0, 55, 120], [90, 55, 0, 80], [170, 120, 80, 0]]
    >>> population = [9000, 12000, 8000, 3000]
    >>> fit_attractiveness(population, flows, km).round(2)
    array([0.84, 0.61, 0.96, 3.16])
    """
    system = System.read(population, flows)
    costs = _read_costs(system.axes, cost, beta, decay)
    system = system.over_batch()
    return system.axes.wrap(_fit(system, _field(system, costs, beta, decay), costs), "zone")


def _read_costs(axes: Axes, cost: ArrayLike | None, beta: ArrayLike | None, decay: Decay) -> Floats | None:
    check_choice("decay", decay, ("power", "exponential"))
    if cost is None:
        if beta is not None:
            raise InputError("beta is given without cost, so there is nothing for it to act on.")
        return None
    costs = read_pairs(axes, "cost", cost, COST, diagonal=False)
    if decay == "power" and (pair := first_true((costs == 0) & ~np.eye(costs.shape[-1], dtype=bool))):
        raise InputError(f"cost is 0 at {axes.place(PAIR, pair)}.", "A power decay needs it above 0 between zones.")
    return costs


def _read_policy(axes: Axes, policy: Mapping[int, object]) -> dict[int, Floats]:
    if not isinstance(policy, Mapping):
        raise InputError("policy must map a step to factors on attractiveness, as in {10: {zone: 0.67}}.")
    factors = {}
    for step, given in policy.items():
        name = f"policy[{step!r}]"
        given = axes.fill_in(name, given, "zone", 1.0)
        factors[whole_number("A step in policy", step, least=0)] = axes.read(name, given, ["zone"], AMOUNT)
    return factors


def _field(system: System, costs: Floats | None, beta: ArrayLike | None, decay: Decay) -> Floats:
    """f (..., origin, destination), with an empty diagonal, and scaled so that each row's largest is 1."""
    if costs is None:
        field = system.flows * system.per_person(1.0)[..., None, :]
        return np.asarray(field / np.maximum(field.max(axis=-1, keepdims=True), 1e-300))
    if beta is None:
        wrap = system.axes.wrap
        betas = np.asarray(calibrate(wrap(system.flows, *PAIR), wrap(costs, *PAIR), decay=decay).beta)
    else:
        betas = np.asarray(finite_number("beta", beta))
    passable = np.isfinite(costs) & ~np.eye(costs.shape[-1], dtype=bool)
    term = np.where(passable, costs, 1.0)
    if decay == "power":
        term = np.log(term)
    logs = np.where(passable, -betas[..., None, None] * term, -np.inf)
    return np.broadcast_to(np.exp(logs - logs.max(axis=-1, keepdims=True, initial=-1e300)), system.flows.shape)


def _fit(system: System, field: Floats, costs: Floats | None) -> Floats:
    if costs is None:  # The field is the observed flows, and needs no help to give them back.
        return np.ones(system.start.shape)
    wrap = system.axes.wrap
    out = wrap(system.flows.sum(axis=-1), "origin")
    into = wrap(system.flows.sum(axis=-2), "destination")
    pull = np.asarray(balance(wrap(field, *PAIR), out, into, tol=1e-10, flows=False).col_factors)
    mean = pull.sum(axis=-1, keepdims=True) / np.maximum(system.population.sum(axis=-1, keepdims=True), 1e-300)
    return system.per_person(pull / np.where(mean > 0, mean, 1))


def _probabilities(
    system: System, fall: Floats, leave: Floats | None, residence: Floats | None
) -> tuple[Floats, Floats]:
    """The probability of leaving, and the share of the zone's people at the start, each (..., zone, duration)."""
    axes = system.axes
    shape = system.start.shape
    escape = np.minimum(system.per_person(system.flows.sum(axis=-1)), 1)
    if leave is None:
        system.chain()  # Refuses more leavers than residents.
    if residence is None:
        shares = _steady_state(_steady_leave(escape, fall) if leave is None else np.broadcast_to(leave, shape), fall)
    else:
        residence = np.broadcast_to(residence, (*shape, len(fall)))
        if zone := first_true(residence.sum(axis=-1) == 0):
            raise InputError(
                f"residence is 0 throughout at {axes.place(['zone'], zone)}.", "Give its people a duration."
            )
        shares = residence / residence.sum(axis=-1, keepdims=True)
    if leave is None:
        leave = escape / (shares @ fall)
        if zone := first_true(leave > 1 + 1e-6):
            raise InputError(
                f"For {number(escape[zone])} of the people of {axes.place(['zone'], zone)} to leave, given its "
                f"residence, a newcomer's probability of leaving would be {leave[zone]:.3g}.",
                "Lower alpha.",
            )
    return np.minimum(np.broadcast_to(leave, shape), 1)[..., None] * fall, shares


def _steady_state(leave: Floats, fall: Floats) -> Floats:
    """Shares by duration where as many arrive in each step. The open class gathers until its leavers match."""
    probabilities = leave[..., None] * fall
    staying = np.ones_like(probabilities)
    np.cumprod(1 - probabilities[..., :-1], axis=-1, out=staying[..., 1:])
    staying[..., :-1] *= probabilities[..., -1:]
    return np.asarray(staying / staying.sum(axis=-1, keepdims=True))


def _steady_leave(escape: Floats, fall: Floats) -> Floats:
    """By bisection, the newcomer's probability whose steady state loses the share `escape` in each step."""
    low = escape
    high = np.minimum(escape / fall[-1], 1)
    for _ in range(56):
        middle = np.sqrt(low * high)
        short = middle * (_steady_state(middle, fall) @ fall) < escape
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.asarray(high)
