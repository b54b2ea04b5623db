"""The experiment that asks what error rate each method reaches for how many multiplications."""

from functools import partial
from typing import Any

import numpy as np
from sionna.phy.mapping import qam

from ..backend import ops, registry
from ..utils.figures import COLOURS, panels
from .sampling import Outcome, Run, rows_of

# The streams, the antennas, the noise at which LMMSE has an SER of 1 to 2 %, and the trials.
_CASES = (60, 80, 0.7, 500), (16, 64, 1.2, 5000)
_VECTORS = 1, 168  # on a channel: one, or a resource block's
_STEPS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64])
_BITS, _CLOSE = 4, 1.1  # A method has arrived once its SER is within this factor of LMMSE's.
_DIRECT = "direct solve"


def _methods(n: int, m: int, no: float) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each method's layer and settings, with the most steps that it takes."""
    # The law of Marchenko and Pastur, with a margin, gives bounds at no cost on these channels.
    low, high = (m**0.5 - n**0.5) ** 2, 1.1 * (m**0.5 + n**0.5) ** 2
    most = _STEPS[-1] if 2 * n > m else 22
    many, step = {"num_iter": most}, 2 / (low + high + 2 * no)
    raw = {**many, "precondition": False}
    euler = {"solver": "euler", "step_size": step, "t": most * step, "init": "zeros"}
    return {
        _DIRECT: ("ode", {}),
        "RKCD, known bounds": ("rkcd", {**raw, "bounds": (low, high)}),
        "RKCD, its own bounds": ("rkcd", many),
        "RKCD, the paper's settings": (
            "rkcd",
            {**raw, "bounds": "exact", "damping": 2.3, "init": "matched_filter"},
        ),
        "Euler, best step": ("ode", euler),
        "Jacobi-SOR": ("sor", many),
        "CG": ("cg", many),
        "Gauss-Seidel": ("gs", many),
        "Neumann": ("neumann", {"num_iter": 16}),
        "ADMM": ("admm", {"num_iter": 11}),
        "AMP": ("amp", {"num_iter": 17}),
        "OAMP, as published": ("oamp", {"num_iter": 6, "variant": "published"}),
        "OAMP, this package's": ("oamp", {"num_iter": 6}),
        "EP": ("oamp", {"num_iter": 4, "variant": "ep"}),
        "list": ("list", {}),
    }


def _states(name: str, layer: Any, no: float, y: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The estimates [steps + 1, batch, n] to decide on. A linear one has the diagonal gain."""
    if name == "list":
        return np.stack([qam(_BITS)[ops.to_numpy(layer(y, h, no=no))]] * 2)
    if name == "ode" and layer.t is None:
        states = np.stack([ops.to_numpy(layer.estimate(y, h, no=no))] * 2)
    else:  # AMP's mean is that of the step before.
        states = ops.to_numpy(layer.trajectory(y, h, no=no))[int(name == "amp") :]
    return states * (1 + no / np.sum(np.abs(h) ** 2, 1) * hasattr(layer, "soft_output"))


def _style(index: int, name: str) -> dict[str, Any]:
    """RKCD's curves share a colour, and those of the nonlinear methods are dashed."""
    colour = (0, 1, 1, 1, 2, 3, 5, 4, 6, 2, 3, 4, 5, 6, 0)[index]
    style = {
        "color": COLOURS[colour],
        "marker": "*os^vDoP+sDoP^X"[index],
        "linewidth": 2.5 if colour == 1 else 1.2,
    }
    size = {_DIRECT: 14, "list": 8}.get(name, 6 if colour == 1 else 4)
    return style | {"markersize": size, "linestyle": "--" if index > 8 else "-", "zorder": size}


def cost(run: Run) -> Outcome:
    title = "16-QAM, Rayleigh. Markers: 1, 2, 3, 4, 6, 8, ... steps, unless they have no errors."
    figure, axes = panels(2, 2, title)
    figure.set_size_inches(11, 9.5)
    rows, findings = [], []
    for row, (n, m, no, trials) in enumerate(_CASES):
        layers, methods = {}, {}
        for label, (name, settings) in _methods(n, m, no).items():
            layers[label] = registry.layer(name)(
                "symbol", "app", "qam", _BITS, None, True, **settings
            )
            methods[label] = partial(_states, name, layers[label], no)
        trials = trials * (10 if run.full else 1)
        measured = run.measure(methods, partial(_channel, run, n, m), no, "16-QAM", trials, 250)
        goal, direct = measured[_DIRECT].ser[-1], layers[_DIRECT].cost(n, m)
        four = "; ".join(f"{k} {x.ser[4]:.2g}" for k, x in measured.items() if len(x.ser) > 4)
        findings.append(f"({n}, {m}), SER of LMMSE {goal:.2g}. After 4 steps: {four}.")
        for ax, vectors in zip(axes[2 * row :], _VECTORS, strict=False):
            arrivals = []
            for index, (label, errors) in enumerate(measured.items()):
                ser, steps = errors.ser, _STEPS[len(errors.ser) > _STEPS]
                work = np.array(
                    [layers[label].cost(n, m, k).mean(vectors) for k in range(len(ser))]
                )
                ax.loglog(
                    work[steps],
                    np.where(ser > 0, ser, np.nan)[steps],
                    label=label,
                    **_style(index, label),
                )
                labels = {"n": n, "m": m, "no": no, "vectors": vectors, "method": label}
                rows += rows_of(labels, steps=steps, multiplications=work[steps], ser=ser[steps])
                k = np.argmax(ser[1:] <= _CLOSE * goal) + 1
                ratio = f"{work[k] / direct.mean(vectors):.2f} ({k})"
                arrivals.append(f"{label} {ratio if ser[k] <= _CLOSE * goal else 'never'}")
            ax.axhline(goal, color=COLOURS[0], linestyle=":", linewidth=0.8)
            title = f"({n}, {m}), {vectors} vector{'s' * (vectors > 1)} on a channel"
            ax.set(
                title=f"{title}, σ² = {no}",
                xlabel="real multiplications for a vector",
                ylabel="SER",
            )
            findings.append(
                f"{title}, cost (and steps) to within 10 % of LMMSE's SER, over the direct "
                f"solve's: {'; '.join(arrivals[1:])}."
            )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return Outcome(figure, rows, findings)


def _channel(run: Run, n: int, m: int, size: int) -> np.ndarray:
    return run.gaussian(size, m, n)
