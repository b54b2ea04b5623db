"""Checks of plain Python arguments. Each returns the value in its canonical type."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, Literal

import numpy as np

from .arrays import as_array

Precision = Literal["single", "double"]
Init = Literal["matched_filter", "zeros"]

MAX_STEPS = 10**7  # A kernel cannot be interrupted, so a slip must not start an endless one.


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """A sentence that proposes the nearest known word, or nothing."""
    close = difflib.get_close_matches(str(word).lower(), [str(item) for item in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(
            f"`{name}` must be one of {listed}, but got {value!r}.{suggestion(value, options)}"
        )
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, but got {value!r}.")
    return bool(value)


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but got {value}.")
    return int(value)


def steps(name: str, value: Any, minimum: int = 1) -> int:
    """Check a number of steps that will all be taken."""
    if integer(name, value, minimum) > MAX_STEPS:
        raise ValueError(f"`{name}` must be at most {MAX_STEPS:,}, but got {value:,}.")
    return int(value)


def real(name: str, value: Any) -> float:
    if hasattr(value, "__array__") and np.ndim(value) == 0:
        value = as_array(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a real number, but got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"`{name}` must be finite, but got {value}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if real(name, value) < 0:
        raise ValueError(f"`{name}` must not be negative, but got {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if real(name, value) <= 0:
        raise ValueError(f"`{name}` must be positive, but got {value}.")
    return float(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    if not low < real(name, value) < high:
        raise ValueError(
            f"`{name}` must lie strictly between {low:g} and {high:g}, but got {value}."
        )
    return float(value)


def eigenvalue_bounds(value: Any, methods: Collection[str]) -> str | tuple[float, float]:
    """Check the `bounds` argument of RKCD: the name of a method, or a pair (low, high)."""
    if isinstance(value, str):
        return choice("bounds", value, methods)
    if np.shape(value) != (2,):
        listed = ", ".join(map(repr, methods))
        raise TypeError(f"`bounds` must be {listed} or a pair (low, high), but got {value!r}.")
    low, high = non_negative("bounds[0]", value[0]), positive("bounds[1]", value[1])
    if low > high:
        raise ValueError(f"`bounds` must be (low, high) with low <= high, but got {value!r}.")
    return low, high


def non_negative_array(name: str, value: Any) -> np.ndarray:
    """Check times or variances, and return them as a float64 array."""
    try:
        array = as_array(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"`{name}` must hold real numbers that are known now (a list or NumPy array, not a "
            f"symbolic tensor), but got {value!r}."
        ) from error
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        raise ValueError(f"`{name}` must be finite and not negative, but got {array[bad][0]}.")
    return array


def unequal(bits: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """The streams' numbers of bits if they differ, and else None."""
    return bits if bits and len(set(bits)) > 1 else None
