"""Text for a console whose code page lacks some of its characters."""

import codecs
import sys

_SPELT_OUT = {"β": "beta", "²": "2", "±": "+/-"}
SPELL_OUT = "migcore.spell_out"
"""The name of a handler for errors in encoding."""


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_SPELT_OUT.get(character, "?") for character in error.object[error.start : error.end]), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    """The text, with whatever standard output cannot encode spelt out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)
