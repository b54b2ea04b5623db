"""Which prior serves a detector better: the decoder's posterior, or its extrinsic part."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper

from sionna_odemmse import LDPC5GDecoder
from sionna_odemmse.backend import ops

from . import samples
from .detectors import layer_for
from .tables import Row

DETECTORS = {"ODE-MMSE": "ode", "OAMP": "oamp", "EP": "oamp:variant=ep", "list": "list"}
# The first is that of `passes`, and the last that of Sionna's tutorial on iterative detection.
DECODERS = {
    "box-plus": {"num_iter": 20},
    "box-plus, stateful": {"num_iter": 12, "return_state": True},
    "min-sum": {"cn_update": "minsum", "num_iter": 20},
    "min-sum, stateful": {"cn_update": "minsum", "num_iter": 12, "return_state": True},
}
# The streams and antennas, the correlation, the code rate, and whether a channel lasts a codeword.
LINKS = [
    (4, 0.0, 1 / 2, False),
    (4, 0.0, 1 / 2, True),
    (4, 0.7, 5 / 6, False),
    (8, 0.5, 2 / 3, False),
]
LENGTH, BITS, PASSES, CODEWORDS, ENOUGH_ERRORS, TARGET = 1008, 4, 3, 512, 400, 0.04


class _Link:
    def __init__(self, n: int, rho: float, rate: float, lasting: bool) -> None:
        self._n, self._rho, self._uses = n, rho, 1 if lasting else LENGTH // BITS
        self.encoder, self._batches = LDPC5GEncoder(round(rate * LENGTH), LENGTH), {}

    def _batch(self, number: int) -> tuple[np.ndarray, ...]:
        if number not in self._batches:
            rng, n, frames = np.random.default_rng(number), self._n, CODEWORDS // self._n
            bits = rng.integers(0, 2, (frames, n, self.encoder.k)).astype(np.float32)
            x = ops.to_numpy(Mapper("qam", BITS)(self.encoder(ops.as_tensor(bits)))).swapaxes(1, 2)
            h = samples.channels(rng, frames * self._uses, n, n, self._rho, 0)
            h = h.reshape(frames, self._uses, n, n).astype(np.complex64)
            noise = samples.gaussian(rng, *x.shape).astype(np.complex64)
            self._batches[number] = bits, h, (h @ x[..., None])[..., 0], noise
        return self._batches[number]

    def errors(self, layer: Any, decoder: Any, snr_db: float, extrinsic: bool, number: int) -> int:
        (bits, h, signal, noise), no = self._batch(number), 10 ** (-snr_db / 10)
        y, prior, state = signal + no**0.5 * noise, None, None
        for _ in range(PASSES):
            llr = ops.to_numpy(layer(y, h, no, prior)).swapaxes(1, 2).reshape(-1, LENGTH)
            found = decoder(ops.as_tensor(llr), msg_v2c=state)
            found, state = found if decoder.return_state else (found, None)
            known = ops.to_numpy(found) - extrinsic * np.clip(llr, -20, 20)
            prior = known.reshape(len(y), self._n, -1, BITS).swapaxes(1, 2)
        sent = ops.to_numpy(self.encoder(ops.as_tensor(bits))).reshape(-1, LENGTH)
        return int(((ops.to_numpy(found) > 0) != sent).any(1).sum())


def priors() -> Iterator[Row]:
    """The BLER after three passes, near the SNR at which the better prior has 0.04.

    Both priors get the same samples, until the worse has lost 400 codewords.
    """
    for settings in LINKS:
        link = _Link(*settings)
        for (kind, options), name in itertools.product(DECODERS.items(), DETECTORS):
            decoder = LDPC5GDecoder(link.encoder, hard_out=False, return_infobits=False, **options)
            each = layer_for(DETECTORS[name], "bit", BITS), decoder
            snr_db, step = 12.0, 8.0
            while step >= 0.25:
                least = min(link.errors(*each, snr_db, x, 0) for x in (False, True))
                snr_db, step = snr_db + (step if least > TARGET * CODEWORDS else -step), step / 2
            lost, batches = np.zeros(2, int), 0
            while lost.max() < ENOUGH_ERRORS and batches < 40:
                batches += 1
                lost += [link.errors(*each, snr_db, x, batches) for x in (False, True)]
            yield {
                **dict(zip(("n", "ρ", "rate", "block fading"), settings, strict=True)),
                **{"decoder": kind, "detector": name, "SNR [dB]": snr_db},
                **dict(zip(("posterior", "extrinsic"), lost / (batches * CODEWORDS), strict=True)),
                "least errors": int(lost.min()),
            }
