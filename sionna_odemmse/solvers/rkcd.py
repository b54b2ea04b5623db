"""Runge–Kutta–Chebyshev descent, the paper's Algorithm 1.

Departures from the printed algorithm: η enters the number of stages as well as the step, a cycle
starts at stage 1 also when it has one stage, and the Chebyshev polynomials, which overflow, appear
only as the ratio T_{j−1}(ω₀)/T_j(ω₀), which has a recursion of its own. h·ω₁ is capped
where too few stages would be unstable. By default it also starts at 0, is preconditioned, estimates
its bounds, and has a larger damping ε than the paper.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.operator import Operator, pack, unpack
from . import bounds as spectral
from .bounds import Bounds
from .problem import Problem

# If all eigenvalues lie within the bounds, the squared residual stays below `residual_bound`. Once
# it is this many times larger, some eigenvalue must lie outside them.
_VIOLATION = 100.0
_LOWERING, _RAISING = 4.0, 1.4  # the factors by which a bound that has failed is then moved


class _Cycle(NamedTuple):
    """The parameters of a cycle, each [C]."""

    bounds: Bounds
    stages: Tensor
    omega0: Tensor
    h_omega1: Tensor  # the step h times ω₁


class _Setup(NamedTuple):
    operator: Operator
    rhs: Tensor
    limits: Bounds  # how far a wrong estimate may be widened
    stable: Tensor
    weights: list[Tensor]  # only for a fixed number of steps, which splits no batch


class _State(NamedTuple):
    x: Tensor
    r: Tensor  # b − A·x, the paper's −∇f
    change: Tensor  # the last step
    residual: Tensor
    cycle: _Cycle
    stage: Tensor  # the stages done in this cycle
    ratio: Tensor  # T_{j−1}(ω₀)/T_j(ω₀) of the last stage
    residual_bound: Tensor  # what the summed residual is below, if the bounds hold


@dataclass(frozen=True)
class RKCD:
    """The Chebyshev iteration. With `adaptive`, it starts from cheap bounds, which it may widen.

    `learned`, if given, names two [steps] tensors in the system's `extras`, which multiply each
    step's size and momentum.
    """

    max_iter: int
    adaptive: bool = True
    damping: float = 50.0
    num_stages: int | None = None
    step_size: float | None = None
    bounds: str | tuple[float, float] = "estimate"
    from_matched_filter: bool = False
    preconditioned: bool = True
    learned: tuple[str, ...] = ()

    def start(self, problem: Problem) -> tuple[_Setup, _State]:
        matrix, scale = problem.matrix, problem.matrix.system.scale
        if self.adaptive:
            moments = spectral.Moments.of(matrix)
            bounds = spectral.likely(matrix, moments)
            # A cycle much longer than the budget would reduce no mode at all.
            floor = ops.maximum(matrix.lowest(), bounds.high * (3 / max(self.max_iter, 3)) ** 2)
            limits = Bounds(floor, moments.centre + moments.radius())
            bounds = Bounds(ops.maximum(bounds.low, floor), bounds.high)
            bounds, limits = ops.map_structure(ops.stop_gradient, (bounds, limits))
        elif isinstance(self.bounds, tuple):
            limits = bounds = spectral.given(matrix, *self.bounds)
        else:
            find = spectral.exact if self.bounds == "exact" else spectral.certain
            limits = bounds = find(matrix)

        step = None
        if self.step_size is not None:
            step = self.step_size * (ops.ones_like(scale) if self.preconditioned else scale)
        cycle = self._cycle(bounds, step)
        stable = matrix.system.all_true
        if step is not None or isinstance(self.bounds, tuple):
            remedy = (
                "Raise the upper end of `bounds`, which bounds the eigenvalues of HᴴH itself, or "
                'use bounds="estimate".'
                if step is None
                else "Lower `step_size`, or leave it at None."
            )
            stable = spectral.check_stability(matrix, 2 * cycle.omega0 / cycle.h_omega1, remedy)

        operator, rhs = matrix.operator(), pack(matrix.scaled(problem.rhs))
        # Thousands of steps summed in single precision would spoil a nearly singular channel.
        # Those are common only at high load, and elsewhere the wider sum would only cost time.
        wide = self.adaptive and 2 * matrix.system.streams > matrix.system.antennas
        x, r = ops.zeros_like(rhs, ops.float64 if wide else rhs.dtype), rhs
        if self.from_matched_filter:
            x = pack(ops.times(problem.rhs, (scale[:, None] / matrix.weight)[:, None, :]))
            r = rhs - operator(x)
        residual, zero = ops.sum(r * r, -1), ops.zeros_like(scale)
        state = _State(x, r, ops.zeros_like(r), residual, cycle, zero, zero, ops.sum(residual, -1))
        weights = [matrix.system.extras[name] for name in self.learned]
        return _Setup(operator, rhs, limits, stable, weights), state

    def _cycle(self, bounds: Bounds, step: Tensor | None = None) -> _Cycle:
        low, high = bounds
        if self.num_stages is None:
            excess = ops.stop_gradient(ops.maximum(high / low - 1, 0))
            stages = ops.maximum(ops.ceil(ops.sqrt(excess * self.damping / 2)), 1)
        else:
            stages = self.num_stages * ops.ones_like(low)
        shift = self.damping / stages**2
        if step is None:
            # The second term takes over only when `num_stages` is too small for the spectrum.
            h_omega1 = ops.minimum(shift / low, (2 + shift) / high)
        else:
            # With ω₀ = cosh θ, ω₁ = T_s(ω₀)/T_s′(ω₀) = sinh θ/(s·tanh sθ).
            sinh = ops.sqrt(shift * (2 + shift))
            h_omega1 = step * sinh / (stages * ops.tanh(stages * ops.log1p(shift + sinh)))
        return _Cycle(bounds, stages, 1 + shift, h_omega1)

    def step(self, setup: _Setup, state: _State, k: Tensor, running: Tensor) -> _State:
        cycle, on = state.cycle, ops.cast(running, state.ratio.dtype)
        after_first = ops.minimum(state.stage, 1)  # 0 in a cycle's first stage, then 1
        ratio = 1 / (cycle.omega0 + after_first * (cycle.omega0 - state.ratio))
        size = on * (1 + after_first) * cycle.h_omega1 * ratio  # the paper's h·μ_j
        momentum = on * after_first * ratio * state.ratio  # ν_j − 1 = T_{j−2}(ω₀)/T_j(ω₀)
        if setup.weights:
            size = size * ops.gather(setup.weights[0], k)
            momentum = momentum * ops.gather(setup.weights[1], k)

        change = momentum[:, None, None] * state.change + size[:, None, None] * state.r
        x = state.x + ops.cast(change, state.x.dtype)
        if self.from_matched_filter:
            # That start can be off by orders of magnitude. Its rounding error would persist in an
            # updated residual, so the residual is computed anew.
            r = setup.rhs - setup.operator(x)
        else:
            r = state.r - setup.operator(change)
        stage = ops.keep(state.stage + 1 < cycle.stages, state.stage + 1)
        residual_bound = state.residual_bound * ratio**2
        new = _State(x, r, change, ops.sum(r * r, -1), cycle, stage, ratio, residual_bound)
        if not self.adaptive:
            return new
        violated = running & (ops.sum(new.residual, -1) > _VIOLATION * residual_bound)
        cycle, stage, residual_bound = ops.cond(
            ops.any(violated),
            lambda: self._widen(setup, new, violated),
            lambda: (cycle, stage, residual_bound),
        )
        return new._replace(cycle=cycle, stage=stage, residual_bound=residual_bound)

    def _widen(
        self, setup: _Setup, state: _State, violated: Tensor
    ) -> tuple[_Cycle, Tensor, Tensor]:
        """Move the bound that failed, and start a new cycle: the new cycle, stage and bound.

        Each step overshoots along an eigenvalue above the upper bound, so that the residual turns
        against the step. Along one below the lower bound, the steps are only too short.
        """
        low, high = state.cycle.bounds
        overshot = ops.sum(ops.sum(state.change * state.r, -1), -1) < 0
        raise_high = violated & overshot & (high < setup.limits.high)
        lower_low = violated & ~raise_high & (low > setup.limits.low)
        bounds = Bounds(
            ops.where(lower_low, ops.maximum(low / _LOWERING, setup.limits.low), low),
            ops.where(raise_high, ops.minimum(_RAISING * high, setup.limits.high), high),
        )
        return (
            self._cycle(bounds),
            ops.keep(~(lower_low | raise_high), state.stage),
            ops.where(violated, ops.sum(state.residual, -1), state.residual_bound),
        )

    def read(self, state: _State) -> Tensor:
        return unpack(ops.cast(state.x, state.r.dtype))
