"""Reading a file as a labelled array."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from migcore._arrays.checks import first_true
from migcore._arrays.keywords import checked
from migcore.errors import warn
from migcore.io._pipeline import read_cells, read_stack
from migcore.io._request import SCHEMAS, Options, Request

File = str | os.PathLike[str]


@checked
def read_flows(
    path: File,
    *,
    sheet: str | int | None = None,
    origins: Literal["rows", "columns"] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    lines: tuple[int, int] | None = None,
    year: int | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    drop: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    marks: Mapping[str, float] | None = None,
    add_up: bool = False,
    age_at: Literal["event", "end"] | None = None,
    where: Mapping[str, object] | None = None,
    level: int | Literal["all"] | None = None,
    scale: float | None = None,
) -> Any:
    """Read a table or an array as an xarray DataArray (..., origin, destination), labelled by zone code.

    The leading axes are year, sex and age, where the file has several. A pair with no row is 0, and a suppressed cell
    is NaN. ``attrs["notes"]`` says what was done, and there is a warning for whatever was guessed. Each option is
    needed only where a message asks for it.

    Args:
        sheet: A workbook's sheet, or an array in OMX or HDF5.
        origins: Where a square table has them. By default its own words say, and failing that they are rows.
        encoding, decimal: Of a text file, if they cannot be told.
        lines: The first and last to read.
        year: For a table that has none.
        columns: The heading for each column that is not recognised, as in ``{"origin": "ur5_rc13"}``. A code is
            joined from several by ``"STATE+COUNTY"``, with each number padded to its column's longest, or to so many
            digits by ``"STATE:2+COUNTY:3"``.
        drop: Headings of columns to leave out.
        rename: Corrections to zones' codes, sexes or ages, as in ``{"Norrheast": "Northeast", "": "unknown"}``.
            ``"sex:1"`` is a label of that key alone.
        marks: The numbers that marks stand for, as in ``{"-": 0, "999999": math.inf}``.
        add_up: Whether rows with the same keys are parts of one count.
        age_at: Whether ages are those at the "event" or at the "end" of the year, which a study needs to know. It is
            kept in ``attrs["age_at"]``. The ONS detailed estimates are known to be by age at the end.
        where: The rows to keep, by a heading or a key, as in ``{"Measure": "Persons", "year": [2020, 2021]}``. A label
            that starts with "!" is left out instead.
        level: Of zones that nest, the level to keep: 0 is the lowest, as by default, and "all" keeps the totals too.
        scale: A factor on every figure, such as 1000, in place of any unit that the file states.
    """
    options = dict(locals())
    return _read_array(options.pop("path"), "flows", options)


@checked
def read_costs(path: File, **options: Any) -> Any:
    """(origin, destination), as `read_flows` reads flows. A pair that is listed one way has that cost both ways."""
    return _read_array(path, "costs", options)


@checked
def read_population(path: File, **options: Any) -> Any:
    """(..., zone), from a long table or one with ages across its columns. The options are those of `read_flows`."""
    return _read_array(path, "population", options)


@checked
def read_births(path: File, **options: Any) -> Any:
    """As `read_population`, but a missing row is 0. A first group such as "under 20" has the age 0."""
    return _read_array(path, "births", options)


@checked
def read_deaths(path: File, **options: Any) -> Any:
    """As `read_population`, but a missing row is 0."""
    return _read_array(path, "deaths", options)


@checked
def read_zones(path: File, **options: Any) -> Any:
    """An xarray Dataset by zone, and year if there are several, with the name, coordinates and population given."""
    request = Request(Path(path), SCHEMAS["zones"], Options.of(options))
    rows = read_cells(request).frame()
    keys = ["year", "zone"] if "year" in rows and rows.year.nunique() > 1 else ["zone"]
    return _report(xr.Dataset.from_dataframe(rows.set_index(keys)), request)


def _read_array(path: File, table: str, options: Mapping[str, Any]) -> Any:
    request = Request(Path(path), SCHEMAS[table], Options.of(options))
    with read_stack(request) as stack:
        array = stack.array(request.name)
    if table == "costs":
        array.values = np.where(np.isnan(array.values), array.values.swapaxes(-1, -2), array.values)
    if table in ("costs", "population") and (cell := first_true(np.isnan(array.values))):
        where = ", ".join(f"{key} {array[key].values[k]}" for key, k in zip(array.dims, cell, strict=True))
        request.doubts.append(
            f"It has no {stack.name} for {where}, which is NaN. In all {int(array.isnull().sum()):,} cells are."
        )
    return _report(array, request)


def _report(result: Any, request: Request) -> Any:
    for doubt in request.doubts:
        warn(f"{request.name}: {doubt}")
    if request.age_at:
        result = result.assign_attrs(age_at=request.age_at)
    return result.assign_attrs(notes="\n".join(request.notes + request.doubts))
