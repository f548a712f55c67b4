"""The report's map: its outlines, and what it can show. `scripts/map.js` colours and zooms it."""

from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np
import xarray as xr

from migcore._arrays.checks import some
from migcore.errors import warn
from migcore.kernels.options import Floats
from migcore.report._boundaries import read_outlines
from migcore.report._explorer import as_script, codes_and_names, listed
from migcore.report._html import Html, tag

_HOW_TO_USE = (
    "Choose a zone to open its page. Pinch, or scroll with Ctrl held, to zoom, and drag to move. With the keyboard, "
    "+ and \u2212 zoom, the arrows move, and Enter opens the zone at the cross."
)


def zone_map(data: xr.Dataset, boundaries: Path, key: str | None, layer: str | None) -> Iterator[Html]:
    codes, names = codes_and_names(data)
    outlines = read_outlines(boundaries, codes, names, key, layer)
    paths = "".join(
        f'<path data-zone="{k}" d="{path}"><title>{escape(name)}</title></path>'
        for k, (path, name) in enumerate(zip(outlines.paths, names, strict=True))
        if path
    )
    yield tag("h2", "Map")
    yield Html(
        '<p class="controls"><select id="measure" aria-label="What the map shows"></select>'
        '<button id="zoom-in" aria-label="Zoom in">+</button>'
        '<button id="zoom-out" aria-label="Zoom out">\u2212</button>'
        '<button id="zoom-reset">Whole map</button></p><div id="legend"></div><div id="frame">'
        '<svg id="map" tabindex="0" role="application" aria-label="A map of the zones" '
        f'viewBox="0 0 {outlines.size[0]} {outlines.size[1]}">{paths}</svg><span id="cross">+</span></div>'
        '<p id="at-cross" role="status"></p>'
    )
    caption = f"{_HOW_TO_USE} The outlines are from {boundaries.name}, by its property {outlines.key}."
    if unmatched := [code for code, path in zip(codes, outlines.paths, strict=True) if not path]:
        sentence = f"{boundaries.name} has no outline for {len(unmatched):,} zone(s): {some(unmatched, 20)}."
        warn(sentence)
        caption += f" {sentence}"
    yield tag("p", caption, css="quiet")
    yield as_script(_measures(data), "measures")


def _measures(data: xr.Dataset) -> dict[str, object]:
    """What the map can show, in percent."""

    def measure(values: Floats, signed: bool) -> dict[str, object]:
        return {"values": listed(100 * values, 1), "signed": signed}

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
