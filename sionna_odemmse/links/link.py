"""A flat-fading MIMO link from Sionna's blocks, for `sim_ber` and `PlotBER.simulate`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.channel import FlatFadingChannel, KroneckerModel, exp_corr_mat
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Constellation, Mapper
from sionna.phy.mimo import LinearDetector
from sionna.phy.utils import ebnodb2no

from .. import _checks
from ..backend import ops
from ..backend.ops import Tensor
from ..layers.base import Detector
from ..layers.constellations import make_constellation
from . import coding
from .decisions import Slicer, check_detector


class Frames(NamedTuple):
    """A batch of frames, each of L channel uses: one if uncoded, a codeword's worth if coded."""

    bits: Tensor  # [batch, blocks, information bits of a block]
    symbols: Tensor  # [batch, L, n], indices
    y: Tensor  # [batch·L, m]
    h: Tensor  # [batch·L, m, n]
    no: Tensor


class Decisions(NamedTuple):
    """Shaped like their counterparts in `Frames`."""

    bits: Tensor
    symbols: Tensor
    valid: Tensor  # [batch]: False if the detector gave NaN anywhere in the frame


class MIMOLink(Block):
    """Source, optional 5G LDPC code, mapper, flat-fading channel and detector.

    ``link(batch_size, ebno_db)`` returns what was sent and what was decided. Where the detector
    gave NaN, the decision is NaN (or the symbol −1), which Sionna counts as an error.

    The noise variance is that of Sionna's ``ebnodb2no``; the page on sweeps defines it.

    Parameters
    ----------
    detector : callable
        One of ours or of Sionna's, with any `output`: ``detector(y, h, s)``.
    num_streams, num_rx_ant : int
    num_bits_per_symbol, constellation_type, constellation
        As for Sionna's ``Mapper``.
    tx_corr, rx_corr : float
        The exponential correlation at each side of a Kronecker channel. 0 is i.i.d. Rayleigh.
    spatial_corr : sionna.phy.channel.SpatialCorrelation or None
        Any other correlation model, in place of those two.
    coderate : float or None
        If given, each stream sends codewords of its own, with new fading for each symbol.
    code_length : int
        The bits of a codeword, rounded up to whole symbols.
    errors : "bit" | "symbol"
        "symbol" returns symbol indices, so that the BER which Sionna reports is the SER.
    precision : "single" | "double" | None
    """

    def __init__(
        self,
        detector: Callable[..., Any],
        num_streams: int,
        num_rx_ant: int,
        num_bits_per_symbol: int | None = None,
        *,
        constellation_type: str = "qam",
        constellation: Constellation | None = None,
        tx_corr: float = 0.0,
        rx_corr: float = 0.0,
        spatial_corr: Any = None,
        coderate: float | None = None,
        code_length: int = coding.DEFAULT_LENGTH,
        errors: str = "bit",
        precision: str | None = None,
    ) -> None:
        precision = precision or getattr(detector, "precision", None)
        super().__init__(precision=precision)
        precision = self.precision
        self._streams = _checks.integer("num_streams", num_streams)
        self._antennas = _checks.integer("num_rx_ant", num_rx_ant)
        self._errors = _checks.choice("errors", errors, ("bit", "symbol"))
        points = make_constellation(
            constellation_type, num_bits_per_symbol, constellation, precision
        )
        self._bits = points.num_bits_per_symbol
        check_detector(detector, points, precision, soft=coderate is not None)
        self._detector = detector
        self._source = BinarySource(precision=precision)
        self._mapper = Mapper(constellation=points, return_indices=True, precision=precision)
        self._slicer = Slicer(points, precision)
        self._channel = FlatFadingChannel(
            num_streams,
            num_rx_ant,
            self._correlation(tx_corr, rx_corr, spatial_corr),
            return_channel=True,
            precision=precision,
        )
        self._code = None if coderate is None else coding.size(coderate, code_length, self._bits)
        if self._code is not None:
            self._encoder = LDPC5GEncoder(*self._code, precision=precision)
            self._decoder = LDPC5GDecoder(self._encoder, precision=precision)

    def _correlation(self, tx_corr: float, rx_corr: float, model: Any) -> Any:
        sides = [
            exp_corr_mat(value, size, precision=self.precision) if value else None
            for value, size in (
                (_checks.correlation("tx_corr", tx_corr), self._streams),
                (_checks.correlation("rx_corr", rx_corr), self._antennas),
            )
        ]
        if model is None:
            return KroneckerModel(*sides)
        if tx_corr or rx_corr:
            raise ValueError("Give `spatial_corr`, or `tx_corr` and `rx_corr`, but not both.")
        if not callable(model):
            raise TypeError(
                "`spatial_corr` must be a Sionna correlation model, such as KroneckerModel(r_tx, "
                f"r_rx), but got {type(model).__name__}."
            )
        return model

    def call(self, batch_size: Tensor, ebno_db: Tensor) -> tuple[Tensor, Tensor]:
        frames = self._send(batch_size, ebno_db)
        decided = self._receive(self._detector, frames)
        if self._errors == "symbol":
            return frames.symbols, ops.keep(decided.valid, decided.symbols, -1)
        return frames.bits, ops.keep(decided.valid, decided.bits, math.nan)

    def _send(self, batch_size: Tensor, ebno_db: Tensor) -> Frames:
        n, rate = self._streams, 1.0
        if self._code is None:
            bits = self._source([batch_size, 1, n * self._bits])
            x, symbols = self._mapper(bits)
        else:
            rate = self._code.information / self._code.length
            bits = self._source([batch_size, n, self._code.information])
            x, symbols = map(ops.swap, self._mapper(self._encoder(bits)))
        if np.ndim(ebno_db) if not tf.is_tensor(ebno_db) else ebno_db.shape.rank:
            raise ValueError(f"`ebno_db` must be one number, but got {ebno_db}.")
        no = ebnodb2no(ebno_db, self._bits, rate, precision=self.precision)
        y, h = self._channel(tf.reshape(x, [-1, n]), no)
        return Frames(bits, symbols, y, h, no)

    def _receive(self, detector: Callable[..., Any], frames: Frames) -> Decisions:
        n, m = self._streams, self._antennas
        s = tf.cast(frames.no, self.cdtype) * tf.eye(m, dtype=self.cdtype)
        if not isinstance(detector, Detector | LinearDetector):  # the others want one per sample
            s = tf.broadcast_to(s, [*ops.dims(frames.y), m])
        found = detector(frames.y, tf.ensure_shape(frames.h, [None, m, n]), s)
        shape = ops.dims(frames.symbols)
        if self._code is None:
            symbols, valid = self._slicer.symbols(found)
            bits = tf.reshape(self._slicer.bits_of(symbols), ops.dims(frames.bits))
        else:
            llr, valid = self._slicer.llrs(found)
            symbols = self._slicer.symbols_of(llr)
            llr = tf.transpose(tf.reshape(ops.keep(valid, llr), [*shape, self._bits]), [0, 2, 1, 3])
            bits = self._decoder(tf.reshape(llr, [shape[0], n, self._code.length]))
        return Decisions(
            bits, tf.reshape(symbols, shape), ops.all(tf.reshape(valid, shape), [1, 2])
        )
