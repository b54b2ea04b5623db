"""Branches and loops that a graph holds once, however often they run."""

import functools
from collections.abc import Callable
from typing import TypeVar

import tensorflow as tf

from .internals import maybe_under_xla
from .tensors import DType, Tensor, known, map_structure, with_shape

T = TypeVar("T")

is_eager, outside_graph = tf.executing_eagerly, tf.init_scope
# Marks a layer's method that users call. The package writes its control flow out, so AutoGraph
# would only slow the tracing. Under PyTorch, a `recordable` one can also be compiled and exported.
entry_point = recordable = tf.autograph.experimental.do_not_convert


def uncompiled(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function that `torch.compile` cannot trace, and TensorFlow can."""
    return function


def traced(function: Callable[..., T], autograph: bool = False) -> Callable[..., T]:
    """The function as a graph. Others' code may need `autograph` for its control flow.

    TensorFlow warns if one piece of code is traced five times, as it is for five detectors. It
    counts each partial function by itself.
    """
    return tf.function(functools.partial(function), autograph=autograph)


def _shaped_like(value: T, template: T) -> T:
    """A structure of tensors, which the graph now knows to have the template's shapes."""
    return map_structure(lambda new, old: with_shape(new, old.shape), value, template)


def cond(predicate: Tensor, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """The result of one of two branches. A predicate that is known adds no branch to a graph."""
    value = known(predicate)
    if value is not None:
        return if_true() if value else if_false()
    return tf.cond(predicate, if_true, if_false)


def loop(
    step: Callable[[Tensor, T], T],
    state: T,
    limit: int,
    go_on: Callable[[Tensor, T], Tensor] | None = None,
) -> tuple[Tensor, T]:
    """Apply `step(k, state)` for k = 0, 1, ... while `go_on` holds, at most `limit` times.

    Returns the number of steps and the last state. The graph holds one copy of the step.
    """
    if limit == 0:
        return tf.constant(0), state
    steps, last = tf.while_loop(
        lambda k, s: tf.constant(True) if go_on is None else go_on(k, s),
        lambda k, s: (k + 1, _shaped_like(step(k, s), s)),
        (tf.constant(0), state),
        maximum_iterations=limit,
        parallel_iterations=1,
    )
    return steps, last


def record(
    step: Callable[[Tensor, T], T],
    state: T,
    limit: int,
    read: Callable[[T], Tensor],
    go_on: Callable[[Tensor, T], Tensor] | None = None,
) -> Tensor:
    """Run a loop as `loop` does, and stack `read(state)` of every state, the first included."""
    first = read(state)
    if limit == 0:
        return first[None]
    rows = tf.TensorArray(first.dtype, limit + 1, element_shape=first.shape).write(0, first)
    steps, _, rows = tf.while_loop(
        lambda k, s, _: tf.constant(True) if go_on is None else go_on(k, s),
        lambda k, s, out: (k + 1, new := _shaped_like(step(k, s), s), out.write(k + 1, read(new))),
        (tf.constant(0), state, rows),
        maximum_iterations=limit,
    )
    if go_on is not None:
        return rows.stack()[: steps + 1] if maybe_under_xla() else rows.gather(tf.range(steps + 1))
    return tf.ensure_shape(rows.stack(), [limit + 1, *first.shape])


def scan(
    step: Callable[[Tensor, Tensor], tuple], state: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Apply `state, row = step(k, state)` for k < count, and stack the rows. All have one type."""

    def body(k: Tensor, now: Tensor, rows: tf.TensorArray) -> tuple:
        new, row = step(k, now)
        shape[:] = row.shape
        return k + 1, _shaped_like(new, now), rows.write(k, row)

    shape: list[int | None] = []
    start = tf.constant(0), state, tf.TensorArray(state.dtype, count)
    _, state, rows = tf.while_loop(lambda k, *_: k < count, body, start, maximum_iterations=count)
    return state, tf.ensure_shape(rows.stack(), [count, *shape])


def stacked(
    function: Callable[[Tensor], list[Tensor]], count: int | Tensor, dtypes: list[DType]
) -> list[Tensor]:
    """Each output of `function(k)`, stacked for k = 0, 1, ..., count − 1, one call at a time."""

    def step(k: Tensor, rows: list[tf.TensorArray]) -> tuple[Tensor, list[tf.TensorArray]]:
        found = function(k)
        shapes[:] = [x.shape for x in found]
        return k + 1, [row.write(k, x) for row, x in zip(rows, found, strict=True)]

    shapes: list[tf.TensorShape] = []
    _, rows = tf.while_loop(
        lambda k, _: k < count,
        step,
        (tf.constant(0), [tf.TensorArray(dtype, count) for dtype in dtypes]),
        maximum_iterations=count,
        parallel_iterations=1,
    )
    return [tf.ensure_shape(x.stack(), [None, *s]) for x, s in zip(rows, shapes, strict=True)]
