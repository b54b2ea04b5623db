"""The MSE of the flows: Theorems 1 and 2, both lemmas, the functional F, and analog noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import schedules
from ..schedules import Schedule, quadrature
from ..utils import checks
from .modes import Modes, ratio, start_gain

_CHUNK = 4096  # eigenvalues in one quadrature, which bounds its memory


@dataclass(frozen=True)
class Flow:
    """The MSE as a function of time, for checked arguments."""

    modes: Modes
    schedule: Schedule | None
    start: float
    analog_noise: float

    @classmethod
    def of(cls, modes: Modes, schedule: Schedule | None, init: str, analog_noise: float) -> "Flow":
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
        """q(λ), for which the state is q(G)·b."""
        decay, driven = self._response(t, 1)
        return self.start * decay + driven

    def gathered(self, t: ArrayLike) -> np.ndarray:
        """The variance of the analog noise in each mode."""
        return self.analog_noise * self._response(t, 2)[1]

    def at(self, t: ArrayLike) -> np.ndarray:
        mse = self.modes.mse(self.gain(t))
        return mse + self.gathered(t).sum(-1) if self.analog_noise else mse

    def over(self, t: ArrayLike, name: str = "t") -> np.ndarray:
        times = checks.non_negative_array(name, t)
        if times.ndim > 1 or times.size == 0:
            raise ValueError(
                f"`{name}` must be a time or a list of them, but has shape {times.shape}."
            )
        return np.stack([self.at(each) for each in times], -1) if times.ndim else self.at(times)

    def integral(self, t_max: float) -> np.ndarray:
        # The MSE falls by many orders of magnitude within the first ε/α of a schedule.
        times, weights = quadrature.graded_rule(t_max, 1e-18)
        return self.over(times) @ weights


def ode_mse(
    h: ArrayLike,
    no: ArrayLike,
    t: ArrayLike,
    eta: ArrayLike | None = None,
    *,
    init: str = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """Theorem 1: the MSE of `ODEMMSEDetector` at time t. No `eta` means `no`."""
    return Flow.of(Modes.of(h, no, eta), None, init, analog_noise).over(t)


def tode_mse(
    h: ArrayLike,
    no: ArrayLike,
    t: ArrayLike,
    schedule: Schedule,
    *,
    init: str = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """Theorem 2: the MSE of `TODEMMSEDetector` at time t."""
    return Flow.of(Modes.of(h, no), schedules.checked(schedule), init, analog_noise).over(t)


def integrated_mse(
    h: ArrayLike,
    no: ArrayLike,
    t_max: ArrayLike,
    schedule: Schedule | None,
    *,
    init: str = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """The functional F, the integral of the MSE from 0 to `t_max`. No `schedule` means η = σ²."""
    flow = Flow.of(Modes.of(h, no), schedule, init, analog_noise)
    ends = checks.non_negative_array("t_max", t_max)
    if ends.ndim > 1 or ends.size == 0:
        raise ValueError(f"`t_max` must be a time or a list of them, but has shape {ends.shape}.")
    return (
        np.stack([flow.integral(end) for end in ends], -1)
        if ends.ndim
        else flow.integral(ends.item())
    )


def asymptotic_mse(
    h: ArrayLike, no: ArrayLike, eta: ArrayLike | None, *, analog_noise: float = 0.0
) -> np.ndarray:
    """Lemma 2: the MSE of the settled flow."""
    modes = Modes.of(h, no, eta)
    mse = modes.mse(ratio(1.0, modes.rate, 0.0))
    if checks.non_negative("analog_noise", analog_noise):
        mse += analog_noise * ratio(0.5, modes.rate, np.inf).sum(-1)
    return mse


def mmse(h: ArrayLike, no: ArrayLike) -> np.ndarray:
    """Lemma 1: the MSE of the linear MMSE estimate."""
    return Modes.of(h, no).mmse()
