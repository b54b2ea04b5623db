"""The bases of the detectors that solve (HᴴH + ηI)·x = Hᴴy."""

from typing import Any

from ..backend import ops
from ..backend.ops import Tensor
from ..core.cost import Cost, UnknownCost, with_normal_equations
from ..core.precision import Verdict, judge
from ..core.system import Detection, System
from ..kernels.job import Job
from ..soft import equalize, quality
from ..soft.equalize import SoftOutput
from ..solvers import driver
from ..solvers.iterative import Iterative
from ..solvers.problem import LinearSolver, Regularisation, for_vectors
from ..utils import checks
from . import legacy
from .base import DetectorBase
from .calls.plan import CallPlan, fits_kernel
from .interface.arguments import option
from .interface.docstrings import completed


def detection(result: equalize.Result) -> Detection:
    """A linear solver's result as a detector's."""
    (x, iterations, converged, stable), found = result
    x_hat, no_eff = quality.unbiased(x, found)
    return Detection(x_hat, no_eff, x, iterations[:, None], converged[:, None], stable)


class LinearBase(DetectorBase):
    """The base of the linear detectors. A subclass provides `_solver` and `_solver_cost`."""

    eta: float | None = None

    def __init__(
        self, *args: Any, eta: float | None, soft_output: SoftOutput, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.eta = None if eta is None else checks.non_negative("eta", eta)
        self.soft_output = option("soft_output", soft_output, SoftOutput)

    @property
    def _needs_exact(self) -> bool:
        """Whether the soft output is exact, whatever `soft_output` says."""
        return False

    def _solver(self) -> LinearSolver:
        """The method on tensors, as it finds the raw estimate."""
        raise NotImplementedError

    def _filter_solver(self) -> LinearSolver:
        """The method on tensors, as it finds the whole filter for the exact soft output."""
        return self._solver()

    def _job(self, solver: Any, streams: int, antennas: int) -> Job | None:
        """The `_filter_solver` as a job for the kernel, if that has the method."""
        return None

    @property
    def _has_fixed_control_flow(self) -> bool:
        """Whether no loop and no index of the solver depends on the data."""
        return False

    def _plan(self, streams: int, antennas: int) -> CallPlan:
        solver, for_filter = self._solver(), self._filter_solver()
        job = self._job(for_filter, streams, antennas)
        # The kernel's soft output is exact, and no result may depend on the path that computed it.
        known = job is not None and legacy.knows_kernel(job.detector, solver.settles)
        asked = "exact" if self._needs_exact else self.soft_output
        soft_output = equalize.choose(asked, solver, streams, known and fits_kernel(streams))
        if soft_output != "exact":
            return CallPlan(solver, soft_output=soft_output)
        return CallPlan(for_filter, job, fixed_control_flow=self._has_fixed_control_flow)

    def _judge(self, system: System) -> tuple[System, Verdict]:
        solver = self._solver()
        if solver.regularisation.eta is None:  # so η is at least σ²
            return super()._judge(system)
        verdict = judge(system, solver.regularisation.at(system))
        return system.with_fields(least_eta=verdict.least_eta if solver.settles else None), verdict

    def _detect(self, system: System, plan: CallPlan) -> Detection:
        return detection(equalize.equalize(system, plan.solver, plan.soft_output))

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        solver = self._solver()
        solution = solver.solve(for_vectors(solver.matrix(system), system.matched))
        if ops.is_eager() and ops.any(solution.stable & ~solution.converged):
            self._warn_of_limit()
        return solution.x, solution.stable

    def _solver_cost(self, n: int, m: int, steps: float | None) -> Cost:
        """The cost of the solver alone, for a channel and for one right-hand side."""
        raise NotImplementedError

    def _cost(self, n: int, m: int, steps: float | None) -> Cost:
        own, plan = self._solver_cost(n, m, steps), self._plan(n, m)
        soft_output = equalize.cost(plan.solver, plan.soft_output, own, n, m)
        return with_normal_equations(own._replace(soft_output=soft_output), n, m)

    def _steps(self, given: float | None, own: float | None) -> float:
        """The steps that a cost is for: those that were `given`, or else the layer's `own`."""
        if (steps := own if given is None else given) is None:
            raise UnknownCost(
                f"`num_iter` is needed, since the steps of this {type(self).__name__} depend on "
                "the channel. Pass the `iterations` that its method `convergence` reports."
            )
        return steps


class IterativeDetector(LinearBase):
    """The base of the linear detectors that count steps. A subclass provides `_iteration`."""

    precondition = True

    def __init__(self, *args: Any, num_iter: int | None, max_iter: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.num_iter = None if num_iter is None else checks.steps("num_iter", num_iter, 0)
        self.max_iter = checks.integer("max_iter", max_iter)

    def _iteration(self) -> driver.Iteration:
        """The step that the solver repeats."""
        raise NotImplementedError

    def _solver(self) -> Iterative:
        eta = Regularisation(self.eta)
        return Iterative(self._iteration(), eta, self.precondition, self.num_iter, self.max_iter)

    @property
    def _has_fixed_control_flow(self) -> bool:
        return self.num_iter is not None

    def _iteration_limit(self) -> int | None:
        return self.max_iter if self.num_iter is None else None

    @ops.entry_point
    @completed
    def trajectory(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The raw estimate at the start and after every step.

        Without `num_iter` there are as many steps as the slowest sample takes, and a sample that
        has converged repeats its last iterate.

        Parameters
        ----------
        {inputs}

        Returns
        -------
        x : [steps + 1, ..., n], complex

        Examples
        --------
        {samples}
        >>> from sionna_odemmse import RKCDDetector
        >>> tuple(RKCDDetector("equalized", num_iter=3).trajectory(y, h, no=0.1).shape)
        (4, 100, 4)
        """
        solver = self._solver()

        def find(system: System) -> tuple[Tensor, Tensor]:
            return solver.trajectory(for_vectors(solver.matrix(system), system.matched))

        return self._states(find, y, h, s, no, prior)
