"""The ten regions of Great Britain from 1970, beside Table 36 of Rees (1979)."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from migcore.cli._screen import console, print_run, print_table, progress_bar
from migcore.errors import InputError

_YEARS_SHOWN = 2000, 2020


def demo(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the result.")] = Path("migcore-demo"),
) -> None:
    """Project the ten regions of Great Britain from 1970, beside Rees's published projection."""
    import pandas as pd

    from migcore.study import demo_folder, run

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise InputError(f"Cannot make the folder {out}: {cause.strerror}.", "Choose another with --out.") from None
    study = demo_folder()
    with progress_bar(look_ahead=True) as progress:
        outcome = run(study, years=50, out=out / f"{study.name}.h5", progress=progress)
    print_run(outcome)

    ours = outcome.totals.population.to_pandas().T / 1000
    ours.loc["GB"] = ours.sum()
    printed = pd.read_csv(study / "rees1979_table36.csv").pivot(index="zone", columns="year", values="thousands")
    rows = []
    for zone, name in zip(ours.index, [*outcome.totals["name"].values, "Great Britain"], strict=True):
        pairs = [(ours.loc[zone, year], printed.loc[zone, year]) for year in _YEARS_SHOWN]
        rows.append([name, *(cell for a, b in pairs for cell in (f"{a:,.0f}", f"{b:,.0f}", f"{a / b - 1:+.1%}"))])
    console().print("\nThis projection beside Rees (1979), Table 36, in thousands")
    print_table(["Region", *(heading for year in _YEARS_SHOWN for heading in (str(year), "Rees", "Gap"))], rows)
    if find_spec("matplotlib"):
        from migcore.report import write_report

        write_report([outcome.path], outcome.path.with_suffix(".html"))
        console().print(f"\nWrote the report {outcome.path.with_suffix('.html')}")
    else:
        console().print("\nFor a report with charts, install migcore[plot].")
    console().print(f"\nTo make a study of your own, copy {study}")
