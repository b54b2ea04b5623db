"""A flat-fading MIMO link from Sionna's blocks, for `sim_ber` and `PlotBER.simulate`."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import numpy as np
from sionna.phy import Block
from sionna.phy.mapping import Constellation

from ..backend import ops
from ..backend.ops import Tensor
from ..layers.interface.arguments import BitsPerSymbol, ConstellationType
from ..layers.interface.constellations import check_streams, make_constellation, stream_bits
from ..utils import checks
from . import coding, fading, models, releases, synonyms, zeros
from .chain import Chain
from .coherence import Blocks
from .compatibility import check_detector
from .detection import prior_parameter

Errors = Literal["bit", "symbol"]


def one_value(ebno_db: Tensor) -> Tensor:
    if len(ebno_db.shape) if ops.is_tensor(ebno_db) else np.ndim(ebno_db):
        raise ValueError(f"`ebno_db` must be one number, but got {ebno_db}.")
    return ebno_db


class MIMOLink(Block):
    """A flat-fading MIMO link as a Sionna block, for `sim_ber` and `PlotBER.simulate`.

    It consists of a source, an optional 5G LDPC code, a mapper, the channel and a detector. A frame
    is one vector, or one codeword on each stream if there is a code.

    Parameters
    ----------
    detector : callable
        A detector of this package or of Sionna, with any `output`, or a function of (y, h, s).
    num_streams, num_rx_ant : int
        The numbers n of streams and m of receive antennas.
    num_bits_per_symbol : int, list of int or None
        The bits of a symbol, for "qam" and "pam". Without a code, a list gives each stream its own
        QAM, and the detector must have the same list, or equalize.
    constellation_type : "qam" | "pam" | "custom"
        The kind of constellation, as for Sionna's `Mapper`.
    constellation : sionna.phy.mapping.Constellation or None
        A constellation of your own.
    channel : str, array [samples, m, n] or None
        The model: "rayleigh", "kronecker", "rician", "los", or 3GPP's "umi", "uma" and "cdl-a" to
        "cdl-e". An array holds channels of your own, as `load_channels` gives them. None means
        Kronecker if a correlation is given, and else Rayleigh.
    tx_corr, rx_corr : float or None
        The exponential correlation of a Kronecker channel at the transmitter and at the receiver.
        None means 0, except that "kronecker" with neither has 0.5 at both.
    k_factor_db : float or None
        The K-factor of "rician", in dB. None means 10.
    angles : array_like [n] or None
        Each stream's angle from broadside, in degrees, for "los" and "rician". None draws them
        within ±60° for each frame.
    csi_error : float
        The error of the channel estimate, as a share of the channel's power. The detector gets the
        estimate, and an `s` that includes the error.
    normalize : bool or "stream"
        Whether channels of your own are scaled, as one set, to unit mean power. "stream" scales
        each stream of each sample to it, as ideal power control does.
    skip_zeros : bool or None
        Whether a user whose own channel is exactly zero is never drawn. None means yes. A user
        with a missing entry (NaN) is never drawn in either case.
    frames_per_drop : int or None
        The frames that share a drop of a 3GPP model. None means 64, or 1 with a code. Set it to 1
        if `sim_ber` is to stop at a number of errors.
    spec_version : "16.1" | "19.2" | None
        The release of TR 38.901 for a 3GPP model. None means the installed Sionna's default.
    coherence : int
        The consecutive vectors that share a channel. With a code, a channel ends with its frame,
        or else lasts for the whole frames that fit.
    spatial_corr : sionna.phy.channel.SpatialCorrelation or None
        Any other correlation model, in place of `tx_corr` and `rx_corr`.
    coderate : float or None
        The rate of a 5G LDPC code, from 0.2 to 0.92. Each stream sends codewords of its own. None
        means no code.
    code_length : int
        The bits of a codeword, rounded up to whole symbols.
    passes : int
        How often detector and decoder take turns. More than 1 needs a code, and a detector that
        takes a `prior`.
    errors : "bit" | "symbol"
        What the link returns. With "symbol", the BER that Sionna reports is the SER.
    precision : "single" | "double" | None
        The precision. None means the detector's, or else Sionna's default.

    Input
    -----
    batch_size : int
        The number of frames.
    ebno_db : float
        Eb/N0 in dB, for one stream at one receive antenna, as in Sionna's `ebnodb2no`. With a
        list of bits, it is that of their mean.

    Output
    ------
    sent : tensor
        The bits, [batch_size, 1, bits of a vector], one stream after the other and without padding.
        With a code, the information bits, [batch_size, n, k]. With ``errors="symbol"`` it holds the
        symbol indices, [batch_size, vectors of a frame, n].
    decided : tensor
        The decisions, in the same shape. Where the detector gave NaN they are NaN, or the symbol
        −1, which Sionna counts as an error.

    Examples
    --------
    >>> from sionna.phy.utils import count_errors
    >>> from sionna_odemmse import MIMOLink, ODEMMSEDetector
    >>> link = MIMOLink(ODEMMSEDetector(num_bits_per_symbol=2), 2, 8, 2)
    >>> sent, decided = link(10, 20.0)
    >>> tuple(sent.shape), int(count_errors(sent, decided))
    ((10, 1, 4), 0)
    """

    @synonyms.with_hints
    def __init__(
        self,
        detector: Callable[..., Any],
        num_streams: int,
        num_rx_ant: int,
        num_bits_per_symbol: BitsPerSymbol = None,
        *,
        constellation_type: ConstellationType = "qam",
        constellation: Constellation | None = None,
        channel: models.Name | np.ndarray | None = None,
        tx_corr: float | None = None,
        rx_corr: float | None = None,
        k_factor_db: float | None = None,
        angles: Sequence[float] | None = None,
        csi_error: float = 0.0,
        normalize: models.Normalize = True,
        skip_zeros: bool | None = None,
        frames_per_drop: int | None = None,
        spec_version: releases.Name | None = None,
        coherence: int = 1,
        spatial_corr: Any = None,
        coderate: float | None = None,
        code_length: int = coding.DEFAULT_LENGTH,
        passes: int = 1,
        errors: Errors = "bit",
        precision: checks.Precision | None = None,
    ) -> None:
        super().__init__(precision=precision or getattr(detector, "precision", None))
        n = checks.integer("num_streams", num_streams)
        m = checks.integer("num_rx_ant", num_rx_ant)
        self._errors = checks.choice("errors", errors, get_args(Errors))
        described = constellation_type, num_bits_per_symbol, constellation
        points, listed = make_constellation(*described, self.precision), stream_bits(*described)
        check_streams(listed, n)
        coding.check_streams("num_bits_per_symbol", listed, coderate)
        listed = checks.unequal(listed)
        check_detector(detector, points, self.precision, coderate is not None, listed)
        if coding.checked_passes(passes, coderate) > 1 and prior_parameter(detector) is None:
            raise ValueError(
                f"`passes` is {passes}, so `detector` must take a `prior`, as Sionna's "
                "MMSEPICDetector does, and all of ours but the subclasses of Detector."
            )
        self._detector, bits = detector, points.num_bits_per_symbol
        code = None if coderate is None else coding.size(coderate, code_length, bits)
        if fault := coding.undecodable(coderate, code_length, bits):
            raise ValueError(fault)
        name, data = models.split(channel)
        without_path = zeros.count(data, n, skip_zeros)
        skip = zeros.skipped(skip_zeros, without_path)
        if without_path and (skip_zeros is None or without_path.missing):
            warnings.warn(without_path.note(skip), RuntimeWarning, stacklevel=3)
        uses = code.length // bits if code else 1
        model = models.Model.of(
            n, uses, 1 if code else models.VECTORS_PER_DROP, channel=name, tx_corr=tx_corr,
            rx_corr=rx_corr, k_factor_db=k_factor_db, angles=angles, csi_error=csi_error,
            normalize=normalize, skip_zeros=skip, frames_per_drop=frames_per_drop,
            spec_version=spec_version, coherence=coherence,
        )  # fmt: skip
        blocks = Blocks(model.coherence, uses)
        draw = fading.build(model, blocks, n, m, data, spatial_corr, self.precision)
        shared = model.csi_error, code, passes, self.precision
        self._chain = Chain(points, n, m, draw, blocks, *shared, stream_bits=listed)

    @ops.uncompiled
    def call(self, batch_size: Tensor, ebno_db: Tensor) -> tuple[Tensor, Tensor]:
        frames = self._chain.send(batch_size, one_value(ebno_db))
        decided = self._chain.receive(self._detector, frames)
        if self._errors == "symbol":
            return frames.symbols, ops.keep(decided.valid, decided.symbols, -1)
        return frames.bits, ops.keep(decided.valid, decided.bits, math.nan)
