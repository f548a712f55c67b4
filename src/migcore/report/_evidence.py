"""The parts of the report that say how far a result can be trusted."""

from collections.abc import Iterator

import xarray as xr

from migcore.io._results import how_far_ahead
from migcore.report._html import Html, signed, table, tag


def self_check(data: xr.Dataset) -> Iterator[Html]:
    checks = data.attrs.get("self_check")
    if not checks:
        return
    yield tag("h2", "Does one step give back the tables?")
    yield tag(
        "p",
        "The first step, with no scenario, beside the counts that its rates were made from. The gaps by zone and by "
        "age add up the differences whatever their sign. Some gap is expected: the population changes during the step, "
        "noisy rates are shrunk, and a table may be for another year.",
    )
    names = [f"{each['events'].capitalize()} ({each['table']}, {each['period']})" for each in checks]
    rows = (
        [
            name,
            f"{each['counted']:,.0f}",
            f"{each['reproduced']:,.0f}",
            signed(each["gap"] / 100, ".1%"),
            f"{each['zone_gap']:.1f}%",
            "" if each["age_gap"] is None else f"{each['age_gap']:.1f}%",
        ]
        for name, each in zip(names, checks, strict=True)
    )
    yield table(["", "Counted", "In the step", "Gap", "By zone", "By age"], rows)
    furthest = [
        [name, each["furthest_zones"], each["furthest_ages"]]
        for name, each in zip(names, checks, strict=True)
        if each["furthest_zones"] or each["furthest_ages"]
    ]
    if furthest:
        yield tag("h3", "Furthest off")
        yield tag("div", table(["", "Zones", "Ages"], furthest), css="words")


def past_scores(data: xr.Dataset) -> Iterator[Html]:
    scores = data.attrs.get("scores")
    if not scores:
        return
    yield tag("h2", "How well did it forecast the past?")
    yield tag(
        "p",
        f"The mean errors of forecasts from earlier years of the study{how_far_ahead(data.attrs['settings'])}, beside "
        "two simple methods. A total with a plus was too high, and one with a minus too low. The other errors are "
        "added up whatever their sign. Each is a percentage "
        "of everybody, but for the median zone's. The settings were chosen on these same years, which flatters them.",
    )
    columns = "zone_error", "share_error", "cell_error", "median_zone_error"
    rows = (
        [each["method"], signed(each["total_error"] / 100, ".2%"), *(f"{each[name]:.2f}%" for name in columns)]
        for each in scores
    )
    yield table(["", "Total", "Zones", "Zones' shares", "Zones by sex and age", "Median zone"], rows)
