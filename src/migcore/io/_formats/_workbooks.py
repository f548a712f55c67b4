"""Excel workbooks, old and new."""

import difflib
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._formats._grids import Grid, line_range, read_as
from migcore.io._request import Request

_ERROR = re.compile(
    rb'<(?:\w+:)?c(?=[^>]* t="e")[^>]* r="(?P<column>[A-Z]{1,3})(?P<row>\d+)"[^>]*>'
    rb"(?:<(?:\w+:)?f[^>]*/>|<(?:\w+:)?f[^>]*>[^<]*</[\w:]+>)?<(?:\w+:)?v>(?P<error>#[^<]*)<"
)


class Workbook:
    def __init__(self, request: Request) -> None:
        from python_calamine import CalamineWorkbook

        self.path = path = request.path
        self._errors: Mapping[str, Mapping[tuple[int, int], str]] = {}
        _limits.check(path, "bytes", path.stat().st_size, _limits.WORKBOOK_BYTES)
        with read_as("a workbook", request), path.open("rb") as file:
            if file.read(2) == b"PK":  # An old workbook may hold a zip archive too, of its theme.
                self._errors = _scan(path)
            file.seek(0)
            self.book = CalamineWorkbook.from_filelike(file)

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
        nearest = difflib.get_close_matches(str(sheet), visible, 1, 0.8)
        raise InputError(
            f"{self.path} has no sheet {sheet!r}. It has {some(map(repr, names), 20)}.",
            request.advice("Choose one of those. The nearest is", sheet=nearest[0]) if nearest else "",
        )

    def grid(self, name: str, request: Request) -> Grid:
        with read_as("a workbook", request):
            sheet = self.book.get_sheet_by_name(name)
            rows: list[list[Any]] = sheet.to_python()
        first, last = line_range(request)
        top, left = (1 + each for each in sheet.start or (0, 0))
        for (row, column), error in self._errors.get(name, {}).items():
            if 0 <= row - top < len(rows) and 0 <= column - left < len(rows[0]):
                rows[row - top][column - left] = error
        rows = rows[max(first - top, 0) : max(last - top + 1, 0)]
        return Grid.of(rows, range(max(first, top), max(first, top) + len(rows)))


def _scan(path: Path) -> dict[str, dict[tuple[int, int], str]]:
    """Each sheet's errors, such as #REF!, by row and column from 1. The library would give those as blanks.

    It also fills the whole rectangle that a sheet's cells span, so one far-off cell could take all memory.
    """
    errors: dict[str, dict[tuple[int, int], str]] = {}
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
                    for cell in _ERROR.finditer(rest + block) if b'"e"' in rest + block else ():
                        place = int(cell["row"]), _column_number(cell["column"])
                        errors.setdefault(Path(member.filename).name, {})[place] = cell["error"].decode()
                    rest = block[-9000:]  # A formula has up to 8,192 characters.
        return {name: errors.get(file, {}) for name, file in _sheet_files(archive).items()} if errors else {}


def _sheet_files(archive: zipfile.ZipFile) -> dict[str, str]:
    links, book = (
        ElementTree.fromstring(archive.read(f"xl/{name}")) for name in ("_rels/workbook.xml.rels", "workbook.xml")
    )
    files = {link.attrib["Id"]: Path(link.attrib["Target"]).name for link in links}
    sheets = (sheet.attrib for sheet in book.iterfind(".//{*}sheet"))
    return {sheet["name"]: files[link] for sheet in sheets for key, link in sheet.items() if key.endswith("}id")}


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))
