"""Telling a file's format, and the options that have no meaning for it."""

import re
from typing import Literal

from migcore.errors import InputError
from migcore.io._request import Request

Format = Literal["text", "workbook", "array", "Parquet", "Stata", "PC-Axis", "JSON-stat"]

SUFFIXES = (
    *(".csv", ".csv.gz", ".tsv", ".tsv.gz", ".txt", ".dat", ".xlsx", ".xls"),
    *(".h5", ".hdf5", ".omx", ".nc", ".parquet", ".dta", ".px", ".json"),
)
"""Those that a study's tables may have."""

_SIGNATURES: dict[Format, bytes] = {
    "array": rb"\x89HDF|CDF[\x01\x02]",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "PC-Axis": rb"(\xef\xbb\xbf)?\s*(?!SEP=)[A-Z][A-Z-]{2,}(\[\w+\])?(\(\x22[^\n]*\))?\s*=\s*[\x22\dYN]",
    "JSON-stat": rb'(\xef\xbb\xbf)?\s*\{\s*"',
}
_IDLE: dict[Format, tuple[str, ...]] = {
    "text": ("sheet",),
    "workbook": ("encoding",),
    "array": ("encoding", "decimal", "lines", "drop", "add_up"),
    "Parquet": ("sheet", "encoding", "lines"),
    "Stata": ("sheet", "encoding", "lines"),
    "PC-Axis": ("sheet", "lines"),
    "JSON-stat": ("lines",),
}
_HARMLESS = ("encoding", "decimal", "add_up")


def format_of(request: Request) -> Format:
    """By its first bytes, since names mislead."""
    try:
        with request.path.open("rb") as file:
            start = file.read(64)
    except OSError as cause:
        raise InputError(f"{request.path} cannot be read: {cause.strerror}.") from None
    found = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start)), None)
    kind = found or ("array" if request.path.suffix.lower() in (".h5", ".hdf5", ".omx") else "text")
    for name in _IDLE[kind]:
        if getattr(request.options, name) in (None, (), []) or getattr(request.options, name) is False:
            continue
        lacking = "sheets" if name == "sheet" else f"use for the option {name}"
        described = {"workbook": "a workbook", "array": "an array"}.get(kind, kind)
        if name not in _HARMLESS:
            raise InputError(f"{request.name} is {described}, and has no {lacking}.", f"Leave out the option {name}.")
        if (doubt := f"It is {described}, and has no {lacking}.") not in request.doubts:
            request.doubts.append(doubt)
    return kind
