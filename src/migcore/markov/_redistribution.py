"""Gleave's (1975) alternatives to the Markov chain, which show where one period's flows lead."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import AMOUNT, Index, first_true, number, whole_number
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array
from migcore.errors import InfeasibleError, InputError
from migcore.flows._matrix import SeedMatrix
from migcore.kernels.markov.redistribution import redistribute
from migcore.kernels.options import TINY, Floats
from migcore.markov._chain import transitions


class System(NamedTuple):
    """Checked inputs, each with the whole batch. `flows` has an empty diagonal."""

    axes: Axes
    population: Floats
    flows: Floats
    start: Floats

    @classmethod
    def read(cls, population: ArrayLike, flows: ArrayLike, start: ArrayLike | None = None) -> "System":
        axes = Axes(ONE_SET_OF_ZONES)
        people = axes.read("population", population, ["zone"], AMOUNT, batch=True)
        moves = read_pairs(axes, "flows", flows, AMOUNT, diagonal=False)
        first = people if start is None else axes.read("start", start, ["zone"], AMOUNT, batch=True)
        system = cls(axes, people, moves, first).over_batch()
        turnover = system.flows.sum(axis=-1) + system.flows.sum(axis=-2)
        if zone := first_true((system.population == 0) & (turnover > 0)):
            raise InputError(
                f"population is 0 at {axes.place(['zone'], zone)}, which has {number(turnover[zone])} migrants in or "
                "out, so its rates are undefined.",
                "Give it people, or leave it out.",
            )
        return system

    def over_batch(self) -> "System":
        """The same, after another argument has added to the batch."""
        shape = (*self.axes.batch_shape, self.axes["zone"].size)
        people, start = (np.broadcast_to(values, shape) for values in (self.population, self.start))
        return System(self.axes, people, np.broadcast_to(self.flows, (*shape, shape[-1])), start)

    def empty_path(self, steps: int) -> Floats:
        """(..., steps + 1, zone), filled at step 0."""
        steps = whole_number("steps", steps, least=0)
        self.axes.define("step", np.arange(steps + 1))
        path = np.empty((*self.start.shape[:-1], steps + 1, self.start.shape[-1]))
        path[..., 0, :] = self.start
        return path

    def per_person(self, counts: Floats | float, item: Index = ()) -> Floats:
        people = self.population[item]
        return np.asarray(counts / np.where(people > 0, people, np.inf))

    def chain(self) -> Floats:
        return transitions(self.axes, np.ascontiguousarray(self.flows), np.ascontiguousarray(self.population))


class ChainResidents:
    """`residents` (zone, duration), advanced in place by `kernels.markov.redistribution.redistribute`."""

    def __init__(self, residents: Floats, leave: Floats, field: Floats) -> None:
        self.residents = residents
        self.leave = leave
        self.field = SeedMatrix(np.where(field > TINY, field, 0.0)).seed
        self.work = np.empty((4, len(field)))

    def step(self, draw: Floats, out: Floats) -> None:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # For a run with the JIT off.
            redistribute(self.residents, self.leave, self.field, draw, self.work, out)


@checked
def kinematic(
    population: ArrayLike, flows: ArrayLike, steps: int, *, rescale: bool = False, start: ArrayLike | None = None
) -> Array:
    """Each zone's exponential approach to an equilibrium, as (..., steps + 1, zone) (Gleave 1975, eq. 1-7).

    With the escape rate ``ε = out / population`` and the capture share ``μ = in / all flows``, the equilibrium E
    is in proportion to ``μ / ε``, and ``P(t) = E + (P(0) - E) exp(-ε t)``. Zones approach it at different speeds,
    so **the total is not kept on the way**, as in the paper, unless `rescale` asks for that.

    Parameters
    ----------
    population : (..., zone) array_like
        The people on whom the flows were counted.
    flows : (..., origin, destination) array_like
        The diagonal is ignored. A zone with no flows keeps its people.
    steps : int
        How many steps to take.
    rescale : bool, default False
        Whether to scale each step to the total at the start.
    start : (..., zone) array_like, optional
        The population to project, if it is another one.

    Returns
    -------
    (..., steps + 1, zone) ndarray
        The population at the start and after each step.

    Raises
    ------
    InputError
        If a zone has migrants and no people, a value is negative or not finite, or the arguments' zones do not match.
    InfeasibleError
        If people enter a zone that nobody leaves, so that ``μ / ε`` is infinite.

    Examples
    --------
    >>> from migcore.markov import kinematic
    >>> population = [1000, 500]
    >>> flows = [[0, 100], [25, 0]]
    >>> kinematic(population, flows, steps=2).round()
    array([[1000.,  500.],
           [ 921.,  541.],
           [ 849.,  579.]])
    """
    system = System.read(population, flows, start)
    path = system.empty_path(steps)
    axes = system.axes
    escape = system.per_person(system.flows.sum(axis=-1))
    arrivals = system.flows.sum(axis=-2)
    if zone := first_true((escape == 0) & (arrivals > 0)):
        sinks = np.flatnonzero((escape[zone[:-1]] == 0) & (arrivals[zone[:-1]] > 0))
        raise InfeasibleError(
            f"People enter {axes.listing('zone', sinks)}{axes.within(zone[:-1])} and nobody leaves, so the kinematic "
            "model has no equilibrium.",
            "Merge or leave out such zones, or use another model.",
        )
    linked = escape > 0
    weights = arrivals / np.where(linked, escape, 1)
    pool = (system.start * linked).sum(axis=-1, keepdims=True)
    gaps = _scaled(weights, pool) - system.start
    steps_taken = np.arange(path.shape[-2])[:, None]
    part_closed = -np.expm1(-escape[..., None, :] * steps_taken)
    path[...] = system.start[..., None, :] + gaps[..., None, :] * part_closed
    if rescale:
        moving = linked[..., None, :]
        path[..., 1:, :] = np.where(moving, _scaled(path * moving, pool[..., None]), path)[..., 1:, :]
    return axes.wrap(path, "step", "zone")


def _scaled(values: Floats, total: Floats) -> Floats:
    sums = values.sum(axis=-1, keepdims=True)
    return np.asarray(values * (total / np.where(sums > 0, sums, 1)))


@checked
def feedback(population: ArrayLike, flows: ArrayLike, steps: int, *, start: ArrayLike | None = None) -> Array:
    """The modified Markov model, in which growth attracts, as (..., steps + 1, zone) (Gleave 1975, eq. 13-16).

    The field strength between two zones is ``flows[i, j] / (population[i] * population[j])``, with the stayers on
    the diagonal. At each step an origin's people are shared out in proportion to its field strengths times the
    destinations' populations then. The first step is thus the Markov chain's, and the total is kept.

    Parameters
    ----------
    population : (..., zone) array_like
        The people on whom the flows were counted.
    flows : (..., origin, destination) array_like
        People, not moves. The diagonal is ignored, and the rest stay.
    steps : int
        How many steps to take.
    start : (..., zone) array_like, optional
        The population to project, if it is another one.

    Returns
    -------
    (..., steps + 1, zone) ndarray
        The population at the start and after each step.

    Raises
    ------
    InputError
        If more people leave a zone than live in it, a zone has migrants and no people, or the arguments' zones do not
        match.

    Examples
    --------
    >>> from migcore.markov import feedback
    >>> population = [1000, 500]
    >>> flows = [[0, 100], [25, 0]]
    >>> feedback(population, flows, steps=2).round()
    array([[1000.,  500.],
           [ 925.,  575.],
           [ 836.,  664.]])
    """
    system = System.read(population, flows, start)
    path = system.empty_path(steps)
    chain = system.chain()
    for item in np.ndindex(system.axes.batch_shape):
        residents = system.start[item][:, None].copy()
        draw = system.per_person(1.0, item)
        moving = ChainResidents(residents, np.ones_like(residents), chain[item])
        for totals in path[item][1:]:
            moving.step(draw, totals)
    return system.axes.wrap(path, "step", "zone")
