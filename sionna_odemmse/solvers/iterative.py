"""An iteration as a linear detector: its stopping rule and its gradient."""

from dataclasses import dataclass

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System
from . import driver
from .problem import Matrix, Problem, Regularisation, Solution
from .propagator import Propagator
from .rkcd import RKCD


@dataclass(frozen=True)
class Iterative:
    """The linear solver that runs `method` for `num_iter` steps, or else until it has converged."""

    method: driver.Iteration
    regularisation: Regularisation
    precondition: bool
    num_iter: int | None
    max_iter: int
    direct = False

    @property
    def settles(self) -> bool:
        return self.num_iter is None

    def matrix(self, system: System) -> Matrix:
        return Matrix.of(system, self.regularisation.at(system), self.precondition)

    def solve(self, problem: Problem) -> Solution:
        if self.num_iter is not None:
            return driver.run_for(self.method, problem, self.num_iter)
        fixed = problem.detached()
        solution = driver.run_until_solved(self.method, fixed, self.max_iter)
        x = problem.with_gradient(solution.x, lambda up: _solve_adjoint(fixed.matrix, up))
        return solution._replace(x=x)

    def trajectory(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Every iterate [steps + 1, C, K, n], and which channels are stable."""
        return driver.trajectory(self.method, problem, self.num_iter, self.max_iter)


def _solve_adjoint(matrix: Matrix, rhs: Tensor, max_iter: int = 5000) -> Tensor:
    """Solve Aᴴ·x = rhs nearly to working precision, for right-hand sides of any magnitude."""
    if not matrix.system.hermitian:
        return ops.matmul(rhs, ops.conj(Propagator(matrix).filter(None)))
    matrix = matrix.preconditioned()
    size = ops.max(ops.abs(matrix.scaled(rhs)), -1, keepdims=True)
    size = ops.keep(ops.is_finite(1 / size), size, 1)
    threshold = max(30 * ops.epsilon(rhs), 1e-10) ** 2 * ops.ones_like(size[..., 0])
    problem = Problem(matrix, ops.times(rhs, 1 / size), threshold)
    return ops.times(driver.run_until_solved(RKCD(max_iter), problem, max_iter).x, size)
