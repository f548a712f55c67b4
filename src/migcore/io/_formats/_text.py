"""Text files, in any encoding and with any separator, packed or not. They are read a block at a time."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from migcore._system.threads import parallel_map
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._formats import _plain
from migcore.io._formats._grids import HEAD_ROWS, Grid, line_range
from migcore.io._layouts._numbers import is_figure
from migcore.io._request import Request

_BLOCK_BYTES = 4_000_000
_LINE = r'(?:[^"\n]|(?<![^,;\t|\n])"[^"\n]*+")*+\n'  # One whose quotes are plain, so that it is surely one row.
_QUOTED_LINE = re.compile(r'"(?:[^"]|"")*+"')
_ENOUGH_TO_TELL = 200
_MARKED = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")
_CODE_PAGES = "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "gbk", "cp932", "cp949", "cp950"


def _bytes(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            done = 0
            file.seek(0)
            _limits.check(path, "bytes", path.stat().st_size, _limits.UNPACKED_BYTES)
            source = gzip.GzipFile(fileobj=file) if packed else file
            while block := source.read(_BLOCK_BYTES):
                done += len(block)
                _limits.check_unpacked(path, file.tell(), done, _limits.UNPACKED_BYTES)
                yield block
    except (OSError, EOFError, zlib.error) as cause:
        reason = getattr(cause, "strerror", None) or "it is packed, and is damaged or cut short"
        raise InputError(f"{path} cannot be read: {reason}.") from None


class EncodingError(InputError):
    """The code page of a file that is not UTF-8 cannot be told."""


def find_encoding(path: Path, doubts: list[str]) -> str:
    """A mark settles it. Else it is UTF-8 if it can be, and otherwise a guess."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    beyond_ascii = False
    for count, block in enumerate(itertools.chain(_bytes(path), [b""])):
        if count == 0:
            if marked := next((name for mark, name in _MARKED if block.startswith(mark)), None):
                return marked
            if unmarked := _unmarked_utf16(block[:400]):
                return unmarked
        if block.isascii() and not decoder.getstate()[0]:
            continue
        try:
            beyond_ascii |= not decoder.decode(block, not block).isascii()
        except UnicodeDecodeError as fault:
            line = _lines_before(path, count) + block.count(b"\n", 0, fault.start) + 1
            return _guess_code_page(path, block, line, beyond_ascii, doubts)
    return "utf-8-sig"


def _lines_before(path: Path, block: int) -> int:
    """They are counted only for a message, since that takes a tenth as long as reading them."""
    return sum(each.count(b"\n") for each in itertools.islice(_bytes(path), block))


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every other byte of plain text is 0."""
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if odd_zeros > len(start) / 4 > even_zeros:
        return "utf-16-le"
    if even_zeros > len(start) / 4 > odd_zeros:
        return "utf-16-be"
    return None


def _guess_code_page(path: Path, block: bytes, line: int, beyond_ascii: bool, doubts: list[str]) -> str:
    from charset_normalizer import from_bytes

    odd = list(dict.fromkeys(row for row in block.splitlines() if not row.isascii()))
    sample = b"\n".join(odd[:300])
    where = f"{path}, line {line}: this is not UTF-8"
    as_utf8 = re.findall(r"[^\x00-\x7f]", sample.decode(errors="replace"))
    if beyond_ascii or 2 * as_utf8.count("\ufffd") <= len(as_utf8):
        raise InputError(f"{where}, though other text in it is.", "Correct it, or give the option encoding.")
    # Western text has its accents one or two at a time among plain letters. Other scripts take a long sample to tell.
    name = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
        if best is None or len(re.findall(rb"[\x80-\xff]", sample)) < _ENOUGH_TO_TELL:
            raise EncodingError(f"{where}, and its code page cannot be told.", "Save it as UTF-8.")
        name = best.encoding
    example = re.search(r"[^,;\t\"]*[^\x00-\x7f][^,;\t\"]*", odd[0].decode(name, "replace"))
    doubts.append(
        f"It is not UTF-8, and is taken as {name}, so that line {line} has {example and example[0][:40]!r}. The option "
        "encoding can name another."
    )
    return name


def encoding_of(request: Request) -> str:
    try:
        return request.options.encoding or find_encoding(request.path, request.doubts)
    except EncodingError as fault:
        raise InputError(fault.cause, "Name it with the option encoding. That of Cyrillic is often cp1251.") from None


def text_blocks(path: Path, encoding: str) -> Iterator[str]:
    """Whole lines, with one kind of line end, and never cut inside quotes."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    rest = ""
    for count, block in enumerate(itertools.chain(_bytes(path), [b""])):
        try:
            text = rest + decoder.decode(block, not block)
        except UnicodeError:
            raise InputError(f"{path} is not {encoding} throughout.", "The option encoding can name another.") from None
        if "\0" in text:
            line = _lines_before(path, count) + text.count("\n", len(rest), text.index("\0")) + 1
            raise InputError(f"{path}, line {line}: there is a NUL character, so this is damaged or is not text.")
        more = len(block) == _BLOCK_BYTES
        end = text.rfind("\n") + 1 if more else len(text)
        if more and '"' in text and text.count('"', 0, end) % 2:
            end = text.rfind("\n", 0, text.rfind('"', 0, end)) + 1
        _limits.check(path, "bytes in a line", len(text) - end, _limits.LINE_BYTES)
        rest = text[end:]
        if end:
            yield text[:end]


def read_text(path: Path, doubts: list[str]) -> str:
    """The whole of a small file."""
    return "".join(text_blocks(path, find_encoding(path, doubts)))


def _delimiter(lines: list[str]) -> str:
    """The one on which most lines agree. A comma comes last, because it is also found within numbers.

    It is a space, for any run of them, only if few lines agree on another and most end in a figure.
    """

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in _split(lines, delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    spaced = Counter(len(cells) for line in lines if len(cells := line.split()) > 1 and is_figure(cells[-1]))
    if max(spaced.values(), default=0) > 2 * max(scores.values()):
        return " "
    return next(
        delimiter
        for delimiter, score in scores.items()
        if score >= 0.8 * max(scores.values()) and (score or delimiter == ",")
    )


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A field of enormous length, under this delimiter.
        return []


def text_grid(request: Request, encoding: str) -> Grid:
    first, last = line_range(request)
    every_line = (line for block in text_blocks(request.path, encoding) for line in io.StringIO(block))
    lines = list(itertools.islice(every_line, first - 1, min(first - 1 + HEAD_ROWS, last)))
    filled = [line for line in lines if line.strip()]
    is_quoted = len(filled) > 1 and all(_QUOTED_LINE.fullmatch(line.rstrip()) for line in filled)
    is_quoted = is_quoted and sum(bool(re.search("[,;\t]", line)) for line in filled) > len(filled) / 2
    if is_quoted:
        lines = list(map(_unquoted, lines))
    delimiter = _delimiter(lines)
    is_spaced = delimiter == " "
    if is_spaced:
        # A title has more words than the table has columns, and is left in one piece.
        width = Counter(len(line.split()) for line in filled).most_common(1)[0][0]
        lines = [_tabbed(line) if len(line.split()) <= width else line.replace("\t", " ") for line in lines]
        delimiter = "\t"
    head = Grid.as_text(_split(lines, delimiter))
    # The quick ways read only up to 15 digits exactly. They know no marks, and no decimal mark but the point.
    has_long_numbers = any(re.search(r"[\d.]{17}", line) for line in lines)
    options = request.options
    has_points = options.decimal == "." or (delimiter == "," and not options.decimal)
    is_quick = not (options.marks or has_long_numbers)

    is_large = is_quick and request.path.stat().st_size >= _plain.LEAST_BYTES

    def blocks(keys: Collection[int], first_line: int) -> Iterator[pd.DataFrame]:
        texts: Iterator[str] = text_blocks(request.path, encoding)
        texts = map(_unquoted, texts) if is_quoted else texts
        texts = map(_tabbed, texts) if is_spaced else texts
        line = 1
        opening = next(texts, "")
        if first_line > 1 and (header := re.match(rf"(?:{_LINE}){{{first_line - 1}}}", opening)):
            opening, line = opening[header.end() :], first_line
        texts = itertools.chain([opening], texts)
        quickly = partial(_plain.parse_plain, delimiter=delimiter, width=len(head[0]), keys=keys, has_points=has_points)
        for text, plain in _in_pairs(quickly, texts) if is_large else zip(texts, itertools.repeat(None)):
            own = has_points if is_quick and line >= first_line > 0 else None
            if plain is None or own is None:
                frame = _parse(request, text, delimiter, len(head[0]), keys, line, own)
            else:
                frame = plain.set_axis(pd.RangeIndex(line, line + len(plain)))
            line += len(frame)
            yield frame.loc[first:last]
            if line > last:
                return

    return Grid(head, first, blocks, delimiter)


def _in_pairs(
    parse: Callable[[str], pd.DataFrame | None], texts: Iterator[str]
) -> Iterator[tuple[str, pd.DataFrame | None]]:
    """Each text with what is parsed of it, two at a time on two threads."""
    while pair := list(itertools.islice(texts, 2)):
        yield from zip(pair, parallel_map(parse, pair), strict=True)


def _tabbed(text: str) -> str:
    return re.sub(r"[ \t]+", "\t", re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text))


def _unquoted(text: str) -> str:
    """A program that took each line for one cell has put quotes round it, and doubled those inside."""
    return re.sub(r'(?m)^"(.*)"[ \t]*$', r"\1", text).replace('""', '"')


def _parse(
    request: Request, text: str, delimiter: str, width: int, keys: Collection[int], line: int, has_points: bool | None
) -> pd.DataFrame:
    """The columns that are not `keys` are numbers if they plainly all are, since text takes several times as long.

    `has_points` says whether such a number may have a decimal point. If it is None, every cell is read as text.
    """

    # The added line sets the width, so that pandas refuses a longer one and does not shift its cells.
    def read(first_cells: list[str], **options: Any) -> pd.DataFrame:
        content = io.BytesIO(f"{delimiter.join(first_cells)}\n{text}".encode())
        plain = {"na_filter": False, "skip_blank_lines": False, "skipinitialspace": True, "low_memory": False}
        frame = pd.read_csv(content, sep=delimiter, names=range(len(first_cells)), **plain, **options)
        return frame.iloc[1:].set_axis(pd.RangeIndex(line, line + len(frame) - 1))

    _limits.check(request.name, "cells in a block of lines", width * text.count("\n"), _limits.SHEET_CELLS)
    if has_points is not None:
        with suppress(pd.errors.ParserError):
            first_cells = ["" if k in keys else "0" for k in range(width)]
            frame = read(first_cells, dtype=dict.fromkeys(keys, "category"))
            if all(frame[k].dtype.kind in ("if" if has_points else "i") for k in frame if k not in keys):
                return frame
    for attempt in range(2):
        _limits.check(request.name, "cells in a block of lines", width * text.count("\n"), _limits.SHEET_CELLS)
        try:
            frame = read([""] * width, dtype={k: "category" if k in keys else object for k in range(width)})
        except pd.errors.ParserError as cause:
            if attempt or "EOF" in str(cause):
                row = re.search(r"(?:row|line) (\d+)", str(cause))
                where = line + int(row[1]) - 1 if row else line
                raise InputError(f"{request.name}, line {where}: a quotation mark is never closed.") from None
            width = max(each.count(delimiter) for each in text.split("\n")) + width
        else:
            break
    return frame
