"""The layers beside Sionna's detectors, on data that breaks their model."""

import functools
import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from sionna.phy import channel, config, mimo, nr, ofdm
from sionna.phy.channel import tr38901

from sionna_odemmse.backend import ops
from sionna_odemmse.sweeps.setup.detectors import build

from . import uplink
from .detectors import layer_for
from .impairments import IMPAIRMENTS, impaired, strong_users
from .nonlinear import EP, coded
from .samples import Samples, draw, scenario
from .tables import Row
from .timing import Function, compiled

DETECTORS = {
    "Sionna's LMMSE": "lmmse",
    "Sionna's K-best": "kbest",
    "ODE-MMSE": "ode",
    "OAMP": "oamp",
    "EP": EP,
    "List": "list",
}


def _llrs(detect: Function, data: Samples, size: int = 500) -> np.ndarray:
    pieces = (detect(*(x[k : k + size] for x in data.inputs)) for k in range(0, len(data.y), size))
    return np.concatenate([ops.to_numpy(x) for x in pieces])


def _each_impairment(clean: Samples) -> Iterator[tuple[str, Samples, dict[str, np.ndarray]]]:
    detectors = {k: compiled(layer_for(x, "bit", 4, 4), "graph") for k, x in DETECTORS.items()}
    warnings.filterwarnings("ignore", ".*too far apart")
    for name, impairment in IMPAIRMENTS.items():
        data = impaired(clean, impairment)
        yield name, data, {label: _llrs(x, data) for label, x in detectors.items()}


def uncoded() -> Iterator[Row]:
    """The BER in per cent and the cross-entropy in bits: (4, 8), Rayleigh, 16-QAM, σ² = 0.2."""
    for name, data, found in _each_impairment(draw(4, 8, 20_000, 0.2, dtype=complex)):
        rates = {label: 100 * data.ber(x) for label, x in found.items()}
        entropies = {f"{label}, entropy": data.cross_entropy(x) for label, x in found.items()}
        yield {"impairment": name, **rates, **entropies}


def with_code() -> Iterator[Row]:
    """The per cent of 4000 codewords of rate 1/2 that are lost: the same link with σ² = 0.7."""
    clean, lost = coded(scenario("Rayleigh", 126_000, 4, 8), 0.7, 4)
    clean = Samples(*(x.astype(complex) for x in clean))
    for name, _, found in _each_impairment(clean):
        yield {"impairment": name, **{x: 100 * float(lost(y).mean()) for x, y in found.items()}}


def against_double() -> Iterator[Row]:
    """The cross-entropy in single precision over that in double, when some users are raised."""
    names = ("ode", "rkcd", "sor", "ode:t=100", "oamp", EP, "oamp:learnable=true", "list")
    links = [
        (4, 8, 0.2, "Rayleigh", 1),
        (4, 8, 0.2, "line of sight", 2),
        (2, 2, 0.1, "Rayleigh", 1),
    ]
    links += [(4, 4, 0.03, "Kronecker", 2), (5, 4, 0.1, "Rayleigh", 1), (16, 64, 2, "Rayleigh", 5)]
    warnings.filterwarnings("ignore", ".*(too far apart|reached max_iter)")
    for (n, m, no, kind, users), decibels in itertools.product(links, (50, 80, 100, 110)):
        clean = draw(n, m, 20_000 // n, no, h=scenario(kind, 20_000 // n, n, m), dtype=complex)
        raised = functools.partial(strong_users, decibels=decibels, users=users)
        data = impaired(clean, raised, complex)
        row: Row = {"(n, m)": (n, m), "channel": kind, "users": users, "dB": decibels}
        for name in names:
            layers = (build(name, "bit", "qam", 4, x) for x in ("single", "double"))
            single, double = (data.cross_entropy(_llrs(compiled(x, "eager"), data)) for x in layers)
            row[name] = single / double
        yield row


def in_pusch() -> Iterator[Row]:
    """The BLER of 4 layers to 4 antennas on CDL-B, with the PUSCH receiver's own estimator.

    Its nearest-neighbour estimate leaves the channel's change between the pilots out of `s`.
    """
    settings = nr.PUSCHConfig(num_antenna_ports=4, num_layers=4, n_size_bwp=4)
    settings.dmrs.dmrs_port_set, settings.tb.mcs_index = [0, 1, 2, 3], 14
    transmitter, bits = nr.PUSCHTransmitter(settings), int(settings.tb.num_bits_per_symbol)
    grid, streams = transmitter.resource_grid, mimo.StreamManagement(np.ones((1, 1), int), 4)
    ends = uplink.array(4), uplink.array(4), "uplink"
    model = tr38901.CDL("B", 300e-9, uplink.CARRIER, *ends, min_speed=3.0)
    for snr_db in (20, 30, 40, 60):
        config.seed, no = 1, np.float32(10 ** (-snr_db / 10))
        x, sent = transmitter(100)
        y, row = channel.OFDMChannel(model, grid, normalize_channel=True)(x, no), {"SNR": snr_db}
        for label, text in DETECTORS.items():
            detector = ofdm.OFDMDetector(layer_for(text, "bit", bits, 4), "bit", grid, streams)
            receive = nr.PUSCHReceiver(transmitter, mimo_detector=detector)
            found = [ops.to_numpy(receive(y[k : k + 10], no)) for k in range(0, 100, 10)]
            row[label] = float(np.any(np.concatenate(found) != ops.to_numpy(sent), -1).mean())
        yield row
