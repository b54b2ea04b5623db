"""The experiment that compares RKCD with OAMP and OAMP-Net2."""

from functools import partial
from typing import Any

import numpy as np

from ..backend import ops
from ..layers.oamp import OAMPDetector
from ..layers.rkcd import RKCDDetector
from ..utils.figures import nested_style, panels
from .sampling import Errors, Outcome, Run, rows_of
from .training import qpsk_mean, train

_N, _M, _STEPS = 16, 32, 10


def _measure(run: Run, no: float) -> dict[str, Errors]:
    def channel(size: int) -> np.ndarray:
        return run.gaussian(size, _M, _N) / np.sqrt(_M)

    def draw(_: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        h = channel(128)
        x, y = run.transmit(h, no, 2, len(h))
        return x, y, h

    # A network's inner iterations are not trained to be read, so each depth has its own.
    depths = range(1, _STEPS + 1)
    nets = [OAMPDetector(num_bits_per_symbol=2, num_iter=k, learnable=True) for k in depths]

    def by_depth(y: Any, h: Any) -> Any:
        """The estimates of all networks, after the start at 0."""
        y, h = (ops.cast(ops.as_tensor(x), ops.COMPLEX["single"]) for x in (y, h))
        llrs = [net(y, h, no=no) for net in nets]
        return qpsk_mean(ops.stack([ops.zeros_like(llrs[0]), *llrs]))

    weights, progress = (
        [x for net in nets for x in net.weights],
        partial(run.steps, label="training"),
    )
    train(by_depth, weights, draw, 2000 if run.full else 200, progress, as_graph=False)
    layers: dict[str, Any] = {
        # The paper's "damping constant s = 20" is read as ε = 20.
        "RKCD": RKCDDetector(
            "equalized", num_iter=_STEPS, damping=20.0, bounds="exact", precondition=False
        ),
        "OAMP, this package's": OAMPDetector(num_bits_per_symbol=2, num_iter=_STEPS),
    }
    methods: dict[str, Any] = {
        name: partial(layer.trajectory, no=no) for name, layer in layers.items()
    }
    methods["OAMP-Net2, trained for each depth"] = by_depth
    published = OAMPDetector(num_bits_per_symbol=2, num_iter=_STEPS, variant="published")
    methods["OAMP, as published"] = partial(published.trajectory, no=no)
    return run.measure(methods, channel, no, "QPSK", 100_000 if run.full else 10_000)


def oamp(run: Run) -> Outcome:
    figure, axes = panels(1, 2, f"({_N}, {_M}), QPSK, H ~ CN(0, 1/m)")
    rows, findings, iterations = [], [], np.arange(1, _STEPS + 1)
    for ax, no, whose in zip(axes, (0.5, 0.1), ("the paper's", "7 dB less noise"), strict=True):
        measured = _measure(run, no)
        for index, (name, errors) in enumerate(measured.items()):
            ax.plot(iterations, errors.ser[1:], label=name, **nested_style(index + 1, 5))
            rows += rows_of({"no": no, "method": name}, iteration=iterations, ser=errors.ser[1:])
        ax.set(title=f"σ² = {no} ({whose})", xlabel="iteration", ylabel="SER")
        ax.set_yscale("log" if no < 0.5 else "linear")
        ax.legend()
        rates = "; ".join(f"{name} {errors.ser[-1]:.3g}" for name, errors in measured.items())
        findings.append(f"Noise variance {no}, SER after {_STEPS} iterations: {rates}.")
    return Outcome(figure, rows, findings)
