"""Marks for what ordinary input looks like, which a `hope.Hope` collects during a call."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

Tensor = Any
T = TypeVar("T")


class Masks(NamedTuple):
    usual: dict[int, Tensor]  # by their identities: those that should hold everywhere
    rare: list[Tensor]  # and those that should hold nowhere


noted: ContextVar[Masks | None] = ContextVar("masks", default=None)


def usual(mask: Tensor) -> Tensor:
    if (masks := noted.get()) is not None:
        masks.usual[id(mask)] = mask
    return mask


def is_hoped(mask: Tensor) -> bool:
    """Whether a mask is taken to hold everywhere, until the end of the call."""
    return (masks := noted.get()) is not None and id(mask) in masks.usual


def rarely(mask: Tensor, if_any: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if (masks := noted.get()) is None:
        return if_any() if mask.any() else otherwise()
    masks.rare.append(mask)
    return otherwise()
