"""The commands that get ready for work."""

from pathlib import Path
from typing import Annotated

import typer

from migcore.cli._arguments import Seed
from migcore.cli._screen import console, progress_bar


def synthetic(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.")],
    zones: Annotated[int, typer.Option(help="How many.")] = 30,
    seed: Seed = None,
    age_width: Annotated[int, typer.Option(help="The years in an age group.")] = 1,
    history: Annotated[int, typer.Option(help="How many years each table has.")] = 1,
    flows_by_age: Annotated[bool, typer.Option("--flows-by-age", help="Give flows sexes and ages.")] = False,
) -> None:
    """Write a made-up study of any size."""
    from migcore.study import write_synthetic

    with progress_bar() as progress:
        progress("Writing", 0, 1)
        write_synthetic(
            folder, zones=zones, seed=seed or 0, age_width=age_width, history=history, flows_by_age=flows_by_age
        )
    console().print(f"Wrote a synthetic study of {zones:,} zones in {folder}")


def warmup() -> None:
    """Compile the kernels now, so that no later call waits for them."""
    from migcore.study import warmup as compile_all

    with progress_bar(look_ahead=True) as progress:
        folder = compile_all(progress=progress)
    if folder is None:
        raise OSError("The kernels compiled, but no folder could keep them. Set NUMBA_CACHE_DIR to one of yours.")
    console().print(f"The compiled kernels are in {folder}")


def library(
    out: Annotated[Path, typer.Argument(help="The folder for libmigcore.so, migcore.h and migcore.f90.")],
    processor: Annotated[
        str | None,
        typer.Option(
            help='"native", or a name of LLVM\'s such as x86-64. By default it is x86-64-v3, where that runs.'
        ),
    ] = None,
) -> None:
    """Compile the kernels into a library for C, C++ and Fortran, which needs no Python."""
    from migcore._library.build import build_library

    with progress_bar() as progress:
        progress("Compiling", 0, 1)
        files = build_library(out, processor)
    console().print(f"Wrote {', '.join(file.name for file in files)} in {out}")
