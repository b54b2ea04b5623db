"""The gradient flow, stepped by Euler's method or the classical Runge–Kutta method.

A schedule starts at η = 1e8, which no explicit step survives. So its transient part enters as an
integrating factor, the exponential of its exact integral over the step (Lawson's method), and only
the constant part is stepped.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..core.operator import Operator, pack, unpack
from ..core.system import Draw
from . import bounds
from .flow_exact import FlowSolver
from .iterative import Iterative
from .problem import Matrix, Problem, Solution, solved_by

# The largest stable product of step and eigenvalue, and the one used to settle quickly.
STABLE = {"euler": 2.0, "rk4": 2.785293563405282}
SETTLING = {"euler": 1.7, "rk4": 2.4}
# A step chosen for a given time resolves that span with at least this many steps.
MIN_STEPS = 16
_FINER = 4  # times as many, for the kinks of saturation
# A time this close to a whole number of steps is that number: 0.3 / 0.1 is 2.9999999999999996.
SNAP = 1e-9
_KNOTS = np.append(0.0, np.geomspace(1e-20, 1e24, 3400))  # 3 % apart


class Saturation(NamedTuple):
    """A limit on every part of the state. Analog noise must then enter step by step."""

    limit: Tensor
    analog_noise: float
    draw: Draw
    fine: bool  # whether the steps stand in for an exact solution


class _Setup(NamedTuple):
    operator: Operator
    rhs: Tensor
    scale: Tensor  # float64, like the step: times need more digits than states
    step: Tensor
    rounding: Tensor  # the squared residual, per squared state, at which steps round to nothing
    stable: Tensor


class _State(NamedTuple):
    x: Tensor
    r: Tensor
    residual: Tensor


class _ScheduleIntegral:
    """The transient's integral, interpolated in a table because a schedule is written in NumPy."""

    def __init__(self, knots: np.ndarray, values: np.ndarray) -> None:
        self._knots, self._values = (ops.constant(x, ops.float64) for x in (knots, values))

    def __call__(self, t: Tensor) -> Tensor:
        right = ops.searchsorted(self._knots, ops.stop_gradient(t), side="right")
        right = ops.minimum(right, self._knots.shape[0] - 1)
        t0, t1 = ops.gather(self._knots, right - 1), ops.gather(self._knots, right)
        v0, v1 = ops.gather(self._values, right - 1), ops.gather(self._values, right)
        return v0 + (v1 - v0) * (t - t0) / (t1 - t0)


class _Stepper:
    """One scheme on one time grid. Without `times` it is a `driver.Iteration` that settles."""

    def __init__(self, solver: "SteppedFlow", times: np.ndarray | None = None) -> None:
        self._solver, self._times = solver, times
        self.max_steps = solver.max_steps(times)
        scheduled = solver.flow.schedule is not None
        self._integral = _ScheduleIntegral(*solver.schedule_table(times)) if scheduled else None

    def start(self, problem: Problem) -> tuple[_Setup, _State]:
        matrix = problem.matrix
        scale = ops.cast(matrix.system.scale, ops.float64)
        step, stable = self._choose_step(matrix, scale)
        rounding = (2 * ops.epsilon(problem.rhs) / (step * scale + 1e-18)) ** 2
        rounding = ops.cast(rounding, matrix.weight.dtype)
        setup = _Setup(matrix.operator(), pack(problem.rhs), scale, step, rounding, stable)
        start = matrix.system.scale * float(self._solver.flow.from_matched_filter)
        return setup, self._state(setup, setup.rhs * start[:, None, None])

    def _choose_step(self, matrix: Matrix, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's step [C] in the user's units of time, and whether it can be taken."""
        solver = self._solver
        if solver.step_size is not None:
            limit = STABLE[solver.scheme] / (solver.step_size * matrix.system.scale)
            remedy = "Lower `step_size`, or leave it at None."
            stable = bounds.check_stability(matrix, limit, remedy)
            return solver.step_size * ops.ones_like(scale), stable
        fastest = ops.stop_gradient(ops.cast(bounds.certain(matrix).high, ops.float64)) * scale
        if self._times is None:
            return SETTLING[solver.scheme] / fastest, matrix.system.all_true
        span = float(self._times[-1]) or 1e-30
        box = solver.saturation
        finer = _FINER if box is not None and (box.fine or box.analog_noise) else 1
        least = min(finer * MIN_STEPS, solver.max_iter)
        steps = ops.maximum(ops.ceil(finer * span * fastest), least)
        remedy = 'use solver="exact"' if box is None else "leave `t` at None"
        within = ops.require(
            steps <= solver.max_iter,
            lambda: (
                f"Reaching t = {span:g} takes {float(ops.max(steps)):.0f} stable steps, more "
                f"than `max_iter` = {solver.max_iter}. Raise `max_iter`, or {remedy}."
            ),
        )
        return span / steps, within

    def _limited(self, x: Tensor) -> Tensor:
        """The state x, clipped where the circuit saturates."""
        box = self._solver.saturation
        return x if box is None else ops.clip(x, -box.limit, box.limit)

    def _state(self, setup: _Setup, x: Tensor) -> _State:
        """The state at x, with its slope r and the squared residual that steps can still remove."""
        x, box = self._limited(x), self._solver.saturation
        r = setup.rhs - setup.operator(x)
        left = r if box is None else ops.keep((ops.abs(x) < box.limit) | (r * x < 0), r)
        return _State(x, r, ops.sum(left * left, -1) - setup.rounding[:, None] * ops.sum(x * x, -1))

    def advance(self, setup: _Setup, state: _State, t: Tensor, step: Tensor) -> _State:
        """One step of the lengths `step` [C] from the times t [C]."""
        box = self._solver.saturation
        if box is None or not box.analog_noise:
            return self._drift(setup, state, t, step)

        def with_noise(state: _State) -> _State:
            """Add half of a step's analog noise, as is done before the step and after it."""
            size = ops.cast(ops.sqrt(box.analog_noise * step / 2), state.x.dtype)[:, None, None]
            noise = pack(box.draw("analog_draws", ops.dims(unpack(state.x))))
            return self._state(setup, state.x + size * noise)

        return with_noise(self._drift(setup, with_noise(state), t, step))

    def _drift(self, setup: _Setup, state: _State, t: Tensor, step: Tensor) -> _State:
        """One step of the scheme, without analog noise."""
        x, k1 = state.x, state.r

        def factor(value: Tensor) -> Tensor:
            return ops.cast(value, x.dtype)[:, None, None]

        def decay(start: Tensor, end: Tensor) -> Tensor | float:
            if self._integral is None:
                return 1.0
            return factor(ops.exp(self._integral(start) - self._integral(end)))

        def slope(at: Tensor) -> Tensor:
            return setup.rhs - setup.operator(self._limited(at))

        h = factor(step * setup.scale)
        if self._solver.scheme == "euler":
            return self._state(setup, decay(t, t + step) * (x + h * k1))
        early, late = decay(t, t + step / 2), decay(t + step / 2, t + step)
        k2 = slope(early * (x + h / 2 * k1))
        k3 = slope(early * x + h / 2 * k2)
        k4 = slope(late * (early * x + h * k3))
        return self._state(
            setup, late * (early * (x + h / 6 * k1) + h / 3 * (k2 + k3)) + h / 6 * k4
        )

    def step(self, setup: _Setup, state: _State, k: Tensor, running: Tensor) -> _State:
        t = ops.cast(k, ops.float64) * setup.step
        return self.advance(setup, state, t, ops.keep(running, setup.step))

    def read(self, state: _State) -> Tensor:
        return unpack(state.x)


class _Progress(NamedTuple):
    state: _State  # on the grid of whole steps
    done: Tensor  # [C], the whole steps taken
    x: Tensor  # at the last read-out time
    partial: Tensor  # [C], whether that took a shorter step more


@dataclass(frozen=True)
class SteppedFlow(FlowSolver):
    """The linear solver that steps the flow by Euler's method or RK4.

    A time between two steps is reached by one shorter step, which later times do not see.
    """

    scheme: str
    step_size: float | None
    max_iter: int
    saturation: Saturation | None = None
    direct = precondition = False

    def max_steps(self, times: np.ndarray | None) -> int:
        """The most whole steps up to the last of the ascending `times`, or else to settle."""
        if self.step_size is None or times is None:
            return self.max_iter
        return math.floor(times[-1] / self.step_size + SNAP)

    def schedule_table(self, times: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The knots in time of a table, and the transient's integral up to each.

        The knots include every half step of a given size. Steps that depend on the channel fall
        between them.
        """
        knots, step = [_KNOTS], self.step_size
        if step is not None:
            knots.append(np.arange(2 * self.max_steps(times) + 1) * step / 2)
            if times is not None:
                knots.extend([times, (np.floor(times / step + SNAP) * step + times) / 2])
        merged = np.unique(np.concatenate(knots))
        return merged, self.flow.transient(merged)

    def solve(self, problem: Problem) -> Solution:
        if self.flow.t is None:
            settling = Iterative(_Stepper(self), self.regularisation, False, None, self.max_iter)
            return settling.solve(problem)
        stepper = _Stepper(self, np.array([self.flow.t]))
        setup, progress = _start(stepper, problem)
        progress = _advance_to(stepper, setup, progress, ops.constant(self.flow.t, ops.float64))
        steps = ops.cast(progress.done, ops.int32) + ops.cast(progress.partial, ops.int32)
        return Solution(progress.x, steps, solved_by(problem, progress.x), setup.stable)

    def at_times(self, problem: Problem, times: np.ndarray) -> tuple[Tensor, Tensor]:
        """The states [T, C, K, n] at ascending times, and which channels are stable."""
        stepper, table = _Stepper(self, times), ops.constant(times, ops.float64)
        setup, progress = _start(stepper, problem)
        states = ops.record(
            lambda k, now: _advance_to(stepper, setup, now, ops.gather(table, k)),
            progress,
            len(times),
            lambda now: now.x,
        )
        return states[1:], setup.stable


def _start(stepper: _Stepper, problem: Problem) -> tuple[_Setup, _Progress]:
    """The setup, and the progress at the time 0."""
    setup, state = stepper.start(problem)
    return setup, _Progress(state, ops.zeros_like(setup.step), stepper.read(state), setup.stable)


def _advance_to(stepper: _Stepper, setup: _Setup, progress: _Progress, t: Tensor) -> _Progress:
    """Take the whole steps up to the time t, and read the state out there."""
    goal = ops.keep(setup.stable, ops.floor(t / setup.step + SNAP))
    remaining = ops.cast(goal - progress.done, ops.int32)

    def step(k: Tensor, state: _State) -> _State:
        now = (progress.done + ops.cast(k, ops.float64)) * setup.step
        return stepper.advance(setup, state, now, ops.keep(k < remaining, setup.step))

    _, state = ops.loop(
        step, progress.state, stepper.max_steps, lambda k, _: ops.any(k < remaining)
    )
    rest = t - goal * setup.step
    partial = setup.stable & (rest > SNAP * setup.step)
    last = stepper.advance(setup, state, goal * setup.step, ops.keep(partial, rest))
    return _Progress(state, goal, stepper.read(last), partial)
