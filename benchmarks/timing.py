"""Times functions side by side."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from sionna_odemmse.backend import environment, ops

Function = Callable[..., Any]

_ROUNDS, _SLICE = 5, 0.02  # each function runs for a slice of seconds in each round
_SLOW = 0.5  # seconds; a call that takes longer is timed in two rounds only


class Timing(NamedTuple):
    seconds: float  # the median over the rounds, of one call
    first_call: float  # tracing and compiling included
    output: Any


def _call(function: Function, inputs: Sequence[Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = keras.tree.map_structure(ops.to_numpy, function(*inputs))
    return time.perf_counter() - began, output


def compiled(function: Function, mode: str) -> Function:
    """On PyTorch, "graph" is plain execution, and "xla" stands for `torch.compile`."""
    if environment.NAME == "torch":
        if mode == "xla":
            ops.FRAMEWORK.compiler.reset()  # or it would soon refuse to compile for another shape
            function = ops.FRAMEWORK.compile(function, dynamic=False)
        return ops.FRAMEWORK.no_grad()(lambda *inputs: function(*map(ops.as_tensor, inputs)))
    if mode == "eager":
        return function
    return ops.FRAMEWORK.function(lambda *inputs: function(*inputs), jit_compile=mode == "xla")


def side_by_side(functions: Mapping[Any, Function], inputs: Sequence[Any]) -> dict[Any, Timing]:
    """The functions take turns, so that a busy spell slows them all."""
    inputs = [ops.as_tensor(x) for x in inputs]
    first = {name: _call(function, inputs) for name, function in functions.items()}
    times: dict[Any, list[float]] = {name: [] for name in functions}
    for number in range(_ROUNDS):
        for name, function in functions.items():
            if number < 2 or min(times[name]) < _SLOW:
                calls = [_call(function, inputs)[0]]
                while sum(calls) < _SLICE:
                    calls.append(_call(function, inputs)[0])
                times[name].append(float(np.median(calls)))
    return {name: Timing(float(np.median(times[name])), *first[name]) for name in functions}


class Peer:
    """One of Sionna's functions in its faster mode.

    On a CPU, XLA can take it many seconds a call. It is left out for a `kind` of input once it has
    been three times slower than graph mode there.
    """

    slow_under_xla: set[Any] = set()  # noqa: RUF012

    def __init__(self, function: Function) -> None:
        self._modes = {mode: compiled(function, mode) for mode in ("graph", "xla")}

    def side_by_side(
        self, others: Mapping[Any, Function], inputs: Sequence[Any], kind: Any
    ) -> tuple[Timing, dict[Any, Timing]]:
        modes = ["graph"] if kind in self.slow_under_xla else ["graph", "xla"]
        found = side_by_side(
            {**{(self, mode): self._modes[mode] for mode in modes}, **others}, inputs
        )
        own = [found.pop((self, mode)) for mode in modes]
        if own[-1].seconds > 3 * own[0].seconds:
            self.slow_under_xla.add(kind)
        return min(own, key=lambda timing: timing.seconds), found
