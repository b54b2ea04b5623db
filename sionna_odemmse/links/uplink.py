"""The two halves of the 5G uplink, so that several detectors can receive what was sent once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy import nr
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.mapping import Constellation
from sionna.phy.utils import ebnodb2no

from ..backend import ops
from ..backend.ops import Tensor
from ..decoders.transport_block import TBDecoder
from ..utils.checks import unequal
from . import fading, models
from .coherence import Blocks
from .decisions import Slicer
from .detection import Decisions, Detection, Frames
from .slot import SPACING_KHZ, Slot


def _config(slot: Slot, user: int, mcs: int) -> nr.PUSCHConfig:
    config = nr.PUSCHConfig(n_size_bwp=slot.num_prbs, n_rnti=user + 1)
    config.carrier.subcarrier_spacing, config.tb.mcs_index = SPACING_KHZ, mcs
    for name, value in slot.pilots._asdict().items():
        setattr(config.dmrs, name, value)
    config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [user]
    return config


class Uplink:
    """The users, channel and receiver of a PUSCH, for any detector. A frame is a slot.

    A detector gets what Sionna's `OFDMDetector` would give it for the resource elements with data.
    A transport block that is shorter than another repeats its bits, sent and decided alike. A
    `repeated` uplink is called eagerly on many batches of one size, and so compiles its stages.
    """

    def __init__(
        self, slot: Slot, model: models.Model, m: int, points: Constellation, precision: str,
        repeated: bool = False,
    ) -> None:  # fmt: skip
        configs = [_config(slot, *x) for x in enumerate(slot.mcs)]
        self.user_bits = [int(x.tb_size) for x in configs]
        self._slot, self._precision = slot, precision
        # One of Sionna's transmitters has one MCS.
        self._groups = [np.flatnonzero(np.equal(slot.mcs, x)) for x in dict.fromkeys(slot.mcs)]
        self._transmitters: list[Any] = []
        for users in self._groups:
            try:
                own = nr.PUSCHTransmitter([configs[k] for k in users], precision=precision)
            except (ValueError, NotImplementedError) as error:
                raise ValueError(
                    f"Sionna has no code for an `mcs` of {slot.mcs[users[0]]} on {slot.num_prbs} "
                    f"PRBs ({error}). Take another, or other `num_prbs`."
                ) from error
            self._transmitters.append(own)
        self._decoders: list[Any] = [TBDecoder(x, precision=precision) for x in self._transmitters]
        alike = [_config(slot, user, slot.mcs[0]) for user in range(len(configs))]
        self._grid = grid = nr.PUSCHTransmitter(alike, precision=precision).resource_grid
        self._data = np.flatnonzero(ops.to_numpy(grid.pilot_pattern.mask)[0, 0] == 0)
        rates = [float(x.tb.target_coderate) for x in configs]
        self._rate = float(np.dot(slot.bits, rates) / len(rates) / max(slot.bits))
        self._fading = fading.for_slots(model, len(configs), m, grid, slot.speed, precision)
        self._apply = ApplyOFDMChannel(precision=precision)
        _, length, groups = slot.pilots
        self._estimate = nr.PUSCHLSChannelEstimator(
            grid, length, 1, groups, "lin", precision=precision
        )
        self._detect = Detection(max(slot.bits), precision, Blocks(1, 1))
        self._slicer = Slicer(points, precision, unequal(slot.bits))
        if repeated:
            self._fading = ops.repeated(self._fading, autograph=True)
            # Sionna 1's scrambler makes its sequence anew in every eager call, which takes longest.
            self._transmitters = [ops.traced(x) for x in self._transmitters]
            self._decoders = [ops.traced(x) for x in self._decoders]

    def _by_user(self, parts: list[Tensor]) -> Tensor:
        """The groups' tensors [batch, their users, ...] as one."""
        return ops.gather(ops.concat(parts, 1), np.argsort(np.concatenate(self._groups)), 1)

    def _blocks(self, parts: list[Tensor]) -> Tensor:
        places = np.arange(max(self.user_bits))
        return self._by_user([ops.gather(x, places % x.shape[-1], 2) for x in parts])

    def _on_data(self, x: Tensor, *shape: int) -> Tensor:
        """A grid [batch, ..., symbols, subcarriers] as [batch·resource elements, *shape]."""
        x = ops.reshape(x, [ops.dims(x)[0], int(np.prod(shape)), x.shape[-2] * x.shape[-1]])
        return ops.reshape(ops.swap(ops.gather(x, self._data, 2)), [-1, *shape])

    def send(self, batch_size: Any, ebno_db: Tensor) -> Frames:
        signals, bits = zip(*(x(batch_size) for x in self._transmitters), strict=True)
        x, h = self._by_user(list(signals)), self._fading(batch_size)
        no = ebnodb2no(ebno_db, max(self._slot.bits), self._rate, self._grid, self._precision)
        y, (m, n) = self._apply(x, h, no), h.shape[2:4]
        if self._slot.csi == "ls":
            h, error = self._estimate(y, no)
            error = ops.broadcast_to(ops.cast(error, no.dtype), ops.dims(h))
            error = error[:, :, 0]  # All antennas have the same.
            no = no + ops.sum(self._on_data(error, 1, n), 2, keepdims=True)
        y, h, x = self._on_data(y, m), self._on_data(h, m, n), self._on_data(x, n)
        return Frames(self._blocks(list(bits)), None, y, h, no, x)

    def receive(
        self, detector: Callable[..., Any], frames: Frames, run: Callable[..., Any] | None = None
    ) -> Decisions:
        """Detect and decode the slots. `run` is called in the detector's place, if given."""
        llr, valid = self._slicer.llrs(self._detect(detector, run or detector, frames))
        batch, uses, bits = ops.dims(frames.bits)[0], len(self._data), self._slot.bits
        llr = ops.reshape(ops.keep(valid, llr), [batch, uses, len(bits), max(bits)])
        decided = []
        for users, decode in zip(self._groups, self._decoders, strict=True):
            own = ops.transpose(ops.gather(llr, users, 2)[..., : bits[users[0]]], [0, 2, 1, 3])
            decided.append(decode(ops.reshape(own, [batch, len(users), uses * bits[users[0]]]))[0])
        return Decisions(self._blocks(decided), None, ops.all(ops.reshape(valid, [batch, -1]), 1))
