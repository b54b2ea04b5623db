"""The exponential of any square matrix and its integrals, by scaling and squaring.

The flow dx/dt = b − A·x needs the decay E(τ) = e^(−Aτ) and the integral of E(s) up to τ. Its noise
needs that of E(s)·E(s)ᴴ, which is called `power` 2 here. A Taylor series gives these for a short
time, and each further step doubles it. Only products are taken, so A needs no eigenvectors.

The first argument of each function is `backend.ops` or `utils.numpy_ops`. A is [C, n, n].
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

Tensor = Any

# The series reaches to this ‖A‖·τ for each moment. Many moments make doubling dearer than terms.
REACH = 0.5
MAX_DOUBLINGS = 128
# The decay of a loop that has this norm will never return. That of a stable one cannot grow so far
# unless A is as near to an unstable matrix as rounding.
GROWN = 1e12


class Span(NamedTuple):
    """The flow over a time τ."""

    decay: Tensor  # [C, n, n]
    moments: Tensor  # [count, C, n, n]: the integrals over s up to τ, with the weights (s/τ)ᵏ


def _size(ops: Any, x: Tensor) -> Tensor:
    """The Frobenius norms [C], without a gradient."""
    return ops.sqrt(ops.sum(ops.abs2(ops.stop_gradient(x)), (-2, -1)))


def _combined(ops: Any, weights: np.ndarray, matrices: Tensor) -> Tensor:
    """The sums [rows, C, n, n] of `matrices` [count, C, n, n] with the weights [rows, count]."""
    flat = ops.reshape(matrices, [weights.shape[1], math.prod(ops.dims(matrices)[1:])])
    sums = ops.matmul(ops.constant(weights, flat.dtype), flat)
    return ops.reshape(sums, [len(weights), *ops.dims(matrices)[1:]])


def _carried(ops: Any, decay: Tensor, x: Tensor, power: int) -> Tensor:
    """What becomes of a filter x, or with `power` 2 of a covariance, under this decay."""
    x = ops.matmul(decay, x)
    return x if power == 1 else ops.matmul(x, ops.adjoint(decay))


def _powers(ops: Any, a: Tensor, tau: Tensor, reach: float, power: int, tolerance: float) -> Tensor:
    """The derivatives [terms, C, n, n] of E(τs), or of E·Eᴴ, at s = 0, for ‖A‖·τ within `reach`."""
    step = ops.times(a, -tau[:, None, None])
    found = [ops.eye(a.shape[-1], dtype=a.dtype) + ops.zeros_like(a)]
    while (power * reach) ** len(found) / math.factorial(len(found)) > tolerance:
        product = ops.matmul(step, found[-1]) if len(found) > 1 else step
        found.append(product if power == 1 else product + ops.adjoint(product))
    return ops.stack(found)


def _decay(ops: Any, powers: Tensor) -> Tensor:
    return _combined(ops, 1 / special.factorial(np.arange(powers.shape[0]))[None], powers)[0]


def _short(ops: Any, a: Tensor, tau: Tensor, count: int, power: int, tolerance: float) -> Span:
    """The span of the times τ [C], which are within the series' reach."""
    powers = _powers(ops, a, tau, count * REACH, 1, tolerance)
    decay = _decay(ops, powers)
    if power == 2:
        powers = _powers(ops, a, tau, count * REACH, 2, tolerance)
    j = np.arange(powers.shape[0])
    weights = 1 / (special.factorial(j) * (j + 1 + np.arange(count)[:, None]))
    return Span(decay, ops.times(_combined(ops, weights, powers), tau[:, None, None]))


def _doubled(ops: Any, span: tuple[Tensor, Tensor], power: int) -> Span:
    """The span of twice the time."""
    decay, early, late = span[0], span[1], span[1]
    if (count := early.shape[0]) > 1:
        k = np.arange(count)
        late = _combined(ops, special.comb(k[:, None], k) / 2.0 ** k[:, None], early)
        early = early * ops.constant(0.5 ** k[:, None, None, None], early.dtype)
    return Span(ops.matmul(decay, decay), early + _carried(ops, decay, late, power))


def _repeated(ops: Any, step: Callable, parts: tuple, goes_on: Callable) -> tuple:
    """Repeat `step` on each channel's `parts`, until `goes_on(k, parts)` [C] fails for it."""

    def advance(k: Tensor, state: tuple[tuple, Tensor]) -> tuple[tuple, Tensor]:
        now, running = state
        pairs = zip(step(now), now, strict=True)
        now = tuple(ops.where(running[:, None, None], new, old) for new, old in pairs)
        return now, running & goes_on(k + 1, now)

    start = tuple(parts), goes_on(0, parts)
    return ops.loop(advance, start, MAX_DOUBLINGS, lambda _, state: ops.any(state[1]))[1][0]


def _undecided(ops: Any, goal: float) -> Callable:
    """The test whether a decay is still above its goal, and has not grown beyond return."""

    def goes_on(_: Tensor, parts: tuple) -> Tensor:
        size = _size(ops, parts[0])
        return (size >= goal) & (size < GROWN)

    return goes_on


def is_stable(ops: Any, a: Tensor, tolerance: float) -> Tensor:
    """Whether every eigenvalue has a positive real part, [C]. Only then a decay falls below 1."""
    start = _decay(ops, _powers(ops, a, REACH / _size(ops, a), REACH, 1, tolerance))
    (decay,) = _repeated(ops, lambda x: (ops.matmul(x[0], x[0]),), (start,), _undecided(ops, 1))
    return _size(ops, decay) < 1


def settled(ops: Any, a: Tensor, power: int, tolerance: float) -> tuple[Tensor, Tensor]:
    """The integral over all time, and whether that exists [C], which is where A is stable.

    The integral is A⁻¹, or with `power` 2 the solution Q of A·Q + Q·Aᴴ = I.
    """
    span = _short(ops, a, REACH / _size(ops, a), 1, power, tolerance)
    decay, moments = _repeated(
        ops, lambda x: _doubled(ops, x, power), span, _undecided(ops, tolerance)
    )
    return moments[0], _size(ops, decay) < tolerance


def over(
    ops: Any, a: Tensor, length: float, pieces: list[dict], power: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The decay over a time, and the integral up to it with a weight, as in `schedules.pieces`.

    Each piece is a sum of the moments of its own length. Two neighbours then join into one.
    """
    shortest, count = length / 2 ** (len(pieces) - 1), len(next(iter(pieces[-1].values())))
    needed = ops.ceil(
        ops.log(ops.maximum(_size(ops, a) * (shortest / count / REACH), 1)) / math.log(2)
    )
    tau = shortest * ops.exp(-math.log(2) * needed)
    tau = ops.where(needed < math.inf, tau, needed * math.nan)
    span = _short(ops, a, tau, count, power, tolerance)
    decay, moments = _repeated(
        ops, lambda x: _doubled(ops, x, power), span, lambda k, _: ops.cast(k, tau.dtype) < needed
    )
    sums: dict[int, Tensor] = {}
    for depth in reversed(range(len(pieces))):
        if own := pieces[depth]:
            found = _combined(ops, np.stack([*own.values()]), moments)
            sums = sums | {number: found[k] for k, number in enumerate(own)}
        if depth:
            later = {k - 1: _carried(ops, decay, x, power) for k, x in sums.items() if k % 2}
            sums = {k // 2: sums[k] + x for k, x in later.items()}
            if any(pieces[:depth]):
                decay, moments = _doubled(ops, (decay, moments), power)
            else:
                decay = ops.matmul(decay, decay)
    return decay, sums[0]
