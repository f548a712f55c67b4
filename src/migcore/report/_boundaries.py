"""Zones' outlines, from GeoJSON or TopoJSON, as SVG paths."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from migcore._arrays.checks import some
from migcore._arrays.labels import code
from migcore._arrays.vocabulary import text_of
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats

_WIDTH = 2000  # Points are rounded to a grid so wide, which also thins them.
_MOST_BYTES = 500_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Outlines:
    """A path for each zone, which is empty if the file has none. `key` is the property that has the codes."""

    paths: Sequence[str]
    size: tuple[int, int]
    key: str


@dataclass(frozen=True, repr=False, eq=False)
class _Area:
    layer: str
    properties: Mapping[str, str]
    rings: list[Floats]


@dataclass(frozen=True, repr=False, eq=False)
class _Match:
    """A property of one layer, and the zone that it gives each area: the position of both, for those that have one."""

    layer: str
    key: str
    zone_of_area: Mapping[int, int]
    evidence: tuple[int, int, int]
    is_row_number: bool


def read_outlines(
    path: str | os.PathLike[str],
    zones: Sequence[str],
    names: Sequence[str],
    key: str | None = None,
    layer: str | None = None,
) -> Outlines:
    """Unless they are named, the `key` and the `layer` are those that fit the zones' codes, or else names, best."""
    areas = _read_areas(path)
    layers = list(dict.fromkeys(area.layer for area in areas))
    if layer is not None and layer not in layers:
        raise InputError(
            f"{path} has no layer {layer!r}.", f"Its layers are {some(filter(None, layers)) or 'unnamed'}."
        )
    areas = [area for area in areas if layer in (None, area.layer)]
    candidates = dict.fromkeys((area.layer, own) for area in areas for own in area.properties if key in (None, own))
    matches = [_match(areas, *candidate, zones, names) for candidate in candidates]
    best = max(matches, key=lambda match: (match.evidence, not match.is_row_number), default=None)
    if best is None or not best.zone_of_area:
        example = some(f"{own}={value!r}" for own, value in areas[0].properties.items()) if areas else "no areas"
        which = "No property" if key is None else f"No property {key!r}"
        raise InputError(f"{which} in {path} has the codes of the zones, such as {zones[0]!r}. It has {example}.")
    for rival in matches:
        if rival.evidence == best.evidence and rival.zone_of_area != best.zone_of_area:
            option = "key" if rival.layer == best.layer else "layer"
            warn(
                f"In {path}, the {option} {getattr(best, option)!r} is used, but {getattr(rival, option)!r} fits the "
                f"zones as well and gives other outlines. Name the boundary {option} to settle it."
            )
            break
    rings: list[list[Floats]] = [[] for _ in zones]
    for area, zone in best.zone_of_area.items():
        rings[zone] += areas[area].rings
    return _drawn(rings, best.key)


def _read_areas(path: str | os.PathLike[str]) -> list[_Area]:
    try:
        if Path(path).stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over {_MOST_BYTES:,} bytes, which is the limit.", "Simplify it.")
        return list(_areas(json.loads(Path(path).read_text("utf-8-sig"))))
    except InputError:
        raise
    except OSError as cause:
        raise InputError(f"{path} cannot be read as GeoJSON or TopoJSON: {cause.strerror}.") from None
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError):
        raise InputError(f"{path} cannot be read as GeoJSON or TopoJSON: it is neither, or is damaged.") from None


def _match(areas: Sequence[_Area], layer: str, key: str, zones: Sequence[str], names: Sequence[str]) -> _Match:
    """The evidence is the zones that are found; then those found by their codes; then those to the very letter.

    The last tells the codes 01, 02 and 03 from a column that only numbers the rows.
    """
    values = {k: area.properties[key] for k, area in enumerate(areas) if area.layer == layer and key in area.properties}
    position_of = {code(label): k for labels in (names, zones) for k, label in enumerate(labels)}
    position_of |= {zone: k for k, zone in enumerate(zones)}
    found = {k: position_of.get(value, position_of.get(code(value))) for k, value in values.items()}
    zone_of_area = {k: zone for k, zone in found.items() if zone is not None}
    texts = list(values.values())
    by_code = set(map(code, texts)) & set(map(code, zones))
    evidence = len(set(zone_of_area.values())), len(by_code), len(set(texts) & set(zones))
    is_row_number = any(texts == list(map(str, range(first, first + len(texts)))) for first in (0, 1))
    return _Match(layer, key, zone_of_area, evidence, is_row_number)


def _areas(content: Any) -> Iterator[_Area]:
    if content["type"] == "Topology":
        arcs = [np.array(arc, np.float64)[:, :2] for arc in content["arcs"]]
        if transform := content.get("transform"):
            arcs = [arc.cumsum(axis=0) * transform["scale"] + transform["translate"] for arc in arcs]
        for name, layer in content["objects"].items():
            for shape in filter(None, layer.get("geometries", [layer])):
                rings = [[arcs[k] if k >= 0 else arcs[~k][::-1] for k in ring] for ring in _rings(shape, "arcs")]
                yield from _area(shape, [np.concatenate(ring) for ring in rings if ring], name)
    else:
        for feature in filter(None, content.get("features", [content])):
            rings = _rings(feature.get("geometry") or {}, "coordinates")
            yield from _area(feature, [np.array(ring, np.float64)[:, :2] for ring in rings if ring])


def _rings(shape: Any, field: str) -> list[Any]:
    if shape.get("type") == "GeometryCollection":
        return [ring for part in filter(None, shape["geometries"]) for ring in _rings(part, field)]
    polygons = {"Polygon": [shape.get(field)], "MultiPolygon": shape.get(field)}.get(shape.get("type"), [])
    return [ring for polygon in polygons for ring in polygon]


def _area(shape: Any, rings: list[Floats], layer: str = "") -> Iterator[_Area]:
    if rings and all(np.isfinite(ring).all() for ring in rings):
        properties = {"id": shape.get("id"), **(shape.get("properties") or {})}
        yield _Area(layer, {key: text_of(value) for key, value in properties.items() if value is not None}, rings)


def _drawn(rings: list[list[Floats]], key: str) -> Outlines:
    points = np.concatenate([ring for own in rings for ring in own])
    are_degrees = bool((np.abs(points) <= (360, 90)).all())
    wraps = are_degrees and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0])  # Across the date line.
    stretch = np.array([np.cos(np.radians(np.median(points[:, 1]))) if are_degrees else 1.0, -1.0])

    def projected(ring: Floats) -> Floats:
        return np.asarray(np.column_stack([ring[:, 0] % 360 if wraps else ring[:, 0], ring[:, 1]]) * stretch)

    corner = projected(points).min(axis=0)
    extent = np.maximum(np.ptp(projected(points), axis=0), 1e-12)
    scale = _WIDTH / extent.max()

    def path(ring: Floats) -> str:
        grid = ((projected(ring) - corner) * scale).round().astype(np.int64)
        moves = np.diff(grid, axis=0)
        return f"M{grid[0, 0]} {grid[0, 1]}l{' '.join(map(str, moves[moves.any(axis=1)].ravel())) or '0 0'}z"

    width, height = np.ceil(extent * scale).astype(int).tolist()
    return Outlines(["".join(map(path, own)) for own in rings], (width, height), key)
