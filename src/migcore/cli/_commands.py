"""Arguments in, exit status out. The study layer is imported on use, so that --help is quick."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from migcore._version import __version__
from migcore.cli._screen import print_run, progress_bar
from migcore.errors import MigcoreError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class Kind(StrEnum):
    MOVES = "moves"
    TRANSITIONS = "transitions"


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"migcore {__version__}")
        raise typer.Exit


@app.callback()
def migcore(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Internal migration and multiregional population projection."""


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="A folder with the tables population, births, deaths and flows.")],
    years: Annotated[int, typer.Option(help="How far to project: a multiple of the width of the age groups.")],
    out: Annotated[Path, typer.Option(metavar="FILE.h5", help="The HDF5 file to write.")],
    base_year: Annotated[
        int | None, typer.Option(help="The year to start from, if not the last in population.")
    ] = None,
    kind: Annotated[Kind | None, typer.Option(help="Whether flows count events or people.")] = None,
    interval: Annotated[int | None, typer.Option(metavar="YEARS", help="The years that flows span, if not 1.")] = None,
) -> None:
    """Calibrate distance decay, find the equilibrium and project a study."""
    from migcore.study import run as run_study

    with progress_bar() as progress:
        outcome = run_study(
            study,
            years=years,
            out=out,
            base_year=base_year,
            kind=kind.value if kind else None,
            interval=interval,
            progress=progress,
        )
    print_run(outcome)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the result.")] = Path("migcore-demo"),
) -> None:
    """Project the ten regions of Great Britain from 1970, beside Rees's published projection."""
    from migcore.cli._demo import run_demo

    run_demo(out)


def main() -> None:
    """Run the command in `sys.argv`. Bad input gets one message on standard error, and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A zone's name must not fail a finished run on a narrow code page.
    try:
        app(prog_name="migcore")
    except MigcoreError as error:
        _fail(str(error), 2)
    except OSError as error:
        _fail(str(error), 1)
    except MemoryError as error:
        _fail(f"There is not enough memory. {error}", 1)


def _fail(message: str, status: int) -> NoReturn:
    typer.echo(f"migcore: {message}", err=True)
    sys.exit(status)
