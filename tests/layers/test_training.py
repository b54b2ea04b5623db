"""What the learnable layers gain by training, and what they keep."""

import numpy as np
import pytest
from sionna.phy import config

from benchmarks.learning import trained_and_untrained_ser
from benchmarks.samples import draw
from sionna_odemmse import MIMOLink
from sionna_odemmse.backend import ops
from sionna_odemmse.experiments.training import qpsk_mean, train

from ..line import without_gradients
from ..table import make
from .test_priors import assert_extrinsic


@pytest.fixture(scope="module")
def training():
    """OAMP-Net2 with LLRs out, and its SER after and before it was trained."""
    layer = make("oamp", "bit", 2, learnable=True, precision="double")
    fresh = draw(8, 8, 25_000, 0.04, bits=2, gain=8**-0.5)

    def batch(step):
        data = draw(8, 8, 256, 0.04, bits=2, gain=8**-0.5, seed=step + 1)
        return data.x, data.y, data.h

    def ser():
        return fresh.llr_ser(ops.to_numpy(layer(*fresh.inputs)))

    before = ser()
    train(lambda y, h: qpsk_mean(layer(y, h, 0.04)), layer.weights, batch, 300, as_graph=False)
    trained = make("oamp", "bit", 2, learnable=True)
    trained.set_weights(layer.get_weights())
    return trained, ser(), before


def test_training_oamp_net2_cuts_its_ser_by_a_quarter(training):
    _, after, before = training
    assert before == pytest.approx(1.2e-2, rel=0.2)
    assert after <= 0.75 * before


def test_trained_oamp_net2_is_extrinsic(training):
    assert_extrinsic(training[0])


def test_trained_oamp_net2_gains_from_passes(training):
    def wrong(passes):
        config.seed = 0
        link = MIMOLink(training[0], 4, 4, 2, coderate=0.5, code_length=200, passes=passes)
        with without_gradients():
            sent, decided = link(60, 1.0)  # where a quarter of the blocks fail at first
        return np.any(np.asarray(sent) != np.asarray(decided), -1).sum()

    once = wrong(1)
    assert once > 30
    assert wrong(3) < once / 4


def test_learnable_rkcd_starts_from_the_chebyshev_steps():
    data = draw(8, 16, 10, 0.1)
    layers = (make("rkcd", num_iter=5, learnable=learnable) for learnable in (False, True))
    np.testing.assert_array_equal(*(layer.trajectory(*data.inputs) for layer in layers))


@pytest.mark.slow
def test_training_improves_unrolled_rkcd():
    layer = make("rkcd", num_iter=4, learnable=True)
    after, before = trained_and_untrained_ser(layer, 16, 32, 4, 0.01, steps=100)
    assert after < 0.9 * before
