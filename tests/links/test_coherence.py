"""Block fading, in a link and in a sweep."""

import numpy as np
import pytest
from scipy import stats
from sionna.phy import config
from sionna.phy.mimo import LinearDetector

from sionna_odemmse import ListDetector, MIMOLink, ODEMMSEDetector, sweep

from ..line import TORCH, tensor, traced
from ..table import assert_mean, make
from .test_fading import DATA, seen
from .test_link import rayleigh_ber

CODE = {"coderate": 0.5, "code_length": 40}  # 20 vectors of QPSK
SMALL = {"num_streams": 2, "num_rx_ant": 4, "modulation": "qpsk", "progress": False}


def runs(h):
    """The lengths of the runs of equal channels."""
    return np.diff([0, *np.flatnonzero(np.any(h[1:] != h[:-1], (1, 2))) + 1, len(h)]).tolist()


@pytest.mark.parametrize(
    ("frames", "options", "expected"),
    [
        (10, {"coherence": 4}, [4, 4, 2]),
        (10, {"coherence": 4, "csi_error": 0.1, "rx_corr": 0.5}, [4, 4, 2]),
        (10, {"coherence": 4, "channel": "los"}, [4, 4, 2]),
        (10, {"coherence": 4, "channel": "cdl-c"}, [4, 4, 2]),
        (3, {"coherence": 64, "channel": DATA}, [3]),
        (2, {"coherence": 8, **CODE}, [8, 8, 4] * 2),
        (2, {"coherence": 39, **CODE}, [20, 20]),
        (3, {"coherence": 45, **CODE}, [40, 20]),
    ],
)
def test_consecutive_vectors_share_a_channel(frames, options, expected):
    assert runs(seen(frames, **options)[1]) == expected


def test_each_vector_passes_through_its_own_channel_with_noise_of_its_own():
    y, h, _, bits = seen(5001, 10.0, coherence=7)
    x = (1 - 2 * bits.reshape(-1, 2, 2)) @ [1, 1j] / 2**0.5
    noise = y - (h @ x[..., None])[..., 0]
    assert_mean(np.mean(np.abs(noise) ** 2, -1), 0.05)
    assert_mean((noise[1:, 0] * noise[:-1, 0].conj()).real, 0)


@pytest.mark.parametrize(
    ("options", "channels"), [({}, (1, 8)), (CODE, (15, 8)), (CODE | {"passes": 2}, (15, 8))]
)
def test_a_layer_gets_each_channel_once_and_decides_as_for_each_vector(options, channels):
    class Recording(ListDetector):
        def call(self, y, h, s, prior=None):
            shapes.append((tuple(y.shape), tuple(h.shape)))
            return super().call(y, h, s, prior=prior)

    def decided(detector):
        config.seed = 3
        return MIMOLink(detector, 2, 4, 2, coherence=8, **options)(5, -7.0)

    shapes, plain = [], make("list", "bit", 2)
    sent, found = decided(Recording(num_bits_per_symbol=2))
    assert set(shapes) == {((*channels, 4), (channels[0], 1, 4, 2))}
    expected = decided(lambda y, h, s, prior=None: plain(y, h, s, prior=prior))[1]
    np.testing.assert_array_equal(found, expected)
    assert 0 < np.mean(sent != found) < 0.4


@pytest.mark.slow
def test_in_a_graph():
    link = traced(MIMOLink(make("ode", "bit", 2), 2, 4, 2, coherence=8, **CODE))
    np.testing.assert_array_equal(*link(3 if TORCH else tensor(3), 30.0))


def test_a_sweep_counts_alike_for_all_and_shares_the_cost_out():
    layer = ODEMMSEDetector(num_bits_per_symbol=2)
    sionnas = LinearDetector("lmmse", "bit", "app", "qam", 2)
    detectors = {"ours": layer, "Sionna's": sionnas, "bound": "mfb"}
    ours, theirs, bound = sweep(
        detectors, **SMALL, coherence=7, ebno_db=[-4], max_frames=999
    ).rows()
    assert bound["bit_errors"] < ours["bit_errors"] == theirs["bit_errors"]
    assert ours["multiplications"] == theirs["multiplications"] == round(layer.cost(2, 4).mean(7))
    assert ours["unconverged"] == 0
    (row,) = sweep(["ode"], **SMALL, **CODE, coherence=8, ebno_db=[0], max_frames=9).rows()
    cost = layer.cost(2, 4)
    shared = 3 * (cost.per_channel + cost.soft_output) / 20
    assert row["multiplications"] == round(cost.per_vector + shared)


def test_the_intervals_count_channels():
    """Each of 60 points, which differ by next to nothing, has samples of its own."""
    points, options = 1e-6 * np.arange(60), {**SMALL, "num_streams": 1, "num_rx_ant": 1}
    rows = sweep(["ode"], **options, coherence=100, ebno_db=points, max_frames=4000).rows()
    truth, rates = rayleigh_ber(0, 1), np.array([x["ber"] for x in rows])
    missed = sum(not x["ber_low"] < truth < x["ber_high"] for x in rows)
    assert missed <= stats.binom.ppf(0.999, 60, 0.05)
    # An interval for independent vectors would miss far more often.
    assert np.sum(np.abs(rates - truth) > 1.96 * (truth / 4000) ** 0.5) > 20
    assert {x["status"] for x in rows} == {"below target"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coherence": 0}, "`coherence` must be at least 1"),
        ({"coherence": 64, "batch_size": 10}, "64 frames share a channel, so `batch_size`"),
        ({"coherence": 5, "channel": "umi", "frames_per_drop": 8}, "a multiple of 5"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(["ode"], **SMALL, **options)
