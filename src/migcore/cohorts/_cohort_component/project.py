"""Multiregional cohort-survival projection."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import AMOUNT, is_a, is_dataset, whole_number
from migcore._arrays.keywords import checked
from migcore._system.hdf5 import add_record, new_file
from migcore._system.streams import MEMORY, budget
from migcore.cohorts._cohort_component.adjustments import Adjustments
from migcore.cohorts._cohort_component.controls import Control
from migcore.cohorts._cohort_component.detail import Detail
from migcore.cohorts._cohort_component.inputs import COHORT, ByStep, Factored
from migcore.cohorts._cohort_component.model import Model
from migcore.cohorts._cohort_component.projection import Projection, Store, StoredPopulation
from migcore.cohorts._cohort_component.rules import Rules
from migcore.cohorts._cohort_component.steps import Steps
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import COMPONENTS


@checked
def project(
    population: Any,
    *,
    survival: Any,
    fertility: Any,
    migration: Any = None,
    steps: int,
    age_width: float = 1,
    emigration: Any = 0.0,
    immigration: Any = 0.0,
    sex_ratio: float = 1.05,
    intensity: Any = None,
    attractiveness: Any = None,
    net_migration: Any = None,
    special: Any = None,
    controls: Control | Sequence[Control] = (),
    targets: Any = None,
    open_age: Literal["pooled", "replaced"] = "pooled",
    migrant_timing: Literal["end", "split"] = "end",
    out: Any = None,
    memory: int = MEMORY,
    base_year: int = 0,
    progress: Callable[[int, int], object] | None = None,
    detail: bool = False,
) -> Projection:
    """Project a population by sex, age and zone (the multiregional model of Rees 1979, section 3.7).

    A rate belongs to a cohort, and is indexed by its age group at the *end* of the step: index 0 is those born
    in the step, and the last pools the last two groups of the start. With R the cohort's number at the start::

        P'[s,a,d] = sum_o R[s,a,o] * survival[s,a,o] * (1 - emigration[s,a,o]) * migration[s,a,o,d]
                    + immigration[s,a,d]
        births[z] = age_width * sum_a fertility[a,z] * (P[0,a,z] + P'[0,a,z]) / 2

    A rate is a scalar or has all its axes, of length 1 where shared. `ByStep` makes any of them vary.

    Args:
        population: (sex, age, zone). Sex 0 is female unless labels say otherwise, and there may be only one.
        survival: (sex, age, zone): the probability of living through the step.
        fertility: (age, zone): annual births per woman, by age at the time. It is 0 at index 0.
        migration: Probabilities with stayers on the diagonal and rows that sum to 1: a (sex, age, origin,
            destination) array or `h5py.Dataset`, which is never loaded whole; one dense or sparse matrix for
            everybody; a `Factored`; or None if nobody moves.
        steps: How many steps to take.
        age_width: The years in an age group, and so in a step.
        emigration: (sex, age, zone): the probability that a survivor has left the system.
        immigration: (sex, age, zone): people who have joined it by the end of the step.
        sex_ratio: Boys born per girl.
        intensity: A number, (zone), or a mapping of some zones: a factor on the hazard of leaving for another zone.
        attractiveness: The same: a factor on a zone's share of those who leave the others.
        net_migration: (sex, age, zone): people, of either sign, where gross flows are unknown. A loss that is larger
            than its cohort is capped, with a warning.
        special: (sex, age, zone): those in `population`, such as students, who do not age, move, die or give birth.
            In `ByStep` it has an entry for the start of each step and one for the end of the last.
        controls: Totals to which the population is scaled after each step.
        targets: (zone) with NaN for a free zone, or a mapping of some zones: totals to be met at the end of a step by
            raising the moves in and lowering the moves out, or the reverse.
        open_age: "replaced" feeds the open group from the one below alone, as Willekens and Rogers do. Its `survival`
            is then a ratio of person-years, and may exceed 1.
        migrant_timing: "split" has half the immigrants and net migrants of each age group join it at the start of
            the step and half at the end, as Preston, Heuveline and Guillot do.
        out: A path to write the result to as it is computed, or an open `h5py.Group` to write it into.
        memory: The bytes of buffers in which to stream a dataset of `migration`.
        base_year: The year of `population`. It labels the result, and picks the years of a `ByStep`.
        progress: Called with the steps done and the steps in all, after each block of them.
        detail: Whether `out` also gets each component by age at the end of the step, and each step's flows.
    """
    steps, base_year = whole_number("steps", steps, least=0), whole_number("base_year", base_year, least=0)
    axes = Axes(ONE_SET_OF_ZONES)
    start = axes.read("population", population, COHORT, AMOUNT)
    rates = {"survival": survival, "fertility": fertility, "migration": migration, "emigration": emigration}
    rates |= {"immigration": immigration, "intensity": intensity, "attractiveness": attractiveness}
    rules = Rules(axes, age_width, sex_ratio, open_age)
    model = Model(rules, Steps(steps, base_year, rules.width), rates, budget(memory))
    adjustments = Adjustments(model, net_migration, special, controls, targets, migrant_timing)
    width, engine = model.rules.width, adjustments if adjustments.are_needed or detail else model
    if detail and out is None:
        raise InputError("detail is kept only in a file.", "Give out too.")
    to_path = isinstance(out, str | os.PathLike)
    if to_path:
        _refuse_to_replace_input(out, [population, *rates.values(), net_migration, special])
    elif not (out is None or is_a(out, "h5py", "Group")):
        raise InputError(f"out is a {type(out).__name__}.", "It must be a path or an open h5py.Group.")

    years = base_year + np.arange(steps + 1) * (int(width) if width.is_integer() else width)
    axes.define("year", years)
    axes.define("step", np.arange(steps))
    with new_file(out) if to_path else nullcontext(out) as group:
        store = Store(start, steps, group, lambda: _scales(axes, years, width))
        adjustments.detail = Detail(group) if detail else None
        digests = {} if group is None else model.start_digests(start)
        done = 0
        while done < steps:
            done = engine.advance(store, done)
            if progress:
                progress(done, steps)
        adjustments.report()
        if group is not None:
            settings: dict[str, Any] = {
                "steps": steps,
                "age_width": width,
                "sex_ratio": float(sex_ratio),
                "base_year": base_year,
            }
            settings |= {"open_age": open_age, "migrant_timing": migrant_timing}
            add_record(group, "settings", settings)
            add_record(group, "digests", {name: str(digest) for name, digest in digests.items()})

    components = (axes.wrap(store.components[:, :, k].copy(), "step", "sex", "zone") for k in range(len(COMPONENTS)))
    return Projection(
        *components,
        _population=StoredPopulation(out) if to_path else store.population,
        _axes=axes,
        _totals=(start.sum(), store.latest.sum()),
    )


def _scales(axes: Axes, years: Any, width: float) -> dict[str, Any]:
    sexes, ages, zones = (axes[role].size for role in COHORT)
    plain = {
        "sex": ["F", "M"] if sexes == 2 else ["all"],
        "age": np.arange(ages) * (int(width) if width.is_integer() else width),
        "zone": np.arange(zones),
    }
    given = {role: axes[role].labels for role in COHORT if axes[role].labels is not None}
    return {"year": years, "step": np.arange(len(years) - 1)} | plain | given


def _refuse_to_replace_input(out: str | os.PathLike[str], arguments: list[Any]) -> None:
    for argument in arguments:
        if isinstance(argument, ByStep | Factored):
            _refuse_to_replace_input(out, list(vars(argument).values()))
        elif isinstance(argument, list | tuple):
            _refuse_to_replace_input(out, [part for part in argument if hasattr(part, "__dict__")])
        elif is_dataset(argument) and argument and Path(argument.file.filename).resolve() == Path(out).resolve():
            raise InputError(f"out is {out}, which holds the input {argument.name}.", "Write to another file.")
