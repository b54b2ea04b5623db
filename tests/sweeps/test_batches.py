"""A batch is the same whether its stages run eagerly, as the first do, or as graphs."""

import numpy as np
import pytest

from sionna_odemmse import MIMOLink, ODEMMSEDetector
from sionna_odemmse.backend import ops
from sionna_odemmse.links import chain
from sionna_odemmse.sweeps.runner import prepared
from sionna_odemmse.sweeps.running.batches import Simulator

from ..line import tensorflow_only

LINKS = {
    "Kronecker": {"rx_corr": 0.5, "csi_error": 0.01},
    "passes": {"coderate": 0.5, "code_length": 96, "passes": 2},
    "Rician": {"channel": "rician", "precision": "double", "modulation": ["qpsk", "16qam"]},
    "own channels": {"channel": np.random.default_rng(0).normal(size=(9, 3, 4, 2)) @ [1, 1j]},
    "CDL": {"channel": "cdl-d", "coderate": 0.5, "code_length": 96},
    "UMa": {"channel": "uma", "frames_per_drop": 4},
}
SLOW = dict.fromkeys(("Rician", "own channels", "CDL", "UMa"), pytest.mark.slow)


def equalize(y, h, s):
    return ODEMMSEDetector("equalized", precision=("double", "single")[ops.is_single(y)])(y, h, s)


def simulator(link):
    options = {"num_streams": 2, "num_rx_ant": 3, "ebno_db": [0], "batch_size": 24}
    return Simulator(
        prepared({"ode": "ode", "list": "list", "own": equalize}, **options, **LINKS[link])[0]
    )


@tensorflow_only
@pytest.mark.parametrize("link", [pytest.param(x, marks=SLOW.get(x, ())) for x in LINKS])
def test_graphs_keep_every_bit_of_the_samples_and_counts(link, monkeypatch):
    def batches(each):
        frames = [[*map(ops.to_numpy, each._send(-1.0, index)[0])] for index in (0, 1)]
        counts = [each.run(-1.0, start, start + 24) for start in (0, 24)]
        assert not counts[0].failures
        return frames, [x._replace(nanoseconds=0) for batch in counts for x in batch[0]]

    monkeypatch.setenv("AUTOGRAPH_STRICT_CONVERSION", "1")  # an error in place of its warning
    each, modes, source = simulator(link), [], chain.ebnodb2no
    monkeypatch.setattr(
        chain, "ebnodb2no", lambda *x, **y: modes.append(ops.is_eager()) or source(*x, **y)
    )
    monkeypatch.setattr("sionna_odemmse.backend.tf.repetition.EAGER_CALLS", 100)
    expected = batches(each)
    monkeypatch.setattr("sionna_odemmse.backend.tf.repetition.EAGER_CALLS", 0)
    np.testing.assert_equal(batches(each), expected)
    assert modes == [True] * 4 + [False]
    assert all(x.bit_errors for x in expected[1][::3])


@tensorflow_only
@pytest.mark.parametrize("channel", ["kronecker", pytest.param("umi", marks=pytest.mark.slow)])
def test_the_uplink_keeps_its_samples_in_graphs_and_its_scrambling(channel, monkeypatch):
    monkeypatch.setenv("AUTOGRAPH_STRICT_CONVERSION", "1")
    options = {"link": "pusch", "num_streams": 2, "num_rx_ant": 2, "num_prbs": 1, "speed": 30}
    each = Simulator(prepared(["ode"], **options, channel=channel, batch_size=3)[0])
    expected = each._send(0.0, 0)[0]
    assert not each.run(0.0, 0, 3).failures
    monkeypatch.setattr("sionna_odemmse.backend.tf.repetition.EAGER_CALLS", 0)
    monkeypatch.delattr("sionna.phy.fec.scrambling.TB5GScrambler._generate_scrambling")
    for found, wanted in zip(each._send(0.0, 0)[0], expected, strict=True):
        np.testing.assert_array_equal(found, wanted)
    assert not each.run(0.0, 0, 3).failures


def test_a_link_and_a_sweep_decode_in_the_kernel(decodings):
    MIMOLink(ODEMMSEDetector(num_bits_per_symbol=2), 2, 3, 2, coderate=0.5, passes=2)(5, 0.0)
    assert decodings == [10, 10]
    simulator("passes").run(0.0, 0, 24)
    assert decodings[2:] == [48] * 5  # The function takes no prior, and so has one pass.
