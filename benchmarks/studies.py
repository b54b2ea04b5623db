"""The time of a whole study: sweeps beside version 0.4's, and a 5G uplink beside Sionna's own."""

import functools
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sionna.phy import channel, config, mimo, nr, ofdm
from sionna.phy.channel import tr38901

from sionna_odemmse import TBDecoder, sweep
from sionna_odemmse.backend import ops

from .detectors import layer_for
from .tables import Row
from .timing import Function, compiled, side_by_side
from .uplink import CARRIER, array

ROOT, VERSION_0_4 = Path(__file__).parents[1], "295ba44"
_TALL = {"detectors": ["ode"], "num_streams": 4, "num_rx_ant": 16, "modulation": "16qam"}
_SQUARE = {"detectors": ["ode", "oamp:variant=ep", "list"], "num_streams": 4, "num_rx_ant": 4}
_CODED = {"coderate": 0.5, "ebno_db": [-8, -7.5], "max_frames": 4000}
SWEEPS = {
    "(4, 16), coded": _TALL | _CODED,
    "(4, 16), uncoded": _TALL | {"ebno_db": [-4, -2], "max_frames": 2_000_000},
    "(4, 4), coded, three detectors": _SQUARE | _CODED | {"ebno_db": [3, 5], "max_frames": 1500},
    "(4, 16), coded, 3 passes": _TALL | _CODED | {"passes": 3, "max_frames": 1500},
    "(4, 16), coded, UMi": _TALL | _CODED | {"channel": "umi", "max_frames": 1200},
    "(2, 8), coded, line of sight": _TALL
    | _CODED
    | {"num_streams": 2, "num_rx_ant": 8, "channel": "los", "ebno_db": [-5, 0]},
}
# The framework and the kernels are loaded first, by one batch of a sweep of its own.
_SCRIPT = """
import json, sys, time, warnings
from sionna_odemmse import sweep
warnings.simplefilter("ignore")
options = json.loads(sys.argv[1]) | {"target_errors": 10**9, "progress": False}
sweep(**options | {"max_frames": 2})
began = time.perf_counter()
rows = sweep(**options).rows()
print(json.dumps([time.perf_counter() - began, [x["block_errors"] for x in rows]]))
"""


def _timed_sweep(source: Path, options: dict[str, Any]) -> tuple[float, list[int]]:
    command = [sys.executable, "-c", _SCRIPT, json.dumps(options)]
    variables = os.environ | {"PYTHONPATH": str(source)}
    done = subprocess.run(command, cwd=source, env=variables, capture_output=True, check=True)
    return tuple(json.loads(done.stdout.splitlines()[-1]))


def sweeps() -> Iterator[Row]:
    """The seconds of a call of `sweep`, its tracing included. It needs the repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "old.tar")
        subprocess.run(["git", "archive", "-o", archive, VERSION_0_4], cwd=ROOT, check=True)
        with tarfile.open(archive) as old:
            old.extractall(folder, filter="data")
        for name, options in SWEEPS.items():
            (then, before), (now, errors) = (_timed_sweep(x, options) for x in (Path(folder), ROOT))
            yield {
                **{"sweep": name, "0.4 [s]": then, "now [s]": now, "ratio": then / now},
                "wrong blocks": sum(before),
                "changed by": int(np.abs(np.subtract(before, errors)).sum()),
            }


# (users, layers of each, antennas, resource blocks, MCS), the slots of a batch, and the SNR in dB.
UPLINKS = {
    (2, 2, 16, 16, 14): (8, 1.0),
    (1, 2, 4, 51, 20): (8, 17.0),
    (4, 1, 4, 4, 14): (64, 14.0),
    (1, 1, 2, 16, 5): (64, -1.0),
}


def _fastest(function: Function, inputs: Any) -> tuple[Function, float, Any]:
    """A stage in its faster mode, its seconds, and its output as tensors."""
    modes = ("graph", "xla") if ops.NAME == "tensorflow" else ("graph",)
    forms = {mode: compiled(function, mode) for mode in modes}
    found = side_by_side(forms, inputs)
    best = min(modes, key=lambda x: found[x].seconds)
    return forms[best], found[best].seconds, forms[best](*inputs)


def _uplink(users: int, layers: int, antennas: int, blocks: int, mcs: int) -> Row:
    config.seed, settings = 1, []
    slots, snr_db = UPLINKS[users, layers, antennas, blocks, mcs]
    for user in range(users):
        own = nr.PUSCHConfig(num_antenna_ports=layers, num_layers=layers, n_size_bwp=blocks)
        own.dmrs.additional_position, own.tb.mcs_index = 1, mcs
        own.dmrs.dmrs_port_set = list(range(user * layers, (user + 1) * layers))
        settings.append(own)
    # Each compiled stage gets a transmitter of its own, whose CRC it may build anew.
    transmitter = functools.partial(nr.PUSCHTransmitter, settings)
    send, bits = transmitter(), int(own.tb.num_bits_per_symbol)
    grid, streams = send.resource_grid, mimo.StreamManagement(np.ones((1, users), int), layers)
    terminal = tr38901.AntennaArray(1, layers, "single", "V", "omni", CARRIER)
    flat = {"enable_pathloss": False, "enable_shadow_fading": False}
    model = tr38901.UMi(CARRIER, "low", terminal, array(antennas), "uplink", **flat)
    fade = channel.OFDMChannel(model, grid, normalize_channel=True)
    estimate = nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin")
    from_layers = nr.LayerDemapper(nr.LayerMapper(layers), bits)

    def transmit(no: Any) -> tuple[Any, ...]:
        if hasattr(model, "reset_topology"):
            model.reset_topology()
        model.set_topology(*channel.gen_single_sector_topology(slots, users, "umi"))
        x, sent = send(slots)
        y = fade(x, no)
        return sent, y, *estimate(y, no), no

    no = ops.as_tensor(np.float32(10 ** (-snr_db / 10)))
    transmit(no)  # which builds the blocks outside any graph
    front, shared, (sent, *received) = _fastest(transmit, [no])
    theirs = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", bits)
    ours = ofdm.OFDMDetector(
        layer_for("ode:demapping_method=maxlog", "bit", bits), "bit", grid, streams
    )
    links, stages = {}, {}
    for name, detector, decoder in (
        ("Sionna", theirs, nr.TBDecoder(transmitter()._tb_encoder)),
        ("ours", ours, TBDecoder(transmitter())),
    ):
        decoder(from_layers(detector(*received)))
        detect, detecting, llr = _fastest(lambda *x, d=detector: from_layers(d(*x)), received)
        decode, decoding, (found, _) = _fastest(decoder, [llr])
        links[name] = lambda no, a=detect, b=decode: b(a(*front(no)[1:]))
        lost = int((ops.to_numpy(found) != ops.to_numpy(sent)).any(-1).sum())
        stages |= {
            f"{name}: detector [ms]": 1e3 * detecting,
            f"{name}: decoder [ms]": 1e3 * decoding,
        }
        stages[f"{name}: lost"] = lost
    whole = side_by_side(links, [no])
    return {
        **{"(n, m)": (users * layers, antennas), "PRBs": blocks, "MCS": mcs, "slots": slots},
        "ratio": whole["Sionna"].seconds / whole["ours"].seconds,
        **{f"{name} [ms]": 1e3 * x.seconds for name, x in whole.items()},
        "transmitter, channel, estimator [ms]": 1e3 * shared,
        **stages,
    }


def uplinks() -> Iterator[Row]:
    """A batch of UMi PUSCH slots with new drops, from the bits to the transport blocks' CRC.

    Under TensorFlow, each stage of either link runs in the faster of graph mode and XLA.
    """
    return (_uplink(*x) for x in UPLINKS)


def pusch_study() -> Iterator[Row]:
    """The seconds of a whole sweep on the PUSCH, with the tracing but without loading the kernels.

    It has 4 users and 4 antennas on UMi, 16 PRBs, and 1000 transport blocks at each of 5 points.
    """
    detectors = ["lmmse", "rkcd", "oamp:variant=ep", "list"]
    link = {"link": "pusch", "channel": "umi", "num_streams": 4, "num_rx_ant": 4, "progress": False}
    sweep(detectors, **link, ebno_db=[0], max_frames=1)
    began = time.perf_counter()
    result = sweep(
        detectors, **link, ebno_db=[4, 8, 12, 16, 20], max_frames=250, target_errors=10**9
    )
    seconds, gaps = time.perf_counter() - began, result.summary(0.2)[1:]
    yield {"seconds": seconds} | {f"{x['detector']} to LMMSE [dB]": x["gap_db"] for x in gaps}
