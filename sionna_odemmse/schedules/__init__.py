"""Regularisation schedules η(t) = σ² + excess(t) of tODE-MMSE, shared by layer and theory.

Saved models name this module, so the classes must stay in it.
"""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..utils import checks
from ..utils.arrays import as_array


class Schedule(ABC):
    """The base class of the time-dependent regularisations η(t) = σ² + excess(t).

    A subclass defines `excess` and its `integral`, both in NumPy, elementwise on a float64 array of
    times. To be saved in a ``.keras`` file, it also needs the decorator
    ``keras.saving.register_keras_serializable()``.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_odemmse import Schedule
    >>> class Hyperbola(Schedule):
    ...     def __init__(self, height):
    ...         self.height = height
    ...     def excess(self, t):
    ...         return self.height / (1 + t)
    ...     def integral(self, t):
    ...         return self.height * np.log1p(t)
    >>> schedule = Hyperbola(2.0)
    >>> print(schedule.eta([0.0, 1.0], no=0.1), schedule.xi(1.0, no=0.1).round(3))
    [2.1 1.1] 1.486
    >>> Hyperbola.from_config(schedule.get_config()).height
    2.0
    """

    @abstractmethod
    def excess(self, t: np.ndarray) -> np.ndarray:
        """The regularisation beyond the noise variance, η(t) − σ².

        Parameters
        ----------
        t : numpy.ndarray, [...]
            The times, in float64.

        Returns
        -------
        numpy.ndarray, [...]
            The excess at each time, which must be finite and not negative.
        """

    @abstractmethod
    def integral(self, t: np.ndarray) -> np.ndarray:
        """The integral of `excess` from 0 to t.

        Parameters
        ----------
        t : numpy.ndarray, [...]
            The times, in float64.

        Returns
        -------
        numpy.ndarray, [...]
            The integral up to each time, without the term σ²·t.
        """

    def eta(self, t: ArrayLike, no: ArrayLike) -> np.ndarray:
        """The regularisation η(t).

        Parameters
        ----------
        t : array_like, [...]
            The times.
        no : float or array_like
            The noise variance σ², which broadcasts against `t`.

        Returns
        -------
        numpy.ndarray, [...]
            η at each time.
        """
        return self.excess(as_array(t).astype(np.float64)) + as_array(no)

    def xi(self, t: ArrayLike, no: ArrayLike) -> np.ndarray:
        """The integral of η from 0 to t, which is the paper's ξ(t).

        Parameters
        ----------
        t : array_like, [...]
            The times.
        no : float or array_like
            The noise variance σ², which broadcasts against `t`.

        Returns
        -------
        numpy.ndarray, [...]
            ξ at each time.
        """
        times = as_array(t).astype(np.float64)
        return self.integral(times) + as_array(no) * times

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with which a schedule is saved.

        Returns
        -------
        dict
            The arguments by name. By default they are the attributes of the same names.
        """
        names = list(inspect.signature(type(self)).parameters)
        missing = [name for name in names if not hasattr(self, name)]
        if missing:
            raise TypeError(
                f"The schedule {type(self).__name__} cannot be saved: store its arguments "
                f"{missing} as attributes of the same names, or override `get_config`."
            )
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Make a schedule from its saved arguments.

        Parameters
        ----------
        config : dict
            What `get_config` returns.

        Returns
        -------
        Schedule
            A new instance of this class.
        """
        return cls(**config)


class _PositiveParameters(Schedule):
    def __post_init__(self) -> None:
        for name, value in self.get_config().items():
            object.__setattr__(self, name, checks.positive(name, value))


@dataclasses.dataclass(frozen=True)
class InverseSchedule(_PositiveParameters):
    """The schedule η(t) = 1/(αt + ε) + σ².

    Parameters
    ----------
    alpha : float
        The positive rate α at which the regularisation falls.
    epsilon : float
        The positive ε, which keeps η(0) finite.

    Notes
    -----
    It is nearly singular at t = 0, so RK4 has a lower order than 4 with it.

    Examples
    --------
    >>> from sionna_odemmse import InverseSchedule
    >>> print(InverseSchedule(alpha=10.0).eta([0.1, 1.0], no=0.1).round(3))
    [1.1 0.2]
    """

    alpha: float = 10.0
    epsilon: float = 1e-8

    def excess(self, t: np.ndarray) -> np.ndarray:
        return 1 / (self.alpha * t + self.epsilon)

    def integral(self, t: np.ndarray) -> np.ndarray:
        return np.log1p(self.alpha * t / self.epsilon) / self.alpha


@dataclasses.dataclass(frozen=True)
class ExponentialSchedule(_PositiveParameters):
    """The schedule η(t) = β·exp(−γt) + σ².

    Parameters
    ----------
    beta : float
        The positive excess β at t = 0.
    gamma : float
        The positive rate γ at which the excess decays.

    Examples
    --------
    >>> from sionna_odemmse import ExponentialSchedule
    >>> print(ExponentialSchedule(beta=2.0, gamma=1.0).eta([0.0, 1.0], no=0.1).round(3))
    [2.1   0.836]
    """

    beta: float
    gamma: float

    def excess(self, t: np.ndarray) -> np.ndarray:
        return self.beta * np.exp(-self.gamma * t)

    def integral(self, t: np.ndarray) -> np.ndarray:
        return -self.beta / self.gamma * np.expm1(-self.gamma * t)


def is_frozen(schedule: Schedule | None) -> bool:
    """Whether a schedule is none or one of the package's. A user's may change between calls."""
    return schedule is None or type(schedule) in (InverseSchedule, ExponentialSchedule)


def final_excess(schedule: Schedule | None) -> float:
    """The excess η − σ² that is left once the flow has settled.

    It is 0 for the paper's schedules.
    """
    if schedule is None:
        return 0.0
    with np.errstate(over="ignore"):
        return float(schedule.excess(np.array([1e100]))[0])


def checked(schedule: Any) -> Schedule:
    """Refuse anything but a schedule whose two methods agree with each other."""
    if not isinstance(schedule, Schedule):
        raise TypeError(
            "`schedule` must be an instance of a Schedule, such as InverseSchedule(alpha=10.0), "
            f"but got {schedule!r}."
        )
    edges = np.geomspace(1e-4, 1e2, 6001)
    excess = np.asarray(schedule.excess(np.sqrt(edges[1:] * edges[:-1])))
    integral = np.asarray(schedule.integral(np.append(0.0, edges)))
    name = type(schedule).__name__
    if excess.shape != edges[1:].shape or not np.all(np.isfinite(excess) & (excess >= 0)):
        raise ValueError(
            f"`schedule`: {name}.excess(t) must return a finite, non-negative value for each "
            "element of t."
        )
    summed, stated = np.cumsum(excess * np.diff(edges)), integral[2:] - integral[1]
    if abs(integral[0]) > 1e-12 or np.abs(summed - stated).max() > 1e-2 * summed[-1] + 1e-9:
        raise ValueError(
            f"`schedule`: {name}.integral(t) must be the integral of excess from 0 to t, without "
            f"the σ²·t term. It gives {integral[0]:g} at t = 0, and {stated[-1]:g} for an "
            f"interval over which excess sums to {summed[-1]:g}."
        )
    return schedule
