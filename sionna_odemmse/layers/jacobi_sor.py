"""The Jacobi-SOR detector."""

from typing import Any

import keras
from sionna.phy.mapping import Constellation

from ..backend.registry import PACKAGE
from ..core.system import System
from ..kernels.job import Job
from ..solvers.problem import Regularisation
from ..solvers.sor import JacobiSOR, relaxation_for
from ..utils import checks
from .linear import IterativeDetector, linear_job


@keras.saving.register_keras_serializable(PACKAGE)
class JacobiSORDetector(IterativeDetector):
    """Linear MMSE detection by over-relaxed sweeps from a Jacobi start, with no decomposition.

    The sweeps needed grow in proportion to the condition number of HᴴH + ηI, whatever the shape
    of H. The positional arguments, the inputs and the outputs are those of Sionna's
    ``LinearDetector``; see `Detector`.

    Parameters
    ----------
    num_iter : int or None
        The number of sweeps. None: until each sample has converged, at most `max_iter`.
    max_iter : int
    eta : float or None
        The regularisation η. None: the noise variance, which gives the MMSE estimate.
    omega : float or None
        The relaxation, between 0 and 2. None: chosen from the load.
    symmetric : bool
        Follow each forward sweep by a backward one.
    soft_output : "auto" | "exact" | "fast"
        How `no_eff` is found: exactly in O(n³), approximately in O(n²), or by whichever suits.
    """

    def __init__(
        self,
        output: str = "bit",
        demapping_method: str = "app",
        constellation_type: str | None = "qam",
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        num_iter: int | None = None,
        max_iter: int = 2000,
        eta: float | None = None,
        omega: float | None = None,
        symmetric: bool = False,
        soft_output: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, num_iter=num_iter, max_iter=max_iter, eta=eta,
            soft_output=soft_output, **kwargs,
        )  # fmt: skip
        self.omega = None if omega is None else checks.between("omega", omega, 0, 2)
        self.symmetric = checks.flag("symmetric", symmetric)

    def _iteration(self, system: System) -> JacobiSOR:
        return JacobiSOR(self.omega, self.symmetric)

    def _job(self, n: int, m: int) -> Job | None:
        settles = self.num_iter is None
        if (settles and self.symmetric) or not self._wants_exact(n, stepwise=not settles):
            return None
        return linear_job(
            "sor",
            Regularisation(self.eta),
            precondition=True,
            settles=settles,
            steps=self.max_iter if self.num_iter is None else self.num_iter,
            omega=self.omega or relaxation_for(n, m),
            symmetric=self.symmetric,
        )

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "omega": self.omega, "symmetric": self.symmetric}
