"""Rebuilds the tables of docs/methods/backtests.md from the data sets in MIGCORE_DATASETS. Run `make backtests`."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.publish import ROOT, replace_part
from migcore.study import backtest, league
from tests import sources
from tests.panels import PANELS, populations_alone

PAGE = ROOT / "docs/methods/backtests.md"
CENSUS = {"kind": "transitions", "interval": 5}
WITH_TABLES = {
    "England and Wales, 2014 to 2019": ("england-wales-history", [(2014, 2019)], {}),
    "The same, to 2022": ("england-wales-history", [(2014, 2022)], {}),
    "The same, 2019 to 2022": ("england-wales-history", [(2019, 2022)], {}),
    "Bavaria, the mean of six windows": (
        "bavaria-districts",
        [(2005, 2010), (2005, 2020), (2010, 2020), (2009, 2024), (2016, 2021), (2014, 2024)],
        {},
    ),
    "Australia, 2006 to 2016": ("australia-states", [(2006, 2016)], CENSUS),
    "New Zealand, 2006 to 2016": ("new-zealand-regions", [(2006, 2016)], CENSUS),
    "The same, 2001 to 2011": ("new-zealand-regions", [(2001, 2011)], CENSUS),
}
SHOWN = ["Forecast", "Cohort change ratios", "Hauer's method", "Controlled change ratios", "Constant shares"]
ERRORS = {
    "total_error": "Total",
    "zone_error": "Zones",
    "share_error": "Shares",
    "cell_error": "Cells",
    "median_zone_error": "Median",
    "crps": "CRPS",
}


def markdown(headings, rows):
    lines = [headings, *rows]
    text = [f"| {' | '.join(map(str, line))} |".replace("|  |", "| |") for line in lines]
    return "\n".join([text[0], "|---" * len(headings) + "|", *text[1:]])


def scores(results, methods):
    rows = []
    for title, result in results.items():
        for position, name in enumerate(methods):
            has_draws = (name, "Zones") in result.intervals.index
            held = f"{result.intervals.loc[(name, 'Zones'), 80]:.0f}" if has_draws else ""
            errors = [f"{result.population.loc[name, error]:z.2f}" for error in ERRORS]
            rows.append(["" if position else title, name, *errors, held])
    return markdown(["Study", "Method", *ERRORS.values(), "Held"], rows)


def leagues(results):
    """The skill of each method on each score, and the verdicts."""
    titles = {"share_error": "Shares", "median_zone_error": "Median zone", "cell_error": "Cells", "crps": "CRPS"}
    tables = {title: league(results, baseline="Cohort change ratios", score=score) for score, title in titles.items()}

    def skill(table, name):
        if name not in table.index:
            return ""
        return "{:z.0f} ({:z.0f} to {:z.0f})".format(*100 * table.loc[name, ["skill", "skill_low", "skill_high"]])

    rows = [[name, *(skill(table, name) for table in tables.values())] for name in tables["Shares"].index]
    verdicts = (f"- {table.attrs['verdict']}" for table in tables.values())
    return "\n".join([markdown(["Method", *tables], rows), "", *verdicts])


def bias(results):
    rows = []
    for title, result in results.items():
        own = result.predictions.query("method == 'Forecast' and observed > 0")
        windows = [own.base_year, own.target_year]
        third = np.ceil(3 * own.base.groupby(windows).rank(pct=True))
        medians = (100 * (own.scaled / own.observed - 1)).groupby([third, *windows]).median().groupby(level=0).mean()
        rows.append([title, *(f"{each:+z.1f}" for each in medians)])
    return markdown(["Study", "Smallest third", "Middle third", "Largest third"], rows)


def projection_intervals():
    rows = []
    for title, name, years in (
        ("Australia", "australia-states", (1996, 2001, 2006)),
        ("New Zealand", "new-zealand-regions", (2001, 2006)),
    ):
        windows = [(year, year + 10) for year in years]
        result = backtest(sources.dataset(name), windows=windows, methods=["Multiregional"], draws=1000, **CENSUS)
        for position, window in enumerate(result.windows):
            counts = window.coverage[["inside", "below", "above"]]
            held = [f"{inside} of {count}" for inside, count in zip(counts.inside, counts.sum(axis=1), strict=True)]
            rows.append(["" if position else title, window.base_year, *held])
    return markdown(["Study", "From", "Total", "Zones", "Age bands", "Zones by band"], rows)


def dutch_flows():
    merged = ["GM0080", "GM0299", "GM0385", "GM1900"]
    result = backtest(sources.dataset("netherlands-municipalities"), base_year=2015, target_year=2018, exclude=merged)

    def rows(table, styles):
        return [[name, *(format(row[key], style) for key, style in styles.items())] for name, row in table.iterrows()]

    totals = {"error": ".2f", "error_out": ".2f", "error_in": ".2f", "r": ".4f", "srmse": ".3f"}
    pairs = {"dissimilarity": ".2f", "forecast_dissimilarity": ".2f", "r_squared": ".4f", "srmse": ".3f"}
    mean_km = f"Mean km ({result.distribution.observed_mean_cost.iloc[0]:.2f})"
    first = markdown(["Totals", "Error, % of moves", "Out", "In", "r", "SRMSE"], rows(result.totals, totals))
    second = markdown(
        ["Distribution", "Dissimilarity", "With forecast totals", "r²", "SRMSE", mean_km],
        rows(result.distribution, pairs | {"predicted_mean_cost": ".2f"}),
    )
    return f"{first}\n\n{second}"


def main():
    needed = {*PANELS, *(name for name, _, _ in WITH_TABLES.values()), "netherlands-municipalities"}
    if lacking := sorted(name for name in needed if not sources.has_dataset(name)):
        sys.exit(f"Set MIGCORE_DATASETS to the folder that holds {', '.join(lacking)}.")
    with TemporaryDirectory() as folder:
        panels = {
            panel.title: backtest(populations_alone(name, Path(folder)), windows=panel.windows)
            for name, panel in PANELS.items()
        }
    methods = ["Forecast", "Multiregional", "Cohort change ratios"]
    with_tables = {
        title: backtest(sources.dataset(name), windows=windows, methods=methods, **options)
        for title, (name, windows, options) in WITH_TABLES.items()
    }
    parts = {
        "panels": scores(panels, SHOWN),
        "league": leagues(panels),
        "bias": bias(panels),
        "tables": scores(with_tables, methods),
        "projection": projection_intervals(),
        "dutch": dutch_flows(),
    }
    for name, part in parts.items():
        replace_part(PAGE, name, part)


if __name__ == "__main__":
    main()
