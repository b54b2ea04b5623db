"""Bounds on the eigenvalues of the scaled matrix, one pair for each channel."""

import math
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..utils.numerics import MAX_GUESSED_CONDITION
from .problem import Matrix

_TINY = 1e-30  # keeps roots differentiable when the matrix is a multiple of the identity


class Bounds(NamedTuple):
    low: Tensor
    high: Tensor


class Moments(NamedTuple):
    """The mean and standard deviation of the eigenvalues, which the entries give in O(n²)."""

    centre: Tensor
    spread: Tensor
    streams: int

    @classmethod
    def of(cls, matrix: Matrix) -> "Moments":
        """The moments of the scaled matrix's eigenvalues."""
        system, squares = matrix.system, matrix.weight**2
        entries = (system.power + matrix.loading) * squares
        centre = ops.mean(entries, -1)
        coupled = ops.matmul(squares[:, None, :], system.coupling)[:, 0] * squares
        variance = ops.mean(coupled + (entries - centre[:, None]) ** 2, -1)
        return cls(centre, ops.sqrt(variance + _TINY), system.streams)

    def radius(self) -> Tensor:
        """The greatest distance of an eigenvalue from the centre (Samuelson's inequality)."""
        return self.spread * math.sqrt(self.streams - 1)


def exact(matrix: Matrix) -> Bounds:
    """The least and the largest eigenvalue, by a decomposition.

    Those of a matrix's Hermitian part enclose the real parts of its own.
    """
    dense = matrix.dense()
    dense = dense if matrix.system.hermitian else (dense + ops.adjoint(dense)) / 2
    values = ops.real(ops.eigvalsh(dense))
    return Bounds(ops.maximum(values[:, 0], matrix.lowest()), values[:, -1])


def given(matrix: Matrix, low: float, high: float) -> Bounds:
    """Carry the user's bounds on G's eigenvalues over to the scaled matrix."""
    squares, scale = matrix.weight**2, matrix.system.scale[:, None]
    return Bounds(
        ops.min((low / scale + matrix.loading) * squares, -1),
        ops.max((high / scale + matrix.loading) * squares, -1),
    )


def certain(matrix: Matrix) -> Bounds:
    """A guessed lower bound and a proven upper bound, for two matrix products.

    The eighth root of Σ(λ − centre)⁸ is at least the largest |λ − centre|, and close to it.
    """
    moments = Moments.of(matrix)
    real, imag = matrix.parts()
    real = real - moments.centre[:, None, None] * ops.eye(moments.streams, dtype=real.dtype)
    unit = ops.stop_gradient(ops.maximum(moments.spread, 1e-6 * moments.centre))
    power = ops.times(ops.complex(real, imag), 1 / unit[:, None, None])
    for _ in range(2):
        power = ops.gram(power)
    radius = unit * (ops.sum(ops.abs2(power), [1, 2]) + _TINY) ** (1 / 8)
    radius = ops.minimum(radius, moments.radius())
    return _with_guessed_low(matrix, moments, moments.centre + radius, radius)


def likely(matrix: Matrix, moments: Moments) -> Bounds:
    """Bounds from the moments alone, for a caller that notices when they are wrong.

    The upper one is the edge of a Marchenko–Pastur law with these moments.
    """
    edge = 1.03 * (moments.centre + moments.spread) ** 2 / moments.centre
    high = ops.minimum(edge, moments.centre + moments.radius())
    return _with_guessed_low(matrix, moments, high, moments.radius())


def from_moments(matrix: Matrix, moments: Moments) -> Bounds:
    """A guessed lower bound and a proven, if loose, upper bound."""
    return _with_guessed_low(matrix, moments, moments.centre + moments.radius(), moments.radius())


def _with_guessed_low(matrix: Matrix, moments: Moments, high: Tensor, radius: Tensor) -> Bounds:
    """The upper bound `high` with a guessed lower one, no further than `radius` from the centre."""
    # The edges of the Marchenko–Pastur law of load β multiply to (1 − β)²·centre². Exponential
    # correlation widens the spectrum, but roughly keeps that product.
    load = min((moments.streams - 1) / matrix.system.antennas, 1)
    load = ops.minimum((moments.spread / moments.centre) ** 2, load)
    guess = matrix.lowest() + ((1 - load) * moments.centre) ** 2 / high
    low = ops.maximum(ops.maximum(guess, moments.centre - radius), high / MAX_GUESSED_CONDITION)
    return Bounds(ops.minimum(low, moments.centre), high)


def check_stability(matrix: Matrix, limit: Tensor, remedy: str) -> Tensor:
    """Whether no eigenvalue exceeds `limit`, above which the user's settings diverge, [C].

    Where a failure is known at once, it raises an error that ends with the `remedy`.
    """
    matrix, limit = matrix.detached(), ops.stop_gradient(limit)
    moments = Moments.of(matrix)
    proven = ops.stop_gradient(moments.centre + moments.radius())
    largest = ops.cond(ops.all(proven <= limit), lambda: proven, lambda: exact(matrix).high)
    stable = largest <= limit * (1 + 8 * ops.epsilon(limit))
    return ops.require(
        stable,
        lambda: (
            f"The iteration is unstable on {ops.known(ops.count(~stable))} channel(s): the "
            f"largest eigenvalue is up to {float(ops.max(largest / limit)):.3g} times what it can "
            f"take. {remedy}"
        ),
    )
