"""The only module of the numerical core that names TensorFlow.

`core`, `solvers` and `soft` use these names and Python's operators, so that another backend
needs another version of this file and no other change. Every operation also has a GPU kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

Tensor = Any
DType = Any
T = TypeVar("T")

int32, float64, boolean = tf.int32, tf.float64, tf.bool

abs, sqrt, rsqrt, exp, expm1 = tf.abs, tf.sqrt, tf.math.rsqrt, tf.exp, tf.math.expm1
log, log1p, tanh, ceil, floor = tf.math.log, tf.math.log1p, tf.tanh, tf.math.ceil, tf.floor
real, imag, conj, complex = tf.math.real, tf.math.imag, tf.math.conj, tf.complex
maximum, minimum, where, is_finite = tf.maximum, tf.minimum, tf.where, tf.math.is_finite
sum, mean, max, min = tf.reduce_sum, tf.reduce_mean, tf.reduce_max, tf.reduce_min
any, all, equal, not_equal = tf.reduce_any, tf.reduce_all, tf.equal, tf.not_equal
cast, reshape, transpose, broadcast_to = tf.cast, tf.reshape, tf.transpose, tf.broadcast_to
concat, stack, gather, fill = tf.concat, tf.stack, tf.gather, tf.fill
eye, zeros, zeros_like, ones_like = tf.eye, tf.zeros, tf.zeros_like, tf.ones_like
softmax, searchsorted, stop_gradient = tf.nn.softmax, tf.searchsorted, tf.stop_gradient
matmul, swap, adjoint = tf.matmul, tf.linalg.matrix_transpose, tf.linalg.adjoint
diag = tf.linalg.diag
cholesky, triangular_solve = tf.linalg.cholesky, tf.linalg.triangular_solve
eigvalsh = tf.linalg.eigvalsh
map_structure = tf.nest.map_structure


def constant(value: Any, dtype: DType) -> Tensor:
    """A Python or NumPy value as a tensor, without a detour through single precision."""
    return tf.constant(np.asarray(value).astype(dtype.as_numpy_dtype))


def epsilon(x: Tensor) -> float:
    """The machine epsilon of a real or complex tensor."""
    return float(np.finfo(x.dtype.as_numpy_dtype).eps)


def is_single(x: Tensor) -> bool:
    return epsilon(x) > 1e-10


def dims(x: Tensor) -> list[Any]:
    """The shape of x: Python integers where they are known, scalar tensors elsewhere."""
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]


def known(x: Tensor) -> np.ndarray | None:
    """The value of x, or None if only the running graph will know it."""
    return tf.get_static_value(x)


def under_xla() -> bool:
    """Whether the graph being traced is for XLA. It may choose a form, never a result."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def diagonal(x: Tensor) -> Tensor:
    if not under_xla():
        return tf.linalg.diag_part(x)
    *batch, _, n = dims(x)
    return reshape(x, [*batch, n * n])[..., :: n + 1]  # XLA would gather entry by entry


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending real eigenvalues and their vectors, without a gradient."""
    if not under_xla():
        values, vectors = tf.linalg.eigh(stop_gradient(x))
        return real(values), vectors
    # For tf.linalg.eigh, XLA stops its Jacobi sweeps at 1e-5, also in double precision.
    found = xla.self_adjoint_eig(stop_gradient(x), lower=True, max_iter=30, epsilon=4 * epsilon(x))
    values, vectors = map(stop_gradient, found)
    return tf.ensure_shape(real(values), x.shape[:-1]), tf.ensure_shape(vectors, x.shape)


def to_complex(x: Tensor) -> Tensor:
    return tf.complex(x, tf.zeros_like(x))


def times(z: Tensor, factor: Tensor) -> Tensor:
    """A complex tensor times a real one."""
    if under_xla():  # which fuses the parts, and halves the multiplications
        return complex(real(z) * factor, imag(z) * factor)
    return z * to_complex(factor)


def abs2(z: Tensor) -> Tensor:
    """|z|², which unlike abs(z)**2 is smooth at 0."""
    return tf.square(real(z)) + tf.square(imag(z)) if z.dtype.is_complex else tf.square(z)


def clip(x: Tensor, low: Any, high: Any) -> Tensor:
    return minimum(maximum(x, low), high)


def keep(mask: Tensor, x: Tensor, other: Any = 0) -> Tensor:
    """x where `mask` holds and the number `other` elsewhere. The mask covers x's leading axes."""
    return where(lead(mask, x), x, constant(other, x.dtype))


def lead(small: Tensor, x: Tensor) -> Tensor:
    """`small` with axes appended, so that it broadcasts against the leading axes of x."""
    return reshape(small, dims(small) + [1] * (len(x.shape) - len(small.shape)))


def count(mask: Tensor) -> Tensor:
    return sum(cast(mask, int32))


def first_true(mask: Tensor, size: Any) -> Tensor:
    """`size` distinct indices into a 1-D mask, those of its true entries first."""
    return tf.math.top_k(cast(mask, tf.float32), size, sorted=False).indices


def scatter(x: Tensor, indices: Tensor, rows: Tensor) -> Tensor:
    """x with the rows at `indices` replaced."""
    return tf.tensor_scatter_nd_update(x, indices[:, None], rows)


def _shaped_like(value: T, template: T) -> T:
    return map_structure(
        lambda new, old: new if new.shape == old.shape else tf.ensure_shape(new, old.shape),
        value,
        template,
    )


def cond(predicate: Tensor, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    value = known(predicate)
    if value is not None:
        return if_true() if value else if_false()
    return tf.cond(predicate, if_true, if_false)


def differentiable_cond(
    predicate: Tensor, if_true: Callable[[], T], if_false: Callable[[], T]
) -> T:
    """`cond` for branches that gradients pass through.

    XLA cannot hand a branch's intermediate values to its gradient when their shapes are dynamic.
    In that case the gradient computes the branch again.
    """
    if known(predicate) is not None:
        return cond(predicate, if_true, if_false)
    used: dict[Any, Tensor] = {}

    def noting_inputs(branch: Callable[[], T]) -> T:
        result = map_structure(tf.identity, branch())
        captures = tf.compat.v1.get_default_graph().external_captures
        used.update({x.ref(): x for x in captures if _has_gradient(x)})
        return result

    result = tf.cond(predicate, lambda: noting_inputs(if_true), lambda: noting_inputs(if_false))
    inputs, outputs = list(used.values()), tf.nest.flatten(result)
    if False not in [x.shape.is_fully_defined() for x in inputs + outputs]:
        return result
    live = [index for index, x in enumerate(outputs) if _has_gradient(x)]

    def pull_back(branch: Callable[[], T], ups: Sequence[Tensor]) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            again = tf.nest.flatten(map_structure(tf.identity, branch()))
        found = tape.gradient([again[index] for index in live], inputs, list(ups), "zero")
        return [tf.convert_to_tensor(gradient) for gradient in found]

    @tf.custom_gradient
    def attach(*arguments: Tensor) -> tuple[list[Tensor], Callable[..., list[Any]]]:
        return (
            [tf.identity(x) for x in arguments[: len(live)]],
            lambda *ups: (
                [None] * len(live)
                + (
                    tf.cond(
                        predicate, lambda: pull_back(if_true, ups), lambda: pull_back(if_false, ups)
                    )
                )
            ),
        )

    attached = attach(*(stop_gradient(outputs[index]) for index in live), *inputs)
    for index, x in zip(live, attached, strict=True):
        outputs[index] = x
    return tf.nest.pack_sequence_as(result, outputs)


def _has_gradient(x: Tensor) -> bool:
    return bool(x.dtype.is_floating or x.dtype.is_complex)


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
    """Like `loop`, but stack `read(state)` of every state, the first included."""
    first = read(state)
    rows = tf.TensorArray(first.dtype, limit + 1, element_shape=first.shape).write(0, first)
    steps, _, rows = tf.while_loop(
        lambda k, s, _: tf.constant(True) if go_on is None else go_on(k, s),
        lambda k, s, out: (k + 1, new := _shaped_like(step(k, s), s), out.write(k + 1, read(new))),
        (tf.constant(0), state, rows),
        maximum_iterations=limit,
    )
    if go_on is not None:
        return rows.stack()[: steps + 1] if under_xla() else rows.gather(tf.range(steps + 1))
    return tf.ensure_shape(rows.stack(), [limit + 1, *first.shape])


def with_gradient(
    value: Tensor, inputs: Sequence[Tensor], pull_back: Callable[[Tensor], Sequence[Tensor]]
) -> Tensor:
    """`value`, with `pull_back` as the map from its gradient to those of `inputs`."""

    @tf.custom_gradient
    def attach(result: Tensor, *_: Tensor) -> tuple[Tensor, Callable[[Tensor], list[Any]]]:
        return tf.identity(result), lambda up: [None, *pull_back(tf.convert_to_tensor(up))]

    return attach(stop_gradient(value), *inputs)


def value_and_slope(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """An elementwise real function and its derivative."""
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = function(x)
    slope = tape.gradient(value, x, unconnected_gradients=tf.UnconnectedGradients.ZERO)
    return value, stop_gradient(slope)


def require(ok: Tensor, message: Callable[[], str]) -> Tensor:
    """Raise ValueError if `ok` is known to fail; otherwise return it, to mark samples by."""
    value = known(ok)
    if value is not None and not np.all(value):
        raise ValueError(message())
    return ok
