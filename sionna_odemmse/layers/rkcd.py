"""The Runge–Kutta–Chebyshev descent detector."""

from typing import Any

import keras
from sionna.phy.mapping import Constellation

from ..backend.registry import PACKAGE
from ..core.system import System
from ..kernels.job import MAX_STREAMS, Job
from ..solvers.doubling import Doubling
from ..solvers.problem import LinearSolver, Regularisation
from ..solvers.rkcd import RKCD
from ..utils import checks
from .linear import IterativeDetector, linear_job, starts_at_matched_filter

# With a `max_iter` below this, the layer takes single steps instead of doubling them.
_MIN_DOUBLING_LIMIT = 1000


@keras.saving.register_keras_serializable(PACKAGE)
class RKCDDetector(IterativeDetector):
    """Linear MMSE detection by Chebyshev steps, which need only matrix products.

    A step costs one product with HᴴH, and the steps needed grow with the square root of the
    condition number. With the defaults, a call finds the filter of 2ᵏ steps in k doublings. With
    `num_iter`, the CPU kernel gets the result of the steps from an eigendecomposition, so its time
    is not theirs. The first seven arguments, the inputs and the outputs are those of Sionna's
    ``LinearDetector``; see `Detector`.

    Parameters
    ----------
    num_iter : int or None
        The number of steps. None: until each sample has converged, at most `max_iter`.
    max_iter : int
    eta : float or None
        The regularisation η. None: the noise variance, which gives the MMSE estimate.
    damping : float
        The paper's ε. A cycle reduces the error by about cosh(√(2ε)).
    num_stages, step_size : int or None, float or None
        The paper's s and h. None: from the bounds, for each channel.
    bounds : "estimate" | "exact" | (low, high)
        Bounds on the eigenvalues of HᴴH. "exact" decomposes it.
    init : "zeros" | "matched_filter"
    precondition : bool
        Scale HᴴH + ηI to a unit diagonal; `step_size` then refers to the scaled matrix.
    learnable : bool
        Learn a factor on each step's size and momentum, starting at 1. Needs `num_iter`.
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
        max_iter: int = 20000,
        eta: float | None = None,
        damping: float = RKCD.damping,
        num_stages: int | None = None,
        step_size: float | None = None,
        bounds: str | tuple[float, float] = "estimate",
        init: str = "zeros",
        precondition: bool = True,
        learnable: bool = False,
        soft_output: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, num_iter=num_iter, max_iter=max_iter, eta=eta,
            soft_output=soft_output, **kwargs,
        )  # fmt: skip
        self.damping = checks.positive("damping", damping)
        self.num_stages = None if num_stages is None else checks.integer("num_stages", num_stages)
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)
        self.bounds = checks.eigenvalue_bounds(bounds, ("estimate", "exact"))
        self.init, self._from_matched_filter = init, starts_at_matched_filter(init)
        self.precondition = checks.flag("precondition", precondition)
        self.learnable = checks.flag("learnable", learnable)
        if learnable:
            if not num_iter:
                raise ValueError(
                    "`num_iter` must be the number of steps to learn when learnable=True, but got "
                    f"{num_iter}."
                )
            self._learned = ("step_weights", "momentum_weights")
            self.step_weights = self.add_weight((self.num_iter,), "ones", name="step_weights")
            self.momentum_weights = self.add_weight(
                (self.num_iter,), "ones", name="momentum_weights"
            )

    @property
    def _adapts(self) -> bool:
        """Whether the layer is free to choose its steps."""
        free = self.num_iter is None and self.num_stages is None and self.step_size is None
        return free and self.bounds == "estimate"

    def _uses_doubling(self, streams: int) -> bool:
        """Whether a call needs the whole filter, and no argument asks for the paper's steps."""
        whole = self.soft_output == "exact" or (
            self.soft_output == "auto" and streams <= MAX_STREAMS
        )
        plain = self.precondition and self.init == "zeros" and self.damping == RKCD.damping
        return whole and plain and self._adapts and self.max_iter >= _MIN_DOUBLING_LIMIT

    def _filter_solver(self, system: System) -> LinearSolver:
        if self._uses_doubling(system.streams):
            return Doubling(Regularisation(self.eta), self.max_iter)
        return self._solver(system)

    def _job(self, n: int, m: int) -> Job | None:
        eta = Regularisation(self.eta)
        if self._uses_doubling(n):
            return linear_job(
                "doubling", eta, precondition=True, settles=True, max_iter=self.max_iter
            )
        if self.num_iter is None or not self._wants_exact(n, stepwise=True):
            return None
        low, high = (0.0, 0.0) if isinstance(self.bounds, str) else self.bounds
        return linear_job(
            "rkcd",
            eta,
            precondition=self.precondition,
            steps=self.num_iter,
            damping=self.damping,
            num_stages=self.num_stages or 0,
            step_size=self.step_size or 0.0,
            exact_bounds=self.bounds == "exact",
            low=low,
            high=high,
            from_matched_filter=self._from_matched_filter,
        )

    def _iteration(self, system: System) -> RKCD:
        weights = None
        if self.learnable:
            weights = system.extras["step_weights"], system.extras["momentum_weights"]
        return RKCD(
            max_iter=self.max_iter,
            adaptive=self._adapts,
            damping=self.damping,
            num_stages=self.num_stages,
            step_size=self.step_size,
            bounds=self.bounds
            if isinstance(self.bounds, str)
            else (self.bounds[0], self.bounds[1]),
            from_matched_filter=self._from_matched_filter,
            preconditioned=self.precondition,
            weights=weights,
        )

    def _options(self) -> dict[str, Any]:
        names = (
            "damping",
            "num_stages",
            "step_size",
            "bounds",
            "init",
            "precondition",
            "learnable",
        )
        return {**super()._options(), **{name: getattr(self, name) for name in names}}
