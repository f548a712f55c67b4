"""A result as tidy CSV, by chosen age bands and groups of zones."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Unpack

import pandas as pd

from migcore._arrays.keywords import checked
from migcore._system.files import file_digest
from migcore.errors import InputError, option
from migcore.io._indicators import has_own_mortality
from migcore.io._request import SCHEMAS, Options, ReadOptions
from migcore.io._results import open_result
from migcore.io._writing._comparison import on_shared_ground, side_by_side
from migcore.io._writing._csv import LONG_SUFFIXES, write_long
from migcore.io._writing._derived import RatesPerHead
from migcore.io._writing._views import View
from migcore.io._writing._workbook import with_totals, write_workbook
from migcore.io._zone_groups import read_zone_groups

File = str | os.PathLike[str]

_ABOUT = {
    "population": "People in each year.",
    "components": "Events in the step that ends in each year. Ages are those at its end, so births are the youngest.",
    "quantiles": "Each sheet is a percentile of the ensemble. Percentiles of parts do not add up to that of the whole.",
    "indicators": "Rates are a year's, in the step that ends in each year. Dependency is of 65 and over on 15 to 64.",
    "flows": "Migrants between places in the step that ends in each year.",
    "households": "Headship rates times the people in each year, less any special population.",
    "derived": "Rates per head times the people in each year.",
}
_COUNTS = "population", "components", "households", "derived"
_SHARED_MORTALITY = (
    "The study has no table of deaths, so its zones share one life table that is assumed. A life expectancy is given "
    "only for the whole area, and for zones whose own the scenario sets."
)


@checked
def export(
    result: File,
    out: File,
    *,
    what: Literal[
        "population", "components", "quantiles", "indicators", "flows", "households", "derived"
    ] = "population",
    bands: Sequence[int] | None = None,
    groups: File | Mapping[str, str] | None = None,
    group_by: str = "group",
    years: Sequence[int] | None = None,
    by_sex: bool = True,
    by_subgroup: bool = False,
    whole: bool = False,
    against: File | None = None,
    rates: File | None = None,
    people: Literal["all", "household", "special"] = "all",
    **options: Unpack[ReadOptions],
) -> list[str]:
    """Write a result file as one long table, or as a workbook if `out` ends in .xlsx.

    If it has variants, the first column says which each row is from.

    Parameters
    ----------
    result : path
        A result file.
    out : path
        The file to write.
    what : {"population", "components", "quantiles", "indicators", "flows", "households", "derived"}, optional
        By default, the population in each year; or the components of change in the step that ends in it, or quantiles.
        Those have a column each, and the zone or the age "all" where they are of a sum. Indicators, flows and
        components by age need a run with `detail`, and households the table `headship`. Derived figures, such as a
        labour force or pupils, need `rates`.
    bands : sequence of int, optional
        The first age of each band, from 0. By default they are the result's own groups. A band may cut a group, which
        is then split along a smooth curve that keeps its count.
    groups : path or dict, optional
        Each zone's group; or a table with the columns zone and `group_by`, such as a study's `zones`. Moves within a
        group are in both its `internal_in` and its `internal_out`. Quantiles can be had only for the groups that the
        run was given.
    group_by : str, default "group"
        The column of `groups` that names each zone's group.
    years : sequence of int, optional
        Those to write, if not all.
    by_sex : bool, default True
        Whether to keep the sexes apart.
    by_subgroup : bool, default False
        Whether to keep the subgroups apart. Components then have transitions too. Flows are not kept by subgroup.
    whole : bool, default False
        Whether to give whole people. They add up across ages, sexes, subgroups, zones and groups, in one table and
        between the tables of a result. A workbook then has rows for the totals too.
    against : path, optional
        An earlier result. The table is then of the years and zones that the two share, and has the columns `earlier`
        and `difference`. A variant is set against the earlier one of its name, or else against the earlier principal.
    rates : path, optional
        For "derived": a table of `rate` per head by `age`, and perhaps by `sex`, `zone`, `subgroup` and `year`. Rates
        run straight between the years that are listed, and are 0 at the ages that are not.
    people : {"all", "household", "special"}, default "all"
        For "population" and "derived": everybody, those in households, or the special population.
    **options
        For reading the table of `rates`, or else that of `groups`, as in `read_flows`.

    Returns
    -------
    list of str
        Notes that a reader of the table needs, such as that bands cut the age groups. A workbook has them too.

    Raises
    ------
    InputError
        If the result lacks what is asked for, a file cannot be read or written, or `out` is one of the study's own.

    Examples
    --------
    >>> import pandas as pd
    >>> from migcore.io import export
    >>> from migcore.study import demo_folder, run
    >>> _ = run(demo_folder(), years=10, out="result.h5")
    >>> notes = export("result.h5", "table.csv", bands=[0, 15, 65], by_sex=False)
    >>> list(pd.read_csv("table.csv"))
    ['zone', 'name', 'year', 'age', 'population']
    """
    reading = Options.of(options)
    if options and rates is None and not isinstance(groups, str | os.PathLike):
        raise InputError(f"{next(iter(options))} is for reading a table of groups, and none is given.")
    is_workbook = str(out).lower().endswith(".xlsx")
    if not (is_workbook or str(out).lower().endswith(LONG_SUFFIXES)):
        raise InputError(
            f"out is {out}, which names no kind of table.", "End its name in .csv, .csv.gz, .parquet or .xlsx."
        )
    _check_choices(what, bands, whole, rates, people)
    _refuse_to_replace_input(result, Path(out), {"groups": groups, "rates": rates})

    if isinstance(groups, str | os.PathLike):
        group_by = group_by.strip().lower()
        groups = read_zone_groups(groups, group_by, None if rates else reading)
    view = View(result, bands, groups, group_by, years, by_sex, by_subgroup, whole, people)
    in_bands = view.age_bands()
    notes = [in_bands.note] if in_bands and in_bands.cuts else []
    if what == "indicators" and not has_own_mortality(open_result(result, only=())).all():
        notes.append(_SHARED_MORTALITY)
    if people != "all":
        notes.append(f"It is of the {people} population alone.")
    earlier = None
    if against is not None:
        view, earlier, note = on_shared_ground(view, against, what)
        notes.append(note)
    if rates is not None:
        view = _with_rates(view, Path(rates), reading)
        earlier = earlier and _with_rates(earlier, Path(rates), reading)
        notes += view.rates.notes if view.rates else ()
    variants = [] if what == "quantiles" else open_result(result, only=()).attrs["variants"]
    labels = "variant", group_by, "zone", "name", "origin", "destination", "subgroup", "sex", "age"

    def frames() -> Iterator[pd.DataFrame]:
        for variant in [None, *variants]:
            own = getattr(view, what)(variant)
            if earlier:
                is_in_both = variant in open_result(earlier.path, only=()).attrs["variants"]
                own = side_by_side(own, getattr(earlier, what)(variant if is_in_both else None), labels)
            for frame in own:
                if variants:
                    frame.insert(0, "variant", variant or "principal")
                yield frame

    if is_workbook:
        table = pd.concat(frames(), ignore_index=True)
        keys = [str(key) for key in table if key in labels]
        table = with_totals(table, keys) if whole and what in _COUNTS else table
        write_workbook(out, table, keys, list(_notes(result, what, variants, notes, whole)))
    else:
        write_long(out, frames())
    return notes


def _check_choices(what: str, bands: object, whole: bool, rates: object, people: str) -> None:
    if what == "quantiles" and bands is not None:
        raise InputError("Quantiles cannot be added up.", "Give bands to the run instead.")
    if what in ("indicators", "flows", "households") and bands is not None:
        raise InputError(f"The table of {what} has no ages.", f"Leave out {option('bands')}.")
    if what == "indicators" and whole:
        raise InputError("Indicators are not counts of people.", f"Leave out {option('whole', True)}.")
    if (what == "derived") != (rates is not None):
        raise InputError(f"{option('what', 'derived')} and {option('rates')} go together.", "Give both, or neither.")
    if people != "all" and what not in ("population", "derived"):
        raise InputError(f"The table of {what} is of everybody.", f"Leave out {option('people')}.")


def _with_rates(view: View, path: Path, reading: Options) -> View:
    return replace(view, rates=RatesPerHead.read(path, reading, open_result(view.path, only=["population"])))


def _refuse_to_replace_input(result: File, out: Path, tables: Mapping[str, object]) -> None:
    """A result knows its study's folder by name, and each file that it was made from by name and digest."""
    for name, table in tables.items():
        if isinstance(table, str | os.PathLike) and Path(table).resolve() == out.resolve():
            raise InputError(f"out is {out}, which is the table of {name}.", "Write to another file.")
    record = open_result(result, only=()).attrs
    digests = dict(record.get("digests", {}))
    for variant in record["variants"]:
        digests |= open_result(result, variant, only=()).attrs.get("digests", {})
    target = out.resolve()
    is_in_study = target.parent.name == record.get("settings", {}).get("study")
    stem = target.name.lower().partition(".")[0]
    if (is_in_study and stem in SCHEMAS) or (
        target.is_file() and target.name in digests and (is_in_study or file_digest(target) == digests[target.name])
    ):
        raise InputError(f"out is {out}, which is one of the study's own tables.", "Write to another file.")


def _notes(result: File, what: str, variants: Sequence[str], notes: Sequence[str], whole: bool) -> Iterator[str]:
    record = open_result(result, only=()).attrs
    settings = record.get("settings", {})
    kind = "forecast" if "forecast" in settings else "projection"
    yield f"{what.capitalize()}, from a {kind} of {settings.get('study', Path(result).stem)}:"
    yield _ABOUT[what]
    yield from notes
    adds_up = whole and what != "quantiles"
    rounding = "Figures are whole, and add up." if adds_up else "Figures are shown rounded, so they may not add up."
    yield f"{rounding} Made with migcore {record['migcore_version']}."
    if warnings := str(record.get("warnings", "")).splitlines():
        yield from ("", "Warnings:", *warnings)
    principal = str(record.get("assumptions", "")).splitlines()
    yield from ("", "Assumptions:", *(principal or ["None were recorded."]))
    for variant in variants:
        own = str(open_result(result, variant, only=()).attrs.get("assumptions", "")).splitlines()
        yield from ("", f"The variant {variant} differs in these:", *(line for line in own if line not in principal))
