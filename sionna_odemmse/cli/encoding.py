"""Keeps the output readable where its encoding lacks a character, as when Windows redirects it."""

import codecs
import io
import re
import sys
import unicodedata

_HANDLER = "sionna_odemmse.spell_out"
_SIGNS = {
    "±": "+/-",
    "−": "-",
    "–": "-",
    "√": "sqrt ",
    "·": "*",
    "×": "x",
    "°": " deg",
    "µ": "u",
    "²": "^2",
    "³": "^3",
    "ᴴ": "^H",
    "λ": "lambda",
}


def _spelled(character: str) -> str:
    """A character's spelling in ASCII.

    A sign has its own, a Greek letter its name, and anything else its number.
    """
    if character in _SIGNS:
        return _SIGNS[character]
    if greek := re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")
    ):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return character.encode("ascii", "backslashreplace").decode("ascii")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def spell_out_missing_characters() -> None:
    """Make stdout and stderr spell out the characters that their encoding lacks.

    The streams keep their encoding, since that is what their reader expects.
    """
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
