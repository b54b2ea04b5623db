"""Declares an option of a sweep once, for `sweep`, its help and the command line alike."""

import argparse
import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

_MAX_POINTS = 1000


def option(default: Any, read: Callable[[str], Any], metavar: str, text: str, **more: Any) -> Any:
    """The dataclass field that declares an option. `read` parses a word of the command line.

    `more` may hold `flag`, where that is not the name with dashes; `many`, for a list; `free`, if
    no batch depends on it; and `added`, for an option that came with a later stored format. That is
    the number of the format, and the value which describes the sweeps before it.
    """
    return dataclasses.field(
        default=default, metadata={"read": read, "metavar": metavar, "text": text, **more}
    )


def flag(field: dataclasses.Field) -> str:
    return str(field.metadata.get("flag", "--" + field.name.replace("_", "-")))


def described(field: dataclasses.Field) -> str:
    default = " ".join(field.default) if isinstance(field.default, tuple) else field.default
    shown = default is not None and not isinstance(default, bool)
    return str(field.metadata["text"]) + f" (default: {default})" * shown


def number_range(text: str) -> list[float]:
    try:
        parts = [float(part) for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) == 1:
        return parts
    if len(parts) == 3 and parts[2] > 0 and 0 <= (parts[1] - parts[0]) / parts[2] < _MAX_POINTS:
        start, stop, step = parts
        return [start + k * step for k in range(math.floor((stop - start) / step + 1e-9) + 1)]
    raise argparse.ArgumentTypeError(
        f"expected a number, or START:STOP:STEP rising in under {_MAX_POINTS} steps, but got "
        f"{text.strip()!r}"
    )


def fraction(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"expected 0.5 or 1/2, say, but got {text!r}") from None
