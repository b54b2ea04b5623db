"""Branches and loops. Their lengths depend on the data, so they stay in Python."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch

from .capture import not_capturable, refuse_capture
from .tensors import DType, Tensor, arange, as_graph, fill, on

T = TypeVar("T")

outside_graph = contextlib.nullcontext
uncompiled = functools.partial(
    torch.compiler.disable,
    reason=not_capturable("a layer or link of sionna_odemmse", "fullgraph=True or a strict export"),
)


def is_eager() -> bool:
    return not as_graph.get()


def entry_point(method: Callable[..., T]) -> Callable[..., T]:
    """The method runs on its layer's device, and `torch.compile` breaks its graph around it."""

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> T:
        refuse_capture(type(self).__name__, args)
        with on(self.device):
            return method(self, *args, **kwargs)

    return uncompiled(run)


def traced(function: Callable[..., T], autograph: bool = False) -> Callable[..., T]:
    """It only treats bad samples as a graph does. Compiling would need a C++ compiler."""

    def run(*args: Any, **kwargs: Any) -> T:
        token = as_graph.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            as_graph.reset(token)

    return run


compiled = traced


def cond(predicate: Tensor, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return if_true() if predicate else if_false()


def _states(
    step: Callable[[Tensor, T], T],
    state: T,
    limit: int,
    go_on: Callable[[Tensor, T], Tensor] | None,
) -> Iterator[tuple[Tensor, T]]:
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


def stacked(
    function: Callable[[Tensor], list[Tensor]], count: int | Tensor, dtypes: list[DType]
) -> list[Tensor]:
    return [torch.stack(x) for x in zip(*map(function, arange(count)), strict=True)]
