"""The regularised linear problem (G + ηI)·x = b, and when it counts as solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from ..backend import ops
from ..backend.ops import Tensor
from ..core import precision
from ..core.operator import Operator
from ..core.system import System, raised
from ..core.widening import input_epsilon
from ..utils.numerics import EXCESS_MSE, tolerance


class Solution(NamedTuple):
    x: Tensor  # [C, K, n]
    iterations: Tensor  # [C]
    converged: Tensor  # [C]
    stable: Tensor  # [C]: False where the user's settings make the solver diverge


class Regularisation(NamedTuple):
    """The regulariser η in the user's units: `eta`, or else σ², plus `extra`."""

    eta: float | None = None
    extra: float = 0.0

    @property
    def is_mmse(self) -> bool:
        """Whether η is σ², so that the solution is the MMSE estimate."""
        return self.eta is None and self.extra < 1e-60

    def at(self, system: System) -> Tensor:
        """The regulariser η [C] in the units of the system."""
        eta = system.noise if self.eta is None else self.eta / system.scale
        eta = eta + self.extra / system.scale if self.extra >= 1e-60 else eta
        return eta if system.least_eta is None else raised(eta, system.least_eta)


@dataclass(frozen=True)
class Matrix:
    """The matrix A = G + diag(loading), and the scaled form W·A·W that a solver iterates on."""

    system: System
    gram: Tensor  # [C, n, n]
    loading: Tensor  # [C, n]
    weight: Tensor  # [C, n], the diagonal of W

    @classmethod
    def of(cls, system: System, eta: Tensor, precondition: bool) -> "Matrix":
        """The matrix of a system for η [C], with a unit diagonal if it is to be preconditioned."""
        loading = precision.loading(system, eta)
        weight = ops.rsqrt(system.power + loading) if precondition else ops.ones_like(loading)
        return cls(system, system.gram, loading, weight)

    def preconditioned(self) -> "Matrix":
        """The same matrix, scaled to a unit diagonal."""
        return replace(self, weight=ops.rsqrt(self.system.power + self.loading))

    def detached(self) -> "Matrix":
        """The same matrix, through which no gradient flows."""
        gram, loading, weight = map(ops.stop_gradient, (self.gram, self.loading, self.weight))
        return replace(self, gram=gram, loading=loading, weight=weight)

    def parts(self) -> tuple[Tensor, Tensor]:
        """The real and imaginary part of W·A·W."""
        outer = self.weight[:, :, None] * self.weight[:, None, :]
        identity = ops.eye(self.system.streams, dtype=outer.dtype)
        real = ops.real(self.gram) + self.loading[:, None, :] * identity
        return real * outer, ops.imag(self.gram) * outer

    def dense(self) -> Tensor:
        """The scaled matrix W·A·W, [C, n, n]."""
        loaded = self.gram + ops.to_complex(ops.diag(self.loading))
        return ops.times(loaded, self.weight[:, :, None] * self.weight[:, None, :])

    def operator(self) -> Operator:
        """The scaled matrix W·A·W, as an operator on packed rows."""
        real, imag = self.parts()
        if not self.system.hermitian:
            real, imag = ops.swap(real), -ops.swap(imag)
        return Operator.of(real, imag)

    def scaled(self, rows: Tensor) -> Tensor:
        """The rows times W, which takes b to the scaled problem, and its solution back to x."""
        return ops.times(rows, self.weight[:, None, :])

    def lowest(self) -> Tensor:
        """A lower bound [C] on the eigenvalues of W·A·W, given that G has no negative one."""
        return ops.min(self.loading * self.weight**2, -1)


class Problem(NamedTuple):
    """Right-hand sides [C, K, n], and the squared scaled residual [C, K] that ends each."""

    matrix: Matrix
    rhs: Tensor
    threshold: Tensor

    def detached(self) -> "Problem":
        """The same problem, through which no gradient flows."""
        return Problem(self.matrix.detached(), ops.stop_gradient(self.rhs), self.threshold)

    def with_gradient(self, x: Tensor, inverse: Callable[[Tensor], Tensor]) -> Tensor:
        """The solution x with the gradient of A⁻¹b, for the price of one call of `inverse`.

        Unlike that of a loop it stores no iterates, and it is right when one step happens to do.
        """
        x = ops.stop_gradient(x)

        def pull_back(up: Tensor) -> list[Tensor]:
            u = inverse(up)
            gram = -ops.matmul(u, ops.conj(x), transpose_a=True)
            return [gram, ops.real(ops.diagonal(gram)), u]

        return ops.with_gradient(x, [self.matrix.gram, self.matrix.loading, self.rhs], pull_back)


class LinearSolver(Protocol):
    """A detector whose estimate is x = P·b, where P depends on the channel alone."""

    @property
    def regularisation(self) -> Regularisation: ...

    @property
    def settles(self) -> bool:
        """Whether the solver runs until it has converged, rather than for a given span."""

    @property
    def direct(self) -> bool:
        """Whether the whole filter P costs the solver little more than one estimate x."""

    def matrix(self, system: System) -> Matrix: ...

    def solve(self, problem: Problem) -> Solution: ...


def for_vectors(matrix: Matrix, rhs: Tensor, slack: float = 1.0) -> Problem:
    """The problem for received vectors; `slack` widens the threshold.

    The MMSE estimate's own error e has eᴴAe = nσ² on average, and the solver's adds rᴴA⁻¹r, at
    most ‖r‖²/`lowest`. So the test needs no estimate of the spectrum, and holds on any channel.
    """
    system = matrix.system
    size = ops.sum(ops.abs2(matrix.scaled(rhs)), -1)
    # The worst case is nearly met at high load, where single decisions would begin to differ.
    excess = EXCESS_MSE / (1 + 8 * min(system.streams / system.antennas, 1) ** 3)
    harmless = excess * system.streams * system.noise * matrix.lowest()
    threshold = slack * ops.minimum(tolerance(input_epsilon(rhs)) * size, harmless[:, None])
    threshold = ops.maximum(threshold, ops.epsilon(rhs) ** 2 * size)
    return Problem(matrix, rhs, ops.stop_gradient(threshold))


def filter_threshold(system: System) -> Tensor:
    """The squared residual [C] of a unit vector at which the filter P counts as found.

    It is a relative error, which must be small against the noise that the strongest stream sees.
    """
    noise = system.noise
    return ops.clip(EXCESS_MSE * noise, ops.epsilon(noise) ** 2, tolerance(input_epsilon(noise)))


def for_filter(matrix: Matrix, judged: bool = True) -> Problem:
    """The problem whose solution has the columns of P as its rows.

    It has a threshold only if a solution is to be `judged`.
    """
    system, threshold = matrix.system, None
    if judged:
        threshold = ops.stop_gradient(filter_threshold(system)[:, None] * matrix.weight**2)
    return Problem(matrix, ops.diag(ops.cast(system.active, matrix.gram.dtype)), threshold)


def solved_by(problem: Problem, x: Tensor) -> Tensor:
    """Whether x meets each channel's threshold [C], as far as a computed residual can tell."""
    matrix = problem.matrix
    product = ops.matmul(x, matrix.gram, transpose_b=True) + ops.times(x, matrix.loading[:, None])
    residual = ops.sum(ops.abs2(matrix.scaled(problem.rhs - product)), -1)
    size = ops.sum(ops.abs2(x) / matrix.weight[:, None] ** 2, -1)
    return ops.all(residual <= problem.threshold + matrix.system.rounding**2 * size, -1)
