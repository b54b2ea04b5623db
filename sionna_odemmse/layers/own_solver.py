"""The public base for a solver of one's own, of the MMSE equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sionna.phy.mapping import Constellation

from ..backend import ops
from ..backend.ops import Tensor
from ..core.cost import Cost
from ..core.system import System, normal_equations
from ..soft.equalize import SoftOutput
from ..solvers.problem import (
    Matrix,
    Problem,
    Regularisation,
    Solution,
    for_filter,
    solved_by,
)
from ..utils import checks
from ..utils.checks import Precision
from .calls.plan import CallPlan
from .interface.arguments import BitsPerSymbol, ConstellationType, DemappingMethod, Output
from .linear import LinearBase
from .own import OwnBase, Run, checked, unit_of


@dataclass(frozen=True)
class _Solver:
    """A user's `solve` as a `LinearSolver`."""

    run: Callable[[Matrix, Tensor], Run]
    regularisation: Regularisation
    name: str
    settles = direct = False

    def matrix(self, system: System) -> Matrix:
        """A, scaled to the diagonal that it has without a prior.

        A prior weakens the streams that it is sure of, which would upset a method's step sizes.
        """
        matrix = Matrix.of(system, self.regularisation.at(system), precondition=False)
        if system.prior is None:
            return matrix
        unweakened = system.power / ops.mean(system.prior.variance[:, 0], -1)
        ratio = (unweakened + matrix.loading) / (system.power + matrix.loading)
        return replace(matrix, weight=ops.sqrt(ratio))

    def solve(self, problem: Problem) -> Solution:
        run, stable = self.run(problem.matrix, problem.rhs), problem.matrix.system.all_true
        steps = ops.fill(ops.dims(stable), run.steps)
        return Solution(run.result, steps, solved_by(problem, run.result), stable)


class _FilterSolver(_Solver):
    """The same for the filter P of a solver that is said to be linear, which it tests.

    The received vectors are solved for too. Where P·b is not their solution, it raises an error,
    or in a graph gives NaN.
    """

    def solve(self, problem: Problem) -> Solution:
        system, n = problem.matrix.system, problem.matrix.system.streams
        if ops.is_symbolic(system.gram):
            self._try_on_a_sample(system)
        run = self.run(problem.matrix, ops.concat([problem.rhs, system.matched], 1))
        columns, b, x = run.result[:, :n], system.matched, run.result[:, n:]
        gap = ops.sum(ops.abs2(x - ops.matmul(b, columns)), -1)
        # Rounding grows with the terms of P·b, and not with their sum.
        size = ops.sum(ops.matmul(ops.abs2(b), ops.abs2(columns)), -1)
        wrong = ops.any(gap > 100 * ops.epsilon(gap) * size, -1) & ~system.imprecise
        if (known := ops.known(wrong)) is not None and known.any():
            raise ValueError(
                f"`linear` is True, but {self.name}.solve is not linear in b: its results for the "
                "unit vectors do not combine to those for the received ones. Set linear = False."
            )
        steps = ops.fill(ops.dims(wrong), run.steps)
        return Solution(columns, steps, solved_by(problem, columns), ~wrong)

    def _try_on_a_sample(self, like: System) -> None:
        """Raise that error while a graph is traced, if channels of the same size show it."""
        parts = np.random.default_rng(0).normal(size=(8, like.antennas, like.streams + 1, 2))
        with ops.outside_graph():
            drawn = ops.constant(parts @ [1, 1j], like.gram.dtype)
            noise = ops.constant(0.1, like.noise.dtype)
            system = normal_equations(8 * drawn[..., 0], drawn[..., 1:], noise)
            self.solve(for_filter(self.matrix(system.with_fields(imprecise=~system.all_true))))


class SolverDetector(OwnBase, LinearBase):
    """The base of a detector that solves (HᴴH + ηI)·x = Hᴴy, by your own method `solve`.

    The layer does all else as the package's own do. It takes priors, and measures the gain and the
    error variance of your solution by sending a few probes through `solve`. If the solution is
    linear in b, set the class's attribute `linear` to True, and it finds those two exactly. Each
    further argument of your constructor is saved, if you keep it in an attribute of its name.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of steps, for a method that has any.
    {eta}
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import SolverDetector, ops
    >>> class Jacobi(SolverDetector):
    ...     linear = True
    ...     def solve(self, a, b):
    ...         x = ops.zeros_like(b)
    ...         for _ in range(self.num_iter):
    ...             x = x + 0.7 * (b - x @ ops.swap(a)) / ops.diagonal(a)[:, None]
    ...         return x
    >>> tuple(Jacobi("bit", "app", "qam", 4, num_iter=5)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    linear = False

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
        num_iter: int = 1,
        eta: float | None = None,
        soft_output: SoftOutput = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, num_iter=num_iter, eta=eta, soft_output=soft_output,
            **kwargs,
        )  # fmt: skip

    def solve(self, a: Tensor, b: Tensor) -> Any:
        """Solve A·x = b for each row of b, as well as your method can. You write this method.

        In place of a result, it may yield x at the start and after every step, which gives the
        layer its `trajectory`. Treat each row alike and by itself, since some are probes.

        Parameters
        ----------
        a : [C, n, n], complex
            The matrices A = HᴴH + ηI of C channels, which are Hermitian and positive definite.
            Their unit is that of a `WhitenedSystem`. A prior shrinks the entries off the diagonal.
        b : [C, K, n], complex
            The K right-hand sides on each channel, as rows.

        Returns
        -------
        x : [C, K, n], complex
            The solutions as rows, so that x @ aᵀ is close to b.
        """
        raise NotImplementedError(f"{type(self).__name__} must define the method solve(a, b).")

    def _solved(self, matrix: Matrix, rhs: Tensor, whole: bool = False) -> Run:
        """The run of `solve`, which ends with its result."""
        unit = unit_of(matrix.system)[:, None, None]
        # A method that is not linear may divide by the size of b, and for b = 0 need not run.
        needed = ops.any(ops.not_equal(rhs, 0), -1) | self.linear
        given = (
            ops.times(matrix.dense(), unit),
            ops.times(ops.keep(needed, matrix.scaled(rhs), 1), unit),
        )
        run = self._run_own(self.solve, given, rhs, whole)
        if run.result is None and run.states:
            states = run.states
        else:
            last = checked(run.result, rhs, f"What {type(self).__name__}.solve returns")
            states = [*run.states[:-1], last]
        states = [ops.keep(needed, matrix.scaled(x)) for x in states]
        return Run(states[-1], states, run.steps)

    def _solver(self) -> _Solver:
        return _Solver(self._solved, Regularisation(self.eta), type(self).__name__)

    def _filter_solver(self) -> _FilterSolver:
        return _FilterSolver(self._solved, Regularisation(self.eta), type(self).__name__)

    def _plan(self, streams: int, antennas: int) -> CallPlan:
        plan = super()._plan(streams, antennas)
        if not checks.flag("linear", self.linear) and plan.soft_output == "exact":
            if self.soft_output == "exact":
                raise ValueError(
                    '`soft_output` "exact" needs a solver that is linear in b, which '
                    f'{type(self).__name__} does not declare. Take "auto" or "diagonal".'
                )
        elif plan.soft_output != "fast":
            return plan
        return CallPlan(self._solver(), soft_output="probes")

    def _iterates(self, system: System) -> list[Tensor]:
        return self._solved(self._solver().matrix(system), system.matched, whole=True).states

    def _solver_cost(self, n: int, m: int, steps: float | None) -> Cost:
        return self._own_cost(n, m, steps)
