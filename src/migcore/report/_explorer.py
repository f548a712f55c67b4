"""The figures for each zone's own page, which the scripts in `scripts` lay out."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from migcore._system.hdf5 import open_file
from migcore.cohorts._single_years import broad_age_starts
from migcore.io import _indicators, open_result
from migcore.io._writing._views import band_labels
from migcore.io._writing._whole import in_whole_steps
from migcore.kernels.cohorts.steps import SIGNS
from migcore.kernels.options import Floats, Integers
from migcore.report._html import Html

SEARCH = Html(
    '<header role="search">'
    '<input id="search" type="search" autocomplete="off" placeholder="Find a zone" aria-label="Find a zone by name or '
    'code" aria-controls="matches"><div id="results"><p id="found" role="status"></p><ul id="matches"></ul></div>'
    "<noscript>A zone's own page needs JavaScript.</noscript></header>"
)
_MOST_YEARS_BY_AGE = 41
_MAIN_FLOWS = 5
_COMPONENTS = {
    "births": "Births",
    "deaths": "Deaths",
    "internal_in": "From other zones",
    "internal_out": "To other zones",
    "immigrants": "Immigrants",
    "emigrants": "Emigrants",
    "outside_in": "From the rest of the country",
    "outside_out": "To the rest of the country",
    "net_migrants": "Other migrants, net",
    "special_change": "Special population",
    "adjustment": "Adjustment",
}
_INDICATORS = {
    "total_fertility": ("Total fertility rate", 2),
    "life_expectancy": ("Life expectancy", 1),
    "life_expectancy_f": ("Life expectancy, women", 1),
    "life_expectancy_m": ("Life expectancy, men", 1),
    "median_age": ("Median age", 1),
    "old_age_dependency": ("Aged 65+ for each aged 15-64", 2),
}


def codes_and_names(data: xr.Dataset) -> tuple[list[str], list[str]]:
    codes = [str(zone) for zone in data.zone.values]
    return codes, [str(name) for name in data.zone_name.values] if "zone_name" in data else codes


def as_script(content: object, name: str = "figures") -> Html:
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return Html(f'<script type="application/json" id="{name}">{text}</script>')


def listed(values: Floats, places: int = 0) -> Any:
    """For JSON, with null for NaN."""
    rounded = np.nan_to_num(values, posinf=0, neginf=0).round(places)
    numbers = (rounded if places else rounded.astype(np.int64)).astype(object)
    numbers[~np.isfinite(values)] = None
    return numbers.tolist()


def zone_figures(data: xr.Dataset, path: Path) -> dict[str, Any]:
    """Each list is by zone first."""
    codes, names = codes_and_names(data)
    totals = data.population.values.sum(axis=(1, 2))
    figures = {
        "codes": codes,
        "names": names,
        "years": data.year.values.tolist(),
        "totals": listed(totals.T),
        "components": _components(data, totals[0]),
        "indicators": {},
        "variants": {name: _variant(path, name) for name in data.attrs["variants"]},
        **_ages(data),
        **_main_flows(data, path),
    }
    if "zone_quantiles" in data:
        figures["fan"] = listed(data.zone_quantiles.sel(quantile=[0.025, 0.1, 0.9, 0.975]).values.transpose(2, 0, 1))
    if "population_by_subgroup" in data:
        people = data.population_by_subgroup.isel(year=[0, -1]).sum(["sex", "age"])
        figures["subgroups"] = {str(name): listed(people.sel(subgroup=name).values.T) for name in data.subgroup.values}
    if "households" in data:
        figures["households"] = listed(data.households.values[[0, -1]].T)
    if "death_rates" in data:
        for name, values in _indicators.indicators(data).items():
            if name in _INDICATORS:
                label, places = _INDICATORS[str(name)]
                figures["indicators"][label] = {"places": places, "values": listed(values.values[[0, -1]].T, places)}
    return figures


def _components(data: xr.Dataset, start: Floats) -> dict[str, Any]:
    """For each zone, what each adds: in a year of the first step, in one of the last, and in all."""
    signs = {**SIGNS, "outside_in": 1, "outside_out": -1}
    gains = {name: signs[name] * data[name].values.sum(axis=1) for name in _COMPONENTS if name in data}
    if "outside_in" in gains:  # The balance of that stream is stored as part of the net migrants too.
        gains["net_migrants"] = gains["net_migrants"] - gains["outside_in"] - gains["outside_out"]
    gains = {name: each for name, each in gains.items() if np.abs(each).max() > 1e-6}
    if not gains:
        return {}
    by_step = np.array(list(gains.values()))
    yearly = by_step / np.diff(data.year.values)[:, None]
    columns = in_whole_steps(yearly[:, 0]), in_whole_steps(yearly[:, -1]), in_whole_steps(by_step.sum(axis=1), start)
    return {_COMPONENTS[name]: listed(each) for name, each in zip(gains, np.stack(columns, axis=-1), strict=True)}


def _variant(path: Path, name: str) -> dict[str, Any]:
    data = open_result(path, name, only=["population", "households"])
    households = {"households": listed(data.households.values[-1])} if "households" in data else {}
    return {"totals": listed(data.population.values.sum(axis=(1, 2)).T), **households}


def _ages(data: xr.Dataset) -> dict[str, object]:
    """Each zone's whole people by year, band and sex. `broad` has the first band of each broad age group."""
    ages = data.age.values
    numbered = ages.dtype.kind in "iu"
    firsts = np.arange(len(ages))
    if numbered and ages[0] == 0 and ages[1] == 1:  # Single years are shown in fives.
        firsts = np.flatnonzero(ages % 5 == 0)
    count = data.sizes["year"]
    years = np.unique([*range(0, count, 1 if count <= _MOST_YEARS_BY_AGE else 5), count - 1])
    people = np.add.reduceat(data.population.values[years], firsts, axis=2).transpose(2, 1, 0, 3)
    whole = in_whole_steps(people.reshape(-1, *people.shape[2:])).transpose(2, 1, 0).astype(np.int64)
    bands = broad_bands = [str(age) for age in ages]
    broad = np.arange(len(firsts))
    if numbered:
        broad = broad_age_starts(ages[firsts])
        bands, broad_bands = band_labels(ages[firsts].tolist()), band_labels(ages[firsts][broad].tolist())
    return {
        "ages": [_packed(changes.ravel()) for changes in np.diff(whole, axis=1, prepend=0)],
        "ageYears": data.year.values[years].tolist(),
        "sexes": [{"F": "Women", "M": "Men", "all": "People"}.get(str(sex), str(sex)) for sex in data.sex.values],
        "bands": bands,
        "broad": broad.tolist(),
        "broadBands": broad_bands,
    }


def _packed(changes: Integers) -> str:
    """Changes from year to year are small, so most take one byte or two.

    Each is doubled, with its sign in the last bit. Its bytes then have seven bits each, lowest first, and the eighth
    says that more follow.
    """
    folded = np.where(changes < 0, -2 * changes - 1, 2 * changes)
    rest = folded[:, None] >> 7 * np.arange(max(int(folded.max()).bit_length() + 6, 7) // 7)
    is_needed = rest > 0
    is_needed[:, 0] = True
    return base64.b64encode(((rest & 127) + 128 * (rest > 127))[is_needed].astype(np.uint8).tobytes()).decode()


def _main_flows(data: xr.Dataset, path: Path) -> dict[str, object]:
    """In the first step, if the result has its flows, and else those that were observed."""
    with open_file(path) as file:
        flows = file["flows_by_step"][0] / np.diff(data.year.values)[0] if "flows_by_step" in file else None
    title = "a year, at the start"
    if flows is None or not flows.any():
        flows = data["flows"].values if "flows" in data else None
        title = "as observed"
    if flows is None:
        return {}
    found: dict[str, object] = {"flowsTitle": title}
    for name, matrix in (("destinations", flows), ("origins", flows.T)):
        order = np.argsort(-matrix, axis=1)[:, :_MAIN_FLOWS]
        found[name] = listed(np.dstack([order, np.take_along_axis(matrix, order, 1)]).astype(np.float64))
    return found
