"""A long table as a workbook that is fit to publish: notes, and then a sheet for each figure with years across."""

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from migcore._system.files import whole_file
from migcore.errors import InputError

if TYPE_CHECKING:
    import xlsxwriter

_MOST_ROWS = 1_048_575
_TOTAL = "Total"
_FORMATS = {
    "total_fertility": "0.00",
    "life_expectancy": "0.0",
    "median_age": "0.0",
    "old_age_dependency": "0.0%",
    "growth_rate": "0.00%",
    "net_migration_rate": "0.00%",
}
_HEADING = {"bold": True, "bottom": 1, "bg_color": "#F3F6F9"}
_TEXT_IS_TEXT = {"strings_to_formulas": False, "strings_to_urls": False, "constant_memory": True}


def with_totals(table: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """With a row for each sum over ages, sexes, subgroups and places, which stands before its parts."""
    figures = list(table.columns.drop([*keys, "year"]))
    named = dict(zip(table.zone, table["name"], strict=True)) if "name" in keys else {}
    keys = [key for key in keys if key != "name"]
    order = {key: pd.Index([_TOTAL] if key != "variant" else []).append(pd.Index(table[key].unique())) for key in keys}
    for key in (key for key in keys if key != "variant"):
        if not order[key].is_unique:
            raise InputError(
                f"A {key} is called {_TOTAL!r}, and so are the rows of totals.", "Rename it, or write CSV."
            )
        sums = table.groupby([*(other for other in keys if other != key), "year"], sort=False)[figures].sum()
        table = pd.concat([table, sums.reset_index().assign(**{key: _TOTAL})], ignore_index=True)
    if named:
        table["name"] = table.zone.map(named).fillna("")
    return table.iloc[np.lexsort([order[key].get_indexer(pd.Index(table[key])) for key in reversed(keys)])]


def write_workbook(
    path: str | os.PathLike[str], table: pd.DataFrame, keys: Sequence[str], notes: Sequence[str]
) -> None:
    """`keys` are the columns, besides year, that tell rows apart. A note that ends in a colon is a heading."""
    rows, labels = pd.MultiIndex.from_frame(table[list(keys)]).factorize()
    if len(labels) > _MOST_ROWS:
        raise InputError(
            f"The table has {len(labels):,} rows, and a sheet holds {_MOST_ROWS:,}.",
            "Use groups or bands, or write CSV.",
        )
    columns, years = pd.factorize(table["year"], sort=True)
    with whole_file(path) as partial, _new_book(partial) as book:
        _add_notes(book, notes)
        for name in table.columns.drop([*keys, "year"]):
            values = np.full((len(labels), len(years)), np.nan)
            values[rows, columns] = table[name]
            _add_figure(book, name, keys, labels.tolist(), years.tolist(), values)


def write_sheets(path: str | os.PathLike[str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> None:
    """Each table as it stands, on a sheet of its name."""
    for name, table in tables.items():
        if len(table) > _MOST_ROWS:
            raise InputError(f"The table {name} has {len(table):,} rows, and a sheet holds {_MOST_ROWS:,}.")
    with whole_file(path) as partial, _new_book(partial) as book:
        _add_notes(book, notes)
        heading = book.add_format(_HEADING)
        for name, table in tables.items():
            sheet = book.add_worksheet(name.capitalize()[:31])
            for position, column in enumerate(table):
                kind = table[column].dtype.kind
                width = 10 if kind in "biuf" else table[column].astype(str).str.len().max()
                number = book.add_format({"num_format": "#,##0.00"}) if kind == "f" else None
                sheet.set_column(position, position, min(max(width, len(str(column))) + 3, 40), number)
            sheet.freeze_panes(1, 0)
            sheet.write_row(0, 0, list(map(str, table)), heading)
            cells = table.replace([np.inf, -np.inf], np.nan).astype(object)
            for row, values in enumerate(cells.where(cells.notna(), None).to_numpy().tolist(), 1):
                sheet.write_row(row, 0, values)


@contextmanager
def _new_book(path: Path) -> "Iterator[xlsxwriter.Workbook]":
    """XlsxWriter keeps each sheet in a temporary file. On a full disk it would leave those behind, still open."""
    import xlsxwriter

    packed = io.BytesIO()
    with TemporaryDirectory(prefix="migcore-", ignore_cleanup_errors=True) as folder:
        book = xlsxwriter.Workbook(packed, _TEXT_IS_TEXT | {"tmpdir": folder})
        try:
            yield book
            book.close()
        except xlsxwriter.exceptions.FileCreateError as fault:
            raise fault.args[0] from None
        finally:
            for sheet in book.worksheets():
                with suppress(OSError):
                    sheet.row_data_fh.close()
    path.write_bytes(packed.getbuffer())


def _add_notes(book: "xlsxwriter.Workbook", notes: Sequence[str]) -> None:
    sheet = book.add_worksheet("Notes")
    sheet.set_column(0, 0, 120)
    sheet.hide_gridlines(2)
    heading = book.add_format({"bold": True, "font_size": 13})
    text = book.add_format({"text_wrap": True, "valign": "top"})
    for row, note in enumerate(notes):
        sheet.write_string(row, 0, note.removesuffix(":"), heading if note.endswith(":") else text)


def _add_figure(
    book: "xlsxwriter.Workbook",
    name: str,
    keys: Sequence[str],
    labels: list[tuple[object, ...]],
    years: list[int],
    values: np.ndarray,
) -> None:
    sheet = book.add_worksheet(name.replace("_", " ").capitalize()[:31])
    form = {"num_format": next((form for key, form in _FORMATS.items() if key in name), "#,##0")}
    plain, bold = book.add_format(form), book.add_format(form | {"bold": True})
    heading = book.add_format(_HEADING)
    for column, key in enumerate(keys):
        longest = max(len(str(label)) for label in (key, *(row[column] for row in labels)))
        sheet.set_column(column, column, min(longest + 3, 40))
    sheet.set_column(len(keys), len(keys) + len(years), 12)
    sheet.freeze_panes(1, len(keys))
    sheet.repeat_rows(0)
    sheet.write_row(0, 0, [*(key.capitalize() for key in keys), *years], heading)
    for row, (label, figures) in enumerate(zip(labels, values, strict=True), 1):
        is_total = next(filter(None, reversed(label)), None) == _TOTAL  # Of the rows just below it.
        number = bold if is_total else plain
        for column, text in enumerate(label):
            sheet.write_string(row, column, str(text), bold if is_total else None)
        for column in np.flatnonzero(np.isfinite(figures)).tolist():
            sheet.write_number(row, len(keys) + column, figures[column], number)
