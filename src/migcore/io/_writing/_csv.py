"""Writing tidy CSV."""

import gzip
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from migcore._files import whole_file


def write_csv(path: str | os.PathLike[str], frames: Iterable[Any]) -> None:
    """UTF-8, packed if the name ends in .gz. Text that a spreadsheet would run as a formula gets a leading quote."""
    with whole_file(path) as partial:
        packed = str(path).lower().endswith(".gz")
        with (
            gzip.open(partial, "wt", 3, "utf-8", newline="")
            if packed
            else partial.open("w", encoding="utf-8", newline="") as file
        ):
            for count, frame in enumerate(frames):
                texts = [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]
                safe = frame.assign(**{name: _shield(frame[name]) for name in texts})
                whole = [name for name, kind in frame.dtypes.items() if kind.kind == "f" and _is_whole(frame[name])]
                safe.astype(dict.fromkeys(whole, "Int64")).to_csv(
                    file, header=count == 0, index=False, lineterminator="\n"
                )


def _shield(column: Any) -> Any:
    risky = {
        text: f"'{text}"
        for text in column.unique()
        if isinstance(text, str) and text.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
    }
    return column.astype(object).replace(risky) if risky else column


def _is_whole(column: Any) -> bool:
    values = column.dropna().to_numpy()
    return bool(((np.abs(values) < 1e15) & (values == np.round(values))).all())
