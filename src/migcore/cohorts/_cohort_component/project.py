"""Multiregional cohort-survival projection."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Union

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.axes import Axes
from migcore._arrays.checks import is_a, is_dataset, whole_number
from migcore._arrays.keywords import checked
from migcore._system.hdf5 import add_record, new_file
from migcore._system.streams import MEMORY, budget
from migcore.cohorts._cohort_component.arguments import Arguments
from migcore.cohorts._cohort_component.inputs import ByStep, Control, Factored, MigrationLike, Rate, ZoneFactor
from migcore.cohorts._cohort_component.projection import Projection, StoredPopulation
from migcore.cohorts._cohort_component.rules import Rules
from migcore.cohorts._cohort_component.steps import Steps
from migcore.cohorts._cohort_component.subgroups import read_population
from migcore.cohorts._engine.classes import COHORT, by_subgroup, count_subgroups
from migcore.cohorts._engine.engine import Engine
from migcore.cohorts._engine.sinks import TRANSITIONS, InFile, InMemory
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import h5py


@checked
def project(
    population: ArrayLike,
    *,
    survival: Rate,
    fertility: Rate,
    migration: MigrationLike | None = None,
    steps: int,
    age_width: float = 1,
    emigration: Rate = 0.0,
    immigration: Rate = 0.0,
    sex_ratio: float = 1.05,
    intensity: ZoneFactor | None = None,
    attractiveness: ZoneFactor | None = None,
    net_migration: Rate | None = None,
    special: Rate | None = None,
    controls: Control | Sequence[Control] = (),
    targets: ZoneFactor | None = None,
    open_age: Literal["pooled", "replaced"] = "pooled",
    migrant_timing: Literal["end", "split"] = "end",
    out: Union[str, os.PathLike[str], "h5py.Group"] | None = None,
    memory: int = MEMORY,
    base_year: int = 0,
    progress: Callable[[int, int], object] | None = None,
    detail: bool = False,
    transitions: Rate | None = None,
    child_subgroup: Rate | None = None,
) -> Projection:
    """Project a population by sex, age and zone (the multiregional model of Rees 1979, section 3.7).

    A rate belongs to a cohort, and is indexed by its age group at the *end* of the step: index 0 is those born
    in the step, and the last pools the last two groups of the start. With R the cohort's number at the start::

        P'[s,a,d] = sum_o R[s,a,o] * survival[s,a,o] * (1 - emigration[s,a,o]) * migration[s,a,o,d]
                    + immigration[s,a,d]
        births[z] = age_width * sum_a fertility[a,z] * (P[0,a,z] + P'[0,a,z]) / 2

    A rate is a scalar or has all its axes, of length 1 where shared. `ByStep` makes any of them vary.

    If `population` has an axis of subgroups in front, any rate may have it too. One that lacks it is shared, so each
    subgroup then has all of `immigration`.

    This is the cohort-component method. It does what a multiregional Leslie matrix would, without building one.

    Parameters
    ----------
    population : (sex, age, zone) or (subgroup, sex, age, zone) array_like
        Sex 0 is female unless labels say otherwise, and there may be only one.
    survival : (sex, age, zone) array_like or ByStep
        The probability of living through the step.
    fertility : (age, zone) array_like or ByStep
        Annual births per woman, by age at the time. It is 0 at index 0.
    migration : array_like, sparse matrix, h5py.Dataset, Factored or ByStep, optional
        Probabilities with stayers on the diagonal and rows that sum to 1: a (sex, age, origin, destination) array or
        `h5py.Dataset`, which is never loaded whole; one dense or sparse matrix for everybody; a `Factored`; or None if
        nobody moves.
    steps : int
        How many steps to take.
    age_width : float, default 1
        The years in an age group, and so in a step.
    emigration : (sex, age, zone) array_like or ByStep, default 0.0
        The probability that a survivor has left the system.
    immigration : (sex, age, zone) array_like or ByStep, default 0.0
        People who have joined it by the end of the step.
    sex_ratio : float, default 1.05
        Boys born per girl.
    intensity : array_like, dict or ByStep, optional
        A number, (zone), or a mapping of some zones: a factor on the hazard of leaving for another zone.
    attractiveness : array_like, dict or ByStep, optional
        The same: a factor on a zone's share of those who leave the others.
    net_migration : (sex, age, zone) array_like or ByStep, optional
        People, of either sign, where gross flows are unknown. A loss that is larger than its cohort is capped, with a
        warning.
    special : (sex, age, zone) array_like or ByStep, optional
        Those in `population`, such as students, who do not age, move, die or give birth. In `ByStep` it has an entry
        for the start of each step and one for the end of the last.
    controls : Control or sequence of Control, optional
        Totals to which the population is scaled after each step.
    targets : array_like, dict or ByStep, optional
        (zone) with NaN for a free zone, or a mapping of some zones: totals to be met at the end of a step by raising
        the moves in and lowering the moves out, or the reverse. Those for one subgroup are (subgroup, zone), or have
        such pairs as their keys.
    open_age : {"pooled", "replaced"}, default "pooled"
        "replaced" feeds the open group from the one below alone, as Willekens and Rogers do. Its `survival` is then a
        ratio of person-years, and may exceed 1.
    migrant_timing : {"end", "split"}, default "end"
        "split" has half the immigrants and net migrants of each age group join it at the start of the step and half at
        the end, as Preston, Heuveline and Guillot do.
    out : path or h5py.Group, optional
        A path to write the result to as it is computed, or an open `h5py.Group` to write it into.
    memory : int, optional
        The bytes of buffers in which to stream a dataset of `migration`.
    base_year : int, default 0
        The year of `population`. It labels the result, and picks the years of a `ByStep`.
    progress : callable, optional
        Called with the steps done and the steps in all, after each block of them.
    detail : bool, default False
        Whether `out` also gets each component by age at the end of the step, and each step's flows.
    transitions : (from, to) or (sex, age, from, to) array_like or ByStep, optional
        Probabilities of changing subgroup, with rows that sum to 1. They act on those who survive and do not emigrate,
        after any move between zones. The sex or the age may be left out, and the zone may follow them.
    child_subgroup : (mother's, child's) array_like or ByStep, optional
        The share of a subgroup's births that is in each. By default a child is in its mother's.

    Returns
    -------
    Projection
        The population at each step, and the components of change.

    Raises
    ------
    InputError
        If a probability is outside 0 to 1, a row of `migration` does not sum to 1, or `fertility` is not 0 in the first
        age group. If the arguments' shapes or labels do not agree, the ages are not `age_width` apart, or a `ByStep`
        lacks a step.
    InfeasibleError
        If controls or targets cannot be met.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.cohorts import project
    >>> people = np.full((2, 3, 2), 1000)
    >>> path = project(
    ...     people,
    ...     survival=[[[0.98], [0.95], [0.4]]],
    ...     fertility=[[0], [0.07], [0]],
    ...     migration=[[0.9, 0.1], [0.2, 0.8]],
    ...     steps=2,
    ...     age_width=30,
    ... )
    >>> path.population.sum(axis=(1, 2)).round()
    array([[6000., 6000.],
           [6126., 4887.],
           [6240., 4241.]])
    """
    steps = whole_number("steps", steps, least=0)
    base_year = whole_number("base_year", base_year, least=0)
    axes, people = read_population(population)
    start = people.reshape(-1, *people.shape[-2:])
    rates = {
        "survival": survival,
        "fertility": fertility,
        "migration": migration,
        "emigration": emigration,
        "immigration": immigration,
        "intensity": intensity,
        "attractiveness": attractiveness,
        "transitions": transitions,
        "child_subgroup": child_subgroup,
    }
    rules = Rules(axes, age_width, sex_ratio, open_age)
    arguments = Arguments(rules, Steps(steps, base_year, rules.width), rates, budget(memory))
    adjustments = arguments.adjustments(net_migration, special, controls, targets, migrant_timing)
    width = rules.plain_width
    if detail and out is None:
        raise InputError("detail is kept only in a file.", "Give out too.")
    path = out if isinstance(out, str | os.PathLike) else None
    if path is not None:
        _refuse_to_replace_input(path, [population, *rates.values(), net_migration, special])
    elif not (out is None or is_a(out, "h5py", "Group")):
        raise InputError(f"out is a {type(out).__name__}.", "It must be a path or an open h5py.Group.")

    years = base_year + np.arange(steps + 1) * width
    axes.define("year", years)
    axes.define("step", np.arange(steps))
    with nullcontext(out) if path is None else new_file(path) as group:
        if group is None:
            sink = InMemory(np.empty((steps + 1, *start.shape)))
            sink.population[0] = start
        else:
            sink = InFile(group, _scales(axes, years, width), start, detail)
            digests = arguments.start_digests(start)
        Engine(start.shape).run(start, range(steps), arguments.inputs_for, sink, adjustments, progress)
        if group is not None:
            settings = {
                "steps": steps,
                "age_width": rules.width,
                "sex_ratio": float(sex_ratio),
                "base_year": base_year,
                "open_age": open_age,
                "migrant_timing": migrant_timing,
            }
            add_record(group, "settings", settings)
            add_record(group, "digests", {name: str(digest) for name, digest in digests.items()})
        final_total = sink.population[-1].sum()

    subgroups = count_subgroups(axes)
    parts = {name: by_subgroup(sink.component(name), subgroups, axis=1) for name in (*COMPONENTS, *TRANSITIONS)}
    return Projection(
        *(axes.wrap(parts[name].sum(axis=1), "step", "sex", "zone") for name in COMPONENTS),
        _population=sink.population if path is None and "subgroup" not in axes else _kept(sink, path, out),
        _axes=axes,
        _totals=(start.sum(), final_total),
        _by_subgroup=parts if "subgroup" in axes else None,
    )


def _kept(sink: InMemory, path: str | os.PathLike[str] | None, group: Any) -> Floats | StoredPopulation:
    """Where a projection's people are. With subgroups, they are those of each."""
    if path is not None:
        return StoredPopulation(path)
    return sink.population if group is None else group["population_by_subgroup"]


def _scales(axes: Axes, years: NDArray[Any], width: float) -> dict[str, ArrayLike]:
    sexes, ages, zones = (axes[role].size for role in COHORT)
    plain: dict[str, ArrayLike] = {
        "sex": ["F", "M"] if sexes == 2 else ["all"],
        "age": np.arange(ages) * width,
        "zone": np.arange(zones),
    }
    if "subgroup" in axes:
        plain["subgroup"] = np.arange(axes["subgroup"].size)
    given = {role: axes[role].labels for role in plain if axes[role].labels is not None}
    return {"year": years, "step": np.arange(len(years) - 1)} | plain | given


def _refuse_to_replace_input(out: str | os.PathLike[str], arguments: list[object]) -> None:
    for argument in arguments:
        if isinstance(argument, ByStep | Factored):
            _refuse_to_replace_input(out, list(vars(argument).values()))
        elif isinstance(argument, list | tuple):
            _refuse_to_replace_input(out, [part for part in argument if hasattr(part, "__dict__")])
        elif is_dataset(argument) and argument and Path(argument.file.filename).resolve() == Path(out).resolve():
            raise InputError(f"out is {out}, which holds the input {argument.name}.", "Write to another file.")
