"""The flags that say how to read a table, for every command that is given one."""

import functools
import inspect
import tomllib
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal

import typer

from migcore.cli._arguments import numbers, pairs, whole_numbers
from migcore.errors import InputError

Repeated = list[str] | None
Reading = dict[str, Any]
"""Options for reading, which the reader checks."""

Read = Annotated[
    Repeated, typer.Option(metavar="TABLE.OPTION=VALUE", help="An option for reading another table. May be repeated.")
]
_ARE_TEXT = "sheet", "origins", "encoding", "decimal", "age_at"


def _reading(
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet, or an array in OMX or HDF5.")] = None,
    origins: Annotated[
        Literal["rows", "columns"] | None, typer.Option(help="Where a square table has its origins.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1252.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark.")] = None,
    lines: Annotated[str | None, typer.Option(metavar="FIRST-LAST", help="The lines to read.")] = None,
    columns: Annotated[
        Repeated, typer.Option(metavar="COLUMN=HEADING", help="Name a column, or join several with +. May be repeated.")
    ] = None,
    drop: Annotated[Repeated, typer.Option(metavar="HEADING", help="Leave out a column. May be repeated.")] = None,
    rename: Annotated[Repeated, typer.Option(metavar="OLD=NEW", help="Correct a label. May be repeated.")] = None,
    marks: Annotated[
        Repeated, typer.Option(metavar="MARK=NUMBER", help="Say what a mark means. May be repeated.")
    ] = None,
    add_up: Annotated[bool, typer.Option("--add-up", help="Add rows that have the same keys.")] = False,
    age_at: Annotated[
        Literal["event", "end"] | None, typer.Option(help="Whether ages are at the event, or at the end of the year.")
    ] = None,
    where: Annotated[
        Repeated,
        typer.Option(metavar="HEADING=LABEL", help="Keep only such rows, or with =! drop them. May be repeated."),
    ] = None,
    level: Annotated[str | None, typer.Option(metavar="N|all", help="The level of zones to keep, if not 0.")] = None,
    scale: Annotated[float | None, typer.Option(help="A factor on every figure, such as 1000.")] = None,
) -> Reading:
    """Those options that were given."""
    options = {
        "sheet": sheet,
        "origins": origins,
        "encoding": encoding,
        "decimal": decimal,
        "lines": whole_numbers("--lines", lines, "-") if lines else None,
        "columns": pairs("--columns", columns, "origin=ur5_rc13"),
        "drop": drop,
        "rename": pairs("--rename", rename, "Norrheast=Northeast"),
        "marks": numbers("--marks", marks, "x=0"),
        "add_up": add_up,
        "age_at": age_at,
        "where": _filters(where or []),
    }
    given: Reading = {name: value for name, value in options.items() if value}
    if level is not None:
        given["level"] = int(level) if level.isdecimal() else level
    if scale is not None:
        given["scale"] = scale
    return given


def _filters(items: list[str]) -> dict[str, list[str]]:
    filters: dict[str, list[str]] = {}
    for item in items:
        heading, has_label, label = item.partition("=")
        if not has_label:
            raise InputError(f"--where is {item!r}.", "Write it as in Sex=Females.")
        filters.setdefault(heading.strip(), []).append(label.strip())
    return filters


def reads_a_table(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for reading, in place of its argument `reading`."""
    flags = inspect.signature(_reading).parameters
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]

    @functools.wraps(command)
    def with_flags(**given: object) -> None:
        command(reading=_reading(**{name: given.pop(name) for name in flags}), **given)  # type: ignore[arg-type]

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *flags.values())]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags


def by_table(items: Repeated, tables: tuple[str, ...]) -> dict[str, Reading]:
    """From `--read`. A value is written as in a scenario, though plain text needs no quotes."""
    found: dict[str, Reading] = {}
    for item in items or []:
        key, has_value, text = item.partition("=")
        table, _, name = key.strip().partition(".")
        name = name.replace("-", "_")
        if table not in tables or not (name and has_value):
            raise InputError(
                f"--read is {item!r}.", f"Write it as in {tables[0]}.sheet=Data, for {' or '.join(tables)}."
            )
        value: object = text
        with suppress(tomllib.TOMLDecodeError):
            parsed = tomllib.loads(f"value = {text}")["value"]
            value = text if name in _ARE_TEXT and not isinstance(parsed, str) else parsed
        found.setdefault(table, {})[name] = value
    return found
