"""PC-Axis, as Statistics Sweden's specification of the format (AXIS-VERSION 2013) has it.

A file is a list of statements such as ``VALUES("region")="North","South";``, and then DATA, which runs through the
variables of the STUB and the HEADING with the last changing fastest. Only the file's main language is read.
"""

import codecs
import itertools
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._formats import _text
from migcore.io._formats._grids import Grid, cube, frame_grid
from migcore.io._request import Request

_STATEMENT = re.compile(
    r'\s*([A-Z][\w-]*+)(\[[^\]]*+\])?\s*+(?:\(((?:"[^"]*+"|[^")])*+)\))?\s*+=((?:"[^"]*+"|[^";])*+);?'
)
_Statements = Mapping[tuple[str, ...], list[str]]


def pc_axis_grid(request: Request) -> Grid:
    statements, data = _parse("".join(_text.text_blocks(request.path, _encoding(request))), request)
    variables = [*statements.get(("STUB",), ()), *statements.get(("HEADING",), ())]
    if not variables or len(set(variables)) < len(variables):
        raise InputError(f"{request.name} needs a STUB or a HEADING that names each of its variables once.")
    values = {name: _values_of(name, statements, request) for name in variables}
    _limits.check(request.name, "cells", math.prod(map(len, values.values())), _limits.SHEET_CELLS)
    figures = _figures(data, statements, values, request)

    labels = {}
    for name, own in values.items():
        codes = statements.get(("CODES", name), [])
        # Two places can have one name, and only their codes then tell them apart.
        labels[name] = codes if len(set(own)) < len(own) == len(set(codes)) == len(codes) else own
        (total,) = statements.get(("ELIMINATION", name), ["NO"])[:1] or ["NO"]
        if total in own:
            request.declared_totals.add(labels[name][own.index(total)])
        elif total == "YES":
            request.declared_parts.add(name)
    frame = cube(labels).assign(value=figures, unit=" ".join(statements.get(("UNITS",), ())))
    for contents in statements.get(("CONTVARIABLE",), [])[:1]:
        for name, label in zip(values.get(contents, ()), labels.get(contents, ()), strict=True):
            if ("UNITS", name) in statements:
                frame.loc[frame[contents] == label, "unit"] = " ".join(statements["UNITS", name])
    for name in variables:
        if ("TIMEVAL", name) in statements:
            request.declared_roles["year"] = name
    return frame_grid(lambda: iter([frame]))


def _encoding(request: Request) -> str:
    with request.path.open("rb") as file:
        start = file.read(100_000)
    declared = re.search(rb'(?m)^\s*CODEPAGE\s*=\s*"([\w -]+)"', start)
    if request.options.encoding or not declared or start.startswith(codecs.BOM_UTF8):
        return _text.encoding_of(request)
    try:
        "".encode(name := codecs.lookup(declared[1].decode()).name)
    except (LookupError, UnicodeError):
        return _text.encoding_of(request)
    return "cp1252" if name == "iso8859-1" else name  # Windows programs say the one, and write the other.


def _parse(text: str, request: Request) -> tuple[_Statements, str]:
    """Each statement's items, by its keyword and its subkeys; and the text of the data."""
    statements: dict[tuple[str, ...], list[str]] = {}
    position = 0
    while not (data := re.compile(r"\s*DATA\s*=").match(text, position)):
        # A long note may go on in further strings, each with a semicolon of its own.
        found = _STATEMENT.match(text, position) or re.compile(r'\s*(?:"[^"]*+"\s*)*+;').match(text, position)
        if found is None:
            line = text.count("\n", 0, position) + 2
            raise InputError(f"{request.name}, near line {line}: this is no statement of PC-Axis, or DATA is missing.")
        position = found.end()
        if found.re is _STATEMENT and not found[2]:
            statements[found[1], *_items(found[3] or "")] = _items(found[4])
    return statements, text[data.end() :]


def _items(text: str) -> list[str]:
    """Commas separate them. Strings with no comma between them are one, which was too long for a line."""
    items = re.findall(r'(?:"[^"]*"|[^",])+', text)
    return [("".join(re.findall(r'"([^"]*)"', item)) if '"' in item else item).strip() for item in items]


def _values_of(variable: str, statements: _Statements, request: Request) -> list[str]:
    """Those of time may be given only in its TIMEVAL, after the kind of period."""
    values = statements.get(("VALUES", variable)) or statements.get(("TIMEVAL", variable), [])[1:]
    if not values:
        raise InputError(f"{request.name} has no VALUES for its variable {variable!r}.")
    return values


def _figures(data: str, statements: _Statements, values: Mapping[str, Sequence[str]], request: Request) -> pd.Series:
    """In a sparse file, each row starts with the KEYS of its stub, and a row of zeros is left out."""
    tokens = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|([^\s,;"]+)', data)]
    cells = math.prod(map(len, values.values()))
    keyed = [name for name in values if ("KEYS", name) in statements]
    if keyed:
        kinds = (
            statements.get(("CODES" if statements["KEYS", name] == ["CODES"] else "VALUES", name), ()) for name in keyed
        )
        row_of = {key: row for row, key in enumerate(itertools.product(*kinds))}
        shape = math.prod(len(values[name]) for name in keyed), -1
        rows = np.full(cells, "0", object).reshape(shape)
        width = len(keyed) + rows.shape[1]
        for first in range(0, len(tokens), width):
            key = tuple(token.strip() for token in tokens[first : first + len(keyed)])
            is_whole = first + width <= len(tokens) and keyed == list(values)[: len(keyed)]
            if row_of.get(key, len(rows)) >= len(rows) or not is_whole:
                raise InputError(f"{request.name} has a row of data for {', '.join(key)}, which does not fit its KEYS.")
            rows[row_of[key]] = tokens[first + len(keyed) : first + width]
        tokens = rows.ravel().tolist()
    if len(tokens) != cells:
        raise InputError(f"{request.name} has {len(tokens):,} figures, for {cells:,} cells.")
    # A dash is a true zero, and up to six dots are kinds of missing figure.
    return pd.Series(tokens, dtype=object).replace({"-": "0"} | {"." * count: ".." for count in range(3, 7)})
