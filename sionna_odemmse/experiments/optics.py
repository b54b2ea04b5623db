"""An experiment beyond the paper: the cost of its interferometers' errors, and its loop's time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..backend import ops
from ..circuit import OpticalCircuit
from ..layers.ode import ODEMMSEDetector, TODEMMSEDetector
from ..utils.figures import COLOURS, panels
from .losses import Losses, add_legend, draw_losses
from .sampling import Outcome, Row, Run, Trajectory, rows_of

# Each size, with the noise variance and the most round trips of the uncoded loop.
_SIZES = {(16, 64): (1.0, 100), (8, 8): (0.02, 3000)}
_ERRORS = (0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05)  # in radians
_TARGET = 0.1  # the BLER; at 0.01, the floor from the worst square channels would hide their curves
# Each curve of the losses: the setting that it varies, and whether the couplers are corrected.
_CURVES = {
    "couplers": ("coupler_error", False),
    "corrected couplers": ("coupler_error", True),
    "phases": ("phase_error", False),
}
_LOOP = OpticalCircuit(coupler_error=0.02, phase_error=0.001, corrected=True)
_COLUMNS = ("n", "m", "curve", "error_rad", "loss_db", "round_trips", "nanoseconds", "ser")


def _losses(run: Run, n: int, m: int) -> Iterator[Row]:
    link = Losses(run, n, m, 4, 1 / 2, 1920, _TARGET)
    for curve, error in run.steps([(x, e) for x in _CURVES for e in _ERRORS], f"({n}, {m})"):
        name, corrected = _CURVES[curve]
        settings: dict[str, Any] = {name: error, "corrected": corrected}
        loss = link.loss(circuit=OpticalCircuit(**settings))
        yield {"n": n, "m": m, "curve": curve, "error_rad": error, "loss_db": loss}


def _loop(run: Run, n: int, m: int) -> Iterator[Row]:
    """The SER after each number of round trips, each of which is one of Euler's steps.

    The step is the same for all channels: 1 over the edge of the Marchenko–Pastur law.
    """
    (no, most), step = _SIZES[n, m], (n**0.5 + m**0.5) ** -2
    trips = np.unique(np.geomspace(1, most, 30).round().astype(int))
    options: dict[str, Any] = {"solver": "euler", "step_size": step, "circuit": _LOOP}
    layers = {
        "ODE-MMSE": ODEMMSEDetector("equalized", **options),
        "tODE-MMSE": TODEMMSEDetector("equalized", **options),
    }

    def states(layer: Any) -> Trajectory:
        return ops.traced(lambda y, h: layer.trajectory(y, h, no=no, times=step * trips))

    methods = {name: states(layer) for name, layer in layers.items()}
    lmmse = ODEMMSEDetector("equalized")
    methods["ideal, settled"] = lambda y, h: lmmse.estimate(y, h, no=no)[None]
    trials = (160_000 if run.full else 32_000) // n
    with ops.seeded(run.rng.integers(2**31, size=3)):
        found = run.measure(methods, lambda size: run.gaussian(size, m, n), no, "16-QAM", trials)
    for curve, errors in found.items():
        nanoseconds = trips * run.round_trip_ns
        labels = {"n": n, "m": m, "curve": curve}
        yield from rows_of(labels, round_trips=trips, nanoseconds=nanoseconds, ser=errors.ser)


def _column(rows: list[Row], size: tuple[int, int], curve: str, name: str) -> list[Any]:
    return [x[name] for x in rows if (x["n"], x["m"], x["curve"]) == (*size, curve)]


def _draw_losses(axes: list[Axes], rows: list[Row]) -> Iterator[str]:
    for index, size in enumerate(_SIZES):
        for curve, (name, corrected) in _CURVES.items():
            losses, ax = _column(rows, size, curve, "loss_db"), axes[name == "phase_error"]
            label = f"{size}" + ", corrected" * corrected
            style = {"color": COLOURS[index + 1], "marker": "os"[index], "label": label}
            style |= {"linestyle": "--", "markerfacecolor": "white"} if corrected else {}
            draw_losses(ax, _ERRORS, losses, index + 2 * corrected, **style)
            pairs = zip(_ERRORS, losses, strict=True)
            text = ", ".join(f"{x}: {round(y, 1) + 0}" for x, y in pairs)
            yield f"{size}, loss in dB by the error of the {curve}: {text}."
    for ax, name in zip(axes, ("coupler", "phase"), strict=True):
        ax.set(xscale="log", xlabel=f"{name} error [mrad]", title=f"Loss by {name} error")
        ax.set_xticks(_ERRORS, [f"{1e3 * x:g}" for x in _ERRORS])
        ax.minorticks_off()
        add_legend(ax, loc="center left", fontsize="small")


def _draw_loop(
    ax: Axes, rows: list[Row], size: tuple[int, int], nanoseconds: float
) -> Iterator[str]:
    settled = _column(rows, size, "ideal, settled", "ser")[0]
    for index, curve in enumerate(("ODE-MMSE", "tODE-MMSE")):
        trips, ser = (np.array(_column(rows, size, curve, x)) for x in ("round_trips", "ser"))
        ax.loglog(
            trips, ser, "os"[index] + "-", color=COLOURS[3 + index], markersize=4, label=curve
        )
        enough = trips[ser <= 1.1 * ser.min()][0]
        yield (
            f"{size}, {curve}: within 10 % of its least SER, {ser.min():.2g}, after {enough} round "
            f"trips, or an assumed {enough * nanoseconds:g} ns. LMMSE has {settled:.2g}."
        )
    ax.axhline(settled, color="black", linestyle=":", label="ideal, settled")
    ax.set(xlabel="round trips", ylabel="SER", title=f"{size}, uncoded, σ² = {_SIZES[size][0]}")
    scales = lambda x: np.multiply(x, nanoseconds), lambda x: np.divide(x, nanoseconds)
    top = ax.secondary_xaxis("top", scales)
    top.set_xlabel("assumed time [ns]")
    ax.legend(fontsize="small")


def optics(run: Run) -> Outcome:
    found = [row for part in (_losses, _loop) for size in _SIZES for row in part(run, *size)]
    rows = [dict.fromkeys(_COLUMNS) | row for row in found]
    figure, axes = panels(2, 2, "Beyond the paper: meshes of interferometers, with 16-QAM")
    findings = list(_draw_losses(axes[:2], rows))
    for ax, size in zip(axes[2:], _SIZES, strict=True):
        findings += _draw_loop(ax, rows, size, run.round_trip_ns)
    figure.supxlabel(
        f"Sizes are (streams, antennas). Top: the loss in Eb/N0 at a BLER of {_TARGET}, with a "
        "rate-1/2 code.\nBottom: one Euler step for each round trip, with corrected couplers of "
        f"{_LOOP.coupler_error} rad and phase errors of {_LOOP.phase_error} rad.\nThe round-trip "
        f"time of {run.round_trip_ns:g} ns is an assumption.",
        fontsize="medium",
    )
    return Outcome(figure, rows, findings)
