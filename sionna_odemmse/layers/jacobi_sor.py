"""The Jacobi-SOR detector."""

from typing import Any

from sionna.phy.mapping import Constellation

from ..core.cost import Cost
from ..kernels.job import Job
from ..soft.equalize import SoftOutput
from ..solvers.iterative import Iterative
from ..solvers.sor import JacobiSOR, relaxation_for
from ..utils import checks
from ..utils.checks import Precision
from .calls import jobs
from .interface.arguments import BitsPerSymbol, ConstellationType, DemappingMethod, Output
from .linear import IterativeDetector


class JacobiSORDetector(IterativeDetector):
    """Linear MMSE detection by over-relaxed sweeps from a Jacobi start, with no decomposition.

    The sweeps needed grow in proportion to the condition number of HᴴH + ηI, whatever the shape
    of H. The layer takes the place of Sionna's `LinearDetector`, whose arguments it has, less the
    first.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int or None
        The number of sweeps. None sweeps until each sample has converged.
    max_iter : int
        The most sweeps, without `num_iter`.
    {eta}
    omega : float or None
        The relaxation, between 0 and 2. None takes 1 + 0.6·min(n/m, m/n).
    symmetric : bool
        Whether a backward sweep follows each forward one.
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import JacobiSORDetector
    >>> tuple(JacobiSORDetector("bit", "app", "qam", 4, num_iter=3)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    def __init__(
        self,
        output: Output = "bit",
        demapping_method: DemappingMethod = "app",
        constellation_type: ConstellationType | None = "qam",
        num_bits_per_symbol: BitsPerSymbol = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        num_iter: int | None = None,
        max_iter: int = 2000,
        eta: float | None = None,
        omega: float | None = None,
        symmetric: bool = False,
        soft_output: SoftOutput = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, num_iter=num_iter, max_iter=max_iter, eta=eta,
            soft_output=soft_output, **kwargs,
        )  # fmt: skip
        self.omega = None if omega is None else checks.between("omega", omega, 0, 2)
        self.symmetric = checks.flag("symmetric", symmetric)

    def _iteration(self) -> JacobiSOR:
        return JacobiSOR(self.omega, self.symmetric)

    def _job(self, solver: Iterative, streams: int, antennas: int) -> Job | None:
        if solver.settles and self.symmetric:
            return None
        return jobs.linear(
            "sor",
            solver.regularisation,
            precondition=True,
            settles=solver.settles,
            steps=self.max_iter if self.num_iter is None else self.num_iter,
            omega=self.omega or relaxation_for(streams, antennas),
            symmetric=self.symmetric,
        )

    def _solver_cost(self, n: int, m: int, steps: float | None) -> Cost:
        sweeps = 1 + self._steps(steps, self.num_iter) * (1 + self.symmetric)  # and a Jacobi step
        return Cost(n, 2 * n + sweeps * 4 * n * n)
