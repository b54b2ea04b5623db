"""The decoder of transport blocks, against Sionna's on the same LLRs."""

import numpy as np
import pytest
from sionna.phy import nr

from sionna_odemmse import TBDecoder
from sionna_odemmse.backend import ops

from ..line import tensor, traced
from .words import run

ENCODERS = {
    "one block": ((1000, 2000, 0.5, 2), {}, 0.86),
    "two blocks": ((9224, 13836, 2 / 3, 6), {}, 0.7),
    "two users": ((500, 1000, 0.5, 4), {"n_rnti": [1, 2], "n_id": [3, 4]}, 0.86),
}


def received(case, count, noise):
    arguments, options, deviation = ENCODERS[case]
    encoder, rng = nr.TBEncoder(*arguments, **options), np.random.default_rng(0)
    bits = rng.integers(0, 2, (count, encoder.num_tx, encoder.k)).astype(np.float32)
    y = 2 * ops.to_numpy(encoder(tensor(bits))) - 1
    y = y + noise * deviation * rng.normal(size=y.shape)
    return encoder, bits, (2 * y / (noise * deviation) ** 2).astype(np.float32)


@pytest.mark.parametrize("options", [{}, {"num_bp_iter": 25, "cn_update": "boxplus"}], ids=str)
@pytest.mark.parametrize("case", ENCODERS)
def test_it_loses_the_blocks_that_sionna_loses(case, options, decodings):
    encoder, bits, llr = received(case, 12, np.linspace(0.8, 1.2, 12)[:, None, None])
    found, expected = (run(kind(encoder, **options), llr) for kind in (TBDecoder, nr.TBDecoder))
    assert 0 < expected[1].mean() < 1
    assert np.array_equal(found[1], expected[1])
    assert np.array_equal(found[1], (found[0] == bits).all(-1))
    assert decodings == [found[1].size * encoder.num_cbs]


@pytest.mark.parametrize("precision", ["single", "double"])
def test_nan_fails_the_crc_of_its_own_block(precision):
    encoder, bits, llr = received("two users", 2, 0.5)
    llr[0, 1, 9] = np.nan
    found, crc_holds = run(TBDecoder(encoder, precision=precision, early_stop=True), llr)
    assert crc_holds.tolist() == [[True, False], [True, True]]
    assert np.array_equal(found[crc_holds], bits[crc_holds])
    assert found.dtype == ("f" if precision == "single" else "d")


def test_in_a_pusch_receiver(decodings, monkeypatch):
    monkeypatch.setenv("AUTOGRAPH_STRICT_CONVERSION", "1")  # an error in place of its warning
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    decoder = TBDecoder(transmitter)
    x, bits = transmitter(3)
    found = traced(nr.PUSCHReceiver(transmitter, tb_decoder=decoder))(x, 0.01)
    assert np.array_equal(found, bits)
    assert decodings == [3]
