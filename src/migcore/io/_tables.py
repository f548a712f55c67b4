"""Clean long tables: UTF-8, commas, one header row, and one row for each combination of keys."""

import gzip
import io
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from migcore._checks import some
from migcore.errors import InputError

_KEYS = ("zone", "origin", "destination", "year", "sex", "age")
_SEXES = {"f": "F", "female": "F", "m": "M", "male": "M"}
_OLDEST = 150
_BOUNDS = {"lat": (-90, 90), "lon": (-180, 360), "x": (-1e15, 1e15), "y": (-1e15, 1e15), "cost": (0, np.inf)}
_BOUNDS |= {"net_migrants": (-1e15, 1e15)}
_COUNT = (0, 1e15)


@dataclass(frozen=True)
class Table:
    """`rows` is a DataFrame indexed by line number. A blank number is NaN until somebody needs it."""

    path: Path
    rows: Any

    def __contains__(self, column: str) -> bool:
        return column in self.rows

    def where(self, keep: Any) -> "Table":
        return Table(self.path, self.rows[keep])

    def refuse(self, faulty: Any, column: str, rule: str) -> None:
        """Raise an error for the first row that is `faulty`, if one is."""
        lines = self.rows.index[np.asarray(faulty)]
        if len(lines):
            value = self.rows[column].loc[lines[:1]].tolist()[0]
            shown = "blank" if pd.isna(value) or value == "" else repr(value)
            others = f" ({len(lines):,} lines have this fault)" if len(lines) > 1 else ""
            raise InputError(f"{self.path}, line {lines[0]}: {column} is {shown}{others}. {rule}")

    def numbers(self, column: str) -> Any:
        self.refuse(self.rows[column].isna(), column, "A blank is not taken for 0: give a number, or drop the row.")
        return self.rows[column].to_numpy()


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = (), texts: Sequence[str] = ()) -> Table:
    """Read and check the named columns, and ignore any others. `texts` are those of them that stay as they are."""
    text = _read_text(path)
    headings = [str(heading).strip().lower() for heading in text.iloc[0]]
    if missing := [column for column in required if column not in headings]:
        raise InputError(
            f"{path} lacks the column{'s' if len(missing) > 1 else ''} {some(missing)}. Its first line has "
            f"{some(map(repr, headings))}, and must name {', '.join(required)}, separated by commas."
        )
    wanted = [column for column in (*required, *optional) if column in headings]
    if repeated := [column for column in wanted if headings.count(column) > 1]:
        raise InputError(f"{path} has two columns called {repeated[0]}. Remove or rename one.")

    body = text.iloc[1:].set_axis(text.index[1:] + 1)
    body = body[(body != "").any(axis=1)]
    raw = Table(path, pd.DataFrame({column: body[headings.index(column)] for column in wanted}))
    table = Table(
        path, pd.DataFrame({column: _parse(raw, column, column in texts) for column in wanted}, index=body.index)
    )
    _refuse_repeated_keys(table, [*_KEYS, *texts] if "zone" not in table else _KEYS)
    return table


def _read_text(path: Path) -> Any:
    # With no header, pandas refuses a row that is too long, where it would otherwise shift the columns.
    try:
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        if b"\0" in content:  # UTF-16, or damage. pandas would silently end a field there.
            raise UnicodeError
        return pd.read_csv(
            io.BytesIO(content),
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            encoding="utf-8-sig",
        )
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV in UTF-8.") from None
    except pd.errors.EmptyDataError:
        raise InputError(f"{path} has nothing on its first line, which must name the columns.") from None
    except pd.errors.ParserError as cause:
        detail = str(cause).rpartition("error: ")[2].strip()
        raise InputError(f"{path} is not a comma-separated table under one header row: {detail}.") from None
    except (OSError, EOFError, zlib.error) as cause:
        raise InputError(f"{path} cannot be read: {cause}.") from None


def _parse(raw: Table, column: str, as_text: bool) -> Any:
    """One column's values. Each distinct text is converted once, and most columns have few."""
    codes, distinct = pd.factorize(raw.rows[column])
    texts = pd.Series(distinct, dtype=object).str.strip()

    def require(valid: Any, rule: str) -> None:
        raw.refuse(~np.asarray(valid)[codes], column, rule)

    if as_text or column == "name":
        values = texts
    elif column in ("zone", "origin", "destination"):
        values = texts
        require(texts != "", "Every row needs a zone code.")
    elif column == "sex":
        values = texts.str.lower().map(_SEXES)
        require(values.notna(), "It must be F or M. Remove rows of totals, or the column if sexes are combined.")
    else:
        values = _parse_numbers(column, texts, require)
    return values.to_numpy()[codes]


def _parse_numbers(column: str, texts: Any, require: Callable[[Any, str], None]) -> Any:
    values = pd.to_numeric(texts, errors="coerce").astype(np.float64)
    if column == "year":
        require(values.between(0, 9999) & (values == values.round()), "It must be a single year, such as 2021.")
        return values.astype(np.int64)
    if column == "age":
        require(values.between(0, _OLDEST) & (values == values.round()), "It must be the first age in the group.")
        return values.astype(np.int64)
    require(values.notna() | (texts == ""), "It must be a plain number, with no thousands separator.")
    lowest, highest = _BOUNDS.get(column, _COUNT)
    require(~(values < lowest), f"It cannot be below {lowest:g}.")
    require(~(values > highest), f"It cannot be above {highest:g}.")
    return values


def _refuse_repeated_keys(table: Table, columns: Sequence[str]) -> None:
    keys = table.rows[[column for column in columns if column in table]]
    repeats = keys[keys.duplicated()]
    if len(repeats):
        key = repeats.iloc[0]
        first = keys.index[(keys == key).all(axis=1)][0]
        raise InputError(
            f"{table.path}, lines {first} and {repeats.index[0]}: both are for "
            f"{', '.join(f'{column} {value}' for column, value in key.items())}. Add them together, or remove one."
        )
