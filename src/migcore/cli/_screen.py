"""Progress bars and summaries."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

if TYPE_CHECKING:
    import pandas as pd

    from migcore.io._understanding import Understanding
    from migcore.kernels.options import Floats, Integers
    from migcore.study import Run


_ZONES_SHOWN = 10
_FUNCTIONS_FELT = 12


class Column(NamedTuple):
    """Of a league table. `style` is the format of its numbers."""

    heading: str
    style: str


POPULATION_ERRORS = {
    "total_error": Column("Total", "+.2f"),
    "zone_error": Column("Zones", ".2f"),
    "share_error": Column("Shares", ".2f"),
    "cell_error": Column("Cells", ".2f"),
    "median_zone_error": Column("Median", ".2f"),
}


def console() -> Console:
    """Users' text is printed as it stands, and a line is not broken inside a path."""
    return Console(markup=False, emoji=False, highlight=False, soft_wrap=True)


@contextmanager
def progress_bar(look_ahead: bool = False) -> Iterator[Callable[[str, int, int], None]]:
    """A bar on standard error, if that is a terminal, which leaves no trace. A second line shows any compiling.

    Set `look_ahead` in a command that goes on to project, so that its kernels are compiled side by side.
    """
    from migcore.cli._compiling import watching_the_compiler

    screen = Console(stderr=True)
    if not screen.is_terminal:  # Rich 13 would print a blank line on stopping a disabled bar.
        with watching_the_compiler(_notice_of_compiling(screen), look_ahead):
            yield lambda stage, done, total: None
        return
    columns = SpinnerColumn(), TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=screen, transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        compiling = bar.add_task("", total=None, visible=False)

        def show_stage(stage: str, done: int, total: int) -> None:
            bar.update(task, description=stage, completed=done, total=total if total > 1 else None, refresh=True)

        def show_compiling(done: int | None) -> None:
            bar.update(compiling, description=f"Compiling, this once. Functions done: {done}", visible=done is not None)

        with watching_the_compiler(show_compiling, look_ahead):
            yield show_stage


def _notice_of_compiling(screen: Console) -> Callable[[int | None], None]:
    """For a log: one line, once there has been enough compiling to be felt. A host that took the stream gets none."""
    is_said = False

    def show(done: int | None) -> None:
        nonlocal is_said
        if not is_said and sys.stderr is sys.__stderr__ and (done or 0) >= _FUNCTIONS_FELT:
            screen.print("Compiling for this machine. Later runs will not have to.", highlight=False)
            is_said = True

    return show


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A label and then numbers in each row."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        table.add_column(heading, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console().print("", table, soft_wrap=False)


def print_warnings(sentences: Sequence[str]) -> None:
    if sentences:
        console().print("\nWarnings", *(f"- {sentence}" for sentence in sentences), sep="\n", style="yellow")


def print_assumptions(sentences: Sequence[str]) -> None:
    if sentences:
        console().print("\nAssumptions", *(f"- {sentence}" for sentence in sentences), sep="\n")


def print_understanding(found: "Understanding") -> None:
    screen = console()
    screen.print(f"{found.name} is read as {found.table}.")
    totals = {name: f"{total:,.10g}" for name, total in found.totals.items()}
    for heading, entries in (("Columns", found.roles), ("Labels", found.labels), ("Total", totals)):
        if entries:
            screen.print(f"\n{heading}", *(f"- {name}: {text}" for name, text in entries.items()), sep="\n")
    for heading, sentences in (
        ("The other numbers", found.account),
        ("Set aside, or changed", found.notes),
        ("In doubt", found.doubts),
    ):
        if sentences:
            screen.print(f"\n{heading}", *(f"- {sentence}" for sentence in sentences), sep="\n")


def print_self_check(table: "pd.DataFrame") -> None:
    rows = table.to_dict("records")
    console().print("\nOne step from the base year, beside the tables")
    print_table(
        ["", "Counted", "In the step", "Gap", "By zone", "By age"],
        (
            [
                f"{row['events'].capitalize()} ({row['table']}, {row['period']})",
                f"{row['counted']:,.0f}",
                f"{row['reproduced']:,.0f}",
                f"{row['gap']:+z.1f}%",
                f"{row['zone_gap']:.1f}%",
                "" if np.isnan(row["age_gap"]) else f"{row['age_gap']:.1f}%",
            ]
            for row in rows
        ),
    )
    lines = []
    for row in rows:
        parts = [f"{word} {row[key]}" for word, key in (("in", "furthest_zones"), ("at", "furthest_ages")) if row[key]]
        if parts:
            lines.append(f"- {row['events'].capitalize()} ({row['table']}): {'; '.join(parts)}.")
    if lines:
        console().print("\nFurthest off", *lines, sep="\n")


def extremes(values: "Floats") -> "Integers":
    """The zones to show: all if they are few, and else those with the highest and lowest values."""
    if len(values) <= _ZONES_SHOWN:
        return np.arange(len(values))
    ranked = np.argsort(-values, kind="stable")
    return np.concatenate([ranked[: _ZONES_SHOWN // 2], ranked[-_ZONES_SHOWN // 2 :]])


def print_run(run: "Run", all_assumptions: bool = False) -> None:
    screen = console()
    totals = run.totals
    years = totals.year.values
    people = totals.population.sum("zone").values
    screen.print(
        f"{totals.sizes['zone']:,} zones: {people[0]:,.0f} people in {years[0]}, {people[-1]:,.0f} in {years[-1]} "
        f"({people[-1] / people[0] - 1:+.1%})."
    )
    if run.quantiles is not None:
        low, high = run.quantiles.total_quantiles.sel(quantile=[0.1, 0.9]).values[:, -1]
        screen.print(f"80% of the ensemble ends between {low:,.0f} and {high:,.0f}.")
        if "group" in run.quantiles.dims:
            ends = run.quantiles.group_quantiles.sel(quantile=[0.1, 0.5, 0.9]).values[:, -1].T
            by_group = zip(run.quantiles["group"].values, ends, strict=True)
            print_table(
                [f"Group, in {years[-1]}", "10%", "Median", "90%"],
                ([str(name), *(f"{each:,.0f}" for each in own)] for name, own in by_group),
            )
    if run.decay:
        screen.print(
            f"Distance decay: β = {run.decay.beta:.4f}, standard error {run.decay.std_error:.2g} (power, {run.cost})."
        )

    if "subgroup" in totals.dims:
        start, end = totals.population_by_subgroup.sum("zone").values[[0, -1]]
        rows = zip(totals.subgroup.values, start, end, strict=True)
        print_table(
            ["Subgroup", str(years[0]), str(years[-1]), f"Share in {years[-1]}"],
            ([str(name), f"{first:,.0f}", f"{last:,.0f}", f"{last / end.sum():.1%}"] for name, first, last in rows),
        )
    if run.chosen:
        _print_tuning(run)

    components = {"Births": "births", "Deaths": "deaths"}
    migrants = {"Internal migrants": "internal_out", "Immigrants": "immigrants", "Emigrants": "emigrants"}
    components |= {label: name for label, name in migrants.items() if not run.chosen or totals[name].any()}
    if totals.net_migrants.any():
        totals = totals.assign(net_migration=totals.immigrants - totals.emigrants + totals.net_migrants)
        components |= {"Other migrants, net": "net_migrants", "Net migration, in all": "net_migration"}
    extras = {"Special populations": "special_change", "Controls": "adjustment"}
    components |= {label: name for label, name in extras.items() if totals[name].any()}
    print_table(
        ["", f"{years[0]}-{years[1]}", f"{years[-2]}-{years[-1]}"],
        (
            [label, *(f"{count:z,.0f}" for count in totals[name].sum("zone").values[[0, -1]])]
            for label, name in components.items()
        ),
    )
    _print_zones(run)
    if run.variants:
        ends = {name: each.totals.population.values[-1].sum() for name, each in run.variants.items()}
        print_table(
            ["Variant", str(years[-1]), "Against the principal"],
            ([name, f"{end:,.0f}", f"{end / people[-1] - 1:+.1%}"] for name, end in ends.items()),
        )
    own = [
        f"{name}: {line}"
        for name, each in run.variants.items()
        for line in each.main_assumptions
        if line not in run.assumptions
    ]
    print_warnings(run._all_warnings())
    print_assumptions([*(run.assumptions if all_assumptions else run.main_assumptions), *own])
    if not all_assumptions and (more := len(run.assumptions) - len(run.main_assumptions)):
        screen.print(
            f"{more} more are on the tables and the method. The report has them, and so does --all-assumptions."
        )
    screen.print(f"\nWrote {run.path}")


def _print_tuning(run: "Run") -> None:
    assert run.chosen
    console().print(
        f"Settings: turnover {run.chosen['turnover']:g}, damping {run.chosen['damping']:g}, "
        f"weight on each year back {run.chosen['memory']:g}."
    )
    if run.scores is None:
        console().print("Those are the usual ones. The history is too short to test a forecast on.")
    else:
        from migcore.io._results import how_far_ahead, open_result

        ahead = how_far_ahead(open_result(run.path, only=()).attrs["settings"])
        print_league(f"Errors in its own past{ahead}, %", run.scores, POPULATION_ERRORS)
        console().print("A total above 0 is a forecast that was too high.")


def print_league(title: str, table: "pd.DataFrame", columns: Mapping[Any, Column]) -> None:
    """Those of the `columns` that the table has."""
    shown = {name: column for name, column in columns.items() if name in table}
    rows = []
    for method, figures in table.iterrows():
        label = ", ".join(method) if isinstance(method, tuple) else str(method)
        cells = [
            "" if np.isnan(figures[name]) else format(figures[name], column.style) for name, column in shown.items()
        ]
        rows.append([label, *cells])
    print_table([title, *(column.heading for column in shown.values())], rows)


def _print_zones(run: "Run") -> None:
    totals = run.totals
    first, last = totals.population.values[[0, -1]]
    names = totals["name"].values
    growth = (last - first) / np.where(first > 0, first, np.inf)
    shown = extremes(growth)
    years = [str(year) for year in totals.year.values[[0, -1]]]
    print_table(
        [
            "Zone" if len(shown) == len(names) else "Most and least growth",
            *years,
            "Change",
            f"Share\n{years[0]}",
            "Equilibrium\nshare",
        ],
        (
            [
                names[zone],
                f"{first[zone]:,.0f}",
                f"{last[zone]:,.0f}",
                f"{growth[zone]:+.1%}" if first[zone] else "",
                f"{first[zone] / first.sum():.2%}",
                f"{totals.equilibrium.values[zone]:.2%}",
            ]
            for zone in shown
        ),
    )
