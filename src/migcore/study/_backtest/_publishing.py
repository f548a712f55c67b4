"""Writing the tables of some back-tests, as CSV, as a workbook or as LaTeX."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from migcore._system.files import whole_file
from migcore.errors import InputError, option
from migcore.io._writing._csv import write_csv
from migcore.io._writing._workbook import write_sheets
from migcore.study._backtest._league import notes_of, windows_of
from migcore.study._backtest._result import Backtest
from migcore.study._tables._folder import Folder

_SUFFIXES = ".csv", ".xlsx", ".tex"
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "β": r"$\beta$",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}


def check_destination(out: Path, studies: Sequence[Path]) -> None:
    """Before the work is done."""
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{option('out')} is {out}.", "Its name must end in .csv, .xlsx or .tex.")
    if not out.parent.is_dir():
        raise InputError(f"Cannot write {out}: there is no folder {out.parent}.")
    for study in studies:
        Folder(study, {}).refuse_to_replace(out)


def publish(out: Path, results: Sequence[Backtest], leagues: Mapping[str, pd.DataFrame]) -> None:
    """`leagues` are by the name of a back-test's table."""
    if out.suffix.lower() == ".tex":
        with whole_file(out) as partial:
            partial.write_text("\n".join(_latex(kind, table) for kind, table in leagues.items()), "utf-8")
        return
    by_window = {kind: _stacked(results, kind) for kind in leagues}
    summaries = {kind: _with_means(table, by_window[kind]) for kind, table in leagues.items()}
    if out.suffix.lower() == ".csv":
        write_csv(out, [pd.concat(summaries, names=["table"]).reset_index()])
        return

    sheets = {}
    notes = []
    for kind, table in leagues.items():
        sheets[kind] = summaries[kind].reset_index()
        sheets[f"{kind} by window"] = by_window[kind]
        notes += [f"{kind.capitalize()}:", _caption(table), *notes_of(table)]
    for name in ("by_size", "signed_by_size", "scaled_by_size", "intervals", "subgroups", "predictions"):
        if len(table := _stacked(results, name)):
            sheets[name.replace("_", " ")] = table
    for each in results:
        notes += [f"{each.study}:", *(f"No forecast by {name}. {why}" for name, why in each.failures.items())]
        notes += each.assumptions
    write_sheets(out, sheets, notes)


def _stacked(results: Sequence[Backtest], name: str) -> pd.DataFrame:
    """One table of every window, one under another."""
    parts = []
    for study, window in windows_of(results):
        table = getattr(window, name)
        if table is not None and len(table):
            keys = {"study": study, "base_year": window.base_year, "target_year": window.target_year}
            rows = table.reset_index(drop=name == "predictions").assign(**keys)
            parts.append(rows[[*keys, *(column for column in rows if column not in keys)]])
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _with_means(league: pd.DataFrame, by_window: pd.DataFrame) -> pd.DataFrame:
    """The mean of each other score, within each study and then across them."""
    scores = by_window.drop(columns=["base_year", "target_year", league.columns[-1]])
    means = scores.groupby(["method", "study"]).mean().groupby(level="method").mean()
    return pd.DataFrame(league).join(means)


def _caption(league: pd.DataFrame) -> str:
    return (
        f"Skill is the fall in {league.columns[-1]} against {league.attrs['baseline']}. The win rate is over all other "
        "methods and windows. Intervals are 95%."
    )


def _latex(kind: str, league: pd.DataFrame) -> str:
    """It needs the package booktabs."""

    def escaped(text: str) -> str:
        return text.translate(str.maketrans(_LATEX))

    def percent(row: pd.Series, name: str) -> str:
        low, high = 100 * row[[f"{name}_low", f"{name}_high"]]
        return f"${100 * row[name]:z.1f}$ & " + ("" if np.isnan(low) else f"${low:z.1f}$ to ${high:z.1f}$")

    score = league.columns[-1]
    rows = [
        rf"{escaped(str(name))} & {percent(row, 'skill')} & {percent(row, 'win_rate')} & ${row[score]:.2f}$ \\"
        for name, row in league.iterrows()
    ]
    heading = score.replace("_", " ").capitalize()
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escaped(' '.join([f'{kind.capitalize()}.', _caption(league), *notes_of(league)]))}}}",
        r"\begin{tabular}{lrrrrr}",
        r"\toprule",
        rf"Method & Skill, \% & Interval & Win rate, \% & Interval & {heading}, \% \\",
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
