"""The experiments that compare the flows with their formulas, on one 8 × 8 channel."""

from functools import partial
from typing import Any

import numpy as np

from .. import theory
from ..layers.ode import ODEMMSEDetector, TODEMMSEDetector
from ..schedules import InverseSchedule
from ..utils.figures import COLOURS, nested_style, panels
from .sampling import Outcome, Run, condition, rows_of

_NO, _ETA, _TRIALS = 1.0, 0.5, 1000
_STEP = 0.005  # the paper emulates the flow by Euler steps below 0.01
_TIMES = np.round(np.arange(0, 3.001, 0.05), 9)


def ode(run: Run) -> Outcome:
    h = run.channel_like(8, 8, 164.17)
    build = partial(ODEMMSEDetector, "equalized", precision="double", eta=_ETA)
    limit = theory.asymptotic_mse(h, _NO, _ETA)
    return _confirm(
        run, h, f"ODE-MMSE, η = {_ETA}", build, partial(theory.ode_mse, h, _NO, eta=_ETA), limit
    )


def tode(run: Run) -> Outcome:
    h, schedule = run.channel_like(8, 8, 229.74), InverseSchedule(500.0)
    build = partial(TODEMMSEDetector, "equalized", precision="double", schedule=schedule)
    formula = partial(theory.tode_mse, h, _NO, schedule=schedule)
    return _confirm(run, h, "tODE-MMSE, α = 500", build, formula, theory.mmse(h, _NO))


def _confirm(run: Run, h: np.ndarray, title: str, build: Any, formula: Any, limit: Any) -> Outcome:
    layers = {"exact": build(), "euler": build(solver="euler", step_size=_STEP)}
    methods = {key: partial(x.trajectory, no=_NO, times=_TIMES) for key, x in layers.items()}
    figure, axes = panels(1, 2, f"{title}, (8, 8), σ² = 1, κ = {condition(h):.1f}")
    predicted, fine = formula(_TIMES), np.linspace(0, _TIMES[-1], 601)
    rows, findings = [], []
    for ax, modulation in zip(axes, ("QPSK", "64-QAM"), strict=True):
        exact, euler = run.measure(methods, lambda _: h, _NO, modulation, _TRIALS).values()
        ax.semilogy(fine, formula(fine), color=COLOURS[0], label="formula")
        ax.plot(_TIMES, exact.mse, "o", color=COLOURS[1], mfc="none", label="layer, exact")
        ax.plot(_TIMES, euler.mse, ".", color=COLOURS[2], label=f"layer, Euler, δ = {_STEP}")
        ax.axhline(limit, color="grey", linestyle=":", label="asymptotic MSE")
        ax.set(title=modulation, xlabel="time t", ylabel="MSE")
        ax.legend()
        rows += rows_of(
            {"modulation": modulation},
            t=_TIMES,
            formula=predicted,
            exact=exact.mse,
            exact_standard_error=exact.standard_error,
            euler=euler.mse,
            asymptotic=limit,
        )
        off = np.abs(exact.mse - predicted)
        findings.append(
            f"{modulation}: {_TRIALS} trials are within {100 * np.max(off / predicted):.1f} % "
            f"({np.max(off / exact.standard_error):.1f} standard errors) of the formula."
        )
    return Outcome(figure, rows, findings)


def euler_step(run: Run) -> Outcome:
    steps = (0.05, 0.01, 0.005)
    h = run.channel_like(8, 8, 106.82)
    while np.linalg.norm(h, 2) ** 2 + _ETA >= 2 / steps[0]:  # a layer refuses an unstable step
        h = run.channel_like(8, 8, 106.82)
    build = partial(ODEMMSEDetector, "equalized", precision="double", eta=_ETA, solver="euler")
    methods = {str(x): partial(build(step_size=x).trajectory, no=_NO, times=_TIMES) for x in steps}
    measured = run.measure(methods, lambda _: h, _NO, "QPSK", _TRIALS)
    flow = theory.ode_mse(h, _NO, _TIMES, _ETA)
    figure, (left, right) = panels(
        1, 2, f"Euler's step δ, (8, 8), σ² = 1, η = 0.5, κ = {condition(h):.1f}"
    )
    left.semilogy(_TIMES, flow, color=COLOURS[0], label="the flow (formula)")
    rows, findings = [], []
    for index, step in enumerate(steps):
        counts = np.round(_TIMES / step).astype(int)
        exact = theory.euler_mse(h, _NO, counts[-1], step, _ETA)[counts]
        mse = measured[str(step)].mse
        style: dict[str, Any] = nested_style(index + 1, 4) | {"markevery": 4}
        left.plot(_TIMES, mse, label=f"layer, δ = {step}", **style)
        right.plot(_TIMES, 100 * (exact / flow - 1), color=style["color"], label=f"δ = {step}")
        rows += rows_of({"step_size": step}, t=_TIMES, simulated=mse, exact=exact, flow=flow)
        findings.append(
            f"Step {step}: up to {100 * np.abs(exact / flow - 1).max():.0f} % off the flow."
        )
    left.set(xlabel="time t", ylabel="MSE")
    right.set(xlabel="time t", ylabel="exact MSE of the steps against the flow [%]")
    left.legend()
    right.legend()
    return Outcome(figure, rows, findings)
