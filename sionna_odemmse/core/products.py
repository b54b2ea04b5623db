"""Batched matrix products, each in the form that is fastest for its size and execution mode.

TensorFlow's own kernels are quick on small complex matrices. XLA's are not: it pays for every
matrix of a batch, and is quickest on real rows that are contiguous along the summed axis.
"""

from . import ops
from .ops import Tensor

_MAX_UNROLLED = 8  # XLA fuses this many terms into one loop over the batch
_MIN_REAL = 24  # from here on, one real product beats the complex one without XLA too


def _real_rows(rows: Tensor) -> Tensor:
    return ops.concat([ops.real(rows), ops.imag(rows)], -2)


def matched_filter(rows: Tensor, h: Tensor) -> Tensor:
    """Hᴴ·row for rows [C, K, m] and H [C, m, n]."""
    n, count = h.shape[-1], ops.dims(rows)[1]
    if not ops.under_xla() or n <= _MAX_UNROLLED:
        return ops.conj(rows_times(ops.conj(rows), h))
    # XLA computes these real rows of H once, for this product and the Gram matrix.
    blocks = ops.matmul(_real_rows(rows), _real_rows(ops.swap(h)), transpose_b=True)
    real, imag = blocks[:, :count], blocks[:, count:]
    return ops.complex(real[..., :n] + imag[..., n:], imag[..., :n] - real[..., n:])


def gram_matrix(h: Tensor) -> Tensor:
    """HᴴH of [..., m, n]."""
    n = h.shape[-1]
    if ops.under_xla():
        parts = _real_rows(ops.swap(h))
        blocks = ops.matmul(parts, parts, transpose_b=True)
    elif n >= _MIN_REAL:
        parts = ops.concat([ops.real(h), ops.imag(h)], -1)
        blocks = ops.matmul(parts, parts, transpose_a=True)
    else:
        return ops.matmul(h, h, adjoint_a=True)
    return ops.complex(
        blocks[..., :n, :n] + blocks[..., n:, n:], blocks[..., :n, n:] - blocks[..., n:, :n]
    )


def rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
    """The product of rows [C, K, j] and a matrix [C, j, n]."""
    count, inner = rows.shape[1:]
    if ops.under_xla() and count is not None and count <= _MAX_UNROLLED:
        if inner <= _MAX_UNROLLED:
            terms = [rows[..., j : j + 1] * matrix[:, j : j + 1] for j in range(inner)]
            return sum(terms[1:], terms[0])
        if count == 1 and rows.dtype.is_complex:
            return ops.sum(ops.swap(rows) * matrix, 1, keepdims=True)
    return ops.matmul(rows, matrix)
