"""Functions of a Hermitian matrix, with gradients that survive repeated eigenvalues."""

from collections.abc import Callable
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from .system import System, negligible


class Response(NamedTuple):
    """A scalar function and its derivative, on the eigenvalues: [C, 1, n], or [C, K, n] by row."""

    value: Tensor
    slope: Tensor


class Spectrum:
    """The eigendecomposition G = U·diag(λ)·Uᴴ of a Hermitian [C, n, n].

    The gradient of the eigenvectors divides by the gaps between eigenvalues, although f(G) is
    smooth where a gap closes. So U and λ carry no gradient here, and each use of f(G) attaches
    its own, by the Daleckii–Krein formula.
    """

    def __init__(self, matrix: Tensor, definite: bool = True, graded: Tensor | None = None) -> None:
        """Decompose a matrix, whose eigenvalues are kept from falling below 0 if it is `definite`.

        If any matrix is `graded` [C], the batch takes double precision, which its small eigenvalues
        need.
        """
        self._matrix, self._graded = matrix, graded
        fixed = ops.stop_gradient(matrix)

        def in_double() -> tuple[Tensor, Tensor]:
            values, vectors = ops.eigh(ops.cast(fixed, ops.COMPLEX["double"]))
            return ops.cast(values, ops.real_dtype(fixed.dtype)), ops.cast(vectors, fixed.dtype)

        if graded is None or not ops.is_single(matrix):
            values, self._vectors = ops.eigh(fixed)
        else:
            values, self._vectors = ops.rarely(graded, in_double, lambda: ops.eigh(fixed))
        self.values = ops.maximum(values, 0) if definite else values
        self._weights = ops.abs2(self._vectors)

    @classmethod
    def of_gram(cls, system: System) -> "Spectrum":
        """The spectrum of a system's G."""
        return cls(system.gram, system.definite, system.graded)

    def uncertainty(self, rounding: float) -> Tensor:
        """The distance [C, n] by which rounding can have moved each eigenvalue.

        If G is graded, that depends on the streams that the mode is made of, and else on the
        strongest of all.
        """
        power = ops.maximum(ops.stop_gradient(ops.real(ops.diagonal(self._matrix))), 0)
        level = ops.max(power, -1, keepdims=True) + ops.zeros_like(power)
        if self._graded is not None:
            own = ops.sum(self._weights * power[..., None], 1)
            level = ops.where(self._graded[:, None], own, level)
        return (rounding * level + negligible(level)) * ops.maximum(self.values[:, -1:] / 4, 1)

    def response(self, function: Callable[[Tensor], Tensor]) -> Response:
        """Evaluate an elementwise function of the eigenvalues [C, n], the same for every row."""
        value, slope = ops.value_and_slope(function, self.values)
        return Response(value[:, None, :], slope[:, None, :])

    def filters(self, ridge: Tensor) -> tuple[Response, Response]:
        """The responses 1/(λ + ρ) and λ/(λ + ρ), for a ridge ρ [C, K, n or 1]."""
        inverse = 1 / (self.values[:, None, :] + ridge)
        passed = self.values[:, None, :] * inverse
        return Response(inverse, -(inverse**2)), Response(passed, ridge * inverse**2)

    def apply(self, f: Response, rows: Tensor) -> Tensor:
        """The product f(G)·row for each of the rows [C, K, n]."""
        modes = self._to_modes(rows)

        def pull_back(up: Tensor) -> list[Tensor]:
            up = self._to_modes(up)
            if f.value.shape[1] == 1:
                outer = ops.matmul(up, ops.conj(modes), transpose_a=True)[:, None]
            else:
                outer = up[..., :, None] * ops.conj(modes)[..., None, :]
            return [*self._pull_back(f, outer), self._from_modes(ops.times(up, f.value))]

        result = self._from_modes(ops.times(modes, f.value))
        return ops.with_gradient(result, [self._matrix, f.value, rows], pull_back)

    def diagonal(self, f: Response) -> Tensor:
        """The diagonal [C, K or 1, n] of f(G)."""

        def pull_back(up: Tensor) -> list[Tensor]:
            vectors = self._vectors[:, None]
            outer = ops.matmul(vectors, ops.times(vectors, up[..., None]), adjoint_a=True)
            return self._pull_back(f, outer)

        result = ops.matmul(f.value, self._weights, transpose_b=True)
        return ops.with_gradient(result, [self._matrix, f.value], pull_back)

    def _to_modes(self, rows: Tensor) -> Tensor:
        """The coordinates Uᴴ·row of each row in the basis of eigenvectors."""
        return ops.conj(ops.matmul(ops.conj(rows), self._vectors))

    def _from_modes(self, modes: Tensor) -> Tensor:
        """The rows U·modes that have these coordinates in the basis of eigenvectors."""
        return ops.matmul(modes, self._vectors, transpose_b=True)

    def _pull_back(self, f: Response, up: Tensor) -> list[Tensor]:
        """The gradients of G and of f's values, from that [C, K or 1, n, n] of Uᴴ·f(G)·U."""
        left, right = self.values[:, None, :, None], self.values[:, None, None, :]
        eps = ops.epsilon(up)
        # Below this gap the difference quotient loses more to rounding than the slope is off.
        gap, change = ops.abs(left - right), f.value[..., None] - f.value[..., None, :]
        least = eps ** (1 / 3) * ops.abs(left + right)
        # Beside a strong stream, the weak ones' gaps are all tiny, and f shows which of them count.
        steep = ops.abs(change) > eps ** (1 / 3) * ops.abs(f.value[..., None])
        apart = (gap > least + 10 * eps) | ((gap > least) & steep)
        quotient = change / ops.where(apart, left - right, 1)
        divided = ops.where(apart, quotient, (f.slope[..., None] + f.slope[..., None, :]) / 2)
        inner = ops.matmul(self._vectors, ops.sum(ops.times(up, divided), 1))
        return [ops.matmul(inner, self._vectors, adjoint_b=True), ops.real(ops.diagonal(up))]
