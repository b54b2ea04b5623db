"""Branches and loops. Their lengths depend on the data, so they stay in Python."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch

from .recording import named_inputs, not_recordable, recorder, refuse_recording
from .tensors import DType, Tensor, arange, as_graph, fill, on

T = TypeVar("T")

outside_graph = contextlib.nullcontext
uncompiled = functools.partial(
    torch.compiler.disable,
    reason=not_recordable("this call", "fullgraph=True or a strict export"),
)


def is_eager() -> bool:
    return not as_graph.get()


def entry_point(method: Callable[..., T]) -> Callable[..., T]:
    """Decorate a layer's method to run on its device, and outside of `torch.compile`'s graph."""

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> T:
        refuse_recording(type(self).__name__, args)
        with on(self.device):
            return method(self, *args, **kwargs)

    return uncompiled(run)


def recordable(method: Callable[..., T]) -> Callable[..., T]:
    """Decorate a layer's `__call__` as an `entry_point` that a recording can hold as an operator.

    Such a call passes Keras by, and reaches the layer's `forward` as that of any module does.
    """
    unrecorded = entry_point(method)

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> T:
        if recorder() and self._description and named_inputs(args, kwargs):
            return torch.nn.Module.__call__(self, *args, **kwargs)
        return unrecorded(self, *args, **kwargs)

    return run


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


compiled = traced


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
