"""Conjugate gradients."""

from collections.abc import Iterator
from typing import Any

from sionna_odemmse import Cost, SolverDetector, ops


class CGDetector(SolverDetector):
    """MMSE detection by a few steps of conjugate gradients, from 0.

    It is the method of B. Yin, M. Wu, J. R. Cavallaro and C. Studer, *Conjugate Gradient-based
    Soft-Output Detection and Precoding in Massive MIMO Systems*. Its steps depend on y, so it has
    no exact soft output.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of steps.
    precondition : bool
        Whether to precondition with the diagonal of HᴴH + ηI.
    {eta}
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse.baselines import CGDetector
    >>> tuple(CGDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    def __init__(
        self, *args: Any, num_iter: int = 3, precondition: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(*args, num_iter=num_iter, **kwargs)
        if precondition not in (True, False):
            raise TypeError(f"`precondition` must be True or False, but got {precondition!r}.")
        self.precondition = bool(precondition)

    def solve(self, a: Any, b: Any) -> Iterator[Any]:
        def preconditioned(r: Any) -> Any:
            return ops.times(r, 1 / ops.real(ops.diagonal(a))[:, None]) if self.precondition else r

        def dot(u: Any, v: Any) -> Any:
            return ops.sum(ops.real(ops.conj(u) * v), -1, keepdims=True)

        x, residual, direction = ops.zeros_like(b), b, preconditioned(b)
        size = dot(residual, direction)
        rounding = ops.epsilon(b) ** 2 * size
        yield x
        for _ in range(self.num_iter):
            going = size > rounding  # A vector that is solved stays, or it would get 0/0.
            product = ops.matmul(direction, ops.swap(a))
            step = ops.where(going, size / ops.where(going, dot(direction, product), 1), 0)
            x, residual = x + ops.times(direction, step), residual - ops.times(product, step)
            descent, before = preconditioned(residual), ops.where(going, size, 1)
            size = dot(residual, descent)
            direction = descent + ops.times(direction, size / before)
            yield x

    def own_cost(self, n: int, m: int, num_iter: float) -> Cost:
        step = 4 * n * n + (10 + 2 * self.precondition) * n + 2
        return Cost(n * self.precondition, max(num_iter * step - 4 * n, 0))
