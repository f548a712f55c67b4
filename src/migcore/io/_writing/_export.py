"""A result as tidy CSV, by chosen age bands and groups of zones."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, Unpack

import pandas as pd

from migcore._arrays.keywords import checked
from migcore._system.files import file_digest
from migcore.errors import InputError, option
from migcore.io._indicators import has_own_mortality
from migcore.io._request import SCHEMAS, Options, ReadOptions, Schema
from migcore.io._results import open_result
from migcore.io._tables import read_table
from migcore.io._writing._csv import LONG_SUFFIXES, write_long
from migcore.io._writing._views import View
from migcore.io._writing._workbook import write_workbook

File = str | os.PathLike[str]

_ABOUT = {
    "population": "People in each year.",
    "components": "Events in the step that ends in each year. Ages are those at its end, so births are the youngest.",
    "quantiles": "Each sheet is a percentile of the ensemble. Percentiles of parts do not add up to that of the whole.",
    "indicators": "Rates are a year's, in the step that ends in each year. Dependency is of 65 and over on 15 to 64.",
    "flows": "Migrants between places in the step that ends in each year.",
    "households": "Headship rates times the people in each year, less any special population.",
}
_SHARED_MORTALITY = (
    "The study has no table of deaths, so its zones share one life table that is assumed. A life expectancy is given "
    "only for the whole area, and for zones whose own the scenario sets."
)


@checked
def export(
    result: File,
    out: File,
    *,
    what: Literal["population", "components", "quantiles", "indicators", "flows", "households"] = "population",
    bands: Sequence[int] | None = None,
    groups: File | Mapping[str, str] | None = None,
    group_by: str = "group",
    years: Sequence[int] | None = None,
    by_sex: bool = True,
    by_subgroup: bool = False,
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
    what : {"population", "components", "quantiles", "indicators", "flows", "households"}, default "population"
        The population in each year, the components of change in the step that ends in it, or an ensemble's quantiles.
        Those have a column each, and the zone or the age "all" where they are of a sum. Indicators, flows and
        components by age need a run with `detail`, and households the table `headship`.
    bands : sequence of int, optional
        The first age of each band, from 0. By default they are the result's own groups. A band may cut a group, which
        is then split along a smooth curve that keeps its count.
    groups : path or dict, optional
        Each zone's group; or a table with the columns zone and `group_by`, such as a study's `zones`. Moves within a
        group are in both its `internal_in` and its `internal_out`.
    group_by : str, default "group"
        The column of `groups` that names each zone's group.
    years : sequence of int, optional
        Those to write, if not all.
    by_sex : bool, default True
        Whether to keep the sexes apart.
    by_subgroup : bool, default False
        Whether to keep the subgroups apart. Components then have transitions too. Flows are not kept by subgroup.
    **options
        For reading the table of `groups`, as in `read_flows`.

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
    if options and not isinstance(groups, str | os.PathLike):
        raise InputError(f"{next(iter(options))} is for reading a table of groups, and none is given.")
    is_workbook = str(out).lower().endswith(".xlsx")
    if not (is_workbook or str(out).lower().endswith(LONG_SUFFIXES)):
        raise InputError(
            f"out is {out}, which names no kind of table.", "End its name in .csv, .csv.gz, .parquet or .xlsx."
        )
    if what == "quantiles" and (bands is not None or groups is not None):
        raise InputError("Quantiles cannot be added up.", "Leave out groups, and give bands to the run instead.")
    if what in ("indicators", "flows", "households") and bands is not None:
        raise InputError(f"The table of {what} has no ages.", f"Leave out {option('bands')}.")
    if isinstance(groups, str | os.PathLike):
        if Path(groups).resolve() == Path(out).resolve():
            raise InputError(f"out is {out}, which is the table of groups.", "Write to another file.")
        group_by = group_by.strip().lower()
        rows = read_table(Path(groups), Schema(("zone", group_by), ("year",), (group_by,)), reading)[0].rows
        rows = rows.sort_values("year") if "year" in rows else rows
        groups = dict(zip(rows.zone, rows[group_by], strict=True))
    view = View(result, bands, groups, group_by, years, by_sex, by_subgroup)
    _refuse_to_replace_input(result, Path(out))
    in_bands = view.age_bands()
    notes = [in_bands.note] if in_bands and in_bands.cuts else []
    if what == "indicators" and not has_own_mortality(open_result(result, only=())).all():
        notes.append(_SHARED_MORTALITY)
    variants = [] if what == "quantiles" else open_result(result, only=()).attrs["variants"]

    def frames() -> Iterator[pd.DataFrame]:
        for variant in [None, *variants]:
            for frame in getattr(view, what)(variant):
                if variants:
                    frame.insert(0, "variant", variant or "principal")
                yield frame

    if is_workbook:
        table = pd.concat(frames(), ignore_index=True)
        labels = "variant", group_by, "zone", "name", "origin", "destination", "subgroup", "sex", "age"
        write_workbook(out, table, [key for key in table if key in labels], list(_notes(result, what, variants, notes)))
    else:
        write_long(out, frames())
    return notes


def _refuse_to_replace_input(result: File, out: Path) -> None:
    """A result knows its study's folder by name, and each file that it was made from by name and digest."""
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


def _notes(result: File, what: str, variants: Sequence[str], notes: Sequence[str]) -> Iterator[str]:
    record = open_result(result, only=()).attrs
    settings = record.get("settings", {})
    kind = "forecast" if "forecast" in settings else "projection"
    yield f"{what.capitalize()}, from a {kind} of {settings.get('study', Path(result).stem)}:"
    yield _ABOUT[what]
    yield from notes
    yield f"Figures are shown rounded, so they may not add up. Made with migcore {record['migcore_version']}."
    if warnings := str(record.get("warnings", "")).splitlines():
        yield from ("", "Warnings:", *warnings)
    principal = str(record.get("assumptions", "")).splitlines()
    yield from ("", "Assumptions:", *(principal or ["None were recorded."]))
    for variant in variants:
        own = str(open_result(result, variant, only=()).attrs.get("assumptions", "")).splitlines()
        yield from ("", f"The variant {variant} differs in these:", *(line for line in own if line not in principal))
