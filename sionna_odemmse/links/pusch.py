"""The 5G uplink from Sionna's blocks, for `sim_ber` and `PlotBER.simulate`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from sionna.phy import Block

from ..backend import ops
from ..backend.ops import Tensor
from ..layers.interface.constellations import make_constellation
from ..utils import checks
from . import models, releases, synonyms
from .compatibility import check_detector
from .link import one_value
from .slot import Csi, Slot, check_channel
from .uplink import Uplink


class PUSCHLink(Block):
    """A 5G uplink of several users as a Sionna block, for `sim_ber` and `PlotBER.simulate`.

    In each slot, every user sends one transport block from one antenna, on the same resource
    blocks. It is the link of ``sweep(link="pusch")``.

    Parameters
    ----------
    detector : callable
        A flat-fading detector with soft output, of this package or of Sionna, or a function of
        (y, h, s). If the users' modulations differ, it must have their bits as a list, or equalize.
    num_streams, num_rx_ant : int
        The numbers n of users, up to 12, and m of receive antennas.
    mcs : int or list of int
        The index in the first MCS table, for all users or for each. It means QPSK up to 9, 16-QAM
        up to 16, and 64-QAM up to 28.
    num_prbs : int
        The resource blocks, each of 12 subcarriers that lie 30 kHz apart.
    channel : str or None
        The model: "rayleigh", "kronecker", or 3GPP's "umi", "uma" and "cdl-a" to "cdl-e". None
        means Kronecker if a correlation is given, and else Rayleigh.
    tx_corr, rx_corr : float or None
        The exponential correlation of a Kronecker channel at the transmitter and at the receiver.
        None means 0, except that "kronecker" with neither has 0.5 at both.
    speed : float
        The speed of the users, in m/s.
    csi : "ls" | "perfect"
        Whether the receiver estimates the channel by least squares, or knows it.
    spec_version : "16.1" | "19.2" | None
        The release of TR 38.901 for a 3GPP model. None means the installed Sionna's default.
    precision : "single" | "double" | None
        The precision. None means the detector's, or else Sionna's default.

    Input
    -----
    batch_size : int
        The number of slots.
    ebno_db : float
        Eb/N0 in dB, for the mean user at one receive antenna. As in Sionna's `ebnodb2no` with a
        resource grid, it includes the energy of the pilots and the cyclic prefix.

    Output
    ------
    sent : tensor
        The transport blocks, [batch_size, n, bits of the longest]. A shorter one repeats its bits,
        so that every user has the same weight in Sionna's BER.
    decided : tensor
        The decisions, in the same shape. They are NaN in a slot where the detector gave NaN.

    Examples
    --------
    >>> from sionna.phy.utils import count_block_errors
    >>> from sionna_odemmse import ListDetector, PUSCHLink
    >>> link = PUSCHLink(ListDetector(num_bits_per_symbol=[4, 2]), 2, 8, mcs=[14, 5], num_prbs=2)
    >>> sent, decided = link(3, 20.0)
    >>> tuple(sent.shape), int(count_block_errors(sent, decided))
    ((3, 2, 640), 0)
    """

    @synonyms.with_hints
    def __init__(
        self,
        detector: Callable[..., Any],
        num_streams: int,
        num_rx_ant: int,
        *,
        mcs: int | Sequence[int] = 14,
        num_prbs: int = 16,
        channel: str | None = None,
        tx_corr: float | None = None,
        rx_corr: float | None = None,
        speed: float = 0.0,
        csi: Csi = "ls",
        spec_version: releases.Name | None = None,
        precision: checks.Precision | None = None,
    ) -> None:
        super().__init__(precision=precision or getattr(detector, "precision", None))
        n, m = checks.integer("num_streams", num_streams), checks.integer("num_rx_ant", num_rx_ant)
        model = models.Model.of(
            n, 1, 1, channel=models.split(channel)[0], tx_corr=tx_corr, rx_corr=rx_corr,
            spec_version=spec_version,
        )  # fmt: skip
        check_channel(model.channel)
        slot = Slot.of(n, mcs=mcs, num_prbs=num_prbs, speed=speed, csi=csi)
        points = make_constellation("qam", max(slot.bits), None, self.precision)
        check_detector(detector, points, self.precision, True, checks.unequal(slot.bits))
        self._detector, self._uplink = detector, Uplink(slot, model, m, points, self.precision)

    @ops.uncompiled
    def call(self, batch_size: Tensor, ebno_db: Tensor) -> tuple[Tensor, Tensor]:
        frames = self._uplink.send(batch_size, one_value(ebno_db))
        decided = self._uplink.receive(self._detector, frames)
        return frames.bits, ops.keep(decided.valid, decided.bits, math.nan)
