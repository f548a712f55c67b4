"""Numbers as agencies print them, and the marks that stand in their place."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd

from migcore._arrays.vocabulary import text_of
from migcore.errors import InputError
from migcore.io._cells import States
from migcore.io._formats._grids import Grid
from migcore.io._request import Request
from migcore.kernels.options import Floats

NUMBER, BLANK, MISSING, SUPPRESSED, DASH, BAD = range(6)

_MARKS = {
    MISSING: re.compile(r"na|n/a|n\.a\.?|nan|null|#n/a|\[[xz]\]|:|\.{1,3}"),
    SUPPRESSED: re.compile(r"(\.\.|\[|\()?[cds][\])]?|x|\*+|suppressed|confidential|< ?\d+"),
    DASH: re.compile(r"[-\u2013\u2014]+"),
}
_FLAGGED = re.compile(
    r"([-+]?[\d.,' ]*\d) ?(?:[bcdefnprsuzEP]{1,3}|[(\[][a-zA-Z]{1,3}[)\]]|[*†]+)|(:|\.{2,3}) ?[a-z]{1,3}"
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    point: re.compile(rf"[-+]?\d{{1,3}}([{other} '\u2019]\d{{3}})+([{point}]\d*)?")
    for point, other in _OTHER_MARK.items()
}


def looks_like_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?", text))


def is_mark(text: str) -> bool:
    return any(pattern.fullmatch(text.casefold()) for pattern in _MARKS.values())


@lru_cache(4096)
def is_figure(text: str) -> bool:
    """A number or a mark, perhaps with a flag. A date is neither."""
    text = _without_flag(text)
    return (looks_like_number(text) and not re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", text)) or is_mark(text)


def _without_flag(text: str) -> str:
    """Such as p for provisional. No letter that could be a unit, such as k or m, is one."""
    found = _FLAGGED.fullmatch(text)
    return found[1] or found[2] if found and not is_mark(text) else text


class Numbers:
    """Reads one file's numbers. Its decimal mark is settled by the first number that can be read only one way."""

    def __init__(self, request: Request, grid: Grid) -> None:
        self.request = request
        self.delimiter = grid.delimiter
        self.point = request.options.decimal or grid.decimal
        self.has_flags = False
        self.marks = {text_of(mark): float(value) for mark, value in request.options.marks.items()}

    def read(self, block: pd.DataFrame, lines: pd.Index) -> tuple[Floats, States]:
        """The value and the state of each cell (row, column)."""
        if block.shape[1] and all(dtype.kind in "if" for dtype in block.dtypes):
            values = block.to_numpy(np.float64)
            if any(dtype.kind == "f" for dtype in block.dtypes):
                self.point = "."
            return values, np.isnan(values) * np.uint8(MISSING)
        cells = block.to_numpy(object)
        if self.point == "." and not self.marks and self.delimiter:
            try:
                values = cells.astype(np.float64)
                return values, np.where(np.isnan(values), MISSING, NUMBER).astype(np.uint8)
            except ValueError:
                pass  # Something in it needs a closer look.
        codes, distinct = pd.factorize(cells.ravel())
        texts = [cell if type(cell) in (float, int) else _plain_text(cell) for cell in distinct]
        texts = [self._unflagged(text) if isinstance(text, str) and not text[-1:].isdigit() else text for text in texts]
        if self.point is None:
            self._settle(texts, lambda k: lines[np.argmax(codes == k) // cells.shape[1]])
        read = np.array([self._one(text) for text in texts]).reshape(-1, 2)
        return read[codes, 0].reshape(cells.shape), read[:, 1].astype(np.uint8)[codes].reshape(cells.shape)

    def _unflagged(self, text: str) -> str:
        plain = text if text in self.marks else _without_flag(text)
        if plain != text and not self.has_flags:
            self.has_flags = True
            self.request.notes.append(f"Flags on its numbers, as in {text!r}, are dropped.")
        return plain

    def _settle(self, texts: list[str | float], line_of: Callable[[int], int]) -> None:
        doubtful = None
        for k, text in enumerate(texts):
            if not (isinstance(text, str) and ("." in text or "," in text) and looks_like_number(text)):
                continue
            if _EITHER.fullmatch(text):
                doubtful = k if doubtful is None else doubtful
                continue
            last = max(".,", key=text.rfind)
            self.point = last if text.count(last) == 1 else _OTHER_MARK[last]
            if self.point == ",":
                self.request.notes.append(f"It has decimal commas, going by {text!r}.")
            return
        if doubtful is not None and self.delimiter != ",":
            text = str(texts[doubtful])
            mark = text[-4]
            if _has_thousands(texts, mark):
                self.point = _OTHER_MARK[mark]
                self.request.notes.append(f"{text!r} and its like are taken as thousands, since the rest are whole.")
                return
            advice = "Say which mark is the decimal one, with the option decimal."
            raise InputError(
                f"{self.request.name}, line {line_of(doubtful)}: {text!r} could be {re.sub('[.,]', '', text)} or "
                f"{text.replace(',', '.')}.",
                self.request.advice(
                    f"{advice} If it is the first, as counts of people are whole", decimal=_OTHER_MARK[mark]
                )
                if self.request.schema.adds_up
                else advice,
            )
        if doubtful is not None:
            self.point = "."  # Where commas separate cells, they do not mark decimals.

    def _one(self, text: str | float) -> tuple[float, int]:
        if self.marks and (mark := text_of(text)) in self.marks:
            return self.marks[mark], MISSING if math.isnan(self.marks[mark]) else NUMBER
        if not isinstance(text, str):
            return text, NUMBER
        point = self.point or "."
        plain = text
        if _GROUPED[point].fullmatch(text):
            plain = re.sub(rf"[^-\d{point}]", "", text)
        try:
            value = math.nan if point == "," and "." in plain else float(plain.replace(point, "."))
        except ValueError:
            value = math.nan
        if not math.isnan(value):
            return value, NUMBER
        if not text:
            return math.nan, BLANK
        states = (state for state, pattern in _MARKS.items() if pattern.fullmatch(text.casefold()))
        return math.nan, next(states, BAD)


def _has_thousands(texts: list[str | float], mark: str) -> bool:
    """Whatever writes 7 bare writes no decimal that ends in 0, so beside it 1.230 has a thousands mark."""
    bare = [float(text) for text in texts if not isinstance(text, str) or text.isdecimal()]
    padded = any(isinstance(text, str) and _EITHER.fullmatch(text) and text[-4::3] == f"{mark}0" for text in texts)
    return padded and 0 < max(bare, default=0) < 1000


def _plain_text(cell: object) -> str:
    text = text_of(cell)
    if text.isascii():
        return text
    # Wide digits become plain ones. A raised digit is a footnote's mark, and must not join the number.
    plain = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return "".join(plain).replace("\u2212", "-")
