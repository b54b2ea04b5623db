"""Operations on batches of matrices."""

import tensorflow as tf

from ..derived import epsilon, is_single, keep, times, unrounded
from .control import under_xla
from .tensors import Tensor, dims, real, stop_gradient

swap, adjoint, diag = tf.linalg.matrix_transpose, tf.linalg.adjoint, tf.linalg.diag
eigvalsh = tf.linalg.eigvalsh

_MAX_ANGLE = 1e-4  # whose fourth power is lost in rounding
_MAX_FUSED = 16  # XLA pays for each matrix of a product, but fuses short sums into one loop
_MIN_REAL = 24  # from this many columns on, one real product beats the complex one


def _rounds_products(x: Tensor) -> bool:
    """Whether a GPU may round the factors of a float32 product to 10 bits (TensorFloat-32)."""
    config = tf.config.experimental
    return config.tensor_float_32_execution_enabled() and any(
        config.get_device_details(gpu).get("compute_capability", (8, 0)) >= (8, 0)
        for gpu in tf.config.get_visible_devices("GPU")
    )


_unrounded = unrounded(_rounds_products)
cholesky, triangular_solve = _unrounded(tf.linalg.cholesky), _unrounded(tf.linalg.triangular_solve)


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
    inner = a.shape[-2 if transpose_a or adjoint_a else -1]
    if not under_xla() or inner is None or inner > _MAX_FUSED:
        return tf.matmul(a, b, transpose_a, transpose_b, adjoint_a, adjoint_b)
    a = swap(a, conjugate=adjoint_a) if transpose_a or adjoint_a else a
    b = swap(b, conjugate=adjoint_b) if transpose_b or adjoint_b else b
    return tf.reduce_sum(a[..., None] * b[..., None, :, :], -2)


def gram(h: Tensor) -> Tensor:
    """HᴴH of a complex [..., m, n]."""
    n = h.shape[-1]
    if n < _MIN_REAL and not (under_xla() and h.shape[-2] > _MAX_FUSED):
        return matmul(h, h, adjoint_a=True)
    parts = tf.concat([real(swap(h)), tf.math.imag(swap(h))], -2)
    blocks = matmul(parts, parts, transpose_b=True)
    return tf.complex(
        blocks[..., :n, :n] + blocks[..., n:, n:], blocks[..., :n, n:] - blocks[..., n:, :n]
    )


def diagonal(x: Tensor) -> Tensor:
    *batch, _, n = dims(x)
    return tf.reshape(x, [*batch, n * n])[..., :: n + 1]


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending real eigenvalues and their vectors, without a gradient."""
    x = stop_gradient(x)
    if not under_xla():
        values, vectors = tf.linalg.eigh(x)
        return real(values), vectors
    # For tf.linalg.eigh, XLA stops its Jacobi sweeps at 1e-5, also in double precision. Its own
    # operation takes a tolerance, but its vectors still reach only 1e-8.
    from tensorflow.compiler.tf2xla.python import xla

    found = xla.self_adjoint_eig(x, lower=True, max_iter=30, epsilon=4 * epsilon(x))
    values, vectors = map(stop_gradient, found)
    values, vectors = tf.ensure_shape(real(values), x.shape[:-1]), tf.ensure_shape(vectors, x.shape)
    return values, vectors if is_single(x) else _refined(x, values, vectors)


def _refined(matrix: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    """Turns the vectors by the small angles that first-order perturbation theory finds.

    Pairs of almost equal eigenvalues, where that theory fails, stay as they are.
    """
    coupling = matmul(vectors, matmul(matrix, vectors), adjoint_a=True)
    coupling = (coupling + adjoint(coupling)) / 2
    gap = values[:, None, :] - values[:, :, None]
    small = tf.abs(coupling) < _MAX_ANGLE * tf.abs(gap)
    angles = keep(small, times(coupling, 1 / keep(small, gap, 1)))
    return vectors + matmul(vectors, angles + matmul(angles, angles) / 2)
