"""Reading what a method of forecasting a population returns. Labelled axes are matched by name and by label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from migcore._arrays.checks import first_true, real_array, safe_divide, some
from migcore.cohorts._single_years import AgeBands
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption
from migcore.study._backtest._past import Past
from migcore.study._ensemble._ensemble import usual_bands

_BY_POSITION = {1: ("zone",), 2: ("draw", "zone"), 3: ("sex", "age", "zone"), 4: ("draw", "sex", "age", "zone")}
_ORDER = "draw", "subgroup", "sex", "age", "band", "zone"
_FORMS = "It must return (sex, age, zone) or (zone), with or without a leading axis draw."


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """The `totals` by zone, and the `cells` (sex, age, zone) if the method gave them.

    Any `draws` are (draw, band, zone), in `bands` of age. If those are None, there is one band of everybody. Any
    `subgroups` are (subgroup, zone).
    """

    totals: Floats
    cells: Floats | None
    draws: Floats | None
    bands: AgeBands | None
    assumptions: tuple[Assumption, ...]
    subgroups: Floats | None = None


def read_prediction(returned: object, past: Past) -> Prediction:
    """Where a method gives only draws, their median is its forecast, since the scores are of absolute errors."""
    notes: str | Sequence[object] = ()
    if isinstance(returned, xr.Dataset):
        if "population" not in returned:
            raise InputError("It returned a Dataset with no variable population.")
        notes = returned.attrs.get("assumptions", ())
        people = _labelled(returned["population"], past)
        draws = _labelled(returned["draws"], past) if "draws" in returned else people
    else:
        people = draws = _labelled(returned, past)

    subgroups = None
    if "subgroup" in people.dims:
        of_each = people.sum([axis for axis in people.dims if axis not in ("draw", "subgroup", "zone")])
        subgroups = (of_each.median("draw") if "draw" in of_each.dims else of_each).to_numpy()
    people, draws = (each.sum("subgroup") if "subgroup" in each.dims else each for each in (people, draws))
    totals = people.sum([axis for axis in people.dims if axis not in ("draw", "zone")]).to_numpy()
    cells = people.to_numpy() if {"sex", "age"} <= set(people.dims) else None
    if "draw" in people.dims:
        totals = np.median(totals, axis=0)
        if cells is not None:
            medians = np.median(cells, axis=0)
            shape = np.where(medians.any(axis=(0, 1)), medians, cells.mean(axis=0))
            cells = shape * safe_divide(totals, shape.sum(axis=(0, 1)))
    notes = [notes] if isinstance(notes, str) else notes
    said = tuple(each if isinstance(each, Assumption) else Assumption("warning", {"message": each}) for each in notes)
    by_band, bands = _by_band(draws, past) if "draw" in draws.dims else (None, None)
    return Prediction(totals, cells, by_band, bands, said, subgroups)


def _by_band(draws: xr.DataArray, past: Past) -> tuple[Floats, AgeBands | None]:
    ages = past.population.age.to_numpy()
    people = (draws.sum("sex") if "sex" in draws.dims else draws).to_numpy()
    if len(ages) == 1 or people.ndim == 2:
        return people.reshape(len(people), -1, people.shape[-1]).sum(axis=1, keepdims=True), None
    if "band" in draws.dims:
        return people, AgeBands.of(draws.band.values.tolist(), ages)
    bands = usual_bands(ages)
    return bands.sums(people), bands


def _labelled(returned: object, past: Past) -> xr.DataArray:
    """With its axes in the usual order, and its labels in the study's."""
    start = past.population.isel(year=-1, drop=True)
    people = _with_named_axes(returned, start)
    if "year" in people.dims and people.sizes["year"] == 1:
        people = people.isel(year=0)
    elif "year" in people.indexes and past.target_year in people.indexes["year"]:
        people = people.sel(year=past.target_year)
    if "zone" not in people.dims or not set(people.dims) <= set(_ORDER) or {"age", "band"} <= set(people.dims):
        raise InputError(f"It returned the axes {some(people.dims) or 'of one number'}.", _FORMS)
    if not people.size:
        raise InputError("It returned no figures.")

    if "subgroup" in people.dims:
        if past.population_by_subgroup is None:
            raise InputError("It returned the axis subgroup, and the study has none.")
        start = past.population_by_subgroup.isel(year=-1, drop=True)
    for axis in start.dims:
        wanted = start.indexes[axis]
        if axis in people.indexes:
            people = people.isel({axis: _positions(str(axis), people.indexes[axis], wanted)})
        elif axis in people.dims and people.sizes[axis] != len(wanted):
            raise InputError(f"Its axis {axis} has length {people.sizes[axis]}, and not {len(wanted)}.", _FORMS)
        elif axis not in people.dims and len(wanted) == 1:
            people = people.expand_dims(axis) if "band" not in people.dims else people
    people = people.transpose(*(axis for axis in _ORDER if axis in people.dims))
    people = people.copy(data=np.array(real_array("What it returned", people.to_numpy()), np.float64))
    if cell := first_true(~np.isfinite(people.to_numpy())):
        count = int((~np.isfinite(people)).sum())
        value = "NaN" if np.isnan(people[cell]) else "infinity"
        more = f" {count:,} of its figures are not finite." if count > 1 else ""
        raise InputError(f"It returned {value} for zone {start.zone.values[cell[-1]]}.{more}")
    return people


def _with_named_axes(returned: object, start: xr.DataArray) -> xr.DataArray:
    if isinstance(returned, Mapping):
        returned = pd.Series(dict(returned))
    if isinstance(returned, pd.Series) and returned.index.nlevels > 1:
        return xr.DataArray.from_series(returned)
    if isinstance(returned, pd.Series):
        has_labels = not isinstance(returned.index, pd.RangeIndex)
        return xr.DataArray(returned.to_numpy(), {"zone": returned.index.to_numpy()} if has_labels else None, ["zone"])
    if isinstance(returned, pd.DataFrame):
        rows = returned.T if returned.index.name == "zone" else returned
        axis = rows.index.name if rows.index.name in ("year", "sex", "age") else "draw"
        return xr.DataArray(rows.to_numpy(), {axis: rows.index.to_numpy(), "zone": rows.columns.to_numpy()})
    if isinstance(returned, xr.DataArray):
        return returned

    values = real_array("What it returned", returned)
    if values.ndim not in _BY_POSITION:
        raise InputError(f"It returned an array of shape {values.shape}.", _FORMS)
    # Rows that together have about everybody are sexes or ages. Draws would each have about everybody.
    could_be_parts = values.ndim == 2 and len(values) > 1 and len(values) in start.shape[:2]
    if could_be_parts and values.sum() < np.sqrt(len(values)) * start.sum():
        raise InputError(f"It returned an array of shape {values.shape}, whose rows are too small to be draws.", _FORMS)
    return xr.DataArray(values, dims=_BY_POSITION[values.ndim])


def _positions(axis: str, given: pd.Index, wanted: pd.Index) -> np.ndarray:
    if not given.is_unique:
        raise InputError(f"It returned the {axis} {given[given.duplicated()][0]!r} twice.")
    if len(lacking := wanted.difference(given, sort=False)):
        raise InputError(f"It returned nothing for the {axis} {some(map(repr, lacking.tolist()), 5)}.")
    if len(unknown := given.difference(wanted, sort=False)):
        raise InputError(f"It returned the {axis} {some(map(repr, unknown.tolist()), 5)}, which the study lacks.")
    return np.asarray(given.get_indexer(wanted))
