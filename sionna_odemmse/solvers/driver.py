"""The one loop that drives every iterative linear solver."""

from typing import Any, NamedTuple, Protocol

from ..backend import ops
from ..backend.ops import Tensor
from .problem import Problem, Solution

# Once no more than one channel in this many is still running, those move to a batch of their own.
# Jacobi-SOR's counts have a heavy tail, so that this halves its time under XLA.
_SHRINK = 8
_MIN_BATCH = 64


class Iteration(Protocol):
    """A stateless iteration on the scaled problem.

    The setup holds what stays fixed, and the state what changes. Both are tuples of tensors whose
    first axis is the channel. The loop reads only `setup.stable` [C], and `state.residual` [C, K],
    which is the squared norm of the scaled residual.
    """

    def start(self, problem: Problem) -> tuple[Any, Any]:
        """The setup and the first state."""

    def step(self, setup: Any, state: Any, k: Tensor, running: Tensor) -> Any:
        """The state after step number k, from 0.

        Channels that are not `running` [C] must keep their solution.
        """

    def read(self, state: Any) -> Tensor:
        """The scaled solution [C, K, n]."""


class _Progress(NamedTuple):
    state: Any
    running: Tensor
    iterations: Tensor


def _unsolved(state: Any, threshold: Tensor) -> Tensor:
    """Whether any vector on a channel still has a residual above its threshold, [C]."""
    return ops.any(state.residual > threshold, -1)


def _begin(setup: Any, state: Any, threshold: Tensor) -> _Progress:
    """The progress before the first step."""
    running = setup.stable & _unsolved(state, threshold)
    return _Progress(state, running, ops.zeros_like(running, ops.int32))


def _advance(
    method: Iteration, setup: Any, threshold: Tensor, k: Tensor, now: _Progress
) -> _Progress:
    """The progress after step number k, which stops the channels that it solves."""
    state = method.step(setup, now.state, k, now.running)
    running = now.running & _unsolved(state, threshold)
    return _Progress(state, running, now.iterations + ops.cast(now.running, ops.int32))


def run_for(method: Iteration, problem: Problem, steps: int) -> Solution:
    """Take a fixed number of steps."""
    setup, state = method.start(problem)
    _, state = ops.loop(lambda k, now: method.step(setup, now, k, setup.stable), state, steps)
    return Solution(
        x=problem.matrix.scaled(method.read(state)),
        iterations=ops.fill(ops.dims(setup.stable), steps),
        converged=~_unsolved(state, problem.threshold),
        stable=setup.stable,
    )


def run_until_solved(method: Iteration, problem: Problem, max_iter: int) -> Solution:
    """Step each channel until it meets its threshold, and not beyond."""
    setup, state = method.start(problem)

    def run(setup: Any, threshold: Tensor, now: _Progress, done: Any, left: Any) -> Any:
        """Step on after `done` steps, until no more than `left` channels are running."""
        return ops.loop(
            lambda k, now: _advance(method, setup, threshold, done + k, now),
            now,
            max_iter,
            lambda k, now: (done + k < max_iter) & (ops.count(now.running) > left),
        )

    channels = ops.dims(setup.stable)[0]
    small = isinstance(channels, int) and channels < _MIN_BATCH
    left = 0 if small else channels // _SHRINK
    done, bulk = run(setup, problem.threshold, _begin(setup, state, problem.threshold), 0, left)

    def outcome(now: _Progress) -> tuple[Tensor, Tensor, Tensor]:
        return method.read(now.state), now.iterations, ops.cast(now.running, ops.int32)

    def finish_the_slowest() -> tuple[Tensor, Tensor, Tensor]:
        """Run the channels that are left as a small batch, and merge their outcome."""
        chosen = ops.largest(ops.cast(bulk.running, problem.threshold.dtype), left)
        few = ops.map_structure(lambda x: ops.gather(x, chosen), (setup, problem.threshold, bulk))
        _, last = run(few[0], few[1], few[2], done, 0)
        return ops.map_structure(
            lambda whole, part: ops.scatter(whole, chosen, part), outcome(bulk), outcome(last)
        )

    unfinished = False if small else ops.any(bulk.running) & (done < max_iter)
    x, iterations, unsolved = ops.cond(unfinished, finish_the_slowest, lambda: outcome(bulk))
    return Solution(problem.matrix.scaled(x), iterations, ops.equal(unsolved, 0), setup.stable)


def trajectory(
    method: Iteration, problem: Problem, steps: int | None, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Every iterate [steps + 1, C, K, n], and which channels are stable.

    Without `steps`, it runs until all channels are solved.
    """
    setup, state = method.start(problem)

    def read(state: Any) -> Tensor:
        return problem.matrix.scaled(method.read(state))

    if steps is not None:
        rows = ops.record(
            lambda k, now: method.step(setup, now, k, setup.stable), state, steps, read
        )
        return rows, setup.stable
    rows = ops.record(
        lambda k, now: _advance(method, setup, problem.threshold, k, now),
        _begin(setup, state, problem.threshold),
        max_iter,
        lambda now: read(now.state),
        lambda _, now: ops.any(now.running),
    )
    return rows, setup.stable
