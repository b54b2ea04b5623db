"""The experiments that follow the discrete-time detectors, iteration by iteration."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .. import theory
from ..backend import ops
from ..layers.jacobi_sor import JacobiSORDetector
from ..layers.ode import ODEMMSEDetector
from ..layers.rkcd import RKCDDetector
from ..utils.figures import COLOURS, panels
from .sampling import Errors, Outcome, Run, Trajectory, condition, rows_of

_NO, _STEPS = 0.1, 200
_ALGORITHM_1: dict[str, Any] = {"bounds": "exact", "init": "matched_filter", "precondition": False}


class _Case(NamedTuple):
    n: int
    m: int
    rho: float
    damping: float
    euler_step: float


_CASES = (
    _Case(60, 80, 0.0, 2.3, 0.001),
    _Case(400, 500, 0.0, 5.0, 0.001),
    _Case(60, 80, 0.2, 1.5, 0.001),
    _Case(400, 500, 0.2, 5.0, 0.0005),
)


def _methods(case: _Case) -> dict[str, Trajectory]:
    layers = {
        "Euler": ODEMMSEDetector(
            "equalized", solver="euler", step_size=case.euler_step, t=_STEPS * case.euler_step
        ),
        "RKCD, the paper's settings": RKCDDetector(
            "equalized", num_iter=_STEPS, damping=case.damping, **_ALGORITHM_1
        ),
        "Jacobi-SOR": JacobiSORDetector("equalized", num_iter=_STEPS),
        "Jacobi-SOR, ω = 1": JacobiSORDetector("equalized", num_iter=_STEPS, omega=1.0),
        "RKCD, defaults": RKCDDetector("equalized", max_iter=2000),
    }

    def padded(layer: Any, y: np.ndarray, h: np.ndarray) -> np.ndarray:
        states = ops.to_numpy(layer.trajectory(y, h, no=_NO))
        return states[np.minimum(np.arange(_STEPS + 1), len(states) - 1)]

    direct = ODEMMSEDetector("equalized")
    return {name: partial(padded, layer) for name, layer in layers.items()} | {
        "MMSE": lambda y, h: direct.estimate(y, h, no=_NO)[None]
    }


def _measure(run: Run, case: _Case) -> dict[str, Errors]:
    left, right = (
        np.linalg.cholesky(linalg.toeplitz(case.rho ** np.arange(k))) for k in (case.m, case.n)
    )
    few, many, batch = (1000, 10_000, 250) if case.n < 100 else (30, 1000, 10)
    return run.measure(
        _methods(case),
        lambda size: left @ run.gaussian(size, case.m, case.n) @ right.T,
        _NO,
        "16-QAM",
        many if run.full else few,
        batch,
    )


def convergence(run: Run) -> Outcome:
    figure, axes = panels(
        2, len(_CASES), "16-QAM, σ² = η = 0.1. An SER without errors is not drawn."
    )
    rows, findings = [], []
    for index, case in enumerate(_CASES):
        measured = _measure(run, case)
        least = measured.pop("MMSE")
        labels = {"n": case.n, "m": case.m, "channel": "Kronecker" if case.rho else "Rayleigh"}
        title = "({n}, {m}), {channel}".format(**labels)
        upper, lower = axes[index], axes[index + len(_CASES)]
        reached = []
        for colour, (name, errors) in zip(COLOURS[1:], measured.items(), strict=False):
            upper.semilogy(np.where(errors.ser > 0, errors.ser, np.nan), color=colour, label=name)
            lower.semilogy(errors.mse, color=colour, label=name)
            rows += rows_of(
                labels | {"method": name},
                iteration=np.arange(_STEPS + 1),
                ser=errors.ser,
                mse=errors.mse,
                mmse=least.mse,
            )
            first = np.flatnonzero(errors.mse > 1.02 * least.mse).max() + 1
            count = first if first <= _STEPS else f"over {_STEPS}"
            reached.append(f"{name.replace('ω', 'omega')} {count}")
        lower.axhline(least.mse[0], color=COLOURS[0], linestyle=":", label="MMSE")
        upper.set(title=title, ylabel="SER", xlim=lower.get_xlim())
        lower.set(xlabel="iteration", ylabel="MSE")
        findings.append(f"{title}, iterations to within 2 % of the MMSE: {'; '.join(reached)}.")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return Outcome(figure, rows, findings)


def rkcd_theory(run: Run) -> Outcome:
    # The paper gives no damping here: this is that of its (60, 80) experiment.
    settings: dict[str, Any] = {"num_iter": 100, "damping": 2.3, "step_size": 0.03185}
    h, no, trials = run.channel_like(20, 50, 13.93), 1.0, 100
    layer = RKCDDetector("equalized", precision="double", **settings, **_ALGORITHM_1)
    found = run.measure({"": partial(layer.trajectory, no=no)}, lambda _: h, no, "QPSK", trials)[""]
    times, exact = theory.rkcd_times(h, no, **settings), theory.rkcd_mse(h, no, **settings)
    approximate = theory.rkcd_approximate_mse(h, no, **settings)
    figure, (left, right) = panels(
        1, 2, f"RKCD, (20, 50), σ² = 1, h = 0.03185, κ = {condition(h):.2f}"
    )
    left.semilogy(times, approximate, color=COLOURS[2], label="the paper's MSE($T_k$)")
    left.plot(times, exact, color=COLOURS[0], label="exact")
    label = f"layer, ± one deviation of {trials} trials"
    left.errorbar(times, found.mse, found.deviation, fmt=".", color=COLOURS[1], lw=0.6, label=label)
    left.set(xlabel="time $T_k$", ylabel="MSE")
    right.semilogy(times, approximate / exact, color=COLOURS[2], label="the paper's MSE($T_k$)")
    right.plot(times, found.mse / exact, ".", color=COLOURS[1], label="layer")
    right.set(xlabel="time $T_k$", ylabel="ratio to the exact MSE")
    left.legend()
    right.legend()
    rows = rows_of(
        {},
        iteration=np.arange(len(times)),
        time=times,
        simulated=found.mse,
        deviation=found.deviation,
        exact=exact,
        approximate=approximate,
    )
    factor = np.exp(np.abs(np.log(approximate / exact)).max())
    errors = np.max(np.abs(found.mse - exact) / found.standard_error)
    finding = (
        f"MSE(T_k) is off by up to a factor of {factor:.1f}; the exact form is within "
        f"{errors:.1f} standard errors of the simulation."
    )
    return Outcome(figure, rows, [finding])
