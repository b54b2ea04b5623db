"""Complex rows and matrices as real ones of twice the size, real and imaginary parts in turn."""

from ..backend import ops
from ..backend.ops import Tensor
from .alphabet import join, split


def flat(x: Tensor) -> Tensor:
    """Real rows [..., 2n] from pairs of real and imaginary parts [..., n, 2]."""
    return ops.reshape(x, [*ops.dims(x)[:-2], 2 * x.shape[-2]])


def pairs(x: Tensor) -> Tensor:
    """Pairs of real and imaginary parts [..., n, 2] from real rows [..., 2n]."""
    return ops.reshape(x, [*ops.dims(x)[:-1], x.shape[-1] // 2, 2])


def real_rows(z: Tensor) -> Tensor:
    """The real form [..., 2n] of complex rows [..., n]."""
    return flat(split(z))


def complex_rows(x: Tensor) -> Tensor:
    """The complex rows [..., n] with the real form [..., 2n]."""
    return join(pairs(x))


def real_matrix(z: Tensor) -> Tensor:
    """The real form [C, 2n, 2n] of complex matrices [C, n, n]."""
    rows = ops.stack([real_rows(ops.conj(z) * unit) for unit in (1, 1j)], 2)
    return ops.reshape(rows, [ops.dims(z)[0], *[2 * z.shape[-1]] * 2])
