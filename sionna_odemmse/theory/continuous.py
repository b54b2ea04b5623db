"""The MSE of the flows: Theorems 1 and 2, both lemmas, the functional F, and analog noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import schedules
from ..schedules import Schedule, quadrature
from ..utils import checks
from ..utils.checks import Init
from .modes import Modes, ratio, start_gain

_CHUNK = 4096  # eigenvalues in one quadrature, which bounds its memory


def at_times(function: Callable[[float], np.ndarray], t: ArrayLike, name: str = "t") -> np.ndarray:
    """A function's value at one time, or its values at a list of times along a new last axis."""
    times = checks.non_negative_array(name, t)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"`{name}` must be a time or a list of them, but has shape {times.shape}.")
    return np.stack([function(x) for x in times], -1) if times.ndim else function(times.item())


@dataclass(frozen=True)
class Flow:
    """A flow's MSE as a function of time, for checked arguments."""

    modes: Modes
    schedule: Schedule | None
    start: float
    analog_noise: float

    @classmethod
    def of(cls, modes: Modes, schedule: Schedule | None, init: Init, analog_noise: float) -> "Flow":
        return cls(
            modes,
            None if schedule is None else schedules.checked(schedule),
            start_gain(init),
            checks.non_negative("analog_noise", analog_noise),
        )

    def _response(self, t: ArrayLike, power: int) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's decay up to t, and its integral over the time of entry.

        With `power` 2 these are the same for variances. Only a constant η takes a t [..., 1].
        """
        rate = power * self.modes.rate
        if self.schedule is None:
            return np.exp(-rate * t), ratio(-np.expm1(-rate * t), rate, t)
        rule = quadrature.rule(self.schedule, 0.0, np.asarray(t).item())
        weight = rule.weight * np.exp(-power * rule.decay)
        chunks = np.array_split(rate.ravel(), rate.size // _CHUNK + 1)
        driven = np.concatenate([np.exp(-np.outer(part, rule.lag)) @ weight for part in chunks])
        return np.exp(-rate * t - power * rule.total), driven.reshape(rate.shape)

    def gain(self, t: ArrayLike) -> np.ndarray:
        """The gain q(λ) of each mode at time t, for which the state is q(G)·b."""
        decay, driven = self._response(t, 1)
        return self.start * decay + driven

    def gathered(self, t: ArrayLike) -> np.ndarray:
        """The variance of the analog noise in each mode."""
        return self.analog_noise * self._response(t, 2)[1]

    def at(self, t: ArrayLike) -> np.ndarray:
        mse = self.modes.mse(self.gain(t))
        return mse + self.gathered(t).sum(-1) if self.analog_noise else mse

    def integral(self, t_max: float) -> np.ndarray:
        # The MSE falls by many orders of magnitude within the first ε/α of a schedule.
        times, weights = quadrature.graded_rule(t_max, 1e-18)
        return at_times(self.at, times) @ weights


def ode_mse(
    h: ArrayLike,
    no: ArrayLike,
    t: ArrayLike,
    eta: ArrayLike | None = None,
    *,
    init: Init = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """The MSE of `ODEMMSEDetector` at a read-out time, by the paper's Theorem 1.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    t : float or array_like, [times]
        The read-out time, or a list of them.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.
    analog_noise : float
        The intensity a of the noise √a·dW that is added to the flow.

    Returns
    -------
    numpy.ndarray, [...] or [..., times]
        The MSE of `estimate`, summed over the streams.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.ode_mse(h, 0.1, [0.5, 1.0, 10.0]).round(3))
    [0.23  0.138 0.134]
    """
    return at_times(Flow.of(Modes.of(h, no, eta), None, init, analog_noise).at, t)


def tode_mse(
    h: ArrayLike,
    no: ArrayLike,
    t: ArrayLike,
    schedule: Schedule,
    *,
    init: Init = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """The MSE of `TODEMMSEDetector` at a read-out time, by the paper's Theorem 2.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    t : float or array_like, [times]
        The read-out time, or a list of them.
    schedule : Schedule
        The regularisation η(t).
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.
    analog_noise : float
        The intensity a of the noise √a·dW that is added to the flow.

    Returns
    -------
    numpy.ndarray, [...] or [..., times]
        The MSE of `estimate`, summed over the streams.

    Examples
    --------
    >>> from sionna_odemmse import InverseSchedule, theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.tode_mse(h, 0.1, [0.5, 1.0, 10.0], InverseSchedule(10.0)).round(3))
    [0.459 0.29  0.135]
    """
    return at_times(Flow.of(Modes.of(h, no), schedules.checked(schedule), init, analog_noise).at, t)


def integrated_mse(
    h: ArrayLike,
    no: ArrayLike,
    t_max: ArrayLike,
    schedule: Schedule | None,
    *,
    init: Init = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """The integral of a flow's MSE from 0 to `t_max`, which is the paper's functional F.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    t_max : float or array_like, [times]
        The upper end of the integral, or a list of them.
    schedule : Schedule or None
        The regularisation η(t). None means the constant η = σ².
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.
    analog_noise : float
        The intensity a of the noise √a·dW that is added to the flow.

    Returns
    -------
    numpy.ndarray, [...] or [..., times]
        F, which is small for a flow that settles both soon and well.

    Examples
    --------
    >>> from sionna_odemmse import InverseSchedule, theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.integrated_mse(h, 0.1, 0.8, InverseSchedule(10.0)).round(3))
    0.424
    """
    flow = Flow.of(Modes.of(h, no), schedule, init, analog_noise)
    return at_times(flow.integral, t_max, "t_max")


def asymptotic_mse(
    h: ArrayLike, no: ArrayLike, eta: ArrayLike | None, *, analog_noise: float = 0.0
) -> np.ndarray:
    """The MSE of the settled flow, by the paper's Lemma 2.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    analog_noise : float
        The intensity a of the noise √a·dW that is added to the flow.

    Returns
    -------
    numpy.ndarray, [...]
        The MSE of `estimate`, summed over the streams.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.asymptotic_mse(h, 0.1, eta=[0.0, 0.1, 0.5]).round(3))
    [0.15  0.134 0.228]
    """
    modes = Modes.of(h, no, eta)
    mse = modes.mse(ratio(1.0, modes.rate, 0.0))
    if checks.non_negative("analog_noise", analog_noise):
        mse += analog_noise * ratio(0.5, modes.rate, np.inf).sum(-1)
    return mse


def mmse(h: ArrayLike, no: ArrayLike) -> np.ndarray:
    """The MSE of the linear MMSE estimate, by the paper's Lemma 1.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.

    Returns
    -------
    numpy.ndarray, [...]
        The MSE, summed over the streams.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.mmse(h, 0.1).round(3))
    0.134
    """
    return Modes.of(h, no).mmse()
