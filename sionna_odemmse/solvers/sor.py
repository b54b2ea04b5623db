"""Successive over-relaxation from a Jacobi start.

The paper names this baseline without a formula, so this is our reading. With A = D + E + Eᴴ and E
strictly lower triangular: start at D⁻¹b, take one Jacobi step (repeating it diverges at the
paper's loads), then sweep x ← x + ω(D + ωE)⁻¹(b − Ax). Scaling A to a unit diagonal changes no
iterate.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from .problem import Problem


class _Setup(NamedTuple):
    matrix: Tensor
    triangle: Tensor  # I/ω + E, in its lower half
    stable: Tensor


class _State(NamedTuple):
    x: Tensor  # columns [C, n, K], as the triangular solve wants them
    r: Tensor
    residual: Tensor


def relaxation_for(streams: int, antennas: int) -> float:
    """The default relaxation factor ω for a channel of this size.

    It is a fit to the fastest ω on Rayleigh channels: 1.15 at load 1/4, 1.45 at 3/4, 1.6 at 1.
    """
    return 1 + 0.6 * min(streams / antennas, antennas / streams)


@dataclass(frozen=True)
class JacobiSOR:
    """Jacobi-SOR as a `driver.Iteration`. A `symmetric` step sweeps forwards and backwards."""

    omega: float | None
    symmetric: bool

    def start(self, problem: Problem) -> tuple[_Setup, _State]:
        system, a = problem.matrix.system, problem.matrix.dense()
        omega = self.omega or relaxation_for(system.streams, system.antennas)
        identity = ops.eye(system.streams, dtype=a.dtype)
        triangle = a + ops.constant(1 / omega - 1, a.dtype) * identity
        b = ops.swap(problem.matrix.scaled(problem.rhs))
        x = 2 * b - ops.matmul(a, b)
        setup = _Setup(a, triangle, system.all_true)
        return setup, _with_residual(x, b - ops.matmul(a, x))

    def step(self, setup: _Setup, state: _State, k: Tensor, running: Tensor) -> _State:
        x, r = state.x, state.r
        for backward in (False, True) if self.symmetric else (False,):
            change = ops.keep(running, ops.triangular_solve(setup.triangle, r, adjoint=backward))
            x, r = x + change, r - ops.matmul(setup.matrix, change)
        return _with_residual(x, r)

    def read(self, state: _State) -> Tensor:
        return ops.swap(state.x)


def _with_residual(x: Tensor, r: Tensor) -> _State:
    """The state of x and its residual r, with the squared norm of r."""
    return _State(x, r, ops.sum(ops.abs2(r), 1))
