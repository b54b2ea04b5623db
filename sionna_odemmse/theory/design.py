"""A designer's questions: which schedule, how long, and how many iterations?"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from .. import schedules
from ..schedules import Schedule
from ..utils import checks
from .continuous import Flow, mmse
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
    """The paper's method: the candidate with the least `integrated_mse`."""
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
    """A local minimum of `integrated_mse` over the positive `parameters` of a schedule.

    By default these are all its arguments but `epsilon`. Each stays within a factor of 1e6 of its
    value in `start`.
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
    """The index from which a curve [..., K] stays at or below `goal` [...]; K if it ends above."""
    stays = np.logical_and.accumulate(mse[..., ::-1] <= goal[..., None], -1)
    return mse.shape[-1] - stays.sum(-1)


def settling_time(
    h: ArrayLike,
    no: ArrayLike,
    margin: float = 0.02,
    *,
    eta: ArrayLike | None = None,
    schedule: Schedule | None = None,
    init: str = "matched_filter",
    analog_noise: float = 0.0,
) -> np.ndarray:
    """The time from which a flow's MSE stays within (1 + `margin`)·MMSE; infinite if never."""
    if eta is not None and schedule is not None:
        raise ValueError("Give `eta` or `schedule`, but not both.")
    modes = Modes.of(h, no, eta)
    flow = Flow.of(modes, schedule, init, analog_noise)
    goal = (1 + checks.positive("margin", margin)) * modes.mmse()
    rates = np.append(modes.rate[modes.rate > 0], 1.0)
    first, last = np.log10(1e-3 / rates.max()), np.log10(1e6 / rates.min())
    grid = np.append(0.0, np.logspace(first, last, int(10 * (last - first))))
    reached = np.asarray(_first_for_good(flow.over(grid), goal))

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
    """The step from which `euler_mse`, given `settings`, stays within (1 + `margin`)·MMSE.

    Infinite if that is not so by `max_iter`.
    """
    steps = checks.integer("max_iter", max_iter)
    return _iterations(h, no, margin, euler_mse(h, no, steps, **settings))


def rkcd_iterations(
    h: ArrayLike, no: ArrayLike, margin: float = 0.02, *, max_iter: int = 500, **settings: Any
) -> np.ndarray:
    """Like `euler_iterations`, for `rkcd_mse`."""
    steps = checks.integer("max_iter", max_iter)
    return _iterations(h, no, margin, rkcd_mse(h, no, steps, **settings))
