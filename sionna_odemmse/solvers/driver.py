"""The one loop that drives every iterative linear solver."""

from typing import Any, NamedTuple, Protocol

from ..backend import ops
from ..backend.ops import Tensor
from .problem import Problem, Solution


class Method(Protocol):
    """A stateless iteration on the scaled problem.

    The plan holds what stays fixed, and the state what changes. Both are tuples of tensors that
    belong to the method. The loop reads only `plan.stable` [C], and `state.residual` [C, K], which
    is the squared norm of the scaled residual.
    """

    def start(self, problem: Problem) -> tuple[Any, Any]:
        """The plan and the first state."""

    def step(self, plan: Any, state: Any, k: Tensor, running: Tensor) -> Any:
        """Step number k, from 0. Channels that are not `running` [C] must keep their solution."""

    def read(self, state: Any) -> Tensor:
        """The scaled solution [C, K, n]."""


class _Progress(NamedTuple):
    state: Any
    running: Tensor
    iterations: Tensor


def _unsolved(state: Any, threshold: Tensor) -> Tensor:
    return ops.any(state.residual > threshold, -1)


def _begin(plan: Any, state: Any, threshold: Tensor) -> _Progress:
    running = plan.stable & _unsolved(state, threshold)
    return _Progress(state, running, ops.zeros_like(running, ops.int32))


def _advance(method: Method, plan: Any, threshold: Tensor, k: Tensor, now: _Progress) -> _Progress:
    state = method.step(plan, now.state, k, now.running)
    running = now.running & _unsolved(state, threshold)
    return _Progress(state, running, now.iterations + ops.cast(now.running, ops.int32))


def run_for(method: Method, problem: Problem, steps: int) -> Solution:
    """Take a fixed number of steps."""
    plan, state = method.start(problem)
    _, state = ops.loop(lambda k, now: method.step(plan, now, k, plan.stable), state, steps)
    return Solution(
        x=problem.matrix.scaled(method.read(state)),
        iterations=ops.fill(ops.dims(plan.stable), steps),
        converged=~_unsolved(state, problem.threshold),
        stable=plan.stable,
    )


def run_until_solved(method: Method, problem: Problem, max_iter: int) -> Solution:
    """Step each channel until it meets its threshold, and not beyond."""
    plan, state = method.start(problem)
    _, last = ops.loop(
        lambda k, now: _advance(method, plan, problem.threshold, k, now),
        _begin(plan, state, problem.threshold),
        max_iter,
        lambda _, now: ops.any(now.running),
    )
    x = problem.matrix.scaled(method.read(last.state))
    return Solution(x, last.iterations, ~last.running, plan.stable)


def trajectory(
    method: Method, problem: Problem, steps: int | None, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Every iterate [steps + 1, C, K, n], and `stable`. No `steps` means until all are solved."""
    plan, state = method.start(problem)

    def read(state: Any) -> Tensor:
        return problem.matrix.scaled(method.read(state))

    if steps is not None:
        rows = ops.record(lambda k, now: method.step(plan, now, k, plan.stable), state, steps, read)
        return rows, plan.stable
    rows = ops.record(
        lambda k, now: _advance(method, plan, problem.threshold, k, now),
        _begin(plan, state, problem.threshold),
        max_iter,
        lambda now: read(now.state),
        lambda _, now: ops.any(now.running),
    )
    return rows, plan.stable
