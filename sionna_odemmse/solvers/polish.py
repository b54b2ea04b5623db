"""Refinement of the filter P = A⁻¹, for a nearly singular or graded channel.

It keeps the filter as accurate as a direct solve.
"""

from ..backend import ops
from ..backend.ops import Tensor
from ..utils.numerics import NOTICEABLE
from .problem import Matrix, Solution


def polish(matrix: Matrix, eta: Tensor, solution: Solution) -> Tensor:
    """The columns [C, n, n] of the filter to use, from the solution of `for_filter`.

    One step of iterative refinement removes the rounding that thousands of steps gather, and most
    of the loading beyond η [C] that kept the solver safe.
    """
    system, fixed = matrix.system, matrix.detached()
    columns, eta = ops.stop_gradient(solution.x), ops.stop_gradient(eta)
    condition = ops.max(ops.real(ops.diagonal(columns)) * ops.stop_gradient(system.power), -1)
    needed = solution.converged & ((condition * system.rounding > NOTICEABLE) | system.graded)

    def correction() -> Tensor:
        product = ops.matmul(columns, fixed.gram, transpose_b=True)
        wanted = ops.to_complex(ops.diag(ops.cast(system.active, eta.dtype)))
        residual = wanted - product - ops.times(columns, eta[:, None, None])
        return ops.keep(needed, ops.matmul(residual, columns))

    none = ops.broadcast_to(ops.constant(0, columns.dtype), ops.dims(columns))
    better = solution.x + ops.stop_gradient(ops.rarely(needed, correction, lambda: none))
    # P is Hermitian, but its errors are not. The columns' residuals bound the error of Pᴴ·b, while
    # in P·b they are multiplied by the condition number.
    return ops.where(ops.lead(solution.converged, better), ops.adjoint(better), better)
