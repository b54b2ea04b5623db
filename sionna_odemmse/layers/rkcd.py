"""The Runge–Kutta–Chebyshev descent detector."""

from typing import Any, Literal

from sionna.phy.mapping import Constellation

from ..core import cost
from ..core.cost import Cost
from ..kernels.job import Job
from ..soft.equalize import SoftOutput
from ..solvers.doubling import Doubling
from ..solvers.iterative import Iterative
from ..solvers.rkcd import RKCD
from ..utils import checks
from ..utils.checks import Init, Precision
from .calls import jobs
from .interface.arguments import (
    BitsPerSymbol,
    ConstellationType,
    DemappingMethod,
    Output,
    option,
)
from .linear import IterativeDetector

# With a `max_iter` below this, the layer takes single steps instead of doubling them.
_MIN_DOUBLING_LIMIT = 1000


class RKCDDetector(IterativeDetector):
    """Linear MMSE detection by Chebyshev steps, which need only matrix products.

    A step costs one product with HᴴH, and the steps needed grow with the square root of the
    condition number. With the defaults, a call finds the filter of 2ᵏ steps in k doublings. With
    `num_iter`, the CPU kernel gets the result of the steps from an eigendecomposition, so its time
    is not theirs. The layer takes the place of Sionna's `LinearDetector`, whose arguments it has,
    less the first.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int or None
        The number of steps. None steps until each sample has converged.
    max_iter : int
        The most steps, without `num_iter`.
    {eta}
    damping : float
        The paper's ε. A cycle reduces the error by about cosh(√(2ε)).
    num_stages : int or None
        The paper's s, the steps of a cycle. None takes it from the bounds, for each channel.
    step_size : float or None
        The paper's h. None takes it from the bounds, for each channel.
    bounds : "estimate" | "exact" | (low, high)
        The bounds on the eigenvalues of HᴴH itself. "exact" decomposes it.
    init : "zeros" | "matched_filter"
        The start: 0, or Hᴴy.
    precondition : bool
        Whether to scale HᴴH + ηI to a unit diagonal. `step_size` then refers to the scaled matrix.
    learnable : bool
        Whether to learn a factor on each step's size and momentum. They are the weights
        `step_weights` and `momentum_weights`, each [num_iter], and start at 1. It needs `num_iter`.
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import RKCDDetector
    >>> tuple(RKCDDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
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
        max_iter: int = 20000,
        eta: float | None = None,
        damping: float = RKCD.damping,
        num_stages: int | None = None,
        step_size: float | None = None,
        bounds: Literal["estimate", "exact"] | tuple[float, float] = "estimate",
        init: Init = "zeros",
        precondition: bool = True,
        learnable: bool = False,
        soft_output: SoftOutput = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, num_iter=num_iter, max_iter=max_iter, eta=eta,
            soft_output=soft_output, **kwargs,
        )  # fmt: skip
        self.damping = checks.positive("damping", damping)
        self.num_stages = None if num_stages is None else checks.steps("num_stages", num_stages)
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)
        self.bounds = checks.eigenvalue_bounds(bounds, ("estimate", "exact"))
        self.init = option("init", init, Init)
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

    def _iteration(self) -> RKCD:
        bounds = self.bounds  # of which Keras makes a tuple of its own
        return RKCD(
            max_iter=self.max_iter,
            adaptive=self._adapts,
            damping=self.damping,
            num_stages=self.num_stages,
            step_size=self.step_size,
            bounds=bounds if isinstance(bounds, str) else (bounds[0], bounds[1]),
            from_matched_filter=self.init == "matched_filter",
            preconditioned=self.precondition,
            learned=tuple(self._learned),
        )

    def _filter_solver(self) -> Doubling | Iterative:
        solver = self._solver()
        plain = self.precondition and self.init == "zeros" and self.damping == RKCD.damping
        if plain and self._adapts and self.max_iter >= _MIN_DOUBLING_LIMIT:
            # No argument asks for the paper's single steps.
            return Doubling(solver.regularisation, self.max_iter)
        return solver

    def _job(self, solver: Doubling | Iterative, streams: int, antennas: int) -> Job | None:
        eta = solver.regularisation
        if isinstance(solver, Doubling):
            return jobs.linear(
                "doubling", eta, precondition=True, settles=True, max_iter=self.max_iter
            )
        if solver.settles:
            return None
        low, high = (0.0, 0.0) if isinstance(self.bounds, str) else self.bounds
        return jobs.linear(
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
            from_matched_filter=self.init == "matched_filter",
        )

    def _solver_cost(self, n: int, m: int, steps: float | None) -> Cost:
        steps = self._steps(steps, self.num_iter)
        if self._adapts:
            bounds = float(n * n)  # from the moments
        elif isinstance(self.bounds, str):
            bounds = cost.eigenvalues(n) if self.bounds == "exact" else cost.certain_bounds(n)
        else:
            bounds = 2 * n * self.precondition
        products = max(steps - (self.init == "zeros"), 0)  # since at 0, the residual is b
        return Cost(
            per_channel=bounds + 1.5 * n * n * self.precondition + 5 * steps,
            per_vector=4 * n * (n * products + steps + self.precondition),
        )
