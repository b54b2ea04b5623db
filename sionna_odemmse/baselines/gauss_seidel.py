"""The Gauss–Seidel method."""

from collections.abc import Iterator
from typing import Any

from sionna_odemmse import Cost, SolverDetector, ops


class GaussSeidelDetector(SolverDetector):
    """MMSE detection by a few Gauss–Seidel sweeps, from Hᴴy over the diagonal of HᴴH + ηI.

    It is the method of L. Dai, X. Gao, X. Su, S. Han, C.-L. I and Z. Wang, *Low-Complexity
    Soft-Output Signal Detection Based on Gauss–Seidel Method for Uplink Multiuser Large-Scale MIMO
    Systems*. Unlike `JacobiSORDetector`, it has no Jacobi step and no over-relaxation.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of sweeps.
    {eta}
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse.baselines import GaussSeidelDetector
    >>> tuple(GaussSeidelDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    linear = True

    def __init__(self, *args: Any, num_iter: int = 3, **kwargs: Any) -> None:
        super().__init__(*args, num_iter=num_iter, **kwargs)

    def solve(self, a: Any, b: Any) -> Iterator[Any]:
        x = ops.times(b, 1 / ops.real(ops.diagonal(a))[:, None])
        yield x
        for _ in range(self.num_iter):
            # A sweep over the streams is a solve with the lower triangle of A.
            residual = b - ops.matmul(x, ops.swap(a))
            x = x + ops.swap(ops.triangular_solve(a, ops.swap(residual)))
            yield x

    def own_cost(self, n: int, m: int, num_iter: float) -> Cost:
        return Cost(n, 2 * n + num_iter * (4 * n * n - 2 * n))
