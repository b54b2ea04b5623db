"""Times compiled functions side by side, and finds the memory that they take."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

MODES = ("graph", "xla")
_ROUNDS, _SLICE = 7, 0.1  # each contender runs for a slice of seconds in each round
_HOPELESS = 4  # a mode this many times slower than its twin is timed in one round only


class Timing(NamedTuple):
    mode: str
    seconds: float  # the median over the rounds, of one call
    first_call: float  # tracing and compiling included
    output: Any
    function: Callable[..., Any]
    peak: str  # MiB


def _call(function: Callable[..., Any], inputs: Sequence[Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = tf.nest.map_structure(np.asarray, function(*inputs))
    return time.perf_counter() - began, output


def compiled(function: Callable[..., Any], mode: str) -> Callable[..., Any]:
    return tf.function(lambda *inputs: function(*inputs), jit_compile=mode == "xla")


def _peak_mebibytes(function: Callable[..., Any], inputs: Sequence[Any]) -> str:
    """What one call takes from TensorFlow's allocator, which serves XLA too, beyond its inputs."""
    try:
        tf.config.experimental.reset_memory_stats("CPU:0")
    except ValueError:  # only oneDNN's allocator keeps count
        return "? (set TF_ENABLE_ONEDNN_OPTS=1)"
    before = tf.config.experimental.get_memory_info("CPU:0")["current"]
    _call(function, inputs)
    return str(round((tf.config.experimental.get_memory_info("CPU:0")["peak"] - before) / 2**20))


def race(
    contenders: Mapping[Any, Callable[..., Any]],
    inputs: Sequence[Any] | Mapping[Any, Sequence[Any]],
    modes: Sequence[str] = MODES,
) -> dict[Any, dict[str, Timing]]:
    """Each contender in each mode. They take turns, so that a busy spell slows them all.

    `inputs` are the same for all, or given for each contender.
    """
    tensors = tf.nest.map_structure(tf.constant, inputs)
    given = tensors if isinstance(inputs, Mapping) else dict.fromkeys(contenders, tensors)
    entries = {(name, mode): compiled(f, mode) for name, f in contenders.items() for mode in modes}
    first = {key: _call(function, given[key[0]]) for key, function in entries.items()}
    times: dict[tuple[Any, str], list[float]] = {key: [] for key in entries}
    for number in range(_ROUNDS):
        for (name, mode), function in entries.items():
            own = times[name, mode]
            if number >= 1 and min(own) > _HOPELESS * min(min(times[name, x]) for x in modes):
                continue
            calls = [_call(function, given[name])[0]]
            while sum(calls) < _SLICE:
                calls.append(_call(function, given[name])[0])
            own.append(float(np.median(calls)))

    def timing(name: Any, mode: str) -> Timing:
        function, seconds = entries[name, mode], float(np.median(times[name, mode]))
        peak = _peak_mebibytes(function, given[name])
        return Timing(mode, seconds, *first[name, mode], function, peak)

    return {name: {mode: timing(name, mode) for mode in modes} for name in contenders}


def faster(timings: Mapping[str, Timing]) -> Timing:
    return min(timings.values(), key=lambda timing: timing.seconds)
