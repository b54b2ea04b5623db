"""The paper's numerical experiments, and three beyond it. Listing them loads nothing heavy."""

import importlib
from pathlib import Path
from typing import NamedTuple


class Entry(NamedTuple):
    module: str
    function: str
    title: str


CATALOGUE = {
    "ode": Entry("continuous", "ode", "ODE-MMSE, theory against simulation"),
    "eta": Entry("regularisation", "eta", "the effect of the regularisation at (32, 32)"),
    "tode": Entry("continuous", "tode", "tODE-MMSE, theory against simulation"),
    "table1": Entry("regularisation", "table1", "Table I and its MSE curves"),
    "discrete": Entry("discrete", "convergence", "Euler, RKCD and Jacobi-SOR by iteration"),
    "rkcd-theory": Entry("discrete", "rkcd_theory", "RKCD against the MSE formula at (20, 50)"),
    "euler-step": Entry("continuous", "euler_step", "the step size of Euler's method"),
    "oamp": Entry("nonlinear", "oamp", "RKCD against OAMP and a trained OAMP-Net2 at (16, 32)"),
    "cost": Entry("cost", "cost", "error rates against multiplications, beside the baselines"),
    "hardware": Entry("hardware", "hardware", "beyond the paper: how good the circuit must be"),
    "optics": Entry("optics", "optics", "beyond the paper: how good the interferometers must be"),
}
ROUND_TRIP_NS = 1.0  # an assumption: light takes as long for about 7 cm of a silicon waveguide


def reproduce(
    name: str,
    folder: Path,
    full: bool,
    seed: int,
    progress: bool,
    round_trip_ns: float = ROUND_TRIP_NS,
) -> list[str]:
    """Write NAME.png and NAME.csv, and return the findings as lines of text."""
    from ..utils.figures import save
    from ..utils.files import csv_bytes, write_atomically
    from .sampling import Run

    entry = CATALOGUE[name]
    experiment = getattr(importlib.import_module(f".{entry.module}", __name__), entry.function)
    figure, rows, findings = experiment(Run(name, full, seed, progress, round_trip_ns))
    save(figure, folder / f"{name}.png")
    write_atomically(folder / f"{name}.csv", csv_bytes(rows))
    return list(findings)
