"""Arguments in, exit status out. A command imports the layers below on use, so that --help is quick."""

import io
import sys
from typing import Annotated, NoReturn

import typer

from migcore._system.console import SPELL_OUT
from migcore._version import __version__
from migcore.cli._backtests import backtest
from migcore.cli._calibration import calibrate
from migcore.cli._demo import demo
from migcore.cli._files import convert, export, report
from migcore.cli._setup import library, synthetic, warmup
from migcore.cli._studies import check, forecast, rates, run
from migcore.cli._trends import trends
from migcore.errors import MigcoreError, naming_flags

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo,
    check,
    run,
    forecast,
    rates,
    report,
    export,
    convert,
    calibrate,
    backtest,
    trends,
    synthetic,
    warmup,
    library,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"migcore {__version__}")
        raise typer.Exit


@app.callback()
def migcore(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Internal migration and multiregional population projection."""


def main() -> None:
    """Run the command in `sys.argv`. Bad input gets one message on standard error, and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)  # A zone's name must not fail a finished run on a narrow code page.
    try:
        with naming_flags():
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
