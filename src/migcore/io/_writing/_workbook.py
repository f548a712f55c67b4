"""A long table as a workbook that is fit to publish: notes, and then a sheet for each figure with years across."""

import io
import os
from collections.abc import Iterator, Sequence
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
_FORMATS = {
    "total_fertility": "0.00",
    "life_expectancy": "0.0",
    "median_age": "0.0",
    "old_age_dependency": "0.0%",
    "growth_rate": "0.00%",
    "net_migration_rate": "0.00%",
}
_TEXT_IS_TEXT = {"strings_to_formulas": False, "strings_to_urls": False, "constant_memory": True}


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
    number = book.add_format({"num_format": next((form for key, form in _FORMATS.items() if key in name), "#,##0")})
    heading = book.add_format({"bold": True, "bottom": 1, "bg_color": "#F3F6F9"})
    for column, key in enumerate(keys):
        longest = max(len(str(label)) for label in (key, *(row[column] for row in labels)))
        sheet.set_column(column, column, min(longest + 3, 40))
    sheet.set_column(len(keys), len(keys) + len(years), 12)
    sheet.freeze_panes(1, len(keys))
    sheet.repeat_rows(0)
    sheet.write_row(0, 0, [*(key.capitalize() for key in keys), *years], heading)
    for row, (label, figures) in enumerate(zip(labels, values, strict=True), 1):
        for column, text in enumerate(label):
            sheet.write_string(row, column, str(text))
        for column in np.flatnonzero(np.isfinite(figures)).tolist():
            sheet.write_number(row, len(keys) + column, figures[column], number)
