"""The size of a link's 5G LDPC code."""

import math
from typing import NamedTuple

from ..utils import checks
from . import puncturing

DEFAULT_LENGTH = 1008  # whole symbols up to 256-QAM
_LONGEST = 3 * 8448


class CodeSize(NamedTuple):
    information: int
    length: int


def _exists(code: CodeSize) -> bool:
    """Whether 5G has this code without repetition.

    The base graph is that which 3GPP TS 38.212 (7.2.2) chooses.
    """
    k, rate = code.information, code.information / code.length
    if puncturing.base_graph(*code) == 2:
        return 12 <= k <= 3840 and rate <= 0.95
    return k <= 8448 and rate >= 1 / 3


def _of(coderate: float, length: int) -> CodeSize:
    return CodeSize(max(round(coderate * length), math.ceil(length / 5)), length)


def _fault(
    coderate: float, code_length: int, bits_per_symbol: int, code: CodeSize, why: str
) -> str:
    lengths = range(bits_per_symbol, _LONGEST + 1, bits_per_symbol)
    others = (_of(coderate, x) for x in sorted(lengths, key=lambda x: abs(x - code_length)))
    nearest = next(x for x in others if _exists(x) and not puncturing.lost_bits(*x))
    return (
        f"At a `coderate` of {coderate:g}, a `code_length` of {code_length} holds "
        f"{code.information} information bits, {why}. The nearest length that works is "
        f"{nearest.length}."
    )


def size(coderate: float, code_length: int, bits_per_symbol: int) -> CodeSize:
    """The size of the nearest code of whole symbols, if Sionna's encoder has it."""
    if not 0.2 <= checks.real("coderate", coderate) <= 0.92:
        raise ValueError(
            f"`coderate` must lie between 0.2 and 0.92, but got {coderate}. Leave it out for an "
            "uncoded link."
        )
    symbols = math.ceil(checks.integer("code_length", code_length) / bits_per_symbol)
    code = _of(coderate, symbols * bits_per_symbol)
    if not _exists(code):
        why = "and 5G has no such LDPC code"
        raise ValueError(_fault(coderate, code_length, bits_per_symbol, code, why))
    return code


def undecodable(coderate: float | None, code_length: int, bits_per_symbol: int) -> str | None:
    """The reason for which a code fails at any Eb/N0, or None.

    A stored sweep may have such a code.
    """
    if coderate is None:
        return None
    code = size(coderate, code_length, bits_per_symbol)
    if not (lost := puncturing.lost_bits(*code)):
        return None
    why = f"and too few parity bits to recover {lost} that 5G punctures, so it fails at any Eb/N0"
    return _fault(coderate, code_length, bits_per_symbol, code, why)


def checked_passes(passes: int, coderate: float | None) -> int:
    if checks.integer("passes", passes) > 1 and coderate is None:
        raise ValueError(f"`passes` is {passes}, which needs a decoder. Give a `coderate`.")
    return int(passes)


def check_streams(name: str, bits: tuple[int, ...] | None, coderate: float | None) -> None:
    """Refuse a code beside numbers of bits that differ between the streams."""
    if coderate is not None and checks.unequal(bits):
        raise ValueError(
            f"`{name}` differs between the streams, which is not supported with a `coderate`. On "
            "the PUSCH, each user can have an `mcs` of their own."
        )
