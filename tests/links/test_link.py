"""`MIMOLink` with Sionna's utilities, against closed-form error rates."""

import math
import warnings

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import KroneckerModel, PerColumnModel, exp_corr_mat
from sionna.phy.mimo import EPDetector, KBestDetector, LinearDetector
from sionna.phy.utils import PlotBER, sim_ber

from sionna_odemmse import Circuit, MIMOLink
from sionna_odemmse.backend import ops

from ..line import TORCH, sim_mode
from ..table import assert_mean, make


def rayleigh_ber(ebno_db, antennas):
    """BPSK or QPSK with maximum-ratio combining, where Eb/N0 is that of each antenna."""
    p = (1 - (1 + 10 ** (-ebno_db / 10)) ** -0.5) / 2
    return p**antennas * sum(math.comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas))


@pytest.mark.parametrize(("kind", "bits"), [("qam", 2), ("pam", 1)])
@pytest.mark.parametrize("output", ["bit", "symbol", "equalized"])
def test_the_ebno_convention(kind, bits, output):
    detector = make("rkcd", output, bits, constellation_type=kind)
    sent, decided = MIMOLink(detector, 1, 2, bits, constellation_type=kind)(50_000, -1.0)
    assert_mean(np.mean(sent != decided, (1, 2)), rayleigh_ber(-1.0, 2))


@pytest.mark.stood_in_by("test_a_coded_link_has_a_waterfall")
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_in_sim_ber(mode):
    link, points = MIMOLink(make("rkcd", "bit", 2), 1, 2, 2), [-3.0, 2.0]
    ber, _ = sim_ber(link, points, 20_000, 2, **sim_mode(mode), verbose=False)
    for found, expected in zip(ber.numpy(), (rayleigh_ber(x, 2) for x in points), strict=True):
        assert found == pytest.approx(expected, abs=4.5 * (expected / 40_000) ** 0.5)


def test_ber_and_ser_in_plot_ber():
    plot = PlotBER()
    for errors in ("bit", "symbol"):
        config.seed = 1
        link = MIMOLink(make("sor", "bit", 4), 2, 4, 4, errors=errors)
        plot.simulate(link, np.array([5.0]), 20_000, 1, show_fig=False, verbose=False)
    ber, ser = (float(curve[0]) for curve in plot.ber)
    assert 0 < ser / 4 < ber < ser / 3  # with Gray labels, few symbols have two wrong bits


@pytest.mark.parametrize(
    ("options", "tx", "rx"),
    [
        ({"tx_corr": 0.8}, 0.8, 0),
        ({"rx_corr": 0.5, "tx_corr": -0.3}, -0.3, 0.5),
        ({"spatial_corr": KroneckerModel(r_rx=exp_corr_mat(0.6, 3))}, 0, 0.6),
        ({"spatial_corr": PerColumnModel(exp_corr_mat([0.4, 0.4], 3))}, 0, 0.4),
    ],
)
def test_correlation_reaches_the_right_side(options, tx, rx):
    seen = []

    def detector(y, h, s):
        seen.append(h.numpy())
        return y[:, :2], ops.ones_like(ops.real(y[:, :2]))

    MIMOLink(detector, 2, 3, 2, **options)(20_000, 0.0)
    (h,) = seen
    assert_mean((h[:, 0, 0] * h[:, 0, 1].conj()).real, tx)
    assert_mean((h[:, 0, 0] * h[:, 2, 0].conj()).real, rx**2)


def test_sionnas_detectors_fit_too():
    def wrong(detector):
        config.seed = 1
        return np.not_equal(*MIMOLink(detector, 4, 4, 2)(4000, 8.0))

    lmmse = wrong(LinearDetector("lmmse", "bit", "app", "qam", 2, hard_out=True))
    np.testing.assert_array_equal(wrong(make("ode", "symbol", 2)), lmmse)
    assert wrong(EPDetector("bit", 2)).sum() < lmmse.sum() / 2
    assert wrong(KBestDetector("symbol", 4, 8, "qam", 2, hard_out=True)).sum() < lmmse.sum() / 2
    real = KBestDetector("symbol", 4, 8, "qam", 2, hard_out=True, use_real_rep=True)
    if not np.allclose(np.abs(real._constellation), 0.5**0.5):
        # Sionna 2.2 takes the sample deviation of the two levels, which is √2 times too large.
        with pytest.warns(RuntimeWarning, match="levels that are 0.707 times"):
            assert wrong(real).sum() > lmmse.sum() / 2
        real._constellation = real._constellation * 2**0.5
        real._sym_pattern = real._sym_pattern * 2**0.5
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert wrong(real).sum() < lmmse.sum() / 2
    with pytest.raises(ValueError, match="`detector` is for 4 bits per symbol"):
        wrong(EPDetector("symbol", 4, hard_out=True))


def test_a_coded_link_has_a_waterfall():
    link = MIMOLink(make("rkcd", "bit", 2), 2, 4, 2, coderate=0.5, code_length=200)
    _, bler = sim_ber(link, [-9.0, 0.0], 50, 1, **sim_mode("graph"), verbose=False)
    assert bler[0] > 0.9
    assert bler[1] == 0


def test_nan_is_never_a_decision():
    def broken(y, h, s):
        return make("ode", "bit", 2)(y * np.nan, h, s)

    for errors in ("bit", "symbol"):
        assert np.not_equal(*MIMOLink(broken, 2, 4, 2, errors=errors)(10, 0.0)).all()


@pytest.mark.parametrize(
    ("detector", "options", "message"),
    [
        ({"bits": 4}, {}, "`detector` is for 4 bits per symbol, but the link sends 2"),
        ({"constellation_type": "pam"}, {}, "`detector` has other constellation points"),
        ({"hard_out": True}, {"coderate": 0.5}, "`detector` must have hard_out=False"),
        ({}, {"tx_corr": 1.0}, "`tx_corr` must lie strictly between -1 and 1"),
        ({}, {"coderate": 0.1}, "`coderate` must lie between"),
    ],
)
def test_a_link_that_cannot_work_is_refused(detector, options, message):
    with pytest.raises(ValueError, match=message):
        MIMOLink(make("rkcd", "bit", **{"bits": 2, **detector}), 2, 4, 2, **options)


@pytest.mark.parametrize("options", [{"channel": "los"}, {"channel": "rician", "csi_error": 0.1}])
def test_all_draws_come_from_sionnas_generator(options):
    """CI also runs this under Sionna 2.0, whose own functions take other arguments."""
    layer = make("ode", bits=2, t=1.0, analog_noise=0.1, circuit=Circuit(weight_error=0.01))
    seen = []
    link = MIMOLink(lambda *x: seen.append(layer(*x)) or seen[-1], 2, 8, 2, **options)
    for other_seed in (1, 2):
        config.seed = 0
        if TORCH:
            ops.FRAMEWORK.manual_seed(other_seed)
        link(5, 10.0)
    np.testing.assert_array_equal(seen[0], seen[1])
    link(5, 10.0)
    assert not np.array_equal(seen[1][0], seen[2][0])
