"""A training step, which is a cross-entropy with its gradients, beside that of Sionna's LMMSE."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats
from sionna.phy.mimo import EPDetector, LinearDetector

from sionna_odemmse.backend import ops

from . import dynamics, grid
from .detectors import layer_for
from .tables import Row
from .timing import Function, Peer, compiled

BITS, SMALL = 4, 128
BATCHES = {size: batch for size, batch in grid.BATCHES.items() if size[0] <= 16}
OTHER_BATCHES = {(1, 2): 8192, (3, 7): 8192, (13, 50): 1024, (32, 32): 512}
_DYNAMICS = ("flow", "flow, schedule", "RKCD 6", "RKCD 10, learned", "OAMP-Net2")


def step_of(detector: Any) -> Function:
    """The function from (y, h, s, bits) to the loss and its gradients by y, h and any weights."""
    weights = list(getattr(detector, "trainable_weights", []))

    def step(y: Any, h: Any, s: Any, bits: Any) -> Any:
        def loss(y: Any, h: Any) -> Any:
            return -ops.mean(ops.log_sigmoid((2 * bits - 1) * detector(y, h, s)))

        if ops.NAME == "torch":
            with ops.FRAMEWORK.enable_grad():
                sources = [x.detach().requires_grad_() for x in (y, h)]
                value = loss(*sources)
                found = ops.FRAMEWORK.autograd.grad(value, sources + [x.value for x in weights])
            return value.detach(), *found
        with ops.FRAMEWORK.GradientTape() as tape:
            tape.watch([y, h])
            value = loss(y, h)
        return value, *tape.gradient(value, [y, h, *weights])

    return step


class _Peer(Peer):
    """Under PyTorch, the detector is compiled, which brings its way back along."""

    def __init__(self, detector: Any) -> None:
        super().__init__(step_of(detector))
        if ops.NAME == "torch":
            ops.FRAMEWORK.compiler.reset()
            self._modes["xla"] = step_of(ops.FRAMEWORK.compile(detector, dynamic=False))

    def gradient_by_h(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """It is that of the plain mode, since `torch.compile` gets it up to 6 % wrong."""
        return ops.to_numpy(self._modes["graph"](*map(ops.as_tensor, inputs))[2])


@functools.lru_cache(maxsize=1)
def _steps(n: int, m: int) -> tuple[_Peer, dict[str, Function]]:
    texts = {name: name for name in grid.LAYERS}
    texts |= {name: dynamics.texts(n, m)[name] for name in _DYNAMICS}
    ours = {
        x: compiled(step_of(layer_for(text, "bit", BITS)), "graph") for x, text in texts.items()
    }
    return _Peer(LinearDetector("lmmse", "bit", "app", "qam", BITS)), ours


def _inputs(n: int, m: int, batch: int, channel: str, noise: str) -> list[np.ndarray]:
    data = grid.samples(n, m, batch, channel, noise, BITS)
    return [*data.inputs, data.bits.astype(np.float32)]


def _cells(batches: dict, kinds: Sequence[tuple[str, str, int | None]]) -> Iterator[Row]:
    """As in the grid, Jacobi-SOR runs where it is meant to: on tall Rayleigh channels."""
    for (n, m), (channel, noise, batch) in itertools.product(batches, kinds):
        peer, ours = _steps(n, m)
        batch, tall = batch or batches[n, m], m >= 4 * n and channel == "Rayleigh"
        chosen = {name: x for name, x in ours.items() if name != "sor" or tall}
        inputs = _inputs(n, m, batch, channel, noise)
        theirs, found = peer.side_by_side(chosen, inputs, (n, m))
        expected = peer.gradient_by_h(inputs)
        difference = np.linalg.norm(found["ode"].output[2] - expected)
        row: Row = {"n": n, "m": m, "batch": batch, "channel": channel, "s": noise}
        row["Sionna [ms]"] = 1e3 * theirs.seconds
        row |= {x: theirs.seconds / found[x].seconds if x in found else None for x in ours}
        yield row | {"gradient off by": float(difference / np.linalg.norm(expected))}


def against_sionna() -> Iterator[Row]:
    """A layer's column is Sionna's time over its own."""
    kinds = [("Rayleigh", "white", None), ("Rayleigh", "diagonal", None)]
    return _cells(BATCHES, [*kinds, ("Kronecker", "full", None), ("Rayleigh", "white", SMALL)])


def neighbours() -> Iterator[Row]:
    yield from _cells(OTHER_BATCHES, [("Rayleigh", "white", None)])
    yield from _cells({(4, 32): 4096}, [("line of sight", "white", None)])


def summary(rows: list[Row]) -> Iterator[Row]:
    """The worst cell and the geometric mean of each layer, for large and for small batches."""
    for name in (*grid.LAYERS, *_DYNAMICS):
        line: Row = {"layer": name}
        for label, small in (("large", False), (str(SMALL), True)):
            ratios = [x[name] for x in rows if x[name] and (x["batch"] == SMALL) == small]
            line |= {f"{label}: worst": min(ratios), f"{label}: mean": float(stats.gmean(ratios))}
        yield line


def with_ep() -> Iterator[Row]:
    """Our EP has no backward kernel, so this is the portable path, which is all that a GPU gets."""
    for n, m, batch in ((4, 8, 4096), (16, 32, 512), (4, 8, SMALL)):
        ours = {"ours": compiled(step_of(layer_for("oamp:variant=ep", "bit", BITS)), "graph")}
        inputs = _inputs(n, m, batch, "Rayleigh", "white")
        peer, found = _Peer(EPDetector("bit", BITS)).side_by_side(ours, inputs, "EP")
        row: Row = {"n": n, "m": m, "batch": batch, "Sionna's EP [ms]": 1e3 * peer.seconds}
        yield row | {"Sionna's time over ours": peer.seconds / found["ours"].seconds}
