"""The bases of the four detectors whose estimate is linear in y."""

from typing import Any

from .. import _checks
from ..core.ops import Tensor
from ..core.system import System
from ..soft import equalize, quality
from ..solvers.driver import Method
from ..solvers.iterative import Iterative
from ..solvers.problem import LinearSolver, Regularisation, for_vectors
from .base import Detection, Detector, no_autograph


def starts_at_matched_filter(init: str) -> bool:
    return _checks.choice("init", init, ("zeros", "matched_filter")) == "matched_filter"


class LinearDetector(Detector):
    """A subclass provides `_solver`."""

    def __init__(self, *args: Any, eta: float | None, soft_output: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.eta = None if eta is None else _checks.non_negative("eta", eta)
        self.soft_output = _checks.choice("soft_output", soft_output, equalize.METHODS)

    def _solver(self, system: System) -> LinearSolver:
        raise NotImplementedError

    def _equalize(self, system: System) -> equalize.Result:
        return equalize.equalize(system, self._solver(system), self.soft_output)

    def _detect(self, system: System) -> Detection:
        (x, iterations, converged, stable), found = self._equalize(system)
        return Detection(
            *quality.unbiased(x, found), iterations[:, None], converged[:, None], stable
        )

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        solver = self._solver(system)
        solution = solver.solve(for_vectors(solver.matrix(system), system.matched))
        self._warn_if_unconverged(solution.stable & ~solution.converged)
        return solution.x, solution.stable

    def _options(self) -> dict[str, Any]:
        return {"eta": self.eta, "soft_output": self.soft_output}


class IterativeDetector(LinearDetector):
    """A subclass provides `_iteration`."""

    precondition = True

    def __init__(self, *args: Any, num_iter: int | None, max_iter: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.num_iter = None if num_iter is None else _checks.integer("num_iter", num_iter, 0)
        self.max_iter = _checks.integer("max_iter", max_iter)

    def _iteration(self, system: System) -> Method:
        raise NotImplementedError

    def _solver(self, system: System) -> Iterative:
        return Iterative(
            self._iteration(system),
            Regularisation(self.eta),
            self.precondition,
            self.num_iter,
            self.max_iter,
        )

    def _iteration_limit(self) -> int | None:
        return self.max_iter if self.num_iter is None else None

    def _in_pieces(self) -> bool:
        return not self.weights

    @no_autograph
    def trajectory(self, y: Any, h: Any, s: Any = None, *, no: Any = None) -> Tensor:
        """Every iterate, the start included, [steps + 1, ..., n].

        Without `num_iter` there are as many steps as the slowest sample takes, and a sample that
        has converged repeats its last iterate.
        """
        system = self._system(y, h, s, no)
        solver = self._solver(system)
        problem = for_vectors(solver.matrix(system), system.matched)
        return self._unfold_states(system, *solver.trajectory(problem))

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "num_iter": self.num_iter, "max_iter": self.max_iter}
