"""The part of the report in which a reader picks a zone: a search, a map, and the figures for its page."""

import base64
import json
import os
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from migcore._arrays.checks import per, some
from migcore._system.hdf5 import open_file
from migcore.errors import warn
from migcore.io import _indicators, open_result
from migcore.io._writing._views import band_labels
from migcore.kernels.options import Floats
from migcore.report._boundaries import Outlines, read_outlines
from migcore.report._html import Html, tag

_PYRAMID_YEARS = 31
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


def explorer(
    data: xr.Dataset, path: Path, boundaries: str | os.PathLike[str] | None, key: str | None, layer: str | None
) -> Iterator[Html]:
    codes = [str(zone) for zone in data.zone.values]
    names = [str(name) for name in data.zone_name.values] if "zone_name" in data else codes
    figures = _figures(data, path) | {"codes": codes, "names": names}
    yield tag("h2", "Find a zone")
    yield Html(
        '<p><label for="search">Name or code</label> <input id="search" type="search" list="zones" autocomplete="off">'
        ' <span id="found" class="quiet" role="status"></span></p><datalist id="zones"></datalist>'
        "<noscript><p>A zone's own page needs JavaScript.</p></noscript>"
    )
    if boundaries is not None:
        outlines = read_outlines(boundaries, codes, names, key, layer)
        figures["maps"] = _measures(data)
        yield from _map(outlines, codes, names, Path(boundaries).name)
    yield Html('<section id="zone" tabindex="-1" aria-live="polite"></section>')
    text = json.dumps(figures, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    yield Html(f'<script type="application/json" id="figures">{text}</script>')


def _listed(values: Floats, places: int = 0) -> Any:
    """For JSON, with null for NaN."""
    rounded = np.nan_to_num(values, posinf=0, neginf=0).round(places)
    numbers = (rounded if places else rounded.astype(np.int64)).astype(object)
    numbers[~np.isfinite(values)] = None
    return numbers.tolist()


def _figures(data: xr.Dataset, path: Path) -> dict[str, Any]:
    """Each list is by zone first."""
    steps = np.diff(data.year.values)
    components = {
        label: _listed(data[name].sum("sex").values.T[:, [0, -1]] / steps[0])
        for name, label in _COMPONENTS.items()
        if name in data and data[name].any()
    }
    figures = {
        "years": data.year.values.tolist(),
        "totals": _listed(data.population.values.sum(axis=(1, 2)).T),
        "components": components,
        "componentTotals": {
            label: _listed(data[name].values.sum(axis=(0, 1)))
            for name, label in _COMPONENTS.items()
            if label in components
        },
        "indicators": {},
        "variants": {
            name: _listed(open_result(path, name, only=["population"]).population.values.sum(axis=(1, 2)).T)
            for name in data.attrs["variants"]
        },
        **_pyramids(data),
        **_main_flows(data, path),
    }
    if "zone_quantiles" in data:
        figures["fan"] = _listed(data.zone_quantiles.sel(quantile=[0.025, 0.1, 0.9, 0.975]).values.transpose(2, 0, 1))
    if "population_by_subgroup" in data:
        people = data.population_by_subgroup.isel(year=[0, -1]).sum(["sex", "age"])
        figures["subgroups"] = {str(name): _listed(people.sel(subgroup=name).values.T) for name in data.subgroup.values}
    if "households" in data:
        figures["households"] = _listed(data.households.values[[0, -1]].T)
    if "death_rates" in data:
        for name, values in _indicators.indicators(data).items():
            if name in _INDICATORS:
                label, places = _INDICATORS[str(name)]
                figures["indicators"][label] = {"places": places, "values": _listed(values.values[[0, -1]].T, places)}
    return figures


def _pyramids(data: xr.Dataset) -> dict[str, object]:
    """(zone, year, sex, band), as parts of 65,535 of each zone's largest."""
    ages = data.age.values
    numbered = ages.dtype.kind in "iu"
    firsts = np.arange(len(ages))
    if numbered and ages[0] == 0 and ages[1] == 1:  # Single years are shown in fives.
        firsts = np.flatnonzero(ages % 5 == 0)
    years = np.unique(np.linspace(0, data.sizes["year"] - 1, _PYRAMID_YEARS).round().astype(int))
    people = np.add.reduceat(data.population.values[years], firsts, axis=2).transpose(3, 0, 1, 2)
    largest = people.max(axis=(1, 2, 3))
    packed = (per(people, largest[:, None, None, None]) * 65535).round().astype("<u2")
    return {
        "pyramid": base64.b64encode(packed.tobytes()).decode(),
        "largest": _listed(largest, 1),
        "pyramidYears": data.year.values[years].tolist(),
        "sexes": [{"F": "Women", "M": "Men", "all": "People"}.get(str(sex), str(sex)) for sex in data.sex.values],
        "bands": band_labels(ages[firsts].tolist()) if numbered else [str(age) for age in ages],
    }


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
        found[name] = _listed(np.dstack([order, np.take_along_axis(matrix, order, 1)]).astype(np.float64))
    return found


def _measures(data: xr.Dataset) -> dict[str, object]:
    """What the map can show, in percent."""

    def measure(values: Floats, signed: bool) -> dict[str, object]:
        return {"values": _listed(100 * values, 1), "signed": signed}

    first, last = data.population.values[[0, -1]].sum(axis=1)
    year = data.year.values[-1]
    measures: dict[str, object] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        measures[f"Change in population to {year}"] = measure(last.sum(axis=0) / first.sum(axis=0) - 1, signed=True)
        if "households" in data:
            households = data.households.values
            measures[f"Change in households to {year}"] = measure(households[-1] / households[0] - 1, signed=True)
        if data.age.dtype.kind in "iuf" and data.age.values[-1] >= 65:
            old = last[data.age.values >= 65].sum(axis=0)
            measures[f"Aged 65 and over in {year}"] = measure(old / last.sum(axis=0), signed=False)
    return measures


def _map(outlines: Outlines, codes: list[str], names: list[str], file: str) -> Iterator[Html]:
    paths = "".join(
        f'<path data-zone="{k}" d="{path}"><title>{escape(name)}</title></path>'
        for k, (path, name) in enumerate(zip(outlines.paths, names, strict=True))
        if path
    )
    yield Html(
        '<p><label for="measure">Map</label> <select id="measure"></select></p><div id="legend"></div>'
        f'<svg id="map" role="img" aria-label="A map of the zones" viewBox="0 0 {outlines.size[0]} {outlines.size[1]}">'
        f"{paths}</svg>"
    )
    caption = f"Click on a zone. The outlines are from {file}, by its property {outlines.key}."
    if unmatched := [code for code, path in zip(codes, outlines.paths, strict=True) if not path]:
        sentence = f"{file} has no outline for {len(unmatched):,} zone(s): {some(unmatched, 20)}."
        warn(sentence)
        caption += f" {sentence}"
    yield tag("p", caption, css="quiet")
