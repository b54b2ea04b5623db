"""The experiments on how the regularisation trades speed against the final MSE."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .. import theory
from ..layers.ode import ODEMMSEDetector, TODEMMSEDetector
from ..schedules import InverseSchedule
from ..utils.figures import COLOURS, panels
from .sampling import Outcome, Row, Run, condition, rows_of

_NO, _TRIALS = 1.0, 1000
_T_MAX = 0.8
_TABLE_I = {1: 2.8963, 10: 2.5593, 50: 13.8035, 100: 19.5093}


def _curves(run: Run, ax: Axes, h: np.ndarray, end: float, layers: dict[str, Any]) -> list[Row]:
    """Plot each layer's formula as a line and its simulation as markers, and return the rows."""
    times, fine = np.linspace(0, end, 21), np.linspace(0, end, 401)
    methods = {name: partial(x.trajectory, no=_NO, times=times) for name, x in layers.items()}
    measured = run.measure(methods, lambda _: h, _NO, "QPSK", _TRIALS)
    rows, least = [], float(theory.mmse(h, _NO))
    for colour, (name, layer) in zip(COLOURS[1:], layers.items(), strict=False):
        if layer.schedule is None:
            formula = theory.ode_mse(h, _NO, fine, layer.eta)
        else:
            formula = theory.tode_mse(h, _NO, fine, layer.schedule)
        ax.semilogy(fine, formula, color=colour, label=name)
        ax.plot(times, measured[name].mse, "o", color=colour, mfc="none", markersize=4)
        columns = {"t": times, "formula": formula[::20], "simulated": measured[name].mse}
        rows += rows_of({"curve": name}, **columns, mmse=least)
    ax.axhline(least, color=COLOURS[0], linestyle=":", label="MMSE")
    ax.set(xlabel="time t", ylabel="MSE", ylim=(0.85 * least, 12 * least))
    ax.legend(title="lines: formula\nmarkers: layer", loc="upper right")
    return rows


def eta(run: Run) -> Outcome:
    h, etas = run.channel_like(32, 32, 3727.67), (0.05, 1.0, 10.0)
    layers = {f"η = {x:g}": ODEMMSEDetector("equalized", precision="double", eta=x) for x in etas}
    figure, (ax,) = panels(1, 1, f"ODE-MMSE, (32, 32), σ² = 1, κ = {condition(h):.0f}")
    rows = _curves(run, ax, h, 6.0, layers)
    findings = [
        "eta = {:g}: MSE {:.2f} at t = 0.1, {:.2f} at t = 0.75, {:.2f} in the end.".format(
            x, *theory.ode_mse(h, _NO, [0.1, 0.75], x), float(theory.asymptotic_mse(h, _NO, x))
        )
        for x in etas
    ]
    return Outcome(figure, rows, findings)


def table1(run: Run) -> Outcome:
    h, many = run.channel_like(8, 8, 305.45), run.channels_within(300, 8, 8, 250, 370)
    schedules = {alpha: InverseSchedule(alpha) for alpha in _TABLE_I}
    shared: dict[str, Any] = {"output": "equalized", "precision": "double"}
    layers: dict[str, Any] = {
        f"α = {alpha}": TODEMMSEDetector(**shared, schedule=x) for alpha, x in schedules.items()
    }
    figure, (left, right) = panels(1, 2, "tODE-MMSE, (8, 8), σ² = 1")
    curves = _curves(run, left, h, _T_MAX, layers | {"ODE-MMSE": ODEMMSEDetector(**shared)})
    left.set_title(f"one channel, κ = {condition(h):.1f}")

    values = np.array(
        [theory.integrated_mse(many, _NO, _T_MAX, x) for x in run.steps(schedules.values(), "F")]
    )
    right.boxplot(values.T, whis=(5, 95), tick_labels=[str(x) for x in _TABLE_I], showfliers=False)
    right.plot(range(1, 5), list(_TABLE_I.values()), "D", color=COLOURS[1], label="Table I")
    right.set(xlabel="α", ylabel=f"F, up to t = {_T_MAX}", ylim=0)
    right.set_title(f"{len(many)} channels, κ from 250 to 370")
    right.legend(title="whiskers: 5 % to 95 %")
    rows, findings = [], []
    for (alpha, paper), spread in zip(_TABLE_I.items(), values, strict=True):
        low, median, high = np.quantile(spread, [0.05, 0.5, 0.95])
        own = float(theory.integrated_mse(h, _NO, _T_MAX, schedules[alpha]))
        quantiles = {"F_5_percent": low, "F_median": median, "F_95_percent": high}
        rows.append({"curve": f"α = {alpha}", "F_paper": paper, "F_one_channel": own, **quantiles})
        findings.append(
            f"alpha = {alpha}: F is {median:.2f} ({low:.2f} to {high:.2f}); paper {paper}."
        )
    best = theory.optimize_schedule(h, _NO, _T_MAX, schedules[10])
    findings.append(
        f"alpha = 10 is the best of the four on {100 * np.mean(values.argmin(0) == 1):.0f} % of "
        f"the channels. On the plotted one, F falls from {rows[1]['F_one_channel']:.2f} to "
        f"{best.value:.2f} at alpha = {best.schedule.get_config()['alpha']:.1f}."
    )
    return Outcome(figure, rows + curves, findings)
