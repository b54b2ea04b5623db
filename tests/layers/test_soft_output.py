"""`no_eff` is the error variance of `x_hat`, and a decoder can rely on it."""

import itertools

import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import LinearDetector

from benchmarks.samples import channels, draw, gaussian, noise_for
from sionna_odemmse import Circuit

from ..line import traced
from ..table import LINEAR, SIZES, assert_close, assert_mean, make

EARLY = {"rkcd": {"num_iter": 3}, "sor": {"num_iter": 3}, "ode": {"t": 0.02}, "tode": {"t": 0.02}}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *EARLY.items(),
        ("rkcd", {"eta": 2.0}),
        ("rkcd", {"num_iter": 4, "init": "matched_filter"}),
        ("ode", {"eta": 0.0, "solver": "rk4", "t": 0.1}),
    ],
)
def test_exact_method_is_the_dense_formula(name, options):
    data, no = draw(5, 7, 1, 0.3, dtype=complex), 0.3
    h, layer = data.h[0], make(name, precision="double", soft_output="exact", **options)
    w = layer.estimate(np.eye(7), h, no=no).numpy().T  # x = W·y
    gain = np.diag(w @ h)
    power = np.diag(w @ (h @ h.conj().T + no * np.eye(7)) @ w.conj().T).real
    x_hat, no_eff = layer(data.y[0], h, no=no)
    assert_close(x_hat, w @ data.y[0] / gain, 1e-5)
    assert_close(no_eff, power / np.abs(gain) ** 2 - 1, 1e-5)


@pytest.mark.enough(n=[4])
@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize("early", [False, True])
@pytest.mark.filterwarnings("ignore:.*reached max_iter:RuntimeWarning")
def test_no_eff_is_calibrated(n, m, early):
    for seed, (rho, spread) in enumerate(itertools.product((0, 0.7), (0, 20))):
        data = draw(n, m, 12_000 // n, (m - n + 1) / 20, rho=rho, spread_db=spread, seed=seed)
        # Several vectors on each channel: one vector's errors move together after few steps.
        rng = np.random.default_rng(seed)
        x = rng.choice(data.points, (8, *data.x.shape))
        y = (data.h @ x[..., None])[..., 0] + gaussian(rng, 8, *data.y.shape) * data.s[0, 0] ** 0.5
        for name in LINEAR:
            equalize = make(name, **EARLY[name]) if early else make(name)
            x_hat, no_eff = equalize(y, data.h, data.s)
            assert 0.9 < np.mean(np.abs(x_hat - x) ** 2 / no_eff) < 1.1, (name, rho, spread)


@pytest.mark.parametrize("options", [{}, {"num_iter": 3}])
def test_fast_method_is_near_the_exact_one(options):
    data = draw(60, 80, 60, 1.0, rho=0.5, spread_db=10)
    fast, exact = (
        make("rkcd", soft_output=x, **options)(*data.inputs)[1] for x in ("fast", "exact")
    )
    assert 0.9 < np.mean(exact / fast) < 1.1
    assert 0 < np.std(10 * np.log10(fast / exact)) < 1.5


@pytest.mark.parametrize(("name", "t"), [("ode", None), ("ode", 0.1), ("tode", 0.3)])
def test_no_eff_counts_analog_noise(name, t):
    data = draw(4, 8, 8000, 0.1)
    x_hat, no_eff = make(name, t=t, analog_noise=2.0)(*data.inputs)
    assert np.mean(no_eff / make(name, t=t)(*data.inputs)[1]) > 1.1
    assert_mean(np.mean(np.abs(x_hat - data.x) ** 2 / no_eff, -1), 1.0)


@pytest.mark.enough(n=[4])
@pytest.mark.parametrize(
    ("n", "m", "rho", "spread", "no"),
    [
        (4, 16, 0, 0, 3.0),
        (16, 64, 0, 0, 11.5),
        pytest.param(60, 80, 0.7, 0, 1.2, marks=pytest.mark.slow),
    ],
)
def test_ldpc_loses_under_a_tenth_of_a_decibel(n, m, rho, spread, no):
    """Ours have no more wrong codewords than LMMSE has with the same noise made 0.1 dB stronger."""
    rng, encoder = np.random.default_rng(0), LDPC5GEncoder(252, 504)
    decode = traced(LDPC5GDecoder(encoder))
    bits = rng.integers(0, 2, (480, 252)).astype(np.float32)
    x = Mapper("qam", 4)(encoder(bits)).numpy().reshape(-1, n, 126).swapaxes(1, 2).reshape(-1, n, 1)
    h, w = channels(rng, len(x), n, m, rho, spread).astype(np.complex64), gaussian(rng, len(x), m)

    def wrong(detector, no):
        y = ((h @ x)[..., 0] + no**0.5 * w).astype(np.complex64)
        llr = detector(y, h, no * np.eye(m, dtype=np.complex64)).numpy()
        llr = llr.reshape(-1, 126, n, 4).swapaxes(1, 2).reshape(480, 504)
        return np.any(decode(llr) != bits, -1).sum()

    limit = wrong(LinearDetector("lmmse", "bit", "app", "qam", 4), no * 10**0.01)
    assert 10 < limit < 240
    for name in ("rkcd", "ode"):
        assert wrong(make(name, "bit"), no) <= limit


@pytest.mark.slow
def test_probes_cost_less_information_than_a_tenth_of_a_decibel():
    """The bits' cross-entropy resolves hundredths of a decibel, which wrong codewords cannot."""

    def cross_entropy(detector, no):
        data = draw(60, 80, 1500, no, rho=0.7)
        labels = np.abs(data.x[..., None] - data.points).argmin(-1)
        signs = 2 * (labels[..., None] >> np.arange(3, -1, -1) & 1) - 1
        return np.logaddexp(0, -signs * detector(*data.inputs)).mean()

    no = noise_for(0.42, 60, 80, rho=0.7)
    limit = cross_entropy(LinearDetector("lmmse", "bit", "app", "qam", 4), no * 10**0.01)
    assert cross_entropy(make("rkcd", "bit"), no) < limit


@pytest.mark.parametrize(
    ("name", "options"),
    [("ode", {}), ("tode", {"t": 0.05}), ("rkcd", {}), ("sor", {"num_iter": 1}), ("cg", {})],
)
def test_the_diagonal_soft_output_is_the_literatures(name, options):
    data = draw(4, 8, 20, 0.3)
    layer = make(name, soft_output="diagonal", **options)
    x_hat, no_eff = layer(*data.inputs)
    power = np.sum(np.abs(data.h) ** 2, 1)
    assert_close(x_hat, np.asarray(layer.estimate(*data.inputs)) * (power + 0.3) / power, 1e-5)
    np.testing.assert_allclose(no_eff, 0.3 / power, 1e-5)
    silent = make(name, "bit", soft_output="diagonal", **options)(
        data.y, data.h * [1, 0, 1, 1], 0.0
    )
    assert np.isfinite(silent).all()
    assert np.abs(silent[:, 1]).max() < 1e-5


def test_an_imperfect_circuit_refuses_the_diagonal_soft_output():
    with pytest.raises(ValueError, match='`soft_output` "diagonal" is not supported'):
        make("ode", soft_output="diagonal", circuit=Circuit(weight_bits=6))
