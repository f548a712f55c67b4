"""Zones' outlines, from GeoJSON or TopoJSON, as SVG paths."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from migcore._arrays.checks import some
from migcore._arrays.labels import code
from migcore.errors import InputError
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
    properties: Mapping[str, object]
    rings: list[Floats]


def read_outlines(path: str | os.PathLike[str], zones: Sequence[str], names: Sequence[str]) -> Outlines:
    """The property that matches most zones is used, by their codes or else their names."""
    try:
        if Path(path).stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over {_MOST_BYTES:,} bytes, which is the limit.", "Simplify it.")
        areas = list(_areas(json.loads(Path(path).read_text("utf-8-sig"))))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as cause:
        raise InputError(f"{path} cannot be read as GeoJSON or TopoJSON: {cause!r}.") from None

    position_of = {code(str(label)): k for labels in (names, zones) for k, label in enumerate(labels)}
    found = {(key, position_of.get(code(str(value)))) for area in areas for key, value in area.properties.items()}
    matches = Counter(key for key, zone in found if zone is not None)
    if not matches:
        example = some(f"{key}={value!r}" for key, value in areas[0].properties.items()) if areas else "no areas"
        raise InputError(f"No property in {path} has the codes of the zones, such as {zones[0]!r}. It has {example}.")
    by_code = {code(str(zone)) for zone in zones}
    key = max(
        sorted(matches),
        key=lambda key: (matches[key], any(code(str(area.properties.get(key))) in by_code for area in areas)),
    )
    rings: list[list[Floats]] = [[] for _ in zones]
    for area in areas:
        if (zone := position_of.get(code(str(area.properties.get(key))))) is not None:
            rings[zone] += area.rings
    return _drawn(rings, key)


def _areas(content: Any) -> Iterator[_Area]:
    if content["type"] == "Topology":
        arcs = [np.array(arc, np.float64)[:, :2] for arc in content["arcs"]]
        if transform := content.get("transform"):
            arcs = [arc.cumsum(axis=0) * transform["scale"] + transform["translate"] for arc in arcs]
        for layer in content["objects"].values():
            for shape in layer.get("geometries", [layer]):
                rings = [[arcs[k] if k >= 0 else arcs[~k][::-1] for k in ring] for ring in _rings(shape, "arcs")]
                yield from _area(shape, [np.concatenate(ring) for ring in rings if ring])
    else:
        for feature in content.get("features", [content]):
            rings = _rings(feature.get("geometry") or {}, "coordinates")
            yield from _area(feature, [np.array(ring, np.float64)[:, :2] for ring in rings if ring])


def _rings(shape: Any, field: str) -> list[Any]:
    if shape.get("type") == "GeometryCollection":
        return [ring for part in shape["geometries"] for ring in _rings(part, field)]
    polygons = {"Polygon": [shape.get(field)], "MultiPolygon": shape.get(field)}.get(shape.get("type"), [])
    return [ring for polygon in polygons for ring in polygon]


def _area(shape: Any, rings: list[Floats]) -> Iterator[_Area]:
    if rings and all(np.isfinite(ring).all() for ring in rings):
        yield _Area({**({"id": shape["id"]} if "id" in shape else {}), **(shape.get("properties") or {})}, rings)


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
