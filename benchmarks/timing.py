"""Times functions side by side, and finds the memory that they take."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

Function = Callable[..., Any]

_ROUNDS, _SLICE = 5, 0.04  # each contender runs for a slice of seconds in each round
_SLOW = 0.5  # seconds; a call that takes longer is timed in two rounds only


class Timing(NamedTuple):
    seconds: float  # the median over the rounds, of one call
    first_call: float  # tracing and compiling included
    output: Any


def _call(function: Function, inputs: Sequence[Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = tf.nest.map_structure(np.asarray, function(*inputs))
    return time.perf_counter() - began, output


def compiled(function: Function, mode: str) -> Function:
    if mode == "eager":
        return function
    return tf.function(lambda *inputs: function(*inputs), jit_compile=mode == "xla")


def race(contenders: Mapping[Any, Function], inputs: Sequence[Any]) -> dict[Any, Timing]:
    """The contenders take turns, so that a busy spell slows them all."""
    inputs = [tf.convert_to_tensor(x) for x in inputs]
    first = {name: _call(function, inputs) for name, function in contenders.items()}
    times: dict[Any, list[float]] = {name: [] for name in contenders}
    for number in range(_ROUNDS):
        for name, function in contenders.items():
            if number < 2 or min(times[name]) < _SLOW:
                calls = [_call(function, inputs)[0]]
                while sum(calls) < _SLICE:
                    calls.append(_call(function, inputs)[0])
                times[name].append(float(np.median(calls)))
    return {name: Timing(float(np.median(times[name])), *first[name]) for name in contenders}


class Peer:
    """One of Sionna's functions in its faster mode.

    On a CPU, XLA can take it many seconds a call. It is left out for a `kind` of input once it has
    been three times slower than graph mode there.
    """

    hopeless: set[Any] = set()  # noqa: RUF012

    def __init__(self, function: Function) -> None:
        self._modes = {mode: compiled(function, mode) for mode in ("graph", "xla")}

    def race(
        self, others: Mapping[Any, Function], inputs: Sequence[Any], kind: Any
    ) -> tuple[Timing, dict[Any, Timing]]:
        modes = ["graph"] if kind in self.hopeless else ["graph", "xla"]
        found = race({**{(self, mode): self._modes[mode] for mode in modes}, **others}, inputs)
        own = [found.pop((self, mode)) for mode in modes]
        if own[-1].seconds > 3 * own[0].seconds:
            self.hopeless.add(kind)
        return min(own, key=lambda timing: timing.seconds), found
