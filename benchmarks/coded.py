"""The Eb/N0 that each detector needs for a BLER of 0.1 and 0.01, less that of LMMSE."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper

from sionna_odemmse import LDPC5GDecoder
from sionna_odemmse.sweeps.setup.detectors import build

from . import samples, uplink
from .tables import Row

# Detectors with their reference first, and the wrong codewords at a point. The linear layers lose
# the very codewords that Sionna's LMMSE loses, so that few errors show a gap.
LINEAR, OAMP = (("lmmse", "rkcd", "ode", "tode", "sor"), 50), (("ode", "oamp"), 300)
Group = tuple[tuple[str, ...], int]
TARGETS = (0.1, 0.01)
SIZES = ((4, 16), (8, 8), (16, 64), (60, 80))
CODEWORDS = 240  # in a batch

# (detector, SNR in dB, batch number) → wrong codewords. A batch's samples never change.
Errors = Callable[[str, float, int], int]


def gaps(errors: Errors, step: float, start: float, group: Group) -> Row:
    """Interpolates log BLER on a grid, where all detectors see the same batches at each point."""
    errors, batches = functools.cache(errors), {}
    names, enough = group
    most = math.ceil(enough / min(TARGETS) / CODEWORDS)

    def log_bler(name: str, k: int) -> float:
        if k not in batches:
            totals = itertools.accumulate(errors(name, k * step, b) for b in range(most))
            batches[k] = next((b + 1 for b, t in enumerate(totals) if t >= enough), most)
        wrong = sum(errors(name, k * step, b) for b in range(batches[k]))
        return math.log(max(wrong, 0.5) / (batches[k] * CODEWORDS))

    def waterfall(name: str, k: int) -> int:
        """A point near a BLER of 0.1, by the first batch alone."""
        while errors(name, k * step, 0) == 0:
            k -= 2
        for _ in range(60):
            if errors(name, k * step, 0) <= 0.3 * CODEWORDS:
                break
            k += 4 if errors(name, k * step, 0) == CODEWORDS else 1
        while errors(name, k * step, 0) < 0.03 * CODEWORDS:
            k -= 1
        return k

    def needed(name: str, k: int, target: float) -> float:
        level, limit = math.log(target), k + 20
        while log_bler(name, k) <= level:
            k -= 1
        while log_bler(name, k + 1) > level:
            k += 1
            if k > limit:
                return math.inf
        above, below = log_bler(name, k), log_bler(name, k + 1)
        return step * (k + (above - level) / (above - below))

    first = waterfall(names[0], round(start / step))
    found = {}
    for name in names:
        k = waterfall(name, first)
        batches = {} if k != first else batches  # far from LMMSE, other points need the effort
        found[name] = np.array([needed(name, k, target) for target in TARGETS])
    return {name: "{:+.2f} / {:+.2f}".format(*found[name] - found[names[0]]) for name in names[1:]}


def _counter(decoder: Any) -> Callable[[Any, Any], int]:
    """Counts wrong codewords. Equal LLRs, as of the settled ODE and tODE, are decoded once."""
    decode, seen = tf.function(decoder, autograph=False), {}

    def count(llr: Any, bits: Any) -> int:
        key = hash(np.asarray(llr).tobytes())
        if key not in seen:
            seen[key] = int(np.any(decode(llr).numpy() != bits, -1).sum())
        return seen[key]

    return count


def flat_fading(group: Group = LINEAR) -> Iterator[Row]:
    """16-QAM, a (252, 504) code on each stream, and new fading for each symbol."""
    encoder, mapper = LDPC5GEncoder(252, 504), Mapper("qam", 4)
    count = _counter(LDPC5GDecoder(encoder))
    detect = {
        name: tf.function(build(name, "bit", "qam", 4, "single"), autograph=False)
        for name in group[0]
    }

    def scenario(n: int, m: int, rho: float, spread: float) -> Row:
        @functools.cache
        def batch(number: int) -> tuple[np.ndarray, ...]:
            rng = np.random.default_rng(number)
            bits = rng.integers(0, 2, (CODEWORDS, 252)).astype(np.float32)
            x = mapper(encoder(bits)).numpy().reshape(-1, n, 126).swapaxes(1, 2).reshape(-1, n, 1)
            h = samples.channels(rng, len(x), n, m, rho, spread).astype(np.complex64)
            return bits, h, (h @ x)[..., 0], samples.gaussian(rng, len(x), m)

        def errors(name: str, snr_db: float, number: int) -> int:
            (bits, h, signal, w), no = batch(number), 10 ** (-snr_db / 10)
            y, s = (signal + no**0.5 * w).astype(np.complex64), no * np.eye(m, dtype=np.complex64)
            llr = detect[name](y, h, s).numpy().reshape(-1, 126, n, 4).swapaxes(1, 2)
            return count(llr.reshape(CODEWORDS, 504), bits)

        start = -10 * math.log10(samples.noise_for(0.42, n, m, rho=rho, spread_db=spread))
        return gaps(errors, 0.5, start, group)

    for (n, m), rho, spread in itertools.product(SIZES, (0, 0.7), (0, 20)):
        yield {"(n, m)": (n, m), "ρ": rho, "spread [dB]": spread, **scenario(n, m, rho, spread)}


def ofdm(group: Group = LINEAR) -> Iterator[Row]:
    def scenario(link: uplink.Uplink) -> Row:
        count, send = _counter(link.decode), tf.function(link.send)
        detectors = {name: build(name, "bit", "qam", uplink.BITS, "single") for name in group[0]}
        detect = {name: tf.function(link.receiver(each)) for name, each in detectors.items()}

        @functools.cache
        def channels(number: int) -> tf.Tensor:
            config.seed = 2**40 * number
            return link.channels(CODEWORDS // (uplink.USERS * uplink.STREAMS))

        def errors(name: str, snr_db: float, number: int) -> int:
            h = channels(number)
            config.seed = 2**40 * number + 2**39
            bits, received = send(h, tf.constant(10 ** (-snr_db / 10)))
            return count(detect[name](*received), bits.numpy())

        return gaps(errors, 2.0, 4.0, group)

    for model in ("CDL", "UMi"):
        config.seed = 1
        yield {"channel": model, **scenario(uplink.Uplink(model))}


flat_fading_oamp, ofdm_oamp = (functools.partial(x, OAMP) for x in (flat_fading, ofdm))
