"""The choice of a schedule, and the time or the steps that a detector needs."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from .. import schedules
from ..schedules import Schedule
from ..utils import checks
from ..utils.checks import Init
from .continuous import Flow, at_times, mmse
from .discrete import euler_mse, rkcd_mse
from .modes import Modes


class Choice(NamedTuple):
    """A schedule, and its F averaged over the channels."""

    schedule: Schedule
    value: float


def _mean_integral(modes: Modes, t_max: float, schedule: Schedule) -> float:
    flow = Flow(modes, schedule, 1.0, 0.0)
    return float(np.mean(flow.integral(checks.positive("t_max", t_max))))


def grid_search(
    h: ArrayLike, no: ArrayLike, t_max: float, candidates: Iterable[Schedule]
) -> Choice:
    """Choose the schedule with the least mean `integrated_mse` from a list, as the paper does.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    t_max : float
        The upper end of the integral F.
    candidates : iterable of Schedule
        The schedules to compare.

    Returns
    -------
    schedule : Schedule
        The best schedule that was found, as the first field of a named tuple.
    value : float
        Its F, averaged over the channels.

    Examples
    --------
    >>> from sionna_odemmse import InverseSchedule, theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> candidates = [InverseSchedule(alpha) for alpha in (1, 10, 100)]
    >>> theory.grid_search(h, 0.1, 0.8, candidates).schedule
    InverseSchedule(alpha=10.0, epsilon=1e-08)
    """
    modes = Modes.of(h, no)
    found = [Choice(c, _mean_integral(modes, t_max, schedules.checked(c))) for c in candidates]
    if not found:
        raise ValueError("`candidates` must hold at least one schedule, but is empty.")
    return min(found, key=lambda choice: choice.value)


def optimize_schedule(
    h: ArrayLike,
    no: ArrayLike,
    t_max: float,
    start: Schedule,
    parameters: Iterable[str] | None = None,
) -> Choice:
    """Find a local minimum of the mean `integrated_mse` over a schedule's parameters.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    t_max : float
        The upper end of the integral F.
    start : Schedule
        The schedule at which the search begins. Each parameter stays within a factor of 1e6 of its
        value here.
    parameters : iterable of str or None
        The names of the schedule's arguments to vary, which must be positive. None means all but
        `epsilon`.

    Returns
    -------
    schedule : Schedule
        The best schedule that was found, as the first field of a named tuple.
    value : float
        Its F, averaged over the channels.

    Examples
    --------
    >>> from sionna_odemmse import InverseSchedule, theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> best = theory.optimize_schedule(h, 0.1, 0.8, InverseSchedule(10.0))
    >>> print(f"alpha = {best.schedule.alpha:.0f}, F = {best.value:.2f}")
    alpha = 15, F = 0.37
    """
    modes, config = Modes.of(h, no), schedules.checked(start).get_config()
    names = [name for name in config if name != "epsilon"] if parameters is None else parameters
    names = [checks.choice("parameters", name, config) for name in names]
    if not names:
        raise ValueError(f"`parameters` must name an argument of {start!r}, but there is none.")
    logs = np.log([checks.positive(name, config[name]) for name in names])

    def schedule_at(point: np.ndarray) -> Schedule:
        return start.from_config(config | dict(zip(names, np.exp(point).tolist(), strict=True)))

    best = optimize.minimize(
        lambda point: np.log(_mean_integral(modes, t_max, schedule_at(point))),
        logs,
        method="Nelder-Mead",
        bounds=[(x - np.log(1e6), x + np.log(1e6)) for x in logs],
        options={"initial_simplex": np.vstack([logs, logs + np.eye(len(logs))]), "xatol": 1e-3},
    )
    return Choice(schedule_at(best.x), float(np.exp(best.fun)))


def _first_for_good(mse: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """The index from which a curve [..., K] stays at or below `goal` [...].

    It is K if the curve ends above.
    """
    stays = np.logical_and.accumulate(mse[..., ::-1] <= goal[..., None], -1)
    return mse.shape[-1] - stays.sum(-1)


def settling_time(
    h: ArrayLike,
    no: ArrayLike,
    margin: float = 0.02,
    *,
    eta: ArrayLike | None = None,
    schedule: Schedule | None = None,
    init: Init = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """The time from which a flow's MSE stays within a margin of the MMSE.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    margin : float
        The share by which the MSE may exceed the MMSE.
    eta : float, array_like or None
        The regularisation η, which broadcasts like `no`. None means σ².
    schedule : Schedule or None
        A regularisation η(t), in place of `eta`.
    init : "matched_filter" | "zeros"
        The initial state: Hᴴy, or 0.
    analog_noise : float
        The intensity a of the noise √a·dW that is added to the flow.

    Returns
    -------
    numpy.ndarray, [...]
        The time for each channel, which is infinite if the flow never gets there.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.settling_time(h, 0.1, margin=0.02).round(2))
    1.08
    """
    if eta is not None and schedule is not None:
        raise ValueError("Give `eta` or `schedule`, but not both.")
    modes = Modes.of(h, no, eta)
    flow = Flow.of(modes, schedule, init, analog_noise)
    goal = (1 + checks.positive("margin", margin)) * modes.mmse()
    rates = np.append(modes.rate[modes.rate > 0], 1.0)
    first, last = np.log10(1e-3 / rates.max()), np.log10(1e6 / rates.min())
    grid = np.append(0.0, np.logspace(first, last, int(10 * (last - first))))
    reached = np.asarray(_first_for_good(at_times(flow.at, grid), goal))

    def excess(t: float, index: tuple[int, ...]) -> float:
        one = dataclasses.replace(flow, modes=Modes(*(part[index] for part in modes)))
        return float(one.at(t) - goal[index])

    times = np.where(reached == 0, 0.0, np.inf)
    for index in np.ndindex(reached.shape):
        if 0 < (k := reached[index]) < len(grid):
            times[index] = optimize.brentq(excess, grid[k - 1], grid[k], (index,), 1e-12 * grid[k])
    return times[()]


def _iterations(h: ArrayLike, no: ArrayLike, margin: float, curve: np.ndarray) -> np.ndarray:
    steps = _first_for_good(curve, (1 + checks.positive("margin", margin)) * mmse(h, no))
    return np.where(steps < curve.shape[-1], steps, np.inf)[()]


def euler_iterations(
    h: ArrayLike, no: ArrayLike, margin: float = 0.02, *, max_iter: int = 5000, **settings: Any
) -> np.ndarray:
    """The number of Euler steps from which the MSE stays within a margin of the MMSE.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    margin : float
        The share by which the MSE may exceed the MMSE.
    max_iter : int
        The most steps that are tried.
    **settings
        The arguments of `euler_mse`: `step_size`, and optionally `eta` and `init`.

    Returns
    -------
    numpy.ndarray, [...]
        The steps for each channel, which are infinite if `max_iter` is too few.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.euler_iterations(h, 0.1, step_size=0.1))
    11.0
    """
    steps = checks.integer("max_iter", max_iter)
    return _iterations(h, no, margin, euler_mse(h, no, steps, **settings))


def rkcd_iterations(
    h: ArrayLike, no: ArrayLike, margin: float = 0.02, *, max_iter: int = 500, **settings: Any
) -> np.ndarray:
    """The number of RKCD steps from which the MSE stays within a margin of the MMSE.

    Parameters
    ----------
    h : array_like, [..., m, n]
        The channels.
    no : float or array_like
        The noise variance σ², which broadcasts against the batch shape of `h`.
    margin : float
        The share by which the MSE may exceed the MMSE.
    max_iter : int
        The most steps that are tried.
    **settings
        The arguments of `rkcd_mse`: `damping`, and optionally `eta`, `num_stages`, `step_size`,
        `init` and `precondition`.

    Returns
    -------
    numpy.ndarray, [...]
        The steps for each channel, which are infinite if `max_iter` is too few.

    Examples
    --------
    >>> from sionna_odemmse import theory
    >>> h = [[2.0, 1.0], [0.0, 1.0]]
    >>> print(theory.rkcd_iterations(h, 0.1, damping=2.0))
    7.0
    """
    steps = checks.integer("max_iter", max_iter)
    return _iterations(h, no, margin, rkcd_mse(h, no, steps, **settings))
