"""Months, quarters and other parts of a year. Events are added up to years, and of a population one part is chosen."""

from collections import Counter

import numpy as np

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._account import drop_totals
from migcore.io._cells import Cells
from migcore.io._request import Request

_PARTS_IN_A_YEAR = {"M": 12, "Q": 4, "H": 2}


def split_periods(cells: Cells, heading: str, request: Request) -> None:
    """Give the cells a key "period", if they are of events in parts of years. The year's label becomes a plain one."""
    texts = cells.labels["year"].tolist()
    periods = [each for each in vocabulary.periods(texts) if each]
    if len(periods) < len(texts) or not any(part for _, part in periods):
        return
    parts_by_year = Counter(year for year, part in set(periods) if part)
    are_events = request.schema.adds_up and "population" not in request.schema.values
    if not are_events and len({year for year, _ in periods}) < len(set(periods)):
        year = parts_by_year.most_common(1)[0][0]
        parts = sorted(part for own, part in periods if own == year and part)
        dates = [text for text, (own, _) in zip(texts, periods, strict=True) if own == year]
        raise InputError(
            f"{request.name} has several dates in {year}: {some(dates)}.",
            request.advice(
                "A year has one figure, so choose a date with the option where. For the middle of each year",
                where={heading: parts[len(parts) // 2]},
            ),
        )
    cells.labels["year"] = np.array([str(year) for year, _ in periods], object)
    expected = _PARTS_IN_A_YEAR.get(max(part for _, part in periods)[0], max(parts_by_year.values()))
    if not are_events or expected == 1:
        return
    names, part_of_label = np.unique([part for _, part in periods], return_inverse=True)
    cells.codes["period"] = part_of_label[cells.codes["year"]]
    cells.labels["period"] = np.array([name or "the whole year" for name in names], object)
    whole_years = {year for year, part in periods if not part}
    if short := sorted(year for year, count in parts_by_year.items() if count < expected and year not in whole_years):
        request.doubts.append(
            f"It has only {parts_by_year[short[0]]} of the {expected} periods of {short[0]}, so it lacks some of the "
            f"events of {some(short)}. The option where can leave a year out."
        )


def add_up_periods(cells: Cells, request: Request) -> None:
    """A year that has both a figure of its own and its parts keeps the one, which is checked against the others."""
    if "period" not in cells.codes:
        return
    is_whole = cells.labels["period"] == "the whole year"
    if is_whole.any():
        years = cells.codes["year"]
        has_whole, has_parts = (np.isin(years, years[own[cells.codes["period"]]]) for own in (is_whole, ~is_whole))
        both = cells.subset(has_whole & has_parts)
        if len(both.lines):
            drop_totals(both, "period", is_whole, request)
        cells.keep(is_whole[cells.codes["period"]] | ~has_whole)
    del cells.codes["period"]
    request.notes.append(f"Its periods are added up to years: {some(cells.labels.pop('period')[~is_whole], 4)}.")
    cells.add_up([key for key in cells.codes if key not in request.schema.texts])
