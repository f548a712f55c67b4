"""Excel workbooks, old and new."""

import difflib
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._formats._grids import Grid, line_range
from migcore.io._request import Request


class Workbook:
    def __init__(self, path: Path) -> None:
        from python_calamine import CalamineError, CalamineWorkbook

        self.path = path
        _limits.check(path, "bytes", path.stat().st_size, _limits.WORKBOOK_BYTES)
        try:
            if zipfile.is_zipfile(path):
                _check_size(path)
            with path.open("rb") as file:
                self.book = CalamineWorkbook.from_filelike(file)
        except (CalamineError, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as cause:
            raise InputError(f"{path} cannot be read as a workbook: {cause}.") from None

    def choose(self, request: Request) -> list[str]:
        """The sheet that is named, or else all that are visible."""
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        sheet = request.options.sheet
        names: list[str] = self.book.sheet_names
        visible = [
            each.name
            for each in self.book.sheets_metadata
            if each.visible == SheetVisibleEnum.Visible and each.typ == SheetTypeEnum.WorkSheet
        ]
        if not visible:
            raise InputError(f"{self.path} has no visible sheets.")
        if sheet is None:
            return visible
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            return [names[sheet]]
        if found := [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]:
            return found[:1]
        nearest = difflib.get_close_matches(str(sheet), visible, 1, 0)[0]
        raise InputError(
            f"{self.path} has no sheet {sheet!r}. It has {some(map(repr, names), 20)}.",
            request.advice("The nearest is", sheet=nearest),
        )

    def grid(self, name: str, request: Request) -> Grid:
        from python_calamine import CalamineError

        try:
            sheet = self.book.get_sheet_by_name(name)
            rows: Sequence[Sequence[object]] = sheet.to_python()
        except CalamineError as cause:
            raise InputError(f"{request.name} cannot be read: {cause}.") from None
        first, last = line_range(request)
        top = 1 + (sheet.start[0] if sheet.start else 0)
        rows = rows[max(first - top, 0) : max(last - top + 1, 0)]
        return Grid.of(rows, range(max(first, top), max(first, top) + len(rows)))


def _check_size(path: Path) -> None:
    """The library fills the whole rectangle that a sheet's cells span, so one far-off cell could take all memory."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if not any(member.filename.lower() == "xl/workbook.xml" for member in members):
            raise InputError(f"{path} is a zip archive but not an xlsx workbook.", "Unpack it, or save it as xlsx.")
        _limits.check_unpacked(path, path.stat().st_size, sum(m.file_size for m in members), _limits.WORKBOOK_BYTES)
        for member in (member for member in members if "sheets/" in member.filename.lower()):
            rows = columns = 0
            rest = b""
            with archive.open(member) as file:
                while block := file.read(4_000_000):
                    # A cell that is only formatted closes its own tag, and takes no room.
                    cells = re.findall(rb"""\sr=["']([A-Za-z]{1,7})(\d{1,12})["'][^>/]*>""", rest + block)
                    rows = max([rows, *map(int, {row for _, row in cells})])
                    columns = max([columns, *map(_column_number, {letters for letters, _ in cells})])
                    _limits.check(path, "cells in the span of a sheet", rows * columns, _limits.SHEET_CELLS)
                    rest = block[-200:]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))
