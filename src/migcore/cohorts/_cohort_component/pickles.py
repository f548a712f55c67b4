"""A pickled `Stepper`: plain arrays and a version, so that no change to a private class can strand one.

Version 1, which has no number in it, was the stepper's own attributes. It is turned into today's state as it loads.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from migcore._arrays.axes import Axes
from migcore._arrays.checks import is_dataset
from migcore._system.hdf5 import reopen_dataset
from migcore.cohorts._cohort_component.inputs import Factored, MigrationLike
from migcore.cohorts._cohort_component.migration import Probabilities, as_argument
from migcore.cohorts._cohort_component.rules import FACTORS, Rules
from migcore.cohorts._engine import shared
from migcore.errors import InputError, collect_warnings
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats

_VERSION = 2


@dataclass(frozen=True, repr=False, eq=False)
class StepperState:
    rules: Rules
    memory: int
    base_year: int
    steps: int
    arrays: Mapping[str, Floats]
    components: Mapping[str, Floats]
    migration: MigrationLike | None
    attributes: Mapping[str, object]  # Those that a subclass has added.
    seed: int | None = None
    headship: Floats | None = None
    of_subgroups: Mapping[str, Floats | None] = field(default_factory=dict)  # The transitions and `child_subgroup`.


def packed(state: StepperState) -> dict[str, Any]:
    """A `Factored` becomes a dictionary of its parts, and a dataset a tuple of its file, name and shape."""
    migration: Any = state.migration
    if isinstance(migration, Factored):
        migration = vars(migration)
    elif is_dataset(migration):
        migration = Path(migration.file.filename).resolve(), migration.name, migration.shape
    rules = state.rules
    settings = rules.axes.as_plain(), rules.width, rules.sex_ratio, rules.pooled
    return vars(state) | {"version": _VERSION, "rules": settings, "migration": migration}


def unpacked(pickled: Any) -> StepperState:
    plain = dict(pickled) if isinstance(pickled, dict) else _from_version_1(*pickled)
    if plain.pop("version") > _VERSION:
        raise InputError("This stepper was pickled by a later release of migcore.", "Upgrade it.")
    migration = plain["migration"]
    if isinstance(migration, dict):
        migration = Factored(**migration)
    elif isinstance(migration, tuple):
        migration = reopen_dataset(*migration)
    axes, width, sex_ratio, pooled = plain["rules"]
    with collect_warnings():  # They were given when the stepper was made.
        rules = Rules(Axes.from_plain(axes), width, sex_ratio, "pooled" if pooled else "replaced")
    return StepperState(**plain | {"rules": rules, "migration": migration})


class SharedMatrix:
    """This and the next hold the attributes of the classes of these names in version 1. `_moved.py` leads here."""


class MatrixByAge:
    pass


def _from_version_1(attributes: Mapping[str, object] | None, slots: Mapping[str, Any]) -> dict[str, Any]:
    rules = vars(slots["_rules"])
    girls, boys = rules["sex_shares"][[rules["mothers"], rules["mothers"] - 1]]
    old = vars(slots["_migration"])
    if isinstance(slots["_migration"], MatrixByAge):
        migration = old["values"]
    else:
        form = shared.SharedMatrix if old["factored"] else Probabilities
        migration = as_argument(form(old["matrix"], leave=old["given"][0], pull=old["pull"]))
    factors = dict(zip(FACTORS, slots["_steering"], strict=False))
    return {
        "version": 1,
        "rules": (rules["axes"].as_plain(), rules["width"], boys / girls, rules["pooled"]),
        "memory": slots["_memory"],
        "base_year": slots["_start"],
        "steps": slots["steps"],
        "arrays": {"population": slots["_people"][0], **slots["_rates"], **factors},
        "components": dict(zip(COMPONENTS[:6], slots["_components"][0].swapaxes(0, 1), strict=False)),
        "migration": migration,
        "attributes": attributes or {},
    }
