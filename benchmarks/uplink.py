"""A coded OFDM uplink of two cells that interfere, for the benchmarks and the tests."""

import functools
from typing import Any

import numpy as np
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_odemmse import LDPC5GDecoder
from sionna_odemmse.backend import ops

CARRIER = 3.5e9
BITS = 2
CELLS, USERS, STREAMS, ANTENNAS = 2, 4, 2, 8
# Each base station hears the other cell's users this much weaker than its own.
ISOLATION_DB = 10


def array(antennas: int) -> tr38901.AntennaArray:
    return tr38901.AntennaArray(1, antennas // 2, "dual", "cross", "omni", CARRIER)


@functools.cache
def umi_channels(batch: int, n: int, m: int) -> np.ndarray:
    """[batch, m, n] for users with one antenna, from drops with 40 far-apart subcarriers each."""
    config.seed, terminal = 1, tr38901.AntennaArray(1, 1, "single", "V", "omni", CARRIER)
    ends = {"ut_array": terminal, "bs_array": array(m), "direction": "uplink"}
    model = tr38901.UMi(CARRIER, "low", **ends, enable_pathloss=False, enable_shadow_fading=False)
    model.set_topology(*channel.gen_single_sector_topology(-(-batch // 40), n, "umi"))
    h = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(40, 1e6), *model(1, 1.0), True)
    return h.numpy()[:, 0, :, :, 0, 0].transpose(3, 0, 1, 2).reshape(-1, m, n)[:batch]


def pusch_slot(users: int, layers: int, antennas: int, batch: int = 4) -> tuple[Any, Any, tuple]:
    """The grid, the streams and an OFDM detector's arguments: UMi, 64-QAM, 16 resource blocks."""
    config.seed, settings = 1, []
    for user in range(users):
        own = nr.PUSCHConfig(num_antenna_ports=layers, num_layers=layers, n_size_bwp=16)
        own.dmrs.length, own.dmrs.additional_position, own.tb.mcs_index = 2, 1, 20
        own.dmrs.dmrs_port_set = list(range(user * layers, (user + 1) * layers))
        settings.append(own)
    transmitter = nr.PUSCHTransmitter(settings)
    grid, no = transmitter.resource_grid, np.float32(0.01)
    terminal = tr38901.AntennaArray(1, layers, "single", "V", "omni", CARRIER)
    ends = {"ut_array": terminal, "bs_array": array(antennas), "direction": "uplink"}
    model = tr38901.UMi(CARRIER, "low", **ends, enable_pathloss=False, enable_shadow_fading=False)
    model.set_topology(*channel.gen_single_sector_topology(batch, users, "umi"))
    y = channel.OFDMChannel(model, grid, normalize_channel=True)(transmitter(batch)[0], no)
    estimates = nr.PUSCHLSChannelEstimator(grid, 2, 1, 2, "lin")(y, no)
    return grid, mimo.StreamManagement(np.ones((1, users), int), layers), (y, *estimates, no)


class Uplink:
    """Guard carriers, a DC null, least-squares channel estimates, QPSK and a rate-1/2 code."""

    def __init__(self, model: str) -> None:
        self.grid = ofdm.ResourceGrid(
            14,
            38,
            15e3,
            num_tx=USERS,
            num_streams_per_tx=STREAMS,
            num_guard_carriers=(3, 2),
            dc_null=True,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=[2, 11],
        )
        self._served = np.repeat(np.eye(CELLS, dtype=int), USERS // CELLS, 1)
        self.streams = mimo.StreamManagement(self._served, STREAMS)
        length = int(self.grid.num_data_symbols) * BITS
        self._encoder = LDPC5GEncoder(length // 2, length)
        self.decode = LDPC5GDecoder(self._encoder)
        self._source, self._mapper = mapping.BinarySource(), mapping.Mapper("qam", BITS)
        self._place, self._apply = ofdm.ResourceGridMapper(self.grid), channel.ApplyOFDMChannel()
        self._estimator = ofdm.LSChannelEstimator(self.grid, "lin")
        ends = {"ut_array": array(STREAMS), "bs_array": array(ANTENNAS), "direction": "uplink"}
        if model == "CDL":
            self._model = tr38901.CDL("B", 100e-9, CARRIER, **ends, max_speed=3.0)
        else:
            self._model = tr38901.UMi(
                CARRIER, "low", **ends, enable_pathloss=False, enable_shadow_fading=False
            )

    def channels(self, batch: int) -> Any:
        """Frequency responses [batch, cell, antenna, user, stream, symbol, subcarrier]."""
        draws = batch * CELLS * USERS
        if isinstance(self._model, tr38901.UMi):
            draws = batch * CELLS
            self._model.set_topology(*channel.gen_single_sector_topology(draws, USERS, "umi"))
        h = channel.GenerateOFDMChannel(self._model, self.grid, normalize_channel=True)(draws)
        if isinstance(self._model, tr38901.CDL):  # which has one user: draw each link apart
            h = ops.reshape(h, [batch, CELLS, USERS, ANTENNAS, STREAMS, 14, 38])
            h = ops.transpose(h, [0, 1, 3, 2, 4, 5, 6])
        gains = 10 ** (-ISOLATION_DB * (1 - self._served) / 20)
        h = ops.reshape(h, [batch, CELLS, ANTENNAS, USERS, STREAMS, 14, 38])
        return h * ops.constant(gains[:, None, :, None, None, None], h.dtype)

    def send(self, h: Any, no: Any) -> tuple[Any, tuple[Any, ...]]:
        """The bits, and the arguments of an OFDM detector."""
        bits = self._source([h.shape[0], USERS, STREAMS, self._encoder.k])
        y = self._apply(self._place(self._mapper(self._encoder(bits))), h, no)
        return bits, (y, *self._estimator(y, no), no)

    def receiver(self, detector: Any) -> ofdm.OFDMDetector:
        return ofdm.OFDMDetector(detector, "bit", self.grid, self.streams)
