"""The one loop that drives every iterative linear solver."""

from typing import Any, NamedTuple, Protocol

from ..backend import ops
from ..backend.ops import Tensor
from .problem import Problem, Solution

# Once no more than one channel in this many is still iterating, those move to a batch of their
# own. Iteration counts have a heavy tail, and the slowest channel would otherwise set the pace.
_SHRINK = 8
_MIN_BATCH = 64


class Method(Protocol):
    """A stateless iteration on the scaled problem.

    The plan holds what stays fixed and the state what changes. Both are tuples of tensors whose
    first axis is the channel, and both belong to the method, except for `plan.stable` [C] and
    `state.residual` [C, K], the squared norm of the scaled residual.
    """

    def start(self, problem: Problem) -> tuple[Any, Any]:
        """The plan and the first state."""

    def step(self, plan: Any, state: Any, k: Tensor, active: Tensor) -> Any:
        """Step number k, from 0. Channels that are not `active` [C] must keep their solution."""

    def read(self, state: Any) -> Tensor:
        """The scaled solution [C, K, n]."""


class _Progress(NamedTuple):
    state: Any
    active: Tensor
    iterations: Tensor


def _unsolved(state: Any, threshold: Tensor) -> Tensor:
    return ops.any(state.residual > threshold, -1)


def _begin(plan: Any, state: Any, threshold: Tensor) -> _Progress:
    active = plan.stable & _unsolved(state, threshold)
    return _Progress(state, active, ops.zeros_like(active, ops.int32))


def _advance(method: Method, plan: Any, threshold: Tensor, k: Tensor, now: _Progress) -> _Progress:
    state = method.step(plan, now.state, k, now.active)
    active = now.active & _unsolved(state, threshold)
    return _Progress(state, active, now.iterations + ops.cast(now.active, ops.int32))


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

    def drain(plan: Any, threshold: Tensor, now: _Progress, done: Any, rest: Any) -> Any:
        return ops.loop(
            lambda k, now: _advance(method, plan, threshold, done + k, now),
            now,
            max_iter,
            lambda k, now: (done + k < max_iter) & (ops.count(now.active) > rest),
        )

    channels = ops.dims(plan.stable)[0]
    small = isinstance(channels, int) and channels < _MIN_BATCH
    rest = 0 if small else channels // _SHRINK
    done, bulk = drain(plan, problem.threshold, _begin(plan, state, problem.threshold), 0, rest)

    def outcome(now: _Progress) -> tuple[Tensor, Tensor, Tensor]:
        return method.read(now.state), now.iterations, ops.cast(now.active, ops.int32)

    def finish_stragglers() -> tuple[Tensor, Tensor, Tensor]:
        chosen = ops.first_true(bulk.active, rest)
        few_plans, thresholds, few = ops.map_structure(
            lambda x: ops.gather(x, chosen), (plan, problem.threshold, bulk)
        )
        _, last = drain(few_plans, thresholds, few, done, 0)
        return ops.map_structure(
            lambda whole, part: ops.scatter(whole, chosen, part), outcome(bulk), outcome(last)
        )

    x, iterations, unsolved = (
        outcome(bulk)
        if small
        else ops.cond(
            ops.any(bulk.active) & (done < max_iter), finish_stragglers, lambda: outcome(bulk)
        )
    )
    return Solution(problem.matrix.scaled(x), iterations, ops.equal(unsolved, 0), plan.stable)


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
        lambda _, now: ops.any(now.active),
    )
    return rows, plan.stable
