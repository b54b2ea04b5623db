"""ListDetector beside maximum likelihood, K-best, EP and LMMSE, on the same samples."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numba
import numpy as np
from sionna.phy.mapping import qam

from sionna_odemmse.backend import ops
from sionna_odemmse.core.alphabet import bit_table

from .crossings import required_ebno
from .detectors import layer_for
from .samples import Samples, draw, noise_for, scenario
from .tables import Row
from .timing import Peer, compiled

EP = "oamp:variant=ep"
CHANNELS = ("Rayleigh", "Kronecker", "UMi", "line of sight")


@numba.njit(cache=True)
def _sphere_search(z: np.ndarray, r: np.ndarray, levels: np.ndarray, soft: bool) -> np.ndarray:
    """The least ‖z − Rx‖² [dimension, level] in real form, by a depth-first search.

    Unless it is `soft`, only the least of all is exact. Otherwise the bound is 30 above that, where
    Sionna's decoder clips an LLR anyway.
    """
    size, best = len(z), np.inf
    least = np.full((size, len(levels)), np.inf)
    order, costs = np.zeros((size, len(levels)), np.int64), np.zeros((size, len(levels)))
    tried, chosen, k = np.zeros(size, np.int64), np.zeros(size, np.int64), size - 1
    costs[k] = (z[k] - r[k, k] * levels) ** 2
    order[k] = np.argsort(costs[k])
    while k < size:
        if tried[k] == len(levels) or costs[k, order[k, tried[k]]] > best + 30 * soft:
            k += 1
            continue
        chosen[k] = order[k, tried[k]]
        tried[k] += 1
        cost = costs[k, chosen[k]]
        if k == 0:
            best = min(best, cost)
            for d in range(size):
                least[d, chosen[d]] = min(least[d, chosen[d]], cost)
            continue
        k -= 1
        rest, tried[k] = z[k], 0
        for d in range(k + 1, size):
            rest -= r[k, d] * levels[chosen[d]]
        for j in range(len(levels)):  # an insertion sort
            costs[k, j], at = cost + (rest - r[k, k] * levels[j]) ** 2, j
            while at and costs[k, order[k, at - 1]] > costs[k, j]:
                order[k, at], at = order[k, at - 1], at - 1
            order[k, at] = j
    return np.minimum(least, best + 30)


def maximum_likelihood(
    y: Any, h: Any, s: Any, points: np.ndarray, soft: bool = False
) -> np.ndarray:
    """LLRs for QAM in white noise and m ≥ n: max-log ones if `soft`, and else only their signs."""
    y, h, s = (ops.to_numpy(x).astype(complex) for x in (y, h, s))
    scale, bits = s.ravel()[0].real ** -0.5, len(points).bit_length() - 1
    levels, first = np.unique(points.real.round(9), return_index=True)
    ones = bit_table(bits)[first, ::2] == 1
    q, r = np.linalg.qr(scale * np.block([[h.real, -h.imag], [h.imag, h.real]]))
    z = np.einsum("bmk,bm->bk", q, scale * np.concatenate([y.real, y.imag], -1))
    least = np.array([_sphere_search(*x, levels, soft) for x in zip(z, r, strict=True)])
    zero, one = (np.where(x, least[..., None], np.inf).min(-2) for x in (~ones, ones))
    llr = (zero - one).reshape(len(y), 2, -1, bits // 2).transpose(0, 2, 3, 1)
    return llr.reshape(len(y), -1, bits).astype(np.float32)


@functools.cache
def _channels(kind: str, count: int, n: int) -> np.ndarray:
    return scenario(kind, count, n, n)


def _with_ser(ser: float, n: int, bits: int, h: np.ndarray) -> Samples:
    """Where the list has about this SER, but at no more than single precision's 55 dB."""
    layer = layer_for("list", "bit", bits)
    for snr_db in range(0, 56):
        data = draw(n, n, len(h), n * 10 ** (-snr_db / 10), bits=bits, h=h)
        if data.llr_ser(layer(*data.inputs)) < ser:
            break
    return data


def _in_pieces(detect: Callable[..., Any], data: Samples, size: int) -> np.ndarray:
    s = np.tile(data.s, (size, 1, 1))
    starts = range(0, len(data.y), size)
    return np.concatenate([detect(data.y[k : k + size], data.h[k : k + size], s) for k in starts])


def quality() -> Iterator[Row]:
    """The SER over the peer's, where ours is 0.05 and 0.01; and the worst ratios of cross-entropy.

    The peer is maximum likelihood at 4 streams, and K-best with 64 paths at 8. The cross-entropy is
    taken every 3 dB, from −9 dB until EP makes fewer than 100 symbol errors.
    """
    for n, bits in itertools.product((2, 4, 8), (2, 4, 6, 8)):
        layers = [layer_for(x, "bit", bits) for x in ("list", "ode", EP)]
        k_best = compiled(layer_for("kbest:k=64", "decisions", bits, n), "graph")
        for kind in CHANNELS:
            h = _channels(kind, 24_000 // n, n)
            row: Row = {"n": n, "bits": bits, "channel": kind}
            for ser in (0.05, 0.01):
                data = _with_ser(ser, n, bits, h if n < 8 else h[: 3000 if bits < 8 else 1500])
                if n < 8:
                    theirs = data.llr_ser(maximum_likelihood(*data.inputs, data.points))
                else:
                    theirs = data.ser(data.points[_in_pieces(k_best, data, 100)])
                row[f"SER at {ser}"] = data.llr_ser(layers[0](*data.inputs)) / theirs
            ratios = []
            for snr_db in range(-9, 55, 3):
                data = draw(n, n, len(h), n * 10 ** (-snr_db / 10), bits=bits, h=h)
                llrs = [layer(*data.inputs) for layer in layers]
                if data.llr_ser(llrs[2]) * data.x.size < 100:
                    break
                ours, *others = map(data.cross_entropy, llrs)
                ratios.append(ours / np.array(others))
            row["entropy / LMMSE's"], row["entropy / EP's"] = np.max(ratios, 0).tolist()
            yield row


def speed() -> Iterator[Row]:
    """The peers' time over ours, with LLRs out, on Kronecker channels and one white `s`."""
    cases = [*itertools.product(((2, 2), (2, 4), (4, 4), (4, 16)), (2, 4, 6, 8))]
    cases += [*itertools.product(((3, 7), (8, 8), (8, 32)), (2, 4, 6))]
    cases += [*itertools.product(((16, 64), (32, 32)), (2, 4))]
    for (n, m), bits in cases:
        data = draw(
            n,
            m,
            32_768 // n // (1 + n // 16),
            noise_for(0.1, n, m, bits, rho=0.7),
            bits=bits,
            rho=0.7,
        )
        ours = {"kernel": compiled(layer_for("list", "bit", bits), "graph")}
        linear, found = Peer(layer_for("lmmse", "bit", bits)).side_by_side(
            ours, data.inputs, (n, m)
        )
        row: Row = {
            "(n, m)": (n, m),
            "bits": bits,
            "µs": 1e6 * found["kernel"].seconds / len(data.y),
        }
        row["LinearDetector"] = linear.seconds / found["kernel"].seconds
        count = min(len(data.y), 65_536 // n**2, 2 ** (18 - bits))  # K-best takes gigabytes
        few = data.y[:count], data.h[:count], np.tile(data.s, (count, 1, 1))
        with mock.patch.dict(os.environ, SIONNA_ODEMMSE_KERNEL="0"):
            ours["portable"] = compiled(layer_for("list", "bit", bits), "graph")
            ours["portable"](*few)
        ours["XLA"] = compiled(layer_for("list", "bit", bits), "xla")
        k_best, found = Peer(layer_for("kbest", "bit", bits, n)).side_by_side(ours, few, "K-best")
        yield row | {f"K-best, {x}": k_best.seconds / found[x].seconds for x in ours}


def coded() -> Iterator[Row]:
    """The Eb/N0 for a BLER of 0.1, less that of max-log ML; at 8 streams, less the list's."""
    cases = [(2, "16qam"), (2, "256qam"), (4, "qpsk"), (4, "16qam"), (8, "16qam")]
    for (n, modulation), rate, channel in itertools.product(
        cases, (1 / 2, 5 / 6), ("rayleigh", "kronecker")
    ):
        bits = {"qpsk": 2, "16qam": 4, "256qam": 8}[modulation]
        link = {"num_streams": n, "num_rx_ant": n, "modulation": modulation, "coderate": rate}
        link |= {"channel": channel, "code_length": 480, "batch_size": 80 // n}
        find = functools.partial(required_ebno, target=0.1, errors=300, **link)
        needed = {"list": find("list", start=-9)}
        near = needed["list"] - 0.5
        if n < 8:
            ml = functools.partial(maximum_likelihood, points=qam(bits), soft=True)
            needed["ML"] = find(ml, start=near)
        needed["EP"] = find(EP, start=near)
        for name, text in (("list", "list"), ("EP", EP)):
            needed[f"{name}, 3 passes"] = find(text, start=near - 2, passes=3)
        base = needed.pop("ML", needed["list"])
        row = {"n": n, "modulation": modulation, "rate": rate, "channel": channel}
        yield row | {name: f"{x - base:+.2f}" for name, x in needed.items()}
