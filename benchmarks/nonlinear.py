"""OAMP and its EP variant, beside LMMSE and Sionna's nonlinear detectors on the same samples."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import EPDetector, MaximumLikelihoodDetector

from sionna_odemmse import LDPC5GDecoder
from sionna_odemmse.backend import ops
from sionna_odemmse.links import fading
from sionna_odemmse.sweeps.setup.settings import Settings
from sionna_odemmse.utils import figures

from .detectors import layer_for
from .lists import maximum_likelihood
from .samples import Samples, channels, draw, gaussian, noise_for, scenario, with_condition
from .tables import Row
from .timing import Peer, compiled, side_by_side

EP = "oamp:variant=ep"
HARD_CHANNELS = [
    *(("0.3", 2, 8), ("1", 2, 8), ("3", 2, 8), ("1", 4, 8)),
    *(("line of sight", n, m) for n, m in ((2, 2), (4, 8), (8, 8), (8, 32))),
    *(("Rician", 4, 8), ("UMi", 4, 8), ("UMi", 8, 8)),
    *itertools.product(("Kronecker", "Rayleigh"), (2, 8, 16), (16,)),
    *((kind, n, n) for kind in ("Kronecker", "Rayleigh") for n in (2, 4, 8)),
]


def _each(data: Samples) -> tuple[np.ndarray, ...]:
    """Sionna's nonlinear detectors want an `s` for each sample."""
    return (
        data.y,
        data.h,
        np.ascontiguousarray(np.broadcast_to(data.s, (*data.y.shape, data.y.shape[-1]))),
    )


@functools.cache
def _code() -> tuple[Any, Any]:
    encoder = LDPC5GEncoder(252, 504)
    return encoder, LDPC5GDecoder(encoder)


def coded(h: np.ndarray, no: float, bits: int) -> tuple[Samples, Callable[[Any], np.ndarray]]:
    """Rate-1/2 codewords, each on one stream of consecutive channels; and which LLRs lose them."""
    (encoder, decode), (_, m, n), uses = _code(), h.shape, 504 // bits
    h = h[: len(h) // uses * uses]
    sent = np.random.default_rng(2).integers(0, 2, (len(h) // uses * n, 252)).astype(np.float32)
    x = Mapper("qam", bits, precision="double")(encoder(sent)).numpy()
    x, data = (
        x.reshape(-1, n, uses).swapaxes(1, 2).reshape(-1, n),
        draw(n, m, len(h), no, bits=bits, h=h),
    )
    y = (data.y + (h @ (x - data.x)[..., None])[..., 0]).astype(np.complex64)

    def lost(llr: Any) -> np.ndarray:
        llr = np.reshape(llr, (-1, uses, n, bits)).swapaxes(1, 2).reshape(-1, 504)
        return np.any(decode(llr).numpy() != sent, -1)

    return data._replace(y=y, x=x), lost


def honesty() -> Iterator[Row]:
    """Default OAMP over LMMSE, for QPSK to 64-QAM and LMMSE SERs from 0.003 to 0.3.

    Where those take an SNR above 55 dB, the SNR is 55 dB.
    """
    for kind, n, m in HARD_CHANNELS:
        h, entropies, errors, losses = scenario(kind, 40_320 // n, n, m), [], [], []
        for bits, ser in itertools.product((2, 4, 6), (0.3, 0.15, 0.03, 0.003)):
            data, lost = coded(h, max(noise_for(ser, n, m, bits, h[:1000]), m * 10**-5.5), bits)
            ours, linear = (layer_for(x, "bit", bits)(*data.inputs) for x in ("oamp", "ode"))
            entropies.append(data.cross_entropy(ours) / data.cross_entropy(linear))
            x_hat, no_eff = layer_for("oamp", bits=bits)(*data.inputs)
            errors.append(np.mean(np.abs(x_hat - data.x) ** 2 / no_eff))
            if ser > 0.1:
                losses.append((int(lost(ours).sum()), int(lost(linear).sum())))
        yield {
            "channel": kind,
            "(n, m)": (n, m),
            "cross-entropy": f"{np.min(entropies):.2f} to {np.max(entropies):.2f}",
            "error / no_eff": f"{np.min(errors):.2f} to {np.max(errors):.2f}",
            "lost codewords, worst": "{} / {}".format(*max(losses, key=lambda x: x[0] - x[1])),
        }


def against_ep() -> Iterator[Row]:
    """Where LMMSE has an SER of 0.15 (0.4 with the code). Ratios are ours over the peer's."""
    for n, bits in itertools.product((4, 8, 16, 32), (4, 6)):
        ours = {x: compiled(layer_for(x, "bit", bits), "graph") for x in (EP, "ode")}
        theirs = compiled(EPDetector("bit", bits), "graph")
        k_best = compiled(layer_for("kbest", "symbol", bits, n), "graph")
        for kind in ("Rayleigh", "Kronecker", "UMi"):
            h = scenario(kind, max(30_240 // n, 1512), n, n)
            data, _ = coded(h, noise_for(0.15 + 0.002 * n, n, n, bits, h[:300]), bits)
            llr = {name: f(*_each(data)).numpy() for name, f in {"peer": theirs, **ours}.items()}
            ser, entropy = (
                {k: f(x) for k, x in llr.items()} for f in (data.llr_ser, data.cross_entropy)
            )
            row: Row = {"n": n, "bits": bits, "channel": kind, "EP's SER": ser["peer"]}
            row |= {"SER": ser[EP] / ser["peer"], "entropy": entropy[EP] / entropy["peer"]}
            row["entropy / LMMSE's"] = entropy[EP] / entropy["ode"]
            row["SER / K-best's"] = (
                ser[EP] / data.ser(data.points[k_best(*_each(data))]) if n <= 8 else None
            )
            noisy, lost = coded(h, noise_for(0.42 + 0.02 * bits, n, n, bits, h[:300]), bits)
            row["lost"] = " / ".join(str(lost(f(*_each(noisy))).sum()) for f in (ours[EP], theirs))
            yield row


def _unseen(kind: str, count: int, n: int, m: int) -> np.ndarray:
    """Channels of a kind that played no part in the fit of OAMP's and EP's constants."""
    rng = np.random.default_rng(3)
    if kind == "double scattering":  # by n + 1 scatterers
        return gaussian(rng, count, m, n + 1) @ gaussian(rng, count, n + 1, n) / (n + 1) ** 0.5
    if kind == "modes 30 dB apart":
        return with_condition(30, count, n, m)
    if kind == "users 20 dB apart":
        return channels(rng, count, n, m, spread_db=20)
    config.seed, link = 3, Settings(num_streams=n, num_rx_ant=m, channel=kind)
    return ops.to_numpy(fading.build(link.model, link.blocks, n, m, None, None, "single")(count, 1))


def unseen() -> Iterator[Row]:
    """The figures of `honesty` and `against_ep` on other channels, as their least and greatest.

    They cover three sizes, QPSK to 64-QAM, and LMMSE SERs from 0.003 to 0.3.
    """
    kinds = ("uma", "cdl-a", "cdl-d", "double scattering", "modes 30 dB apart", "users 20 dB apart")
    for kind in kinds:
        found = collections.defaultdict(list)
        for n, m in ((3, 4), (6, 6), (6, 12)):
            h = _unseen(kind, 24_000 // n, n, m)
            for bits, ser in itertools.product((2, 4, 6), (0.3, 0.15, 0.03, 0.003)):
                no = max(noise_for(ser, n, m, bits, h[::8].astype(complex)), m * 10**-5.5)
                data = draw(n, m, len(h), no, bits=bits, h=h)
                oamp, ep, linear = (
                    layer_for(x, "bit", bits)(*data.inputs) for x in ("oamp", EP, "ode")
                )
                x_hat, no_eff = map(ops.to_numpy, layer_for("oamp", bits=bits)(*data.inputs))
                for name, llr in (("OAMP", oamp), ("EP", ep)):
                    ratio = data.cross_entropy(llr) / data.cross_entropy(linear)
                    found[f"{name}'s entropy / LMMSE's"].append(ratio)
                found["OAMP's error / no_eff"].append(np.mean(np.abs(x_hat - data.x) ** 2 / no_eff))
                if ser == 0.15 and bits > 2:
                    peer = EPDetector("bit", bits)(*map(ops.as_tensor, _each(data)))
                    for name, measure in (("SER", data.llr_ser), ("entropy", data.cross_entropy)):
                        found[f"EP's {name} / Sionna's"].append(measure(ep) / measure(peer))
        yield {"channel": kind} | {k: f"{min(x):.2f} to {max(x):.2f}" for k, x in found.items()}


def speed_against_ep() -> Iterator[Row]:
    """The time of Sionna's EPDetector over ours, on Kronecker channels."""
    for n, bits in itertools.product((4, 8, 16, 32), (4, 6)):
        data = draw(n, n, 8192 // n, noise_for(0.15, n, n, bits, rho=0.7), bits=bits, rho=0.7)
        ours = {x: compiled(layer_for(x, "bit", bits), "graph") for x in (EP, "oamp")}
        theirs, found = Peer(EPDetector("bit", bits)).side_by_side(ours, _each(data), ("EP", n > 4))
        yield {"n": n, "bits": bits, **{x: theirs.seconds / found[x].seconds for x in ours}}


def with_priors() -> Iterator[Row]:
    """The time of Sionna's MMSEPICDetector over ours."""
    for (n, m), bits in itertools.product(((2, 4), (4, 16), (8, 8), (16, 64)), (2, 4)):
        data = draw(n, m, 16_384 // n, noise_for(0.1, n, m, bits, rho=0.7), bits=bits, rho=0.7)
        prior = np.random.default_rng(0).normal(2 * data.bits - 1, 2**0.5).astype(np.float32)
        ours = {x: compiled(layer_for(x, "bit", bits), "graph") for x in ("ode", "rkcd", "sor")}
        peer = Peer(layer_for("pic", "bit", bits))
        theirs, found = peer.side_by_side(ours, (*data.inputs, prior), ("pic", n))
        yield {
            "(n, m)": (n, m),
            "bits": bits,
            **{x: theirs.seconds / found[x].seconds for x in ours},
        }


def frontier() -> Iterator[Row]:
    """Every detector's SER and time, on Kronecker channels with 16-QAM and LLRs out.

    Sionna's ML is too slow for so many samples, so a sphere decoder finds its errors.
    """
    for n, m, count in ((4, 4, 100_000), (16, 24, 20_000)):
        data = draw(n, m, count, noise_for(0.15, n, m, rho=0.7), rho=0.7)
        names = {
            "ODE-MMSE": "ode",
            "RKCD": "rkcd",
            "Jacobi-SOR": "sor",
            "OAMP": "oamp",
            "OAMP, EP": EP,
            "List": "list",
        }
        theirs = {
            "MF": "mf",
            "ZF": "zf",
            "LMMSE": "lmmse",
            "MMSE-PIC": "pic:num_iter=4",
            "EP": "ep",
        }
        found = {label: layer_for(text, "bit") for label, text in (names | theirs).items()}
        found["K-best"] = layer_for("kbest", "bit", 4, n)
        found["MMSE-PIC"] = functools.partial(found["MMSE-PIC"], prior=np.zeros((1000, n, 4)))
        if n == 4:
            found["ML"] = MaximumLikelihoodDetector("bit", "maxlog", n, "qam", 4)
        each = _each(data)
        for label, detector in found.items():
            size, detect = 50 if label == "ML" else 1000, compiled(detector, "graph")
            pieces = [[x[k : k + size] for x in each] for k in range(0, count, size)]
            if label == "ML":
                llr = maximum_likelihood(*data.inputs, data.points)
            else:
                llr = np.concatenate([detect(*piece) for piece in pieces])
            if label in names:
                seconds = side_by_side({label: detect}, pieces[0])[label].seconds / size
            else:
                seconds = Peer(detector).side_by_side({}, pieces[0], label)[0].seconds / size
            ser = data.llr_ser(llr)
            yield {
                "(n, m)": (n, m),
                "detector": label,
                "ours": label in names,
                "SER": ser,
                "errors": round(ser * data.x.size),
                "µs": 1e6 * seconds,
            }


def plot(rows: list[Row], path: Path) -> None:
    figure, axes = figures.panels(1, 2, "Errors against time: 16-QAM, Kronecker 0.7, LLRs out")
    for ax, size in zip(axes, dict.fromkeys(row["(n, m)"] for row in rows), strict=True):
        own = sorted((row for row in rows if row["(n, m)"] == size), key=lambda row: row["µs"])
        for ours, label in ((True, "this package"), (False, "Sionna")):
            x, y = ([row[key] for row in own if row["ours"] == ours] for key in ("µs", "SER"))
            ax.loglog(x, y, "o" if ours else "s", color=figures.COLOURS[2 - ours], label=label)
        for row in own:
            lift = -15 if row["detector"] in ("RKCD", "LMMSE", "OAMP", "OAMP, EP", "List") else 8
            align = "left" if row["detector"] == "Jacobi-SOR" else "center"  # clear of ZF's marker
            place = {"textcoords": "offset points", "ha": align, "fontsize": 8}
            ax.annotate(row["detector"], (row["µs"], row["SER"]), (0, lift), **place)
        ax.set(
            title=f"{size[0]} streams, {size[1]} antennas",
            xlabel="time for a vector [µs]",
            ylabel="SER",
        )
        ax.margins(0.13)
    axes[0].legend()
    figures.save(figure, path)
