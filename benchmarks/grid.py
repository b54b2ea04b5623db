"""LLRs out: default layers in graph mode beside Sionna's LinearDetector, at an SER near 1e-2."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sionna.phy.mimo import LinearDetector

from sionna_odemmse import _figures
from sionna_odemmse.backend import ops

from .contenders import layer_for
from .samples import Samples, draw, noise_for, scenario
from .tables import Row
from .timing import Function, Peer, compiled

BATCHES = {
    (2, 4): 8192,
    (4, 4): 8192,
    (4, 16): 8192,
    (8, 8): 4096,
    (8, 32): 2048,
    (16, 64): 1024,
    (60, 80): 256,
}
OTHER_BATCHES = {(1, 2): 8192, (3, 7): 8192, (6, 6): 4096, (13, 50): 1024, (32, 32): 512}
OTHER_BATCHES |= {(33, 128): 256, (100, 128): 64}
NOISES = ("white", "diagonal", "full")
LAYERS = {"ode": "ODE-MMSE", "tode": "tODE-MMSE", "rkcd": "RKCD", "sor": "Jacobi-SOR"}


@functools.lru_cache(maxsize=1)
def _entrants(n: int, m: int, bits: int) -> tuple[Peer, dict[str, Function]]:
    ours = {name: compiled(layer_for(name, "bit", bits), "graph") for name in LAYERS}
    return Peer(LinearDetector("lmmse", "bit", "app", "qam", bits)), ours


@ops.traced
def _floor(y: Any, h: Any, s: Any) -> Any:
    """One pass over the inputs, and the Gram product, by the framework's own operations."""
    return ops.sum(y), ops.sum(s), ops.matmul(h, h, adjoint_a=True)


def samples(n: int, m: int, batch: int, channel: str, noise: str, bits: int) -> Samples:
    h = scenario(channel, batch, n, m)
    no = noise_for(1e-2, n, m, bits, h[: 2 + 2**17 // n**2])
    return draw(n, m, batch, no, bits=bits, noise=noise, h=h)


def _cells(batches: dict, kinds: Sequence[tuple[str, str]], orders: Sequence[int]) -> Iterator[Row]:
    for (n, m), bits, (channel, noise) in itertools.product(batches, orders, kinds):
        data = samples(n, m, batches[n, m], channel, noise, bits)
        peer, ours = _entrants(n, m, bits)
        names = [x for x in ours if x != "sor" or (m >= 4 * n and channel == "Rayleigh")]
        entrants = {"floor": _floor, **{name: ours[name] for name in names}}
        theirs, found = peer.race(entrants, data.inputs, (n, m, noise == "white"))
        row: Row = {"n": n, "m": m, "channel": channel, "s": noise, "bits": bits}
        row |= {"Sionna [ms]": 1e3 * theirs.seconds, "SER": data.llr_ser(theirs.output)}
        for name in ("floor", *LAYERS):
            row[name] = theirs.seconds / found[name].seconds if name in found else None
        for label, score in (("SER", data.llr_ser), ("entropy", data.cross_entropy)):
            changes = [score(found[name].output) / score(theirs.output) - 1 for name in names]
            row[f"{label} change [%]"] = 100 * max(changes, key=abs)
        yield row


def against_sionna() -> Iterator[Row]:
    """A layer's column is Sionna's time over its own, and a change is the largest of any layer."""
    return _cells(BATCHES, list(itertools.product(("Rayleigh", "Kronecker"), NOISES)), (8, 4, 2))


def neighbours() -> Iterator[Row]:
    kinds = [("Rayleigh", "white"), ("Kronecker", "diagonal")]
    yield from _cells(OTHER_BATCHES, kinds, (2,))
    yield from _cells({(2, 8): 8192, (4, 32): 4096}, [("line of sight", "white")], (2,))


def summary(rows: list[Row]) -> Iterator[Row]:
    """The worst cell and the geometric mean, for each size and for all."""
    for size in [*dict.fromkeys((row["n"], row["m"]) for row in rows), "all"]:
        line: Row = {"(n, m)": size}
        for name in (*LAYERS, "floor"):
            own = [r[name] for r in rows if r[name] and size in ("all", (r["n"], r["m"]))]
            line[name] = f"{min(own):.1f} / {np.exp(np.mean(np.log(own))):.0f}" if own else ""
        yield line


def plot(rows: list[Row], path: Path) -> None:
    figure, (ax,) = _figures.panels(1, 1, "LLRs out: how much faster than Sionna's LinearDetector")
    sizes, markers = list(BATCHES), {2: "o", 4: "s", 8: "^"}
    for index, name in enumerate(("ode", "rkcd", "sor")):
        colour = _figures.COLOURS[index + 1]
        for shift, (bits, marker) in enumerate(markers.items()):
            own = [row for row in rows if row["bits"] == bits and row[name]]
            x = [sizes.index((r["n"], r["m"])) + 0.27 * index + 0.07 * shift - 0.34 for r in own]
            ax.plot(x, [row[name] for row in own], marker, color=colour, markersize=3.5, alpha=0.7)
        ax.fill([], [], color=colour, label=LAYERS[name])
    for label, marker in zip(("QPSK", "16-QAM", "256-QAM"), markers.values(), strict=True):
        ax.plot([], [], marker, color="grey", label=label)
    ax.axhline(1, color="black", linestyle=":", label="as fast as Sionna")
    ax.set(yscale="log", xlabel="(streams, antennas)", ylabel="Sionna's time over ours")
    ax.set_xticks(range(len(sizes)), [str(size) for size in sizes])
    ax.set_yticks(ticks := [1, 3, 10, 30, 100, 300], [f"{x}×" for x in ticks])
    ax.grid(False, axis="x")
    figure.legend(loc="outside lower center", ncols=4, title="One mark for each cell of the grid")
    _figures.save(figure, path)
