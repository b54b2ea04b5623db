"""Complex rows and matrices as real ones of twice the size, real and imaginary parts in turn."""

from ..backend import ops
from ..backend.ops import Tensor
from .alphabet import join, split


def flat(x: Tensor) -> Tensor:
    """[..., n, 2] → [..., 2n]."""
    return ops.reshape(x, [*ops.dims(x)[:-2], 2 * x.shape[-2]])


def pairs(x: Tensor) -> Tensor:
    return ops.reshape(x, [*ops.dims(x)[:-1], x.shape[-1] // 2, 2])


def real_rows(z: Tensor) -> Tensor:
    return flat(split(z))


def complex_rows(x: Tensor) -> Tensor:
    return join(pairs(x))


def real_matrix(z: Tensor) -> Tensor:
    """[C, n, n] → [C, 2n, 2n]."""
    rows = ops.stack([real_rows(ops.conj(z) * unit) for unit in (1, 1j)], 2)
    return ops.reshape(rows, [ops.dims(z)[0], *[2 * z.shape[-1]] * 2])
