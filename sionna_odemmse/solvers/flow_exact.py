"""The gradient flow dx/dt = b − (G + η(t)·I)·x, solved in closed form."""

from dataclasses import dataclass

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.spectrum import Spectrum
from ..core.system import System, raised
from ..schedules import Schedule, final_excess, quadrature
from .problem import Matrix, Problem, Regularisation, Solution, solved_by


@dataclass(frozen=True)
class Flow:
    """The equation and its read-out time; no `t` means once settled."""

    t: float | None
    eta: float | None
    schedule: Schedule | None
    from_matched_filter: bool

    @property
    def regularisation(self) -> Regularisation:
        """The η that the flow settles at."""
        return Regularisation(self.eta, final_excess(self.schedule))

    @property
    def settles(self) -> bool:
        return self.t is None

    def transient(self, t: np.ndarray) -> np.ndarray:
        """The integral up to t of η minus its final value."""
        if self.schedule is None:
            return np.zeros_like(t)
        return self.schedule.integral(t) - self.regularisation.extra * t

    def rule(self, start: float, end: float) -> quadrature.QuadratureRule | None:
        """The quadrature of the transient part of η over an interval; None if η is constant."""
        if self.schedule is None:
            return None
        rule, extra = quadrature.rule(self.schedule, start, end), self.regularisation.extra
        return rule._replace(
            decay=rule.decay - extra * rule.lag, total=rule.total - extra * (end - start)
        )


class Modes:
    """The flow on each eigenvalue of G, in double precision and in the user's units of time."""

    def __init__(self, flow: Flow, system: System) -> None:
        self._flow = flow
        self.spectrum = Spectrum(system.gram, system.definite)
        # An eigenvalue is only known to within rounding of the largest one.
        floor = system.loading(0 * system.noise)
        floor = ops.max(floor, -1) * ops.maximum(self.spectrum.values[:, -1] / 4, 1)
        eta = raised(flow.regularisation.at(system), floor)
        self._eta = ops.cast(eta, ops.float64)[:, None]
        self.scale = ops.cast(system.scale, ops.float64)[:, None]

    def rate(self, values: Tensor) -> Tensor:
        """λ + η."""
        return (ops.cast(values, ops.float64) + self._eta) * self.scale

    def interval(self, values: Tensor, start: float, end: float, power: int = 1) -> Tensor:
        """The decay of a mode from `start` to `end`, and its integral over the time of entry.

        With `power` 2 these are the same for variances.
        """
        rate, rule = power * self.rate(values), self._flow.rule(start, end)
        if rule is None:
            return ops.exp(-rate * (end - start)), -ops.expm1(-rate * (end - start)) / rate
        lag, decay, weight = (
            ops.constant(x, rate.dtype) for x in (rule.lag, rule.decay, rule.weight)
        )
        # A mode that is too fast for the rule has settled, at a value in proportion to 1/rate.
        resolved = ops.minimum(rate, quadrature.MAX_EXPONENT / max(end - start, 1e-200))
        driven = ops.sum(weight * ops.exp(-resolved[..., None] * lag - power * decay), -1)
        return ops.exp(-rate * (end - start) - power * rule.total), driven * (resolved / rate)

    def solution(self, rhs: Tensor, t: float) -> Tensor:
        def gain(values: Tensor) -> Tensor:
            decay, driven = self.interval(values, 0.0, t)
            total = driven + decay if self._flow.from_matched_filter else driven
            return ops.cast(total * self.scale, values.dtype)

        return self.spectrum.apply(self.spectrum.response(gain), rhs)


@dataclass(frozen=True)
class ExactFlow:
    """A Cholesky solve for the settled state, an eigendecomposition for any other time."""

    flow: Flow
    direct = True

    @property
    def regularisation(self) -> Regularisation:
        return self.flow.regularisation

    @property
    def settles(self) -> bool:
        return self.flow.settles

    def matrix(self, system: System) -> Matrix:
        return Matrix.of(system, self.regularisation.at(system), precondition=True)

    def solve(self, problem: Problem) -> Solution:
        matrix = problem.matrix
        stable = matrix.system.all_true
        none = ops.zeros_like(stable, ops.int32)
        if self.flow.t is not None:
            x = Modes(self.flow, matrix.system).solution(problem.rhs, self.flow.t)
            return Solution(x, none, solved_by(problem, x), stable)
        factor = ops.cholesky(matrix.dense())
        root = ops.triangular_solve(factor, ops.eye(matrix.system.streams, dtype=factor.dtype))
        half = ops.matmul(matrix.scaled(problem.rhs), root, transpose_b=True)
        x = matrix.scaled(ops.matmul(half, ops.conj(root)))
        return Solution(x, none, stable, stable)

    def at_times(self, problem: Problem, times: np.ndarray) -> tuple[Tensor, Tensor]:
        """The states [T, C, K, n] at ascending times, and `stable`."""
        modes = Modes(self.flow, problem.matrix.system)
        states = ops.stack([modes.solution(problem.rhs, float(t)) for t in times])
        return states, problem.matrix.system.all_true
