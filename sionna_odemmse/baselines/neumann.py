"""The Neumann series."""

from collections.abc import Iterator
from typing import Any

from sionna_odemmse import Cost, SolverDetector, ops


class NeumannDetector(SolverDetector):
    """MMSE detection by a few terms of the Neumann series about the diagonal of HᴴH + ηI.

    It is the method of M. Wu, B. Yin, G. Wang, C. Dick, J. R. Cavallaro and C. Studer, *Large-Scale
    MIMO Detection for 3GPP LTE: Algorithms and FPGA Implementations*. The series diverges unless
    there are about six antennas for each stream. It then ends at a million times its first term.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of terms, of which the first is the inverse of the diagonal.
    {eta}
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse.baselines import NeumannDetector
    >>> tuple(NeumannDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    linear = True

    def __init__(self, *args: Any, num_iter: int = 3, **kwargs: Any) -> None:
        super().__init__(*args, num_iter=num_iter, **kwargs)

    def solve(self, a: Any, b: Any) -> Iterator[Any]:
        diagonal = ops.real(ops.diagonal(a))[:, None]

        def size(rows: Any) -> Any:
            """The size of all of a channel's rows, which falls if the series converges."""
            return ops.sum(ops.abs2(rows) * diagonal, [1, 2], keepdims=True)

        yield ops.zeros_like(b)
        x = term = ops.times(b, 1 / diagonal)
        limit = 1e12 * size(term)
        yield x
        for _ in range(self.num_iter - 1):
            term = term - ops.times(ops.matmul(term, ops.swap(a)), 1 / diagonal)
            term = ops.where(size(term) <= limit, term, 0)
            x = x + term
            yield x

    def own_cost(self, n: int, m: int, num_iter: float) -> Cost:
        return Cost(n, 2 * n + max(num_iter - 1, 0) * (4 * n * n - 2 * n))
