"""The gradient flow dx/dt = b − (G + η(t)·I)·x, solved in closed form."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.spectrum import Spectrum
from ..core.system import System, raised
from ..schedules import Schedule, final_excess, quadrature
from .problem import Matrix, Problem, Regularisation, Solution, solved_by
from .propagator import Propagator


@dataclass(frozen=True)
class Flow:
    """The flow's equation and its read-out time `t`, which is None for the settled state."""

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
        """Whether the flow is read out only once it has settled."""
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
        self.spectrum = Spectrum.of_gram(system)
        floor = self.spectrum.uncertainty(system.rounding)
        self._eta = ops.cast(raised(flow.regularisation.at(system)[:, None], floor), ops.float64)
        self.scale = ops.cast(system.scale, ops.float64)[:, None]

    def rate(self, values: Tensor) -> Tensor:
        """The rate λ + η at which the mode of each eigenvalue decays."""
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
        """The state [C, K, n] at the time t, for these right-hand sides."""

        def gain(values: Tensor) -> Tensor:
            decay, driven = self.interval(values, 0.0, t)
            total = driven + decay if self._flow.from_matched_filter else driven
            return ops.cast(total * self.scale, values.dtype)

        return self.spectrum.apply(self.spectrum.response(gain), rhs)


@dataclass(frozen=True)
class FlowSolver:
    """The part of a `LinearSolver` that follows from the flow alone."""

    flow: Flow
    precondition: ClassVar[bool]

    @property
    def regularisation(self) -> Regularisation:
        return self.flow.regularisation

    @property
    def settles(self) -> bool:
        return self.flow.settles

    def matrix(self, system: System) -> Matrix:
        return Matrix.of(system, self.regularisation.at(system), self.precondition)


class ExactFlow(FlowSolver):
    """The linear solver that evaluates the flow in closed form.

    It takes a Cholesky solve for the settled state, and an eigendecomposition for any other time.
    A matrix that is not Hermitian takes a matrix exponential for both.
    """

    direct = precondition = True

    def solve(self, problem: Problem) -> Solution:
        matrix = problem.matrix
        stable = matrix.system.all_true
        none = ops.zeros_like(stable, ops.int32)
        if self.flow.t is not None or not matrix.system.hermitian:
            x = self._states(problem, [self.flow.t])[0]
            return Solution(x, none, stable if self.settles else solved_by(problem, x), stable)
        factor = ops.cholesky(matrix.dense())
        root = ops.triangular_solve(factor, ops.eye(matrix.system.streams, dtype=factor.dtype))
        half = ops.matmul(matrix.scaled(problem.rhs), root, transpose_b=True)
        x = matrix.scaled(ops.matmul(half, ops.conj(root)))
        return Solution(x, none, stable, stable)

    def at_times(self, problem: Problem, times: np.ndarray) -> tuple[Tensor, Tensor]:
        """The states [T, C, K, n] at ascending times, and which channels are stable."""
        return ops.stack(self._states(problem, times.tolist())), problem.matrix.system.all_true

    def _states(self, problem: Problem, times: list[Any]) -> list[Tensor]:
        flow, matrix = self.flow, problem.matrix
        if matrix.system.hermitian:
            modes = Modes(flow, matrix.system)
            return [modes.solution(problem.rhs, t) for t in times]
        propagator = Propagator(matrix, flow.schedule)
        filters = (propagator.filter(t, flow.from_matched_filter) for t in times)
        return [ops.matmul(problem.rhs, x, transpose_b=True) for x in filters]
