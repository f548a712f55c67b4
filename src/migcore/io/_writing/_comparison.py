"""A result's table beside an earlier result's."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from migcore._arrays.checks import some
from migcore.errors import InputError, option
from migcore.io._results import open_result
from migcore.io._writing._views import View

_BY_AGE = "population", "derived"
_BY_STEP = "components", "flows"


def on_shared_ground(view: View, earlier: str | os.PathLike[str], what: str) -> tuple[View, View, str]:
    """The same view of both results, on the years and zones that they share; and a note of what those are."""
    new, old = (open_result(path, only=()) for path in (view.path, earlier))
    first = int(what in (*_BY_STEP, "indicators"))  # The base year ends no step.
    years = np.intersect1d(new.year.values[first:], old.year.values[first:]).tolist()
    zones = frozenset(new.zone.values.astype(str)) & frozenset(old.zone.values.astype(str))
    if not (years and zones):
        raise InputError(f"{view.path} and {earlier} share no {'zones' if years else 'years'}.")
    if absent := [year for year in view.years or () if year not in years]:
        raise InputError(f"The two results do not share the year {absent[0]}.", f"They share {some(years, 40)}.")
    if what in _BY_AGE and view.bands is None and not np.array_equal(new.age, old.age):
        raise InputError("The two results have different age groups.", f"Give {option('bands')}.")
    if what in (*_BY_AGE, "components") and view.by_sex and new.sizes["sex"] != old.sizes["sex"]:
        raise InputError("Only one of the two results has sexes.", "Add up the sexes.")
    if (
        view.by_subgroup
        and "subgroup" in new
        and "subgroup" in old
        and set(new.subgroup.values) != set(old.subgroup.values)
    ):
        raise InputError("The two results have different subgroups.", "Add up the subgroups.")
    if what in _BY_STEP and np.diff(new.year)[0] != np.diff(old.year)[0]:
        raise InputError(
            f"The two results have steps of different lengths, so their {what} cannot be compared.",
            f"Run both with {option('annual', True)}.",
        )
    left_out = sorted({*new.zone.values.astype(str), *old.zone.values.astype(str)} - zones)
    note = f"A difference is this result less {Path(earlier).name}. They share the years {years[0]} to {years[-1]}."
    note += f" Zones that only one has are left out: {some(left_out)}." if left_out else ""
    view = replace(view, years=view.years or years, zones=zones if left_out else None)
    return view, replace(view, path=earlier), note


def side_by_side(
    frames: Iterable[pd.DataFrame], earlier: Iterable[pd.DataFrame], labels: Sequence[str]
) -> Iterator[pd.DataFrame]:
    """After a figure come `earlier` and `difference`. Where there are several, those end in the figure's name."""
    for new, old in zip(frames, earlier, strict=True):
        keys = [column for column in new if column in (*labels, "year") and column != "name" and column in old]
        figures = [column for column in new if column not in (*labels, "year") and column in old]
        are_flows = "origin" in keys  # A pair that one of them lacks has no flow.
        both = new.merge(old[keys + figures], "outer" if are_flows else "inner", keys, suffixes=("", " earlier"))
        both = both.fillna(0) if are_flows else both
        for name in figures:
            ending = f"_{name}" if len(figures) > 1 else ""
            before = both.pop(f"{name} earlier")
            both.insert(list(both).index(name) + 1, f"earlier{ending}", before)
            both.insert(list(both).index(name) + 2, f"difference{ending}", both[name] - before)
        yield both
