"""The report: one page that a planner can hand on."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from migcore._arrays.keywords import checked
from migcore._system.files import whole_file
from migcore._system.hdf5 import open_file
from migcore._version import __version__
from migcore.cohorts._single_years import broad_age_starts
from migcore.errors import InputError
from migcore.io import open_result
from migcore.io._writing._whole import in_whole_steps
from migcore.report._evidence import past_scores, self_check
from migcore.report._explorer import SEARCH, as_script, zone_figures
from migcore.report._flow_charts import plot_decay, plot_fit
from migcore.report._html import Html, bullets, chart, page, signed, table, tag
from migcore.report._map import zone_map
from migcore.report._population_charts import plot_components, plot_fan, plot_pyramid, plot_totals, plot_variants
from migcore.report._style import ZoneTotals, growth, need_matplotlib
from migcore.report._zone_charts import coordinates, plot_extremes, plot_map

if TYPE_CHECKING:
    import xarray as xr

File = str | os.PathLike[str]
_ZONES_IN_VIEW = 25
_CAVEATS = {
    "projection": "A projection shows where its assumptions lead, and is not a forecast.",
    "forecast": "A forecast carries on the past, and knows nothing of plans or of events to come.",
}


@checked
def write_report(
    results: File | Sequence[File],
    out: File,
    *,
    title: str | None = None,
    boundaries: File | None = None,
    boundary_key: str | None = None,
    boundary_layer: str | None = None,
) -> None:
    """Write a self-contained HTML page, on which a reader can pick a zone and see its own figures.

    Parameters
    ----------
    results : path or sequence of path
        One result file or several. The first is shown in full, beside its variants and the others.
    out : path
        The page to write.
    title : str, optional
        Its heading.
    boundaries : path, optional
        GeoJSON or TopoJSON, for a map to pick a zone from.
    boundary_key, boundary_layer : str, optional
        The property of `boundaries` that has the zones' codes, and the layer of a TopoJSON file. By default they are
        those that fit the zones best, with a warning if two fit alike.

    Raises
    ------
    InputError
        If `out` does not end in .html, a file is no result or has no steps, or no property of `boundaries` has the
        zones' codes.
    MigcoreError
        If matplotlib is not installed.

    Examples
    --------
    >>> from migcore.report import write_report
    >>> from migcore.study import demo_folder, run
    >>> _ = run(demo_folder(), years=10, out="result.h5")
    >>> write_report("result.h5", "report.html", title="Great Britain to 1980")
    """
    need_matplotlib()
    paths = [Path(results)] if isinstance(results, str | os.PathLike) else [Path(path) for path in results]
    if not paths or not str(out).lower().endswith((".html", ".htm")):
        raise InputError("A report needs a result, and a name that ends in .html.", f"out is {out}.")
    if boundaries is None and (boundary_key, boundary_layer) != (None, None):
        raise InputError("A key or a layer is named, but there are no boundaries.")
    with open_file(paths[0]) as file:
        wanted = [name for name in file if not name.endswith(("_by_age", "_by_step"))]
    data = open_result(paths[0], only=wanted)
    if data.sizes["year"] < 2:
        raise InputError(f"{paths[0]} has no steps, so there is no change to report.")
    title = title or _study_name(data, paths[0])
    first, last = data.year.values[[0, -1]]
    runs = dict(_runs(paths))
    kind = "forecast" if "forecast" in data.attrs.get("settings", {}) else "projection"
    figures = zone_figures(data, paths[0])
    area_map = [] if boundaries is None else list(zone_map(data, Path(boundaries), boundary_key, boundary_layer))
    overview = [
        tag("h1", title),
        tag("p", f"Population {kind} of {data.sizes['zone']:,} zones, {first} to {last}", css="quiet"),
        *_warnings(runs),
        *_overview(data),
        *area_map,
        *_subgroups(data),
        *_uncertainty(data),
        *_zones(data, has_map=boundaries is not None),
        *_variants(runs),
        *_assumptions(runs),
        *_migration(data),
        *self_check(data),
        *past_scores(data),
    ]
    parts = [
        SEARCH,
        tag('main id="overview"', *overview),
        tag('main id="zone" hidden'),
        as_script(figures),
        tag("p", f"{_CAVEATS[kind]} Made with migcore {__version__}.", css="quiet"),
    ]
    with whole_file(out) as partial_file:
        partial_file.write_text(page(title, parts), "utf-8", newline="\n")


def _study_name(data: "xr.Dataset", path: Path) -> str:
    name = str(data.attrs.get("settings", {}).get("study", path.stem)).replace("-", " ").replace("_", " ")
    return name.title() if name.islower() else name


def _runs(paths: Sequence[Path]) -> "Iterator[tuple[str, xr.Dataset]]":
    """Every projection, summed over its zones."""
    stems = [path.stem for path in paths]
    for path in paths:
        name = path.stem if stems.count(path.stem) == 1 else str(path)
        for variant in [None, *open_result(path, only=()).attrs["variants"]]:
            data = open_result(path, variant, only=["population"])
            if len(paths) == 1:
                label = variant or "Principal"
            else:
                label = f"{name}, {variant}" if variant else name
            yield label, data.sum("zone", keep_attrs=True).expand_dims("zone")


def _warnings(runs: "Mapping[str, xr.Dataset]") -> Iterator[Html]:
    """The first projection's, and then any others that the rest have."""
    lists = {name: str(data.attrs.get("warnings", "")).splitlines() for name, data in runs.items()}
    first = next(iter(lists.values()))
    others = [f"{name}: {sentence}" for name, own in lists.items() for sentence in own if sentence not in first]
    if first or others:
        yield tag("section", tag("h3", "Warnings"), bullets([*first, *others]), css="warnings")


def _overview(data: "xr.Dataset") -> Iterator[Html]:
    first, last = data.year.values[[0, -1]]
    start, end = data.population.isel(year=[0, -1]).sum(["sex", "age", "zone"]).values
    natural = (data.births - data.deaths).sum().item()
    headlines = {
        f"People in {first}": f"{start:,.0f}",
        f"People in {last}": f"{end:,.0f}",
        "Change": signed(growth(start, end), ".1%"),
        "Births less deaths": signed(natural),
        "Migration and other": signed(end - start - natural),
    }
    yield tag(
        "div",
        *(tag("div", tag("span", label, css="quiet"), tag("b", value)) for label, value in headlines.items()),
        css="headlines",
    )
    yield tag("h2", "The whole population")
    yield tag(
        "div",
        chart("People", partial(plot_totals, data), "The scale does not start at 0."),
        chart(
            "Components of change", partial(plot_components, data), "People in a year. Moves between zones cancel out."
        ),
        chart("Ages", partial(plot_pyramid, data), f"The top group is everybody from {data.age.values[-1]} up.", 4),
        tag("figure", tag("h3", "Broad age groups"), _age_table(data)),
        css="pair",
    )


def _age_table(data: "xr.Dataset") -> Html:
    ages = data.age.values
    people = data.population.isel(year=[0, -1]).sum(["sex", "zone"]).values
    starts = np.arange(len(ages))
    if ages.dtype.kind in "iuf":
        starts = broad_age_starts(ages)
    labels = [f"{ages[a]}\u2013{ages[b] - 1}" if ages.dtype.kind in "iu" else str(ages[a]) for a, b in pairwise(starts)]
    bands = np.add.reduceat(people, starts, axis=1)
    shares = bands / np.maximum(people.sum(axis=1, keepdims=True), 1e-300)
    years = data.year.values[[0, -1]]
    rows = (
        [label, f"{before:,.0f}", f"{after:,.0f}", signed(growth(before, after), ".1%"), f"{was:.1%}", f"{now:.1%}"]
        for label, before, after, was, now in zip([*labels, f"{ages[starts[-1]]}+"], *bands, *shares, strict=True)
    )
    return table(["Age", *map(str, years), "Change", *(f"Share {year}" for year in years)], rows)


def _subgroups(data: "xr.Dataset") -> Iterator[Html]:
    if "population_by_subgroup" not in data:
        return
    people = data.population_by_subgroup.sum("zone").expand_dims("zone", -1)
    each = {str(name): people.sel(subgroup=name).to_dataset(name="population") for name in data.subgroup.values}
    start, end = people.isel(year=[0, -1]).sum(["sex", "age", "zone"]).values
    first, last = data.year.values[[0, -1]]
    headings = ["Subgroup", str(first), str(last), "Change", f"Share {first}", f"Share {last}"]
    rows = [
        [name, f"{a:,.0f}", f"{b:,.0f}", signed(growth(a, b), ".1%"), f"{a / start.sum():.1%}", f"{b / end.sum():.1%}"]
        for name, a, b in zip(each, start, end, strict=True)
    ]
    if "subgroup_quantiles" in data:
        headings.append("80% range")
        for row, ends in zip(rows, data.subgroup_quantiles.sel(quantile=[0.1, 0.9]).values[:, -1].T, strict=True):
            row.append(" to ".join(f"{each:,.0f}" for each in ends))
    yield tag("h2", "Subgroups")
    yield chart("People", partial(plot_variants, each), "The scale does not start at 0.", 2.6)
    yield table(headings, rows)


def _uncertainty(data: "xr.Dataset") -> Iterator[Html]:
    if "total_quantiles" not in data:
        return
    zones = ZoneTotals.of(data)
    draws = data.attrs["settings"]["draws"]
    members = "the principal projection and its variants" if draws == "variants" else f"{draws:,} random draws"
    low, high = data.total_quantiles.sel(quantile=[0.1, 0.9]).values[:, -1]
    ranked = np.argsort(-zones.start, kind="stable")
    oldest = data.band.values[-1]
    fans = {"Everybody": {}, f"Aged {oldest} and over": {"band": oldest}}
    for label, k in (("The largest zone", ranked[0]), ("A zone of middle size", ranked[len(ranked) // 2])):
        fans[f"{label}: {zones.names[k]}"] = {"zone": data.zone.values[k]}
    yield tag("h2", "Uncertainty")
    yield tag("p", f"Of {members}, 80% end between {low:,.0f} and {high:,.0f} people. The scales do not start at 0.")
    yield tag("div", *(chart(title, partial(plot_fan, data, **part), "") for title, part in fans.items()), css="pair")
    if "group_quantiles" in data:
        ends = data.group_quantiles.sel(quantile=[0.5, 0.1, 0.9, 0.025, 0.975]).values[:, -1].T
        rows = (
            [str(name), f"{own[0]:,.0f}", *(f"{low:,.0f} to {high:,.0f}" for low, high in (own[1:3], own[3:]))]
            for name, own in zip(data["group"].values, ends, strict=True)
        )
        yield table([f"Group, in {data.year.values[-1]}", "Median", "80% range", "95% range"], rows)


def _zones(data: "xr.Dataset", has_map: bool) -> Iterator[Html]:
    zones = ZoneTotals.of(data)
    count = len(zones.names)
    first, last = data.year.values[[0, -1]]
    are_many = count > 16
    title = "Most and least growth" if are_many else "Growth"
    height = 4.8 if are_many or coordinates(data) else 1.2 + 0.22 * count
    charts = [chart(title, partial(plot_extremes, data), f"Change from {first} to {last}.", height)]
    if coordinates(data) and not has_map:
        charts.append(chart("Where", partial(plot_map, data), "Each dot is a zone. Larger dots have more people.", 4.8))
    yield tag("h2", "The zones")
    yield tag("div", *charts, css="pair")
    details = 'details id="all-zones"' + " open" * (count <= _ZONES_IN_VIEW)
    yield tag(details, tag("summary", f"All {count:,} zones"), _zone_table(data, zones))


def _zone_table(data: "xr.Dataset", zones: ZoneTotals) -> Html:
    totals = data[["births", "deaths", "internal_in", "internal_out"]].sum(["step", "sex"])
    natural = (totals.births - totals.deaths).values
    internal = (totals.internal_in - totals.internal_out).values
    rest = zones.end - zones.start - natural - internal
    components = {"Births less deaths": natural}
    if internal.any():
        components |= {"Net moves between zones": internal, "International and other": rest}
    else:
        components["Migration and other"] = rest

    change = zones.growth
    parts = in_whole_steps(np.array(list(components.values())), zones.start)
    rows = []
    for k, (name, code) in enumerate(zip(zones.names, data.zone.values, strict=True)):
        label = f"{name} ({code})" if name != code else str(code)
        people = [f"{zones.start[k]:,.0f}", f"{zones.end[k]:,.0f}", signed(change[k], ".1%")]
        rows.append([label, *people, *map(signed, parts[:, k])])
    first, last = data.year.values[[0, -1]]
    return table(["Zone", str(first), str(last), "Change", *components], rows)


def _variants(runs: "Mapping[str, xr.Dataset]") -> Iterator[Html]:
    if len(runs) < 2:
        return
    rows = []
    for name, data in runs.items():
        start, end = data.population.isel(year=[0, -1]).sum(["sex", "age", "zone"]).values
        old = np.nan
        if data.age.dtype.kind in "iuf":
            old = data.population.isel(year=-1).where(data.age >= 65).sum().item()
        rows.append(
            [
                name,
                str(data.year.values[-1]),
                f"{end:,.0f}",
                signed(growth(start, end), ".1%"),
                f"{old / end:.1%}" if old else "",
            ]
        )
    yield tag("h2", "Variants")
    yield tag(
        "div",
        chart("People", partial(plot_variants, runs), "The scale does not start at 0.", 3.6),
        tag("figure", tag("h3", "At the end"), table(["Variant", "Year", "People", "Change", "Aged 65+"], rows)),
        css="pair",
    )


def _migration(data: "xr.Dataset") -> Iterator[Html]:
    if "fitted_flows" not in data or "cost" not in data:
        return
    halved = 1 - 2 ** -data.attrs["beta"]
    effect = f"Doubling the distance {'cuts' if halved > 0 else 'raises'} a flow by {abs(halved):.0%}"
    yield tag("h2", "Migration and distance")
    yield tag(
        "div",
        chart(
            "Distance decay",
            partial(plot_decay, data),
            f"{effect}, allowing for how many leave and enter each zone.",
            4,
        ),
        chart(
            "How well that fits",
            partial(plot_fit, data),
            "Pairs on the line are fitted exactly. Those with no flow are not shown.",
            4,
        ),
        css="pair",
    )


def _assumptions(runs: "Mapping[str, xr.Dataset]") -> Iterator[Html]:
    lists = {name: str(data.attrs.get("assumptions", "")).splitlines() for name, data in runs.items()}
    principal = next(iter(lists.values()))
    yield tag("h2", "Assumptions")
    main = next(iter(runs.values())).attrs.get("main_assumptions", len(principal))
    yield bullets(principal[:main] or ["The rates were given directly, and no assumptions were recorded."])
    for name, sentences in lists.items():
        if own := [sentence for sentence in sentences if sentence not in principal]:
            yield tag("h3", f"{name} differs in these")
            yield bullets(own)
    if rest := principal[main:]:
        yield tag("details", tag("summary", f"{len(rest)} more, on the tables and the method"), bullets(rest))
