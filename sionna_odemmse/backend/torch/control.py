"""Branches and loops. Their lengths depend on the data, so they stay in Python."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import torch

from .tensors import DType, Tensor, arange, as_graph, fill

T = TypeVar("T")

outside_graph = contextlib.nullcontext
# Whether this thread is within one of the operators, where no call is recorded.
in_operator = ContextVar("in_operator", default=False)


def is_eager() -> bool:
    return not as_graph.get()


def traced(function: Callable[..., T], autograph: bool = False) -> Callable[..., T]:
    """The function with a graph's treatment of bad samples, which is NaN and not an error.

    It is not compiled, since that would need a C++ compiler.
    """

    def run(*args: Any, **kwargs: Any) -> T:
        token = as_graph.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            as_graph.reset(token)

    return run


def repeated(function: Callable[..., T], autograph: bool = False) -> Callable[..., T]:
    """The function itself. `torch.compile` would draw other random samples."""
    return function


compiled = repeated


def cond(predicate: Tensor, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return if_true() if predicate else if_false()


def _states(
    step: Callable[[Tensor, T], T],
    state: T,
    limit: int,
    go_on: Callable[[Tensor, T], Tensor] | None,
) -> Iterator[tuple[Tensor, T]]:
    """The number of steps and the state of a loop, at its start and after each step."""
    k = fill([], 0)
    yield k, state
    for _ in range(limit):
        if go_on is not None and not go_on(k, state):
            return
        k, state = k + 1, step(k, state)
        yield k, state


def loop(
    step: Callable[[Tensor, T], T],
    state: T,
    limit: int,
    go_on: Callable[[Tensor, T], Tensor] | None = None,
) -> tuple[Tensor, T]:
    return collections.deque(_states(step, state, limit, go_on), maxlen=1)[0]


def record(
    step: Callable[[Tensor, T], T],
    state: T,
    limit: int,
    read: Callable[[T], Tensor],
    go_on: Callable[[Tensor, T], Tensor] | None = None,
) -> Tensor:
    return torch.stack([read(now) for _, now in _states(step, state, limit, go_on)])


def scan(
    step: Callable[[Tensor, Tensor], tuple], state: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    rows = []
    for k in range(count):
        state, row = step(k, state)
        rows.append(row)
    return state, torch.stack(rows)


def stacked(
    function: Callable[[Tensor], list[Tensor]], count: int | Tensor, dtypes: list[DType]
) -> list[Tensor]:
    return [torch.stack(x) for x in zip(*map(function, arange(count)), strict=True)]
