"""Noisy codewords, and the two decoders of a code."""

import functools

import numpy as np
from sionna.phy.fec import ldpc

from sionna_odemmse import LDPC5GDecoder
from sionna_odemmse.backend import ops

from ..line import TORCH, tensor

RULES = ("boxplus-phi", "boxplus", "minsum", "offset-minsum")
SOFT = {"hard_out": False, "return_infobits": False}
LLR = (2 * np.random.default_rng(0).normal(size=(5, 200)) - 2).astype(np.float32)  # of "graph 2"
# The arguments of an encoder, and the deviation of BPSK's noise at which many codewords are lost.
CODES = {
    "shortest": ((12, 24), 0.9),
    "graph 2": ((100, 200), 0.85),
    "no filler bits": ((720, 1440), 0.88),
    "interleaved": ((252, 504, 6), 0.85),
    "graph 1": ((900, 1100), 0.55),
    "long": ((4000, 8000), 0.915),
}


@functools.cache
def encoder_of(code):
    return ldpc.LDPC5GEncoder(*CODES[code][0])


def received(code="graph 2", count=40, noise=1.0, precision="single"):
    """The bits of `count` codewords and their LLRs, with `noise` times the code's deviation.

    `noise` is one number, or a column with one for each codeword.
    """
    encoder, rng, deviation = encoder_of(code), np.random.default_rng(0), noise * CODES[code][1]
    bits = rng.integers(0, 2, (count, encoder.k)).astype(np.float32)
    y = (
        2 * ops.to_numpy(encoder(tensor(bits)))
        - 1
        + deviation * rng.normal(size=(count, encoder.n))
    )
    return bits, (2 * y / deviation**2).astype("f" if precision == "single" else "d")


def both(code="graph 2", **options):
    """Our decoder and Sionna's."""
    return [kind(encoder_of(code), **options) for kind in (LDPC5GDecoder, ldpc.LDPC5GDecoder)]


def ours(code="graph 2", **options):
    return LDPC5GDecoder(encoder_of(code), **options)


def run(decoder, llr, **named):
    return ops.map_structure(ops.to_numpy, decoder(tensor(llr), **named))


def by_codeword(state):
    """A state with the codewords first, from Sionna's, or back."""
    return state if TORCH else state.T
