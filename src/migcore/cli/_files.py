"""The commands that turn one file into another."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from migcore.cli._arguments import (
    whole_numbers,
)
from migcore.cli._reading import Reading, reads_a_table
from migcore.cli._screen import console, progress_bar
from migcore.errors import collect_warnings


@reads_a_table
def convert(
    source: Annotated[Path, typer.Argument(help="Text, a workbook, or any other format that migcore reads.")],
    target: Annotated[Path, typer.Argument(help="The file to write: .csv, .csv.gz, .parquet, .h5 or .omx.")],
    reading: Reading,
    table: Annotated[str | None, typer.Option(help="Which of a study's tables it is, if not flows.")] = None,
    year: Annotated[int | None, typer.Option(help="The year of a table that has none.")] = None,
) -> None:
    """Rewrite a table as long CSV, Parquet, HDF5 or OMX."""
    from migcore.io import convert as convert_file

    with progress_bar() as progress:
        progress("Converting", 0, 1)
        notes = convert_file(source, target, table=table, year=year, **reading)
    console().print(*(f"- {note}" for note in notes), f"Wrote {target}", sep="\n")


@reads_a_table
def export(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The table to write: .csv, .parquet or .xlsx.")],
    reading: Reading,
    what: Annotated[
        Literal["population", "components", "quantiles", "indicators", "flows", "households", "derived"],
        typer.Option(help="What to write."),
    ] = "population",
    bands: Annotated[
        str | None, typer.Option(metavar="0,15,65", help="The first age of each band, which may cut a group.")
    ] = None,
    groups: Annotated[Path | None, typer.Option(metavar="FILE", help="A table of each zone's group.")] = None,
    group_by: Annotated[str, typer.Option(metavar="COLUMN", help="That table's column.")] = "group",
    years: Annotated[str | None, typer.Option(metavar="Y,Y", help="The years to write, if not all.")] = None,
    by_sex: Annotated[bool, typer.Option(help="Whether to keep the sexes apart.")] = True,
    by_subgroup: Annotated[bool, typer.Option("--by-subgroup", help="Keep the subgroups apart.")] = False,
    whole: Annotated[bool, typer.Option("--whole", help="Give whole people that add up.")] = False,
    against: Annotated[Path | None, typer.Option(metavar="OLD.h5", help="An earlier result to set beside it.")] = None,
    rates: Annotated[Path | None, typer.Option(metavar="FILE", help="Rates per head by age, for derived.")] = None,
    people: Annotated[Literal["all", "household", "special"], typer.Option(help="Whom to count.")] = "all",
) -> None:
    """Write a result as a table or workbook, by age bands and groups of zones.

    Flags for reading are for --rates, or else for --groups.
    """
    from migcore.io import export as export_result

    starts = whole_numbers("--bands", bands) if bands else None
    chosen = whole_numbers("--years", years) if years else None
    with progress_bar() as progress:
        progress("Writing", 0, 1)
        notes = export_result(
            result,
            out,
            what=what,
            bands=starts,
            groups=groups,
            group_by=group_by,
            years=chosen,
            by_sex=by_sex,
            by_subgroup=by_subgroup,
            whole=whole,
            against=against,
            rates=rates,
            people=people,
            **reading,
        )
    console().print(*(f"- {note}" for note in notes), f"Wrote {out}", sep="\n")


def report(
    results: Annotated[list[Path], typer.Argument(help="Result files. The first is shown in full, beside the rest.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="By default, beside the first result.")] = None,
    title: Annotated[str | None, typer.Option(help="By default, the name of the study.")] = None,
    boundaries: Annotated[Path | None, typer.Option(metavar="FILE", help="GeoJSON or TopoJSON, for a map.")] = None,
    boundary_key: Annotated[str | None, typer.Option(help="The property that has the zones' codes.")] = None,
    boundary_layer: Annotated[str | None, typer.Option(help="The layer of a TopoJSON file.")] = None,
) -> None:
    """Write one self-contained web page of charts, tables and assumptions."""
    from migcore.report import write_report

    out = out or results[0].with_suffix(".html")
    with progress_bar() as progress, collect_warnings() as warnings:
        progress("Drawing", 0, 1)
        write_report(
            results, out, title=title, boundaries=boundaries, boundary_key=boundary_key, boundary_layer=boundary_layer
        )
    console().print(*(f"- {warning}" for warning in warnings), f"Wrote {out}", sep="\n")
