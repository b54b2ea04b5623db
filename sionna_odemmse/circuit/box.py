"""The equilibrium of a saturating flow: the least of xᵀAx/2 − bᵀx over real |xᵢ| ≤ limit."""

from typing import NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import Draw

_PATIENCE = 3  # exchanges of all wrong coordinates that may pass without progress


class Box(NamedTuple):
    a: Tensor  # [C, 2n, 2n]
    b: Tensor  # [C, K, 2n]
    limit: Tensor


class _Search(NamedTuple):
    side: Tensor  # [C, K, 2n]: −1 or 1 where saturated, and else 0
    fewest: Tensor  # [C, K], wrong coordinates so far
    patience: Tensor
    unsolved: Tensor


def free_factor(box: Box, free: Tensor) -> Tensor:
    """Cholesky's factor [C, K, 2n, 2n] of A on the free coordinates, with 1 on the others."""
    return ops.cholesky(box.a[:, None] * free[..., None] * free[..., None, :] + ops.diag(1 - free))


def solution(box: Box, side: Tensor) -> Tensor:
    """The equilibrium for a given set of saturated coordinates."""
    free, fixed = 1 - ops.abs(side), side * box.limit
    factor, rest = free_factor(box, free), free * (box.b - ops.matmul(fixed, box.a))
    half = ops.triangular_solve(factor, rest[..., None])
    return fixed + ops.triangular_solve(factor, half, adjoint=True)[..., 0]


def saturated_sides(box: Box, max_iter: int) -> tuple[Tensor, Tensor]:
    """The side on which each coordinate saturates, and whether the search has ended.

    In block principal pivoting (Júdice and Pires, 1994), all coordinates that break a condition
    change their state at once. When that stops helping, only the last one does, which is slow but
    cannot cycle.
    """
    box = Box(*map(ops.stop_gradient, box))
    size, slack = box.b.shape[-1], 1e-9 * box.limit
    order = ops.constant(range(1, size + 1), box.b.dtype)

    def exchange(k: Tensor, now: _Search) -> _Search:
        x = solution(box, now.side)
        pull = (box.b - ops.matmul(x, box.a)) / ops.diagonal(box.a)[:, None]
        wrong = (ops.abs(x) > box.limit + slack) | (now.side * pull < -slack)
        count = ops.sum(ops.cast(wrong, ops.int32), -1)
        patience = ops.where(count < now.fewest, _PATIENCE, now.patience - 1)
        last = order >= ops.max(ops.keep(wrong, order + ops.zeros_like(x)), -1, keepdims=True)
        other = (1 - ops.abs(now.side)) * ops.sign(x)
        side = ops.where(wrong & (last | (patience >= 0)[..., None]), other, now.side)
        return _Search(side, ops.minimum(count, now.fewest), patience, count > 0)

    none = ops.zeros_like(box.b[..., 0], ops.int32)
    first = _Search(ops.zeros_like(box.b), none + size + 1, none, none < 1)
    _, found = ops.loop(exchange, first, max_iter, lambda _, now: ops.any(now.unsolved))
    return found.side, ~found.unsolved


def with_analog_noise(box: Box, x: Tensor, intensity: Tensor, draw: Draw, max_iter: int) -> Tensor:
    """The settled x once analog noise has acted on it for twice the slowest time constant.

    `intensity` [C] is the variance that a complex entry gathers in a unit of A's time.
    """
    box, x = Box(*map(ops.stop_gradient, box)), ops.stop_gradient(x)
    values = ops.eigvalsh(box.a)
    step = 0.25 / values[:, -1]
    # Where A barely pulls, it is enough for the noise to have crossed the box.
    steps = ops.minimum(2 / ops.maximum(values[:, 0], 1e-30), 8 * box.limit**2 / intensity) / step

    def noisy_step(k: Tensor, x: Tensor) -> Tensor:
        time = ops.keep(ops.cast(k, step.dtype) < steps, step)[:, None, None]
        noise = ops.cast(ops.real(draw("analog_draws", ops.dims(x))), x.dtype)
        increment = noise * ops.sqrt(time * intensity[:, None, None])
        return ops.clip(
            x + time * (box.b - ops.matmul(x, box.a)) + increment, -box.limit, box.limit
        )

    _, x = ops.loop(noisy_step, x, max_iter, lambda k, _: ops.any(ops.cast(k, step.dtype) < steps))
    return x
