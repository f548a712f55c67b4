"""Writing long tables, as tidy CSV or as Parquet."""

import gzip
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from migcore._system.files import whole_file
from migcore.io._formats._libraries import library

if TYPE_CHECKING:
    import pandas as pd

LONG_SUFFIXES = ".csv", ".csv.gz", ".parquet"


def write_long(path: str | os.PathLike[str], frames: "Iterable[pd.DataFrame]") -> None:
    """In the format that the name calls for."""
    if not str(path).lower().endswith(".parquet"):
        write_csv(path, frames)
        return
    arrow, parquet = (library(name, "parquet", path) for name in ("pyarrow", "pyarrow.parquet"))
    with whole_file(path) as partial, ExitStack() as stack:
        writer = None
        for frame in frames:
            texts = [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]
            table = arrow.Table.from_pandas(frame.astype(dict.fromkeys(texts, "string")), preserve_index=False)
            writer = writer or stack.enter_context(parquet.ParquetWriter(partial, table.schema))
            writer.write_table(table)


def write_csv(path: str | os.PathLike[str], frames: "Iterable[pd.DataFrame]") -> None:
    """UTF-8, packed if the name ends in .gz. Text that a spreadsheet would run as a formula gets a leading quote."""
    with whole_file(path) as partial:
        fill_csv(partial, frames, packed=str(path).lower().endswith(".gz"))


def fill_csv(path: Path, frames: "Iterable[pd.DataFrame]", packed: bool = False) -> None:
    """As `write_csv`, for a caller that will put the file in its place."""
    with (
        gzip.open(path, "wt", 3, "utf-8", newline="")
        if packed
        else path.open("w", encoding="utf-8", newline="") as file
    ):
        for count, frame in enumerate(frames):
            texts = [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]
            safe = frame.assign(**{name: _shield(frame[name]) for name in texts})
            whole = [name for name, kind in frame.dtypes.items() if kind.kind == "f" and _is_whole(frame[name])]
            safe.astype(dict.fromkeys(whole, "Int64")).to_csv(file, header=count == 0, index=False, lineterminator="\n")


def _shield(column: "pd.Series") -> "pd.Series":
    risky = {
        text: f"'{text}"
        for text in column.unique()
        if isinstance(text, str) and text.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
    }
    return column.astype(object).replace(risky) if risky else column


def _is_whole(column: "pd.Series") -> bool:
    values = column.dropna().to_numpy()
    return bool(((np.abs(values) < 1e15) & (values == np.round(values))).all())
