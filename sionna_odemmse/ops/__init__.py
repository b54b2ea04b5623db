"""The few operations on tensors with which one source serves TensorFlow and PyTorch.

A detector of your own needs them only if it is to run on both lines of Sionna, as the baselines
do. They pass gradients, and keep a tensor's precision, which `keras.ops` does not under PyTorch.
Beside them, use Python's operators and indexing. TensorFlow does not mix real tensors with complex
ones, so their product is `times`.

``real(z)``, ``imag(z)``, ``conj(z)``, ``abs2(z)``, ``exp(x)``
    Entry by entry. `abs2` is the squared magnitude, which is real.
``complex(real, imag)``, ``times(z, x)``
    A complex tensor from its parts, and the product of a complex z and a real x.
``maximum(x, y)``, ``clip(x, low, high)``, ``where(mask, x, y)``
    As in NumPy. The first two take real tensors.
``sum(x, axis, keepdims=False)``, ``max(...)``, ``min(...)``
    Along an axis, as in NumPy.
``log_softmax(x)``
    The logits x, normalised along the last axis.
``zeros_like(x)``, ``eye(n, dtype=...)``, ``epsilon(x)``
    Zeros, the identity matrix, and the machine epsilon of x as a float.
``swap(a)``, ``diagonal(a)``
    The transposes [..., n, m] of matrices [..., m, n], and the diagonals [..., n] of square ones.
``matmul(a, b)``
    The product a @ b, which a GPU may not round to TensorFloat-32.
``cholesky(a)``, ``triangular_solve(a, b, adjoint=False)``
    The lower factor of a, and the solution [..., n, K] of L·x = b or Lᴴ·x = b, for the lower
    triangle L of a.

Examples
--------
>>> from sionna.phy.mapping import QAMSource
>>> from sionna_odemmse import ops
>>> x = QAMSource(2)([8])
>>> round(float(ops.sum(ops.abs2(ops.times(x, ops.abs2(2 * x))), 0)))
128
"""

from ..backend.ops import (  # noqa: I001
    abs2, cholesky, clip, complex, conj, diagonal, epsilon, exp, eye, imag, log_softmax, matmul,
    max, maximum, min, real, sum, swap, times, triangular_solve, where, zeros_like,
)  # fmt: skip

__all__ = [
    "abs2", "cholesky", "clip", "complex", "conj", "diagonal", "epsilon", "exp", "eye", "imag",
    "log_softmax", "matmul", "max", "maximum", "min", "real", "sum", "swap", "times",
    "triangular_solve", "where", "zeros_like",
]  # fmt: skip
