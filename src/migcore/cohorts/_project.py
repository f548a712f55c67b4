"""Multiregional cohort-survival projection."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from migcore._axes import ONE_SET_OF_ZONES, Axes
from migcore._checks import (
    AMOUNT,
    PROBABILITY,
    Range,
    first_true,
    floats,
    is_a,
    is_dataset,
    number,
    positive_number,
    whole_number,
)
from migcore._hdf5 import add_record, result_file
from migcore.cohorts._inputs import COHORT, ByStep, Digest, Factored, Series
from migcore.cohorts._migration import Migration, read_migration
from migcore.cohorts._projection import Projection, Store, StoredPopulation
from migcore.errors import InputError
from migcore.kernels.cohorts import COMPONENTS, Block, fill_births
from migcore.kernels.options import Floats

_LONGEST_BLOCK = 32
_ARRIVALS = Range(0.0, AMOUNT.highest, f"{AMOUNT.rule} Give those who leave as a probability, in emigration.")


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
    out: Any = None,
    base_year: int = 0,
    progress: Callable[[int, int], object] | None = None,
) -> Projection:
    """Project a population by sex, age and zone (the multiregional model of Rees 1979, section 3.7).

    A rate belongs to a cohort, and is indexed by its age group at the *end* of the step: index 0 is those born
    in the step, and the last pools the last two groups of the start. With R the cohort's number at the start::

        P'[s,a,d] = sum_o R[s,a,o] * survival[s,a,o] * (1 - emigration[s,a,o]) * migration[s,a,o,d]
                    + immigration[s,a,d]
        births[z] = age_width * sum_a fertility[a,z] * (P[0,a,z] + P'[0,a,z]) / 2

    A rate is a scalar or has all its axes, of length 1 where shared. `ByStep` makes any of them vary.

    Args:
        population: (sex, age, zone). Sex 0 is female, and there may be only that one.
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
        out: A path to write the result to as it is computed, or an open `h5py.Group` to write it into.
        base_year: The year of `population`, for labels.
        progress: Called with the steps done and the steps in all, after each block of them.
    """
    steps, base_year = whole_number("steps", steps, least=0), whole_number("base_year", base_year, least=0)
    width, ratio = positive_number("age_width", age_width), positive_number("sex_ratio", sex_ratio)
    axes = Axes(ONE_SET_OF_ZONES)
    start = axes.read("population", population, COHORT, AMOUNT)
    model = _Model(axes, steps, width, ratio, survival, fertility, migration, emigration, immigration)
    to_path = isinstance(out, str | os.PathLike)
    if to_path:
        _refuse_to_replace_input(out, [population, survival, fertility, migration, emigration, immigration])
    elif not (out is None or is_a(out, "h5py", "Group")):
        raise InputError(f"out is a {type(out).__name__}. It must be a path or an open h5py.Group.")

    years = base_year + np.arange(steps + 1) * (int(width) if width.is_integer() else width)
    axes.define("year", years)
    axes.define("step", np.arange(steps))
    with result_file(out) if to_path else nullcontext(out) as group:
        store = Store(start, steps, group, lambda: _scales(axes, years, width))
        digests = {} if group is None else model.start_digests(start)
        done = 0
        while done < steps:
            done = model.advance(store, done)
            if progress:
                progress(done, steps)
        if group is not None:
            settings = {"steps": steps, "age_width": width, "sex_ratio": ratio, "base_year": base_year}
            add_record(group, "settings", settings)
            add_record(group, "digests", {name: str(digest) for name, digest in digests.items()})

    components = (axes.wrap(store.components[:, k].copy(), "step", "sex", "zone") for k in range(len(COMPONENTS)))
    return Projection(
        *components,
        _population=StoredPopulation(out) if to_path else store.population,
        _axes=axes,
        _totals=(start.sum(), store.latest.sum()),
    )


class _Model:
    """The checked rates of one projection, applied a block of steps at a time."""

    def __init__(
        self,
        axes: Axes,
        steps: int,
        width: float,
        sex_ratio: float,
        survival: Any,
        fertility: Any,
        migration: Any,
        emigration: Any,
        immigration: Any,
    ) -> None:
        _check_population_axes(axes, width)
        self.axes, self.steps, self.width = axes, steps, width
        self.mothers = _female_index(axes)
        self.sex_shares = np.ones(1)
        if axes["sex"].size == 2:
            self.sex_shares = np.roll([1.0, sex_ratio], self.mothers) / (1 + sex_ratio)
        self.rates: dict[str, Series[Floats]] = {
            "survival": Series("survival", survival, steps, self._reader(COHORT, PROBABILITY)),
            "emigration": Series("emigration", emigration, steps, self._reader(COHORT, PROBABILITY)),
            "immigration": Series("immigration", immigration, steps, self._reader(COHORT, _ARRIVALS)),
            "fertility": Series("fertility", fertility, steps, self._read_fertility),
        }
        self.migration: Series[Migration] = Series(
            "migration", migration, steps, lambda name, given: read_migration(name, given, axes)
        )

    def _reader(self, roles: tuple[str, ...], allowed: Range) -> Callable[[str, Any], Floats]:
        def read(argument: str, given: Any) -> Floats:
            values = self.axes.read(argument, given, roles, allowed, shared=roles)
            # A copy, because a function of the step may hand back the same array with new values.
            return np.broadcast_to(values, (*values.shape[:-1], self.axes["zone"].size)).copy()

        return read

    def _read_fertility(self, argument: str, given: Any) -> Floats:
        values = self._reader(COHORT[1:], AMOUNT)(argument, given)
        if zone := first_true(values[0] > 0):
            raise InputError(
                f"{argument} is {number(values[0][zone])} in the first age group at {self.axes.place(['zone'], zone)}, "
                "and must be 0 there. Give a rate for every age group, with zeros outside the fertile ones."
            )
        return values[None]

    def start_digests(self, start: Floats) -> dict[str, Digest]:
        digests = {name: Digest() for name in ("population", *self.rates, "migration")}
        digests["population"].add(start)
        for name, series in self.rates.items():
            series.watch = digests[name].add
        self.migration.watch = lambda migration: migration.add_to(digests["migration"])
        return digests

    def advance(self, store: Store, first: int) -> int:
        """Take as many steps from `first` as no child born in them can give birth in. Return the next step."""
        longest = 1 if self.migration.varies else min(_LONGEST_BLOCK, self.axes["age"].size - 1, self.steps - first)
        fertility: list[Floats] = []
        while len(fertility) < longest:
            rate = self.rates["fertility"].at(first + len(fertility))
            if rate[0, : len(fertility) + 1].any():
                break
            fertility.append(rate)
        last = first + len(fertility)

        def over_block(name: str) -> Floats:
            series = self.rates[name]
            values = fertility if name == "fertility" else [series.at(step) for step in range(first, last)]
            return np.stack(np.broadcast_arrays(*values)) if series.varies else values[0][None]

        block = Block(*store.room(first, last), *map(over_block, ("survival", "emigration", "immigration")))
        migration = self.migration.at(first)
        migration.carry(block, newborn=False)
        fill_births(block, over_block("fertility"), self.mothers, self.width, self.sex_shares)
        migration.carry(block, newborn=True)
        if not (np.isfinite(block.population[-1]).all() and np.isfinite(block.components).all()):
            raise InputError(f"The population has overflowed by step {last}. fertility must be births per woman.")
        store.keep(first, last, block.population)
        return last


def _check_population_axes(axes: Axes, width: float) -> None:
    shape = tuple(axes[role].size for role in COHORT)
    if shape[0] > 2 or shape[1] < 2:
        raise InputError(
            f"population has shape {shape}, but needs the axes (sex, age, zone), with one or two sexes and at "
            "least two age groups."
        )
    ages = axes["age"].labels
    if ages is not None and ages.dtype.kind in "iuf":
        gaps = np.diff(floats(ages))
        if not (np.allclose(gaps, width) or (gaps == 1).all()):
            raise InputError(
                f"The ages of population are {ages[:4].tolist()} and so on, but age_width is {width:g}. "
                "They must be in order, and age_width apart."
            )


def _female_index(axes: Axes) -> int:
    """Sex 0 is female, unless its label plainly says that it is not."""
    labels = axes["sex"].labels
    return int(labels is not None and len(labels) == 2 and str(labels[0]).lower() in {"m", "male", "males", "men"})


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
            raise InputError(f"out is {out}, which holds the input {argument.name}. Write to another file.")
