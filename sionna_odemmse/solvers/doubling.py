"""RKCD's filter by Chebyshev doubling (Pan and Schreiber, 1991).

Since T₂ₖ = 2Tₖ² − 1, the filter X of a cycle with 2k stages follows from that with k stages in two
matrix products. If the eigenvalues of A·X lie between ρ and 2 − ρ, then after

    X ← α·X·(2I − A·X),   α = 2/(1 + (2 − ρ)ρ),

they do so for α(2 − ρ)ρ. Nothing is inverted or decomposed, and each doubling corrects the
rounding of those before it.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System
from ..utils.numerics import CYCLE_END, MAX_DOUBLINGS, RESTART_BOUND, UNSOLVED_RESIDUAL
from . import bounds
from .problem import Matrix, Problem, Regularisation, Solution, filter_threshold


class _State(NamedTuple):
    x: Tensor
    assumed: Tensor  # ρ, which rests on a guess of the least eigenvalue
    proven: Tensor  # what the least eigenvalue of A·X is proven to be above
    steps: Tensor  # the stages of the same polynomial
    running: Tensor


def _inverse(matrix: Matrix) -> _State:
    """Find the inverse of the scaled matrix by doubling, and return the last state.

    The loop ends on `proven`, not on the residual, which rounding keeps from falling if A is nearly
    singular.
    """
    system, a, moments = matrix.system, matrix.dense(), bounds.Moments.of(matrix)
    identity, threshold = ops.eye(system.streams, dtype=a.dtype), filter_threshold(system)

    def double(k: Tensor, state: _State) -> _State:
        residual = identity - ops.matmul(a, state.x)
        residual_norm2 = ops.sum(ops.abs2(residual), [1, 2])
        proven = ops.maximum(state.proven, 1 - ops.sqrt(residual_norm2))
        # If an eigenvalue is below the assumed lower bound, restart with a smaller bound. One
        # below the product's rounding could turn an eigenvalue negative.
        trace = ops.sum(ops.real(ops.diagonal(state.x)), -1)
        safe = ops.maximum(system.rounding * trace, RESTART_BOUND)
        bound_too_high = (state.assumed > CYCLE_END) & (residual_norm2 > UNSOLVED_RESIDUAL)
        assumed = ops.where(bound_too_high, ops.minimum(safe, state.assumed), state.assumed)
        assumed = ops.clip(assumed, proven, 1)
        gain = 2 / (1 + (2 - assumed) * assumed)
        x = ops.times(state.x + ops.matmul(state.x, residual), gain[:, None, None])
        return _State(
            x=ops.where(state.running[:, None, None], x, state.x),
            assumed=gain * (2 - assumed) * assumed,
            proven=gain * (2 - proven) * proven,
            steps=ops.where(state.running, 2 * state.steps, state.steps),
            running=state.running & ((1 - proven) ** 4 > threshold),
        )

    low, high = bounds.from_moments(matrix, moments)
    size = 2 / (low + high)
    # Half of `lowest` allows for the rounding of G.
    proven = ops.maximum(matrix.lowest() / 2, moments.centre - moments.radius())
    x = ops.times(identity, size[:, None, None])
    first = _State(x, low * size, proven * size, ops.ones_like(size), system.all_true)
    return ops.loop(double, first, MAX_DOUBLINGS, lambda _, state: ops.any(state.running))[1]


@dataclass(frozen=True)
class Doubling:
    """The linear solver that finds RKCD's converged filter by doubling.

    It reports the single steps that it stands for, up to `max_iter`.
    """

    regularisation: Regularisation
    max_iter: int
    settles = direct = True

    def matrix(self, system: System) -> Matrix:
        return Matrix.of(system, self.regularisation.at(system), precondition=True)

    def solve(self, problem: Problem) -> Solution:
        matrix = problem.matrix.detached()
        found = ops.map_structure(ops.stop_gradient, _inverse(matrix))

        def inverse(rows: Tensor) -> Tensor:
            return matrix.scaled(ops.matmul(matrix.scaled(rows), found.x, transpose_b=True))

        steps = ops.cast(ops.minimum(found.steps, min(self.max_iter, 2**30)), ops.int32)
        x = problem.with_gradient(inverse(problem.rhs), inverse)
        return Solution(x, steps, ~found.running, matrix.system.all_true)
