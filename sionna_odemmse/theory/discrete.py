"""The MSE of Euler's method and RKCD at each iteration, from their recursions on scalars."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..utils import checks
from ..utils.checks import Init
from .continuous import Flow
from .modes import Modes, checked_channel, ratio, start_gain


class _Cycle(NamedTuple):
    """RKCD's parameters, each [..., 1]."""

    stages: np.ndarray
    omega0: np.ndarray
    gain: np.ndarray  # h·ω₁

    def iterates(
        self, rate: np.ndarray | float, start: np.ndarray, steps: int
    ) -> Iterator[np.ndarray]:
        """The start and each iterate of RKCD on the scalar equation dq/dt = 1 − rate·q."""
        q, change, last = start, 0.0, 0.0
        yield q
        for k in range(steps):
            later = k % self.stages > 0
            quotient = 1 / (self.omega0 + later * (self.omega0 - last))  # T_{j−1}(ω₀)/T_j(ω₀)
            change = quotient * (later * last * change + (1 + later) * self.gain * (1 - rate * q))
            q, last = q + change, quotient
            yield q


def _cycle(
    low: np.ndarray, high: np.ndarray, damping: float, stages: int | None, step: float | None
) -> _Cycle:
    damping = checks.positive("damping", damping)
    if np.any(low <= 1e-14 * high):
        raise ValueError("RKCD needs λ_min + η > 0, but `h` is singular. Raise `no` or `eta`.")
    if stages is None:
        count = np.maximum(np.ceil(np.sqrt((high / low - 1) * damping / 2)), 1)
    else:
        count = np.full_like(low, checks.integer("num_stages", stages))
    shift = damping / count**2
    if step is None:
        return _Cycle(count, 1 + shift, np.minimum(shift / low, (2 + shift) / high))
    sinh = np.sqrt(shift * (2 + shift))
    omega1 = sinh / (count * np.tanh(count * np.log1p(shift + sinh)))
    return _Cycle(count, 1 + shift, checks.positive("step_size", step) * omega1)


def _plain_cycle(modes: Modes, damping: float, stages: int | None, step: float | None) -> _Cycle:
    return _cycle(modes.rate[..., -1:], modes.rate[..., :1], damping, stages, step)


def _curve(mse: Callable[[np.ndarray], np.ndarray], iterates: Iterator[np.ndarray]) -> np.ndarray:
    """The MSE of each iterate, along a last axis.

    An unstable step gives an MSE that grows, in the end to infinity.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.stack([mse(q) for q in iterates], -1)
    return np.where(np.isnan(values), np.inf, values)


def euler_mse(
    h: ArrayLike,
    no: ArrayLike,
    num_iter: int,
    step_size: float,
    eta: ArrayLike | None = None,
    *,
    init: Init = "matched_filter",
) -> np.ndarray:
    """The exact MSE of Euler's method at each step.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    num_iter : int
        The number of steps.
    step_size : float
        The step in time.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.

    Returns
    -------
    numpy.ndarray, [..., num_iter + 1]
        The MSE at the start and after each step, summed over the streams. With an unstable step it
        grows, in the end to infinity.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.euler_mse(h, 0.1, 3, step_size=0.1).round(3))
    [18.6    4.161  1.019  0.334]
    """
    modes, one = Modes.of(h, no, eta), np.ones(1)
    euler = _Cycle(one, one, checks.positive("step_size", step_size) * one)
    start = np.full_like(modes.values, start_gain(init))
    return _curve(
        modes.mse, euler.iterates(modes.rate, start, checks.integer("num_iter", num_iter, 0))
    )


def rkcd_mse(
    h: ArrayLike,
    no: ArrayLike,
    num_iter: int,
    damping: float,
    eta: ArrayLike | None = None,
    *,
    num_stages: int | None = None,
    step_size: float | None = None,
    init: Init = "matched_filter",
    precondition: bool = False,
) -> np.ndarray:
    """The exact MSE of `RKCDDetector` with ``bounds="exact"`` at each step.

    The defaults are those of the paper's Algorithm 1, not those of the layer.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    num_iter : int
        The number of steps.
    damping : float
        The damping, the paper's ε.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    num_stages : int or None
        The stages of a cycle, the paper's s. None takes them from the eigenvalues.
    step_size : float or None
        The step of a cycle, the paper's h. None takes it from the eigenvalues.
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.
    precondition : bool
        Whether HᴴH + ηI is scaled to a unit diagonal. `step_size` then refers to that matrix.

    Returns
    -------
    numpy.ndarray, [..., num_iter + 1]
        The MSE at the start and after each step, summed over the streams.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.rkcd_mse(h, 0.1, 3, damping=2.0).round(3))
    [18.6    0.425  4.396  0.403]
    """
    modes, steps = Modes.of(h, no, eta), checks.integer("num_iter", num_iter, 0)
    start = np.full_like(modes.values, start_gain(init))
    if not checks.flag("precondition", precondition):
        cycle = _plain_cycle(modes, damping, num_stages, step_size)
        return _curve(modes.mse, cycle.iterates(modes.rate, start, steps))

    # With W·A·W = U·diag(μ)·Uᴴ, the filter is P = W·U·diag(q)·Uᴴ·W + W·U·diag(1 − μq)·Uᴴ·W⁻¹·P₀.
    h = checked_channel(h)
    gram, identity = h.conj().swapaxes(-1, -2) @ h, np.eye(h.shape[-1])
    a = gram + modes.eta[..., None] * identity
    weight = np.sqrt(ratio(1.0, np.diagonal(a, 0, -2, -1).real, 1.0))[..., None]
    rate, vectors = np.linalg.eigh(weight * a * weight.swapaxes(-1, -2))
    left, right = weight * vectors, (vectors / weight).conj().swapaxes(-1, -2)

    def mse(q: np.ndarray) -> np.ndarray:
        inner = (
            q[..., None] * left.conj().swapaxes(-1, -2)
            + (start * (1 - rate * q))[..., None] * right
        )
        filters = left @ inner
        response = filters @ gram
        noise = modes.no[..., None] * (response * filters.conj()).real
        return np.sum(np.abs(response - identity) ** 2 + noise, (-2, -1))

    cycle = _cycle(rate[..., :1], rate[..., -1:], damping, num_stages, step_size)
    return _curve(mse, cycle.iterates(rate, 0 * start, steps))


def _times(
    modes: Modes, steps: int, damping: float, stages: int | None, step: float | None
) -> np.ndarray:
    # The time is what the scheme makes of dq/dt = 1.
    cycle = _plain_cycle(modes, damping, stages, step)
    iterates = cycle.iterates(0.0, 0 * cycle.gain, checks.integer("num_iter", steps, 0))
    return np.concatenate(list(iterates), -1)


def rkcd_times(
    h: ArrayLike,
    no: ArrayLike,
    num_iter: int,
    damping: float,
    eta: ArrayLike | None = None,
    *,
    num_stages: int | None = None,
    step_size: float | None = None,
) -> np.ndarray:
    """The times T_k of the flow that the iterates of the paper's Algorithm 1 stand for.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    num_iter : int
        The number of steps.
    damping : float
        The damping, the paper's ε.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    num_stages : int or None
        The stages of a cycle, the paper's s. None takes them from the eigenvalues.
    step_size : float or None
        The step of a cycle, the paper's h. None takes it from the eigenvalues.

    Returns
    -------
    numpy.ndarray, [..., num_iter + 1]
        The time at the start and after each step.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.rkcd_times(h, 0.1, 3, damping=2.0).round(3))
    [0.    0.21  0.633 1.056]
    """
    return _times(Modes.of(h, no, eta), num_iter, damping, num_stages, step_size)


def rkcd_approximate_mse(
    h: ArrayLike,
    no: ArrayLike,
    num_iter: int,
    damping: float,
    eta: ArrayLike | None = None,
    *,
    num_stages: int | None = None,
    step_size: float | None = None,
    init: Init = "matched_filter",
) -> np.ndarray:
    """The paper's approximation of `rkcd_mse`, which is the flow's MSE at `rkcd_times`.

    It is poor for large steps.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    num_iter : int
        The number of steps.
    damping : float
        The damping, the paper's ε.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    num_stages : int or None
        The stages of a cycle, the paper's s. None takes them from the eigenvalues.
    step_size : float or None
        The step of a cycle, the paper's h. None takes it from the eigenvalues.
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.

    Returns
    -------
    numpy.ndarray, [..., num_iter + 1]
        The MSE at the start and after each step, summed over the streams.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.rkcd_approximate_mse(h, 0.1, 3, damping=2.0).round(3))
    [18.6    2.098  0.162  0.137]
    """
    flow = Flow.of(Modes.of(h, no, eta), None, init, 0.0)
    times = _times(flow.modes, num_iter, damping, num_stages, step_size)
    return np.stack([flow.at(t[..., None]) for t in np.moveaxis(times, -1, 0)], -1)
