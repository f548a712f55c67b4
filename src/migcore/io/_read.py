"""Reading a file as a labelled array."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeVar, Unpack

import numpy as np
import xarray as xr

from migcore._arrays.checks import first_true
from migcore._arrays.keywords import checked
from migcore.errors import warn
from migcore.io._pipeline import read_cells, read_stack
from migcore.io._request import SCHEMAS, Options, ReadOptions, Request

File = str | os.PathLike[str]

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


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
) -> "xr.DataArray":
    r"""Read a table or an array as an xarray DataArray (..., origin, destination), labelled by zone code.

    The leading axes are year, subgroup, sex and age, where the file has several. A pair with no row is 0, and a
    suppressed cell is NaN. ``attrs["notes"]`` says what was done, and there is a warning for whatever was guessed. Each
    option is needed only where a message asks for it.

    Parameters
    ----------
    path : path
        A table as text, a workbook or Parquet, or an array, such as OMX or HDF5.
    sheet : str or int, optional
        A workbook's sheet, or an array in OMX or HDF5.
    origins : {"rows", "columns"}, optional
        Where a square table has them. By default its own words say, and failing that they are rows.
    encoding : str, optional
        Of a text file, if they cannot be told.
    decimal : {".", ","}, optional
        Of a text file, if they cannot be told.
    lines : tuple, optional
        The first and last to read.
    year : int, optional
        For a table that has none.
    columns : dict, optional
        The heading for each column that is not recognised, as in ``{"origin": "ur5_rc13"}``. A code is joined from
        several by ``"STATE+COUNTY"``, with each number padded to its column's longest, or to so many digits by
        ``"STATE:2+COUNTY:3"``.
    drop : sequence of str, optional
        Headings of columns to leave out.
    rename : dict, optional
        Corrections to zones' codes, sexes or ages, as in ``{"Norrheast": "Northeast", "": "unknown"}``. ``"sex:1"`` is
        a label of that key alone.
    marks : dict, optional
        The numbers that marks stand for, as in ``{"-": 0, "999999": math.inf}``.
    add_up : bool, default False
        Whether rows with the same keys are parts of one count.
    age_at : {"event", "end"}, optional
        Whether ages are those at the "event" or at the "end" of the year, which a study needs to know. It is kept in
        ``attrs["age_at"]``. The ONS detailed estimates are known to be by age at the end.
    where : dict, optional
        The rows to keep, by a heading or a key, as in ``{"Measure": "Persons", "year": [2020, 2021]}``. A label that
        starts with "!" is left out instead.
    level : int or {"all"}, optional
        Of zones that nest, the level to keep: 0 is the lowest, as by default, and "all" keeps the totals too.
    scale : float, optional
        A factor on every figure, such as 1000, in place of any unit that the file states.

    Returns
    -------
    xarray.DataArray
        Flows by origin and destination, after any of year, subgroup, sex and age.

    Raises
    ------
    InputError
        If a file cannot be read in one way only. The message names the line, and any option that would settle it.

    Examples
    --------
    >>> from migcore.io import read_flows
    >>> from pathlib import Path
    >>> _ = Path("flows.csv").write_text("from,to,migrants\nNorth,South,30\nSouth,North,10\n")
    >>> float(read_flows("flows.csv").sel(origin="North", destination="South"))
    30.0
    """
    options = dict(locals())
    return _read_array(options.pop("path"), "flows", options)


@checked
def read_costs(path: File, **options: Unpack[ReadOptions]) -> "xr.DataArray":
    """Read distances or other costs, as `read_flows` reads flows.

    A pair that is listed one way has that cost both ways.

    Parameters
    ----------
    path : path
        The file, in any format that `read_flows` reads.
    **options
        As for `read_flows`.

    Returns
    -------
    xarray.DataArray
        Costs by origin and destination.

    Raises
    ------
    InputError
        If a file cannot be read in one way only. The message names the line, and any option that would settle it.
    """
    return _read_array(path, "costs", options)


@checked
def read_population(path: File, **options: Unpack[ReadOptions]) -> "xr.DataArray":
    r"""Read a population, from a long table or one with ages across its columns.

    Parameters
    ----------
    path : path
        The file, in any format that `read_flows` reads.
    **options
        As for `read_flows`.

    Returns
    -------
    xarray.DataArray
        People by zone, after any of year, subgroup, sex and age.

    Raises
    ------
    InputError
        If a file cannot be read in one way only. The message names the line, and any option that would settle it.

    Examples
    --------
    >>> from migcore.io import read_population
    >>> from pathlib import Path
    >>> _ = Path("people.csv").write_text("area,0-14,15-64,65+\nNorth,20,60,20\nSouth,15,70,15\n")
    >>> read_population("people.csv").age.values.tolist()
    [0, 15, 65]
    """
    return _read_array(path, "population", options)


@checked
def read_births(path: File, **options: Unpack[ReadOptions]) -> "xr.DataArray":
    """Read births, as `read_population` reads people, but that a missing row is 0.

    A first group such as "under 20" has the age 0.

    Parameters
    ----------
    path : path
        The file, in any format that `read_flows` reads.
    **options
        As for `read_flows`.

    Returns
    -------
    xarray.DataArray
        Births by zone, after any of year, subgroup, sex and the mother's age.

    Raises
    ------
    InputError
        If a file cannot be read in one way only. The message names the line, and any option that would settle it.
    """
    return _read_array(path, "births", options)


@checked
def read_deaths(path: File, **options: Unpack[ReadOptions]) -> "xr.DataArray":
    """Read deaths, as `read_population` reads people, but that a missing row is 0.

    Parameters
    ----------
    path : path
        The file, in any format that `read_flows` reads.
    **options
        As for `read_flows`.

    Returns
    -------
    xarray.DataArray
        Deaths by zone, after any of year, subgroup, sex and age.

    Raises
    ------
    InputError
        If a file cannot be read in one way only. The message names the line, and any option that would settle it.
    """
    return _read_array(path, "deaths", options)


@checked
def read_zones(path: File, **options: Unpack[ReadOptions]) -> "xr.Dataset":
    """Read a table of zones.

    Parameters
    ----------
    path : path
        The file, in any format that `read_flows` reads.
    **options
        As for `read_flows`.

    Returns
    -------
    xarray.Dataset
        The name, coordinates and population that are given, by zone, and by year if there are several.

    Raises
    ------
    InputError
        If a file cannot be read in one way only. The message names the line, and any option that would settle it.
    """
    request = Request(Path(path), SCHEMAS["zones"], Options.of(options))
    rows = read_cells(request).frame()
    keys = ["year", "zone"] if "year" in rows and rows.year.nunique() > 1 else ["zone"]
    return _report(xr.Dataset.from_dataframe(rows.set_index(keys)), request)


def _read_array(path: File, table: str, options: Mapping[str, object]) -> xr.DataArray:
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


def _report(result: Result, request: Request) -> Result:
    for doubt in request.doubts:
        warn(f"{request.name}: {doubt}")
    if request.age_at:
        result = result.assign_attrs(age_at=request.age_at)
    return result.assign_attrs(notes="\n".join(request.notes + request.account + request.doubts))
