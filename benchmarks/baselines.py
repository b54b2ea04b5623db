"""The baselines' errors and honesty, the probes of a solver of one's own, and the cost of RKCD."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sionna_odemmse import ODEMMSEDetector, RKCDDetector, SolverDetector, ops, sweep
from sionna_odemmse.backend.ops import to_numpy
from sionna_odemmse.baselines import CGDetector

from .detectors import layer_for
from .samples import draw, noise_for, scenario
from .tables import Row

TEXTS = ("ode", "cg", "neumann", "gs", "amp", "admm", "oamp:variant=published")


def _error_over_no_eff(found: Any, sent: np.ndarray) -> float:
    x_hat, no_eff = map(to_numpy, found)
    return float(np.mean(np.abs(x_hat - sent) ** 2 / no_eff))


def quality() -> Iterator[Row]:
    """The defaults with 16-QAM, on 128,000 symbols, where LMMSE has an SER of about 0.03."""
    cases = [(8, 128, "Rayleigh"), (16, 64, "Rayleigh"), (8, 8, "Rayleigh")]
    for n, m, kind in [*cases, (8, 32, "Kronecker"), (4, 16, "line of sight")]:
        h = scenario(kind, 128_000 // n, n, m)
        data = draw(n, m, len(h), noise_for(0.03, n, m, 4, h[:2000]), h=h)
        with warnings.catch_warnings(action="ignore"):
            found = {x: layer_for(x, "equalized", 4)(*data.inputs) for x in TEXTS}
        case = {"size": f"({n}, {m})", "channel": kind}
        yield case | {"of": "SER"} | {k: data.ser(to_numpy(x[0])) for k, x in found.items()}
        yield case | {"of": "error"} | {k: _error_over_no_eff(x, data.x) for k, x in found.items()}


class SteepestDescent(SolverDetector):
    def solve(self, a: Any, b: Any) -> Any:
        x, r = ops.zeros_like(b), b
        for _ in range(self.num_iter):
            q = r @ ops.swap(a)
            size, curvature = (ops.sum(ops.real(ops.conj(r) * v), -1, True) for v in (r, q))
            step = size / ops.maximum(curvature, 1e-30)
            x, r = x + ops.times(r, step), r - ops.times(q, step)
        return x


def probes() -> Iterator[Row]:
    """The range of the error over `no_eff`, at sizes that played no part in the probes' design.

    Each row has 1, 2 and 5 steps of CG and of steepest descent, QPSK and 64-QAM, three kinds of
    channel, and a σ² of m/10 and m/1000.
    """
    rng = np.random.default_rng(5)
    sizes = (1, 4), (2, 12), (3, 4), (6, 24), (6, 6), (10, 40), (24, 32)
    for (n, m), strength in itertools.product(sizes, (0, 1, 5)):
        ratios = []
        for kind, bits, no in itertools.product(
            ("Rayleigh", "Kronecker", "line of sight"), (2, 6), (m / 10, m / 1000)
        ):
            data = draw(n, m, 12_000 // n, no, bits=bits, h=scenario(kind, 12_000 // n, n, m, 7))
            prior = [rng.normal(strength * (2 * data.bits - 1), (2 * strength) ** 0.5)]
            for solver, steps in itertools.product((CGDetector, SteepestDescent), (1, 2, 5)):
                layer = solver("equalized", num_bits_per_symbol=bits, num_iter=steps)
                found = layer(*data.inputs, *prior * bool(strength))
                ratios.append(_error_over_no_eff(found, data.x))
        outside = sum(not 0.8 <= x <= 1.25 for x in ratios)
        case = {"size": f"({n}, {m})", "mean prior LLR": strength, "cases": len(ratios)}
        yield case | {"least": min(ratios), "greatest": max(ratios), "outside": outside}


def diagonal() -> Iterator[Row]:
    """The BLER with either soft output: (16, 64), 64-QAM, rate 3/4, 3200 codewords."""
    names = ("ode", "rkcd:num_iter=3", "gs", "cg")
    texts = [
        f"{x}{',' if ':' in x else ':'}soft_output={y}" for x in names for y in ("auto", "diagonal")
    ]
    link = {"num_streams": 16, "num_rx_ant": 64, "modulation": "64qam", "coderate": 0.75}
    limits = {"max_frames": 200, "target_errors": 10**6, "progress": False}
    for row in sweep(texts, **link, **limits, ebno_db=[-4.5]).rows():
        yield {key: row[key] for key in ("detector", "ebno_db", "bler", "multiplications")}


def large_systems() -> Iterator[Row]:
    """RKCD with known bounds, to within 10 % of LMMSE's SER of about 0.02, for one vector."""
    for n, m in ((32, 128), (128, 512), (150, 200), (400, 500)):
        data = draw(n, m, 24_000 // n, no := (m - n) / 35)
        bounds = (m**0.5 - n**0.5) ** 2, 1.1 * (m**0.5 + n**0.5) ** 2
        layer = RKCDDetector("equalized", num_iter=60, bounds=bounds, precondition=False)
        direct, gain = ODEMMSEDetector("equalized"), 1 + no / np.sum(np.abs(data.h) ** 2, 1)
        goal = 1.1 * data.ser(gain * to_numpy(direct.estimate(*data.inputs)))
        states = to_numpy(layer.trajectory(*data.inputs))
        steps = next(k for k, x in enumerate(states) if data.ser(gain * x) <= goal)
        ratio = layer.cost(n, m, steps).mean() / direct.cost(n, m).mean()
        yield {"size": f"({n}, {m})", "steps": steps, "cost over the direct solve's": ratio}
