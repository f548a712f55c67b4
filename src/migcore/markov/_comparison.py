"""How far projections differ: by model, by base period and by zoning (Gleave 1975, sections 4.1-4.4)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import AMOUNT, check_choice, first_true, number, whole_number
from migcore._arrays.exports import Exportable
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.flows.totals._regression import Line, fit_line
from migcore.kernels.options import Floats
from migcore.markov._chain import project
from migcore.markov._inertia import inertia
from migcore.markov._redistribution import System, feedback, kinematic
from migcore.zones import aggregate_flows, aggregate_stocks

Model = Callable[..., Array]
Models = Sequence[str] | Mapping[str, Model]


def _markov(population: ArrayLike, flows: ArrayLike, steps: int, *, start: ArrayLike | None = None) -> Array:
    system = System.read(population, flows, start)
    return project(system.axes.wrap(system.start, "zone"), system.chain(), steps)


MODELS: dict[str, Model] = {"kinematic": kinematic, "markov": _markov, "feedback": feedback, "inertia": inertia}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Exportable):
    """The result of `compare`.

    Attributes
    ----------
    paths : dict
        Each projection, (..., steps + 1, zone), by name.
    """

    _FIGURES = "paths(step,zone) spread(step,zone) change(step,zone)"
    _UNPREFIXED = "paths"

    paths: Mapping[str, Array]
    _axes: Axes = field(kw_only=True)
    _stacked: Floats = field(kw_only=True)

    @property
    def spread(self) -> Array:
        """(..., steps + 1, zone): the highest projection less the lowest, per person at the start."""
        return self._axes.quotient("spread", self._gaps()[0], self._stacked[0][..., :1, :], "step", "zone")

    @property
    def change(self) -> Array:
        """(..., steps + 1, zone): the largest projected gain or loss, per person at the start."""
        return self._axes.quotient("change", self._gaps()[1], self._stacked[0][..., :1, :], "step", "zone")

    @checked
    def spread_per_change(self, step: int) -> Array:
        """The spread between the projections, over the largest change in any of them.

        Parameters
        ----------
        step : int
            The step at which to compare.

        Returns
        -------
        (..., zone) ndarray
            Near 0 where the projections agree, and above 1 where they differ even in direction.

        Raises
        ------
        InputError
            If `step` is not one of the projections' steps, from 1.
        """
        spread, change = (values[..., self._step(step), :] for values in self._gaps())
        return self._axes.quotient("spread_per_change", spread, np.abs(change), "zone")

    @checked
    def regression(self, step: int) -> Line:
        """The spread on the size of the change, across the zones that had people. Gleave reports its slope and r.

        Parameters
        ----------
        step : int
            The step at which to compare.

        Returns
        -------
        Line
            The least-squares line.

        Raises
        ------
        InputError
            If `step` is not one of the projections' steps, there is a batch, or fewer than three zones had people.
        """
        if self._axes.batch:
            raise InputError(
                "A regression is across the zones of one system.", "Compare each member of the batch alone."
            )
        start = self._stacked[0, 0]
        spread, change = (values[self._step(step), start > 0] / start[start > 0] for values in self._gaps())
        return fit_line(spread, "The largest projected change", np.abs(change))

    def _step(self, step: int) -> int:
        return whole_number("step", step, least=1, most=self._axes["step"].size - 1)

    def _gaps(self) -> tuple[Floats, Floats]:
        """The spread and the largest change, in people."""
        start = self._stacked[0][..., :1, :]
        gain = self._stacked.max(axis=0) - start
        loss = self._stacked.min(axis=0) - start
        return gain - loss, np.where(gain >= -loss, gain, loss)

    def __repr__(self) -> str:
        apart = self._gaps()[0][..., -1, :].sum() / max(self._stacked[0][..., 0, :].sum(), 1e-300)
        return (
            f"Comparison({', '.join(map(str, self.paths))}: {self._axes['zone'].size:,} zones, "
            f"mean spread {apart:.2%} after {self._axes['step'].size - 1} steps)"
        )


@checked
def compare(paths: Mapping[str, ArrayLike]) -> Comparison:
    """Compare projections that start from the same population.

    Parameters
    ----------
    paths : dict
        Two or more projections by name, each (..., steps + 1, zone).

    Returns
    -------
    Comparison
        How far apart they are.

    Raises
    ------
    InputError
        If there are fewer than two projections, or they differ in their zones, their steps or their starting
        populations.

    Examples
    --------
    >>> from migcore.markov import compare
    >>> compare({"low": [[100, 50], [98, 52]], "high": [[100, 50], [104, 46]]}).spread
    array([[0.  , 0.  ],
           [0.06, 0.12]])
    """
    if not isinstance(paths, Mapping) or len(paths) < 2:
        raise InputError("paths must map a name to each of two or more projections.")
    axes = Axes()
    read = [axes.read(f"paths[{name!r}]", path, ["step", "zone"], AMOUNT, batch=True) for name, path in paths.items()]
    stacked = np.stack(np.broadcast_arrays(*read))
    names = list(paths)
    starts = stacked[..., 0, :]
    if cell := first_true(~np.isclose(starts, starts[0], rtol=1e-9, atol=0)):
        raise InputError(
            f"paths[{names[cell[0]]!r}] starts with {number(starts[cell])} at {axes.place(['zone'], cell[1:])}, and "
            f"paths[{names[0]!r}] with {number(starts[0][cell[1:]])}.",
            "Project one population, with start=.",
        )
    labelled = {name: axes.wrap(path.copy(), "step", "zone") for name, path in zip(names, stacked, strict=True)}
    return Comparison(labelled, _axes=axes, _stacked=stacked)


@checked
def compare_models(
    population: ArrayLike, flows: ArrayLike, steps: int, *, models: Models = tuple(MODELS)
) -> Comparison:
    """Project one period's flows by each model, and `compare` them.

    Parameters
    ----------
    population : (..., zone) array_like
        The people on whom the flows were counted.
    flows : (..., origin, destination) array_like
        People, not moves. The diagonal is ignored.
    steps : int
        How many steps to take.
    models : sequence of str or dict, optional
        Some of "kinematic", "markov", "feedback" and "inertia"; or functions, by name, that are called as those are.
        ``functools.partial(inertia, alpha=0.2)`` is one.

    Returns
    -------
    Comparison
        How far apart the models' projections are.

    Raises
    ------
    InputError
        If a model is unknown, or refuses the population or the flows.

    Examples
    --------
    >>> from migcore.markov import compare_models
    >>> population = [1000, 500]
    >>> flows = [[0, 100], [25, 0]]
    >>> compare_models(population, flows, 10, models=["markov", "feedback"]).paths["markov"][-1].round()
    array([598., 902.])
    """
    return compare({name: model(population, flows, steps) for name, model in _functions(models).items()})


@checked
def compare_periods(
    population: ArrayLike,
    flows: ArrayLike,
    other_population: ArrayLike,
    other_flows: ArrayLike,
    steps: int,
    *,
    models: Models = tuple(MODELS),
) -> dict[str, Comparison]:
    """For each model, `population` projected at its "own" rates and at those of an "other" period.

    Parameters
    ----------
    population : (..., zone) array_like
        The people on whom the flows were counted.
    flows : (..., origin, destination) array_like
        People, not moves. The diagonal is ignored.
    other_population : (..., zone) array_like
        The people on whom the other period's flows were counted.
    other_flows : (..., origin, destination) array_like
        The other period's flows.
    steps : int
        How many steps to take.
    models : sequence of str or dict, optional
        Some of "kinematic", "markov", "feedback" and "inertia"; or functions by name, as for `compare_models`.

    Returns
    -------
    dict
        A `Comparison` for each model, by name.

    Raises
    ------
    InputError
        If the two periods' zones do not match. If a model is unknown, or refuses the populations or the flows.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    axes.read("population", population, ["zone"], AMOUNT, batch=True)
    other = axes.wrap(axes.read("other_population", other_population, ["zone"], AMOUNT, batch=True), "zone")
    comparisons = {}
    for name, model in _functions(models).items():
        at_own_rates = model(population, flows, steps)
        at_other_rates = model(other, other_flows, steps, start=population)
        comparisons[name] = compare({"own": at_own_rates, "other": at_other_rates})
    return comparisons


@checked
def compare_zonings(
    population: ArrayLike, flows: ArrayLike, groups: ArrayLike, steps: int, *, models: Models = tuple(MODELS)
) -> dict[str, Comparison]:
    """For each model, the "fine" zones projected and then summed into `groups`, and those "coarse" zones projected.

    Parameters
    ----------
    population : (..., zone) array_like
        The people on whom the flows were counted.
    flows : (..., origin, destination) array_like
        People, not moves. The diagonal is ignored.
    groups : (zone) array_like
        The name of each zone's group.
    steps : int
        How many steps to take.
    models : sequence of str or dict, optional
        Some of "kinematic", "markov", "feedback" and "inertia"; or functions by name, as for `compare_models`.

    Returns
    -------
    dict
        A `Comparison` for each model, by name.

    Raises
    ------
    InputError
        If a zone has no group. If a model is unknown, or refuses the population or the flows.
    """
    system = System.read(population, flows)
    people = system.axes.wrap(system.population, "zone")
    moves = system.axes.wrap(system.flows, "origin", "destination")
    grouped_people = aggregate_stocks(people, groups)
    grouped_moves = aggregate_flows(moves, groups)
    comparisons = {}
    for name, model in _functions(models).items():
        fine = aggregate_stocks(model(people, moves, steps), groups)
        coarse = model(grouped_people, grouped_moves, steps)
        comparisons[name] = compare({"fine": fine, "coarse": coarse})
    return comparisons


def _functions(models: Models) -> Mapping[str, Model]:
    if isinstance(models, Mapping):
        return models
    names = [models] if isinstance(models, str) else models
    for name in names:
        check_choice("A name in models", name, tuple(MODELS))
    return {name: MODELS[name] for name in names}
