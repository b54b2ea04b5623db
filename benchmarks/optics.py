"""The speed of the flow in an `OpticalCircuit`, with 16-QAM LLRs out."""

from collections.abc import Iterator

from sionna.phy.mimo import LinearDetector

from . import dynamics, grid
from .detectors import layer_for
from .tables import Row
from .timing import Peer, compiled, side_by_side

_BITS = 4
_CIRCUIT = "circuit=OpticalCircuit(0.02,0.005,10,0.1,corrected=true)"
_BATCHES = {size: batch for size, batch in grid.BATCHES.items() if size[0] <= 16}
_BATCHES |= {(3, 7): 8192, (16, 16): 1024}


def against_sionna() -> Iterator[Row]:
    """A column is Sionna's time over ours. Each vector has a channel of its own."""
    for (n, m), batch in _BATCHES.items():
        texts = {"settled": f"ode:{_CIRCUIT}"}
        for name in (
            "flow",
            "flow, schedule",
            "Euler 100",
            "RK4 own step, schedule",
            "analog noise",
        ):
            texts[name] = f"{dynamics.texts(n, m)[name]},{_CIRCUIT}"
        ours = {name: compiled(layer_for(x, "bit", _BITS), "graph") for name, x in texts.items()}
        peer = Peer(LinearDetector("lmmse", "bit", "app", "qam", _BITS))
        inputs = grid.samples(n, m, batch, "Rayleigh", "white", _BITS).inputs
        theirs, found = peer.side_by_side(ours, inputs, (n, m))
        row: Row = {"n": n, "m": m, "Sionna [ms]": 1e3 * theirs.seconds}
        yield row | {name: theirs.seconds / x.seconds for name, x in found.items()}


def scaling() -> Iterator[Row]:
    for n in (8, 16, 32, 64):
        layer = compiled(layer_for(f"ode:{_CIRCUIT}", "bit", _BITS), "graph")
        inputs = grid.samples(n, 2 * n, 128, "Rayleigh", "white", _BITS).inputs
        seconds, first_call, _ = side_by_side({n: layer}, inputs)[n]
        yield {"n": n, "time over n³ [µs]": 1e6 * seconds / n**3, "first call [s]": first_call}
