"""Products with a matrix in real arithmetic, the inner loop of the iterations.

A complex row of n entries is packed as the 2n reals [real, imag]. All step weights are real, and
real products and sums vectorise several times better than complex ones.
"""

from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor

# Up to this many streams the whole 2n × 2n real form is kept. Above it the product is limited by
# memory traffic, and half of the form does the same work on twice the rows.
_MAX_FULL = 16


def pack(rows: Tensor) -> Tensor:
    """Complex rows [..., n] as real ones [..., 2n], with the real parts first."""
    return ops.concat([ops.real(rows), ops.imag(rows)], -1)


def unpack(rows: Tensor) -> Tensor:
    """The complex rows [..., n] that `pack` made these real ones of."""
    n = rows.shape[-1] // 2
    return ops.complex(rows[..., :n], rows[..., n:])


class Operator(NamedTuple):
    """A matrix [C, n, n] that multiplies packed rows [C, K, 2n]."""

    form: Tensor

    @classmethod
    def of(cls, real: Tensor, imag: Tensor) -> "Operator":
        """The operator whose adjoint has these parts, as a Hermitian matrix itself has."""
        left = ops.concat([real, imag], -2)
        if real.shape[-1] > _MAX_FULL:
            return cls(left)
        return cls(ops.concat([left, ops.concat([-imag, real], -2)], -1))

    def __call__(self, rows: Tensor) -> Tensor:
        channels, count, width = ops.dims(rows)
        if self.form.shape[-1] == width:
            return ops.matmul(rows, self.form)
        n = width // 2
        pairs = ops.concat([rows, rows[..., n:], -rows[..., :n]], -1)
        product = ops.matmul(ops.reshape(pairs, [channels, 2 * count, width]), self.form)
        return ops.reshape(product, [channels, count, width])
