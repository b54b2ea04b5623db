"""Operations on batches of matrices."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from ..derived import epsilon, is_single, keep, unrounded
from .control import loop
from .internals import maybe_under_xla, under_xla, xla_eigensolver
from .tensors import Tensor, abs2, broadcast_to, dims, real, stop_gradient, times

swap, adjoint, diag = tf.linalg.matrix_transpose, tf.linalg.adjoint, tf.linalg.diag
eigvalsh = tf.linalg.eigvalsh

_MAX_ANGLE = 1e-4  # whose fourth power is lost in rounding
_MAX_SWEEPS = 30
_MAX_FUSED = 16  # XLA pays for each matrix of a product, but fuses short sums into one loop
_MIN_REAL = 24  # from this many columns on, one real product beats the complex one


@functools.cache
def _capability(gpu: Any) -> tuple[int, int]:
    """A GPU's compute capability, for which TensorFlow asks the driver each time."""
    return tf.config.experimental.get_device_details(gpu).get("compute_capability", (0, 0))


def _rounds_products(x: Tensor) -> bool:
    """Whether a GPU may round the factors of a float32 product to 10 bits (TensorFloat-32).

    Only NVIDIA's have a compute capability. Apple's, for one, has no double precision to turn to.
    """
    gpus = tf.config.get_visible_devices("GPU")
    rounds = tf.config.experimental.tensor_float_32_execution_enabled()
    return rounds and any(_capability(gpu) >= (8, 0) for gpu in gpus)


_unrounded = unrounded(_rounds_products)
cholesky = _unrounded(tf.linalg.cholesky)


@_unrounded
def triangular_solve(lower: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
    """The solution z of lower·z = x. A single x is broadcast first, which a GPU does slowly."""
    if len(x.shape) < len(lower.shape):
        x = broadcast_to(x, [*dims(lower)[:-2], *dims(x)[-2:]])
    return tf.linalg.triangular_solve(lower, x, adjoint=adjoint)


@_unrounded
def matmul(
    a: Tensor,
    b: Tensor,
    *,
    transpose_a: bool = False,
    transpose_b: bool = False,
    adjoint_a: bool = False,
    adjoint_b: bool = False,
) -> Tensor:
    """The product of two batches of matrices, either of them transposed or adjoint."""
    inner = a.shape[-2 if transpose_a or adjoint_a else -1]
    if not under_xla() or inner is None or inner > _MAX_FUSED:
        return tf.matmul(a, b, transpose_a, transpose_b, adjoint_a, adjoint_b)
    a = swap(a, conjugate=adjoint_a) if transpose_a or adjoint_a else a
    b = swap(b, conjugate=adjoint_b) if transpose_b or adjoint_b else b
    return tf.reduce_sum(a[..., None] * b[..., None, :, :], -2)


def gram(h: Tensor) -> Tensor:
    """The Gram matrix HᴴH of a complex H [..., m, n]."""
    n = h.shape[-1]
    if n < _MIN_REAL and not (under_xla() and h.shape[-2] > _MAX_FUSED):
        return matmul(h, h, adjoint_a=True)
    parts = tf.concat([real(swap(h)), tf.math.imag(swap(h))], -2)
    blocks = matmul(parts, parts, transpose_b=True)
    return tf.complex(
        blocks[..., :n, :n] + blocks[..., n:, n:], blocks[..., :n, n:] - blocks[..., n:, :n]
    )


def as_solve(
    function: Callable[..., list[Tensor]], gram: Tensor, ridge: Tensor, column: Tensor
) -> list[Tensor]:
    """The result of a function that solves with A = G + diag(ridge), for a Hermitian G.

    It gives A⁻¹, the real diagonals of A⁻¹ and of G·A⁻¹, A⁻¹·column and ln det A. PyTorch takes
    their gradient from the results, which is far cheaper than through the steps.
    """
    return function(gram, ridge, column)


def diagonal(x: Tensor) -> Tensor:
    """The diagonals [..., n] of matrices [..., n, n]."""
    *batch, _, n = dims(x)
    return tf.reshape(x, [*batch, n * n])[..., :: n + 1]


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues and the eigenvectors of Hermitian matrices, without a gradient."""
    x = stop_gradient(x)
    if not maybe_under_xla():
        values, vectors = tf.linalg.eigh(x)
        return real(values), vectors
    # For tf.linalg.eigh, XLA stops its Jacobi sweeps at 1e-5, also in double precision. Its own
    # operation takes a tolerance, but its vectors still reach only 1e-8.
    if (solver := xla_eigensolver()) is None:
        return _swept(x, stop_gradient(tf.linalg.eigh(x)[1]))
    found = solver(x, lower=True, max_iter=_MAX_SWEEPS, epsilon=4 * epsilon(x))
    values, vectors = map(stop_gradient, found)
    values, vectors = tf.ensure_shape(real(values), x.shape[:-1]), tf.ensure_shape(vectors, x.shape)
    return values, vectors if is_single(x) else _refined(x, values, vectors)


def _refined(matrix: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    """Eigenvectors, turned by the small angles that first-order perturbation theory finds.

    Pairs of almost equal eigenvalues, where that theory fails, stay as they are.
    """
    coupling = matmul(vectors, matmul(matrix, vectors), adjoint_a=True)
    coupling = (coupling + adjoint(coupling)) / 2
    gap = values[:, None, :] - values[:, :, None]
    small = tf.abs(coupling) < _MAX_ANGLE * tf.abs(gap)
    angles = keep(small, times(coupling, 1 / keep(small, gap, 1)))
    return vectors + matmul(vectors, angles + matmul(angles, angles) / 2)


def _swept(matrix: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors, by Jacobi sweeps from rough vectors until only rounding is left."""
    n = matrix.shape[-1]
    rows, columns = tf.range(n)[:, None], tf.range(n)

    def rotate(k: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """Decouple all pairs whose indices add up to k, modulo n. So n steps are one sweep."""
        coupling, vectors = state
        coupling = (coupling + adjoint(coupling)) / 2
        values = real(diagonal(coupling))
        gap = values[:, None, :] - values[:, :, None]
        reach = (tf.abs(gap) + tf.abs(tf.complex(gap, 2 * tf.abs(coupling)))) / 2
        paired = ((rows + columns) % n == k % n) & (rows != columns) & (reach > 0)
        reach = tf.where((gap > 0) | ((gap == 0) & (rows < columns)), reach, -reach)
        turn = tf.eye(n, dtype=matrix.dtype) + keep(paired, times(coupling, 1 / reach))
        turn = times(turn, tf.math.rsqrt(tf.reduce_sum(abs2(turn), -2, keepdims=True)))
        return matmul(turn, matmul(coupling, turn), adjoint_a=True), matmul(vectors, turn)

    def coupled(_: Tensor, state: tuple[Tensor, Tensor]) -> Tensor:
        """Whether any entry off a diagonal still exceeds rounding."""
        size = tf.abs(state[0])
        rounding = epsilon(matrix) * tf.reduce_max(size, [-2, -1], keepdims=True)
        return tf.reduce_any((rows != columns) & (size > rounding))

    start = matmul(vectors, matmul(matrix, vectors), adjoint_a=True), vectors
    _, state = loop(rotate, start, _MAX_SWEEPS * n, coupled)
    values, vectors = stop_gradient(real(diagonal(state[0]))), stop_gradient(state[1])
    order = tf.argsort(values)
    return tf.gather(values, order, batch_dims=1), tf.gather(vectors, order, axis=2, batch_dims=1)
