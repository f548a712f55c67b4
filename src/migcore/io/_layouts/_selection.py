"""Choosing rows and columns by the option where, joining codes, and scaling by a unit."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._filters import passes
from migcore.io._formats._grids import Grid
from migcore.io._layouts._body import Body
from migcore.io._layouts._layout import Layout
from migcore.io._request import Request

_POWER = re.compile(r"power ?code( code)?|unit mult(iplier)?|scalar (factor|id)")
_UNIT = re.compile(r"units?( of measure| measure)?|uom|measure|einheit|eenheid|multiplier")


def further_columns(layout: Layout, request: Request) -> dict[str, int]:
    """Those that are read though they are neither keys nor numbers, by a name that starts with #."""
    further = {f"#part {part.position}": part.position for parts in layout.joined.values() for part in parts}
    for heading in request.options.where:
        position = layout.position_of(heading)
        if position is not None:
            further[f"#where {heading}"] = position
        elif heading.casefold() not in layout.keys_across:
            known = [layout.headings[k] for k in (*layout.labels.values(), *layout.unused)] + layout.keys_across
            raise InputError(
                f"{request.name} has no column {heading!r}, for the option where.", f"It has {some(known, 20)}."
            )
    if request.schema.adds_up:
        for k in layout.unused:
            plain = vocabulary.words(layout.headings[k])
            if _POWER.fullmatch(plain):
                further[f"#power {k}"] = k
            elif _UNIT.fullmatch(plain):
                further[f"#unit {k}"] = k
    return further


def chosen_columns(layout: Layout, request: Request) -> Layout:
    """The option where, for keys that are in the headings."""
    for heading, wanted in request.options.where.items():
        key = heading.casefold()
        if key in layout.keys_across and layout.position_of(heading) is None:
            chosen = passes([value.keys[key] for value in layout.values], wanted, heading, key, request)
            layout = replace(layout, values=[value for value, keep in zip(layout.values, chosen, strict=True) if keep])
    return layout


def choose_rows(body: Body, layout: Layout, request: Request) -> None:
    role_at = {position: key for key, position in layout.labels.items()}
    for heading, wanted in request.options.where.items():
        if (name := f"#where {heading}") in body.codes:
            used = np.flatnonzero(np.bincount(body.codes[name]))
            key = role_at.get(layout.position_of(heading) or 0, "")
            chosen = np.zeros(len(body.texts[name]), np.bool_)
            chosen[used] = passes([body.texts[name][code] for code in used], wanted, heading, key, request)
            rows = chosen[body.codes.pop(name)]
            request.notes.append(f"{np.count_nonzero(~rows):,} line(s) are left out by their {heading}.")
            for name in request.schema.values:
                columns = [value.name == name and not value.is_total for value in layout.values]
                left_out = np.nansum(body.values[~rows][:, columns])
                request.account.append(f"The option where leaves out {left_out:,.10g} of {name}, by {heading}.")
            body.keep(rows)


def join_codes(body: Body, layout: Layout) -> None:
    """A part that is a number is padded with zeros, which a spreadsheet drops."""
    for key, parts in layout.joined.items():
        columns = []
        for part in parts:
            name = f"#part {part.position}"
            texts = body.texts[name]
            width = part.width or max((len(text) for text in texts if text.isdecimal()), default=0)
            padded = np.array([text.zfill(width) if text.isdecimal() else text for text in texts], object)
            columns.append(padded[body.codes[name]])
        body.codes[key], joined = pd.factorize(np.sum(columns, axis=0))
        body.texts[key] = joined.tolist()


def apply_units(body: Body, grid: Grid, layout: Layout, request: Request) -> None:
    """Counts in thousands or millions are multiplied out. A title decides only if the figures bear it out."""
    factors, reason = _factors_by_row(body)
    given = request.options.scale
    if reason is None and request.schema.adds_up:
        header = [row[value.position] for row in grid.head[layout.header : layout.body] for value in layout.values]
        reason = next(filter(vocabulary.unit, [*header, *body.units]), None)
        titles = [text for row in grid.head[: layout.body] for text in row if vocabulary.unit(text)]
        if reason is None and titles and given is None:
            reason = titles[0]
            if not (np.nan_to_num(body.values) % 1).any():
                raise InputError(
                    f"{request.name} has {reason[:120]!r}, but its figures are whole, as counts of people are.",
                    request.advice(
                        "Give the option scale, which is 1 if they are such counts. If it means what it says",
                        scale=vocabulary.unit(reason),
                    ),
                )
        factors = np.array(vocabulary.unit(reason or "") or 1.0)
    if given is not None:
        if reason and (factors != given).any():
            request.doubts.append(f"Its figures are multiplied by {given:,g}, as asked, though it says {reason!r}.")
        factors = np.array(given)
        reason = "the option scale"
    if (factors != 1).any():
        counts = [value.name in request.schema.values for value in layout.values]
        with np.errstate(over="ignore"):  # What is too large is refused in its turn.
            scaled = body.values[:, counts] * factors.reshape(-1, 1)
            # 1.001 thousand must be a whole number of people, but a rate per 1,000 needs all its digits.
            body.values[:, counts] = scaled.round(6) if factors.min() >= 1 else scaled
        request.notes.append(f"Its figures are multiplied by {factors.max():,.10g}, going by {reason!r}.")


def _factors_by_row(body: Body) -> tuple[np.ndarray, str | None]:
    """From a column such as UNIT_MULT, and the first of its labels that is not 1."""
    for name in body.codes:
        if name.startswith(("#power", "#unit")):
            texts = body.texts[name]
            by_label = [_factor(text, name.startswith("#power")) for text in texts]
            factors = np.array(by_label)[body.codes[name]]
            if (factors != 1).any():
                return factors, texts[body.codes[name][np.argmax(factors != 1)]]
    return np.array(1.0), None


def _factor(label: str, may_be_power: bool) -> float:
    if may_be_power and re.fullmatch(r"\d\d?", label):
        return 10.0 ** int(label)
    return vocabulary.factor_of_unit(label)
