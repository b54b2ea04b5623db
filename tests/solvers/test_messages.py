"""OAMP and EP are never much worse than LMMSE, and know when they are unsure."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import EPDetector, LinearDetector

from benchmarks.nonlinear import coded
from benchmarks.samples import draw, gaussian, noise_for, scenario

from ..table import assert_close, assert_mean, make, portable

both = pytest.mark.parametrize("name", ["oamp", "ep"])
HARD = [
    ("0.3", 2, 8, 1e-3),
    ("1", 4, 8, 1e-2),
    ("line of sight", 2, 2, 3e-3),
    ("line of sight", 8, 32, 3e-3),
    ("Rician", 4, 8, 0.1),
    ("Kronecker", 8, 8, 0.01),
    ("Rayleigh", 3, 3, 2.0),
]


@both
@pytest.mark.parametrize(("kind", "n", "m", "no"), HARD)
def test_the_soft_output_is_honest(name, kind, n, m, no):
    data = draw(n, m, 30_000 // n, no, h=scenario(kind, 30_000 // n, n, m))
    lmmse = LinearDetector("lmmse", "bit", "app", "qam", 4)(*data.inputs)
    assert data.cross_entropy(make(name, "bit")(*data.inputs)) <= 1.1 * data.cross_entropy(lmmse)
    if name == "oamp":
        x_hat, no_eff = make(name)(*data.inputs)
        assert 0.7 < np.mean(np.abs(x_hat - data.x) ** 2 / no_eff) < 1.4


@pytest.mark.parametrize("no", [1e-3, 1e-6])
def test_no_eff_follows_the_noise_below_the_floor_of_single_precision(no, path):
    data = draw(4, 8, 1000, no)
    x_hat, no_eff = make("oamp")(*data.inputs)
    assert 0.7 < np.mean(np.abs(x_hat - data.x) ** 2 / no_eff) < 1.4


@pytest.mark.stood_in_by("test_the_soft_output_is_honest")
@pytest.mark.parametrize(("kind", "n", "m", "no"), HARD[:2])
def test_close_users_lose_no_codewords_and_are_not_called_converged(kind, n, m, no):
    data, lost = coded(scenario(kind, 5040, n, m), no, 4)
    layer = make("oamp", "bit")
    llr = layer(*data.inputs)
    assert lost(llr).sum() <= lost(make("ode", "bit")(*data.inputs)).sum() + 1
    wrong = np.any((llr > 0) != data.bits, (1, 2))
    assert (
        np.mean(layer.convergence(*data.inputs).converged[wrong]) < 1 / 3
    )  # some look right to any detector


@pytest.mark.enough(n=[8])
@pytest.mark.parametrize(
    ("n", "m", "bits", "no", "ser"),
    [(16, 32, 2, 0.1, 0.0035), (8, 8, 2, 0.04, 0.0046), (32, 32, 4, 0.01, 0.0079)],
)
def test_oamp_keeps_the_gain_of_its_last_iteration(n, m, bits, no, ser):
    """`ser` is what OAMP without the mixture makes of the same samples."""
    data = draw(n, m, 300_000 // n, no, bits=bits, gain=m**-0.5)
    assert data.ser(make("oamp", bits=bits)(*data.inputs)[0]) <= 1.1 * ser


@pytest.mark.enough(kind=["Rayleigh"])
@pytest.mark.parametrize(
    ("kind", "n", "bits"), [("Rayleigh", 4, 6), ("Kronecker", 8, 4), ("UMi", 4, 4)]
)
def test_ep_has_the_errors_of_sionnas_and_better_llrs(kind, n, bits):
    h = scenario(kind, 32_000 // n, n, n)
    data = draw(n, n, len(h), noise_for(0.2, n, n, bits, h[:500]), bits=bits, h=h)
    theirs = EPDetector("bit", bits)(data.y, data.h, np.tile(data.s, (len(h), 1, 1)))
    ours = make("ep", "bit", bits)(*data.inputs)
    assert data.llr_ser(ours) <= 1.25 * data.llr_ser(theirs)
    assert data.cross_entropy(ours) <= data.cross_entropy(theirs)


@both
def test_one_iteration_is_lmmse(name, path):
    inputs = draw(3, 4, 20, 0.2, spread_db=20, dtype=complex).inputs
    lmmse = LinearDetector("lmmse", "bit", "app", "qam", 4, precision="double")
    assert_close(make(name, "bit", num_iter=1, precision="double")(*inputs), lmmse(*inputs), 1e-8)


@given(
    name=st.sampled_from(["oamp", "ep"]),
    n=st.integers(1, 9),
    m=st.integers(1, 12),
    snr=st.floats(-10, 40),
    bits=st.sampled_from([1, 2, 3, 6]),
    silent=st.booleans(),
)
def test_both_paths_agree(name, n, m, snr, bits, silent):
    y, h, s = draw(
        n, m, 19, 10 ** (-snr / 10), rho=0.5, spread_db=10, noise="full", dtype=complex
    ).inputs
    h[::2, :, 0] *= not silent
    layer = make(
        name,
        "bit",
        bits,
        constellation_type="pam" if bits % 2 else "qam",
        precision="double",
        num_iter=4,
    )
    found = layer(y, h, s)
    with portable():
        np.testing.assert_allclose(found, layer(y, h, s), 1e-4, 1e-4)


def test_ep_takes_any_constellation():
    rng, ring = np.random.default_rng(0), np.exp(2j * np.pi * np.arange(8) / 8)
    h, sent = gaussian(rng, 3000, 4, 4), rng.integers(0, 8, (3000, 4))
    y = (h @ ring[sent][..., None])[..., 0] + 0.2 * gaussian(rng, 3000, 4)
    points = {"constellation": Constellation("custom", 3, ring), "hard_out": True}
    ep, lmmse = (np.mean(make(x, "symbol", 3, **points)(y, h, 0.04) != sent) for x in ("ep", "ode"))
    assert ep < lmmse / 3


def test_wrong_variants():
    with pytest.raises(ValueError, match="`variant` must be one of 'oamp', 'ep'"):
        make("oamp", variant="amp")
    with pytest.raises(ValueError, match='`variant` must be "oamp"'):
        make("ep", learnable=True)


def test_published_oamp_follows_its_state_evolution():
    """Ma and Ping's recursion for the MSE, which holds for large systems of any spectrum."""
    n, m, no = 128, 192, 0.25
    data = draw(n, m, 40, no, bits=2, gain=m**-0.5, dtype=complex)
    states = make("published", bits=2, num_iter=3).trajectory(*data.inputs)
    errors = np.mean(np.abs(np.asarray(states) - data.x) ** 2, -1)
    values, v2 = np.linalg.svd(data.h, compute_uv=False) ** 2, 1.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    for found in errors[1:]:
        tau2 = 1 / (1 / np.mean(no * v2 / (no + v2 * values)) - 1 / v2)
        mse = 1 - np.tanh(1 / tau2 + nodes / tau2**0.5) @ weights / weights.sum()
        assert_mean(found, mse)
        v2 = 1 / (1 / mse - 1 / tau2)
    assert errors[3].mean() < 0.8 * errors[1].mean()
