"""Speed beyond the grid: whole receivers, shared channels, equalized output and XLA."""

import itertools
from collections.abc import Iterator

import numpy as np
from sionna.phy import config, ofdm
from sionna.phy.mimo import LinearDetector, lmmse_equalizer

from sionna_odemmse import MIMOLink, RKCDDetector

from .detectors import layer_for
from .grid import BATCHES, samples
from .samples import draw, gaussian, noise_for
from .tables import Row
from .timing import Function, Peer, compiled, side_by_side
from .uplink import pusch_slot

_EQUALIZED = {(4, 16): 8192, (16, 64): 1024, (32, 256): 128, (60, 80): 256, (400, 500): 4}


def pusch() -> Iterator[Row]:
    """A whole `OFDMDetector` on a multi-user UMi slot with 64-QAM."""
    for users, layers, antennas in ((4, 1, 16), (4, 2, 16), (2, 1, 4)):
        grid, streams, inputs = pusch_slot(users, layers, antennas)
        theirs = ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 6)
        ours = {
            name: ofdm.OFDMDetector(layer_for(name, "bit", 6), "bit", grid, streams)
            for name in ("ode", "rkcd")
        }
        for mode in ("graph", "eager"):
            functions = {name: compiled(detector, mode) for name, detector in ours.items()}
            if mode == "graph":
                peer, found = Peer(theirs).side_by_side(functions, inputs, ("pusch", antennas))
            else:
                found = side_by_side({"peer": theirs, **functions}, inputs)
                peer = found.pop("peer")
            row = {"(n, m)": (users * layers, antennas), "mode": mode}
            row |= {name: peer.seconds / own.seconds for name, own in found.items()}
            differing = [np.mean((x.output > 0) != (peer.output > 0)) for x in found.values()]
            yield {**row, "Sionna [ms]": 1e3 * peer.seconds, "other decisions": max(differing)}


def shared() -> Iterator[Row]:
    """168 vectors on each channel, as in a resource block with block fading."""
    rng = np.random.default_rng(1)
    for (n, m), count, bits in itertools.product(
        ((2, 4), (4, 16), (8, 8), (16, 64)), (1, 64), (2, 4)
    ):
        few = draw(n, m, count, noise_for(1e-2, n, m, bits), bits=bits)
        h, x = few.h[:, None], rng.choice(few.points, (count, 168, n, 1))
        y = (h @ x)[..., 0] + few.s[0, 0] ** 0.5 * gaussian(rng, count, 168, m)
        ours = {
            x: compiled(layer_for(x, "bit", bits), "graph") for x in ("ode", "rkcd", "ode:t=0.2")
        }
        inputs, block = (
            (y.astype(np.complex64), h, few.s),
            LinearDetector("lmmse", "bit", "app", "qam", bits),
        )
        theirs, found = Peer(block).side_by_side(ours, inputs, ("shared", n, m, count))
        ratios = {name: theirs.seconds / own.seconds for name, own in found.items()}
        eager = side_by_side({"theirs": block, "ours": layer_for("ode", "bit", bits)}, inputs)
        ratios["both eager"] = eager["theirs"].seconds / eager["ours"].seconds
        yield {"(n, m)": (n, m), "channels": count, "bits": bits, **ratios}


def equalized() -> Iterator[Row]:
    """Default RKCD, in its faster mode, beside `lmmse_equalizer`, on Rayleigh channels."""
    for (n, m), batch in _EQUALIZED.items():
        modes = ("graph", "xla") if n > 128 else ("graph",)
        ours = {mode: compiled(layer_for("rkcd"), mode) for mode in modes}
        row: Row = {"(n, m)": (n, m), "batch": batch}
        for noise in ("white", "diagonal"):
            data = samples(n, m, batch, "Rayleigh", noise, 4)
            theirs, found = Peer(lmmse_equalizer).side_by_side(
                ours, data.inputs, ("equalized", n > 8)
            )
            row[noise] = theirs.seconds / min(own.seconds for own in found.values())
        yield row


def under_xla() -> Iterator[Row]:
    """The portable path and Sionna, both under XLA: Kronecker channels, one `s`, QPSK."""
    for (n, m), batch in BATCHES.items():
        data = samples(n, m, batch // 4, "Kronecker", "white", 2)
        functions = {x: compiled(layer_for(x, "bit", 2), "xla") for x in ("lmmse", "ode", "rkcd")}
        found = side_by_side(functions, data.inputs)
        theirs = found.pop("lmmse").seconds
        yield {"(n, m)": (n, m), **{name: theirs / own.seconds for name, own in found.items()}}


def whole_link() -> Iterator[Row]:
    """An uncoded `MIMOLink` with 16-QAM on Kronecker channels.

    A column is its time with Sionna's LMMSE, in the faster mode, over that with our detector.
    """
    config.seed = 0
    for n, m in ((4, 16), (16, 64)):

        def link(text: str, n: int = n, m: int = m) -> Function:
            block = MIMOLink(layer_for(text, "bit"), n, m, 4, channel="kronecker")
            return lambda ebno_db: block(32768 // n, ebno_db)

        ours = {text: compiled(link(text), "graph") for text in ("ode", "ode:t=0.2")}
        theirs, found = Peer(link("lmmse")).side_by_side(ours, [np.float32(-8)], ("link", n))
        ratios = {name: theirs.seconds / x.seconds for name, x in found.items()}
        yield {"(n, m)": (n, m), "Sionna [ms]": 1e3 * theirs.seconds, **ratios}


def iterations() -> Iterator[Row]:
    """Single steps to within 2 % of the MMSE's MSE at (60, 80), σ² = 0.1."""
    data = draw(60, 80, 500, 0.1)
    least = np.mean(np.abs(layer_for("ode").estimate(*data.inputs) - data.x) ** 2)
    paper = {"damping": 2.3, "bounds": "exact", "init": "matched_filter", "precondition": False}
    for options in ({}, {"num_iter": 100}, {"bounds": "exact"}, {"num_iter": 100, **paper}):
        states = RKCDDetector("equalized", **options).trajectory(*data.inputs)
        mse = np.mean(np.abs(states - data.x) ** 2, (1, 2))
        yield {"RKCD": options, "steps": int(np.flatnonzero(mse > 1.02 * least).max()) + 1}
