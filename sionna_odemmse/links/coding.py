"""The size of a link's 5G LDPC code."""

import math
from typing import NamedTuple

from ..utils import checks

DEFAULT_LENGTH = 1008  # whole symbols up to 256-QAM


class CodeSize(NamedTuple):
    information: int
    length: int


def size(coderate: float, code_length: int, bits_per_symbol: int) -> CodeSize:
    """The nearest code of whole symbols, if 3GPP TS 38.212 has it without repetition."""
    if not 0.2 <= checks.real("coderate", coderate) <= 0.92:
        raise ValueError(
            f"`coderate` must lie between 0.2 and 0.92, but got {coderate}. Leave it out for an "
            "uncoded link."
        )
    symbols = math.ceil(checks.integer("code_length", code_length) / bits_per_symbol)
    length = symbols * bits_per_symbol
    information = max(round(coderate * length), math.ceil(length / 5))
    most = 8448 if 3 * information >= length else 3840
    if not 12 <= information <= most:
        raise ValueError(
            f"`code_length` must hold 12 to {most} information bits at this `coderate`, but "
            f"{code_length} holds {information}."
        )
    return CodeSize(information, length)


def checked_passes(passes: int, coderate: float | None) -> int:
    if checks.integer("passes", passes) > 1 and coderate is None:
        raise ValueError(f"`passes` is {passes}, which needs a decoder. Give a `coderate`.")
    return int(passes)
