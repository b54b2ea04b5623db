"""The alternating direction method of multipliers."""

import math
from collections.abc import Generator
from numbers import Real
from typing import Any

from sionna_odemmse import Cost, Detector, WhitenedSystem, ops


class ADMMDetector(Detector):
    """Least squares within the constellation's box, by a few steps of ADMM, known as ADMIN.

    It is the method of S. Shahabuddin, M. Juntti and C. Studer, *ADMM-based Infinity Norm Detection
    for Large MU-MIMO: Algorithm and VLSI Architecture*. Its `x_hat` is the last iterate. Its
    `no_eff` is σ² times the diagonal of (HᴴH + βI)⁻¹, which does not see the box.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of steps.
    penalty : float
        The penalty β, as a multiple of σ².
    dual_step : float
        The step of the dual variable.
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse.baselines import ADMMDetector
    >>> tuple(ADMMDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    def __init__(
        self, *args: Any, num_iter: int = 5, penalty: float = 3, dual_step: float = 2, **kwargs: Any
    ) -> None:
        super().__init__(*args, num_iter=num_iter, **kwargs)
        if self.constellation is None:
            raise ValueError(
                "ADMM needs `num_bits_per_symbol` or `constellation`, but got neither."
            )
        for name, value in (("penalty", penalty), ("dual_step", dual_step)):
            if not (isinstance(value, Real) and 0 < value < math.inf):
                raise ValueError(f"`{name}` must be a positive number, but got {value!r}.")
        self.penalty, self.dual_step = float(penalty), float(dual_step)

    def detect(self, system: WhitenedSystem) -> Generator[Any, None, tuple[Any, Any]]:
        b, no, points = system.matched, system.no[:, None, None], system.points
        identity, beta = ops.eye(b.shape[-1], dtype=b.dtype), self.penalty * no
        factor = ops.cholesky(system.gram + ops.times(identity, beta))

        def boxed(part: Any, x: Any) -> Any:
            return ops.clip(part(x), ops.min(part(points), -1), ops.max(part(points), -1))

        x = z = u = ops.zeros_like(b)
        yield x
        for _ in range(self.num_iter):
            half = ops.triangular_solve(factor, ops.swap(b + ops.times(z - u, beta)))
            x = ops.swap(ops.triangular_solve(factor, half, adjoint=True))
            z = ops.complex(boxed(ops.real, x + u), boxed(ops.imag, x + u))
            u = u + self.dual_step * (x - z)
            yield x
        root = ops.triangular_solve(factor, identity)  # (G + βI)⁻¹ is rootᴴ·root
        return x, no * ops.sum(ops.abs2(root), 1, keepdims=True)

    def own_cost(self, n: int, m: int, num_iter: float) -> Cost:
        triples = 2 * n * (n - 1) * (n - 2) / 3  # for the factors LDLᴴ, and again for L⁻¹
        return Cost(
            per_channel=2 * n * n * m + triples + 2 * n * n - n,
            per_vector=4 * n * m + num_iter * (4 * n * n + 2 * n),
            soft_output=triples + 1.5 * n * n - n / 2,
        )
