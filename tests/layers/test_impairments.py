"""Every layer on data that breaks its model, beside Sionna's detectors on the same samples."""

import functools
import warnings

import numpy as np
import pytest
from sionna.phy.mimo import KBestDetector, LinearDetector, lmmse_equalizer

from benchmarks import impairments
from benchmarks.impairments import IMPAIRMENTS, impaired
from benchmarks.nonlinear import coded
from benchmarks.samples import draw, scenario
from sionna_odemmse import sweep
from sionna_odemmse.backend import ops

from ..line import gradient_of, output_and_gradients, tensor, without_gradients
from ..table import (
    DETECTORS,
    LINEAR,
    assert_close,
    having,
    in_mode,
    make,
    portable,
    with_report,
    without,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*reached max_iter:RuntimeWarning")
# The settings that decompose G, beside each layer's defaults.
CASES = {
    **{name: (name, {}) for name in DETECTORS},
    "cg": ("cg", {"precondition": True}),  # or rounding undoes its steps beside a strong user
    "flow": ("ode", {"t": 100.0}),
    "net2": ("oamp", {"learnable": True}),
}


def received(impairment, n=4, m=8, no=0.3, count=1000, bits=4, kind="Rayleigh", **settings):
    clean = draw(n, m, count, no, bits=bits, h=scenario(kind, count, n, m), dtype=complex)
    dtype = settings.pop("dtype", np.complex64)
    return impaired(clean, functools.partial(impairment, **settings), dtype)


def llrs(case, data, **options):
    name, own = CASES[case]
    with without_gradients():
        return np.asarray(make(name, "bit", data.bits.shape[-1], **own, **options)(*data.inputs))


def k_best(data):
    peer = KBestDetector("bit", data.h.shape[-1], 32, "qam", data.bits.shape[-1])
    return np.asarray(in_mode(peer, "eager")(*data.inputs))


@functools.cache
def with_peers(impairment):
    data = received(IMPAIRMENTS[impairment])
    lmmse = in_mode(LinearDetector("lmmse", "bit", "app", "qam", 4), "eager")
    return data, np.asarray(lmmse(*data.inputs)), k_best(data)


@pytest.mark.parametrize("name", having("as-published"))
def test_a_published_method_stays_finite_and_beats_guessing(name):
    for impairment in IMPAIRMENTS.values():
        data = received(impairment, count=100)
        assert np.isfinite(found := llrs(name, data)).all()
        assert data.ber(found) < 0.5


@pytest.mark.parametrize("name", without("as-published"))
@pytest.mark.parametrize("impairment", IMPAIRMENTS)
def test_no_layer_does_worse_than_sionnas_detectors(impairment, name, path):
    data, lmmse, best = with_peers(impairment)
    found = llrs(name, data)
    assert data.ber(best) * best.size > 200
    assert data.ber(found) <= 1.1 * data.ber(lmmse)
    assert data.cross_entropy(found) <= 1.1 * data.cross_entropy(lmmse) or name == "list"
    if name in LINEAR:
        assert data.cross_entropy(found) == pytest.approx(data.cross_entropy(lmmse), rel=0.05)
    if name == "list":
        assert data.cross_entropy(found) <= 1.1 * data.cross_entropy(best)
        # K-best's decisions do not depend on the noise, while the list blends with LMMSE's.
        assert data.ber(found) <= 1.3 * data.ber(best) or "too high" in impairment


@pytest.mark.enough(n=[4])
@pytest.mark.parametrize(("n", "m", "bits", "no", "kind"), [
    (4, 4, 4, 0.1, "Rayleigh"), (8, 8, 2, 0.5, "Kronecker"), (3, 4, 6, 0.02, "Rician"),
])  # fmt: skip
def test_the_list_keeps_up_with_k_best_however_low_the_stated_noise(n, m, bits, no, kind, path):
    link = {"n": n, "m": m, "no": no, "bits": bits, "kind": kind, "count": 1000}
    low = received(impairments.stated, **link, factor=1e-4)
    best = k_best(low)
    assert low.ber(best) * best.size > 200
    for data in (low, low._replace(s=0 * low.s)):
        found = llrs("list", data)
        assert data.ber(found) <= 1.3 * low.ber(best)
        assert data.cross_entropy(found) <= 1.1 * low.cross_entropy(best)


@functools.cache
def with_a_code():
    data, lost = coded(scenario("Rayleigh", 5040, 4, 8), 0.85, 4)
    data = data._replace(s=data.s / 4)
    return data, lost, lost(llrs("ode", data)).sum()


@pytest.mark.parametrize("name", ["oamp", "ep"])
@pytest.mark.parametrize(("n", "m", "no"), [(6, 12, 0.5), (8, 8, 0.1), (4, 3, 0.01)])
def test_message_passing_never_falls_behind_lmmse_for_too_low_a_noise(name, n, m, no):
    for factor in (0.25, 1e-2, 1e-4, 0):
        data = received(impairments.stated, n, m, no, factor=factor)
        found, linear = (data.ber(llrs(x, data)) for x in (name, "ode"))
        # With antennas to spare, the residual shows a gross error, and most of the gain stays.
        assert found <= (0.85 if m > n and factor < 0.1 else 1.1) * linear


@pytest.mark.stood_in_by("test_the_list_keeps_up_with_k_best_however_low_the_stated_noise")
@pytest.mark.parametrize("name", ["ep", "list"])
def test_a_slightly_low_noise_costs_no_more_codewords_than_it_costs_lmmse(name):
    """Only some vectors refute such a noise, which puts a codeword's LLRs on two scales."""
    data, lost, limit = with_a_code()
    assert 20 < limit < 100
    assert lost(llrs(name, data)).sum() <= limit


@pytest.mark.enough(path=["kernel"])
@pytest.mark.parametrize("name", ["oamp", "ep", "list"])
def test_a_prior_still_helps_when_the_noise_is_stated_too_low(name, path):
    data = received(impairments.stated, 4, 6, 0.3, factor=1e-4)
    prior = np.random.default_rng(0).normal(4 * (2 * data.bits - 1), 8**0.5).astype(np.float32)
    layer, true = make(name, "bit"), data._replace(s=1e4 * data.s)
    alone, helped, best = (
        data.cross_entropy(layer(*x.inputs, prior=p))
        for x, p in ((data, None), (data, prior), (true, prior))
    )
    assert best < helped < 0.85 * alone


@pytest.mark.slow
def test_a_graph_searches_again_in_parts_with_the_same_result_and_gradient():
    """`test_blocks.py` has the same under XLA, with a batch of unknown size."""
    data = received(impairments.stated, 3, 4, 0.1, 37, 2, factor=0.05, dtype=complex)
    layer = make("list", bits=2, precision="double")
    both = output_and_gradients(layer, lambda llr: ops.tanh(llr / 50))
    inputs = list(map(tensor, data.inputs))
    with portable():
        found = in_mode(both, "graph")(*inputs)
    for ours, expected in zip(found, both(*inputs), strict=True):
        assert_close(np.ravel(ours), np.ravel(expected), 1e-6)


def assert_slope(layer, data, tolerance):
    """Of a bounded loss along a direction of h, against central differences in double precision."""
    direction = data.h * np.random.default_rng(0).normal(size=data.h.shape)

    def loss(h, precision):
        llr = layer(precision)(tensor(data.y), h, tensor(data.s))
        return ops.sum(ops.tanh(llr / 5) * ops.constant(2 * data.bits - 1, llr.dtype))

    ahead, behind = (float(loss(tensor(data.h + x * direction), "double")) for x in (1e-8, -1e-8))
    precision = "double" if tolerance < 1e-3 else "single"
    (found,) = gradient_of(lambda h: loss(h, precision))(tensor(data.h))
    assert np.vdot(found, direction).real == pytest.approx((ahead - behind) / 2e-8, rel=tolerance)


@pytest.mark.enough(name=["oamp", "list"])
@pytest.mark.parametrize("name", ["oamp", "ep", "list"])
def test_the_gradient_follows_the_measured_noise(name):
    data = received(impairments.stated, 3, 6, 0.5, 8, 2, factor=0.15, dtype=complex)
    options = {} if name == "list" else {"num_iter": 3}
    assert_slope(lambda x: make(name, "bit", 2, precision=x, **options), data, 1e-4)


@pytest.mark.enough(path=["portable"])
def test_the_flow_keeps_its_gradient_beside_a_strong_user(path):
    data = received(impairments.strong_users, 4, 6, 1.0, 8, 2, decibels=60, dtype=complex)
    assert_slope(lambda x: make("ode", "bit", 2, precision=x, t=0.3), data, 2e-2)


@functools.cache
def with_strong_users(case, n, m, no, kind, strong):
    raised = {"decibels": 80, "users": strong, "dtype": complex}
    data = received(impairments.strong_users, n, m, no, 500, kind=kind, **raised)
    return data, data.cross_entropy(llrs(case, data, precision="double"))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("n", "m", "no", "kind", "strong"), [
    (4, 8, 0.3, "Rayleigh", 1), (4, 8, 0.3, "line of sight", 2), (5, 4, 0.1, "Kronecker", 1),
])  # fmt: skip
def test_strong_users_spoil_no_weak_one(case, n, m, no, kind, strong, path):
    data, in_double = with_strong_users(case, n, m, no, kind, strong)
    assert data.cross_entropy(llrs(case, data)) <= 1.1 * in_double


@pytest.mark.parametrize("name", DETECTORS)
def test_powers_beyond_single_precision_are_reported(name, path):
    near, far = (received(impairments.strong_users, count=8, decibels=x) for x in (80, 125))
    mixed = [np.concatenate(x) for x in zip(near.inputs, far.inputs, strict=True)]
    assert np.asarray(with_report(make(name), *mixed)[1].imprecise).tolist() == [0] * 8 + [1] * 8
    for method in (make(name), make(name).estimate):
        with pytest.warns(RuntimeWarning, match='too far apart.* precision="double"'):
            method(*mixed)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*too far apart")
        make(name)(*near.inputs)
        make(name, precision="double")(*mixed)


def test_a_jammer_beyond_single_precision_is_reported(path):
    def flags(decibels):
        data = received(impairments.interferer, count=50, decibels=decibels, snapshots=np.inf)
        return np.asarray(with_report(make("ode"), *data.inputs)[1].imprecise)

    assert not flags(50).any()
    assert flags(90).mean() > 0.9


def test_a_sweep_says_when_its_channels_need_double_precision():
    h = received(impairments.strong_users, 2, 4, count=20, decibels=125).h
    link = {"channel": h, "normalize": False, "ebno_db": [0], "max_frames": 50, "progress": False}
    with pytest.warns(RuntimeWarning, match="ode got 50 vectors .* Set `precision` to double"):
        sweep(["ode"], **link)
    assert not sweep(["ode"], **link, precision="double").notes


@pytest.mark.parametrize(("variance", "gain"), [(1e6, 1), (1e9, 1), (3e38, 1), (1e20, 1e-6)])
@pytest.mark.parametrize(
    ("m", "masked", "noise"), [(8, 1, "white"), (8, 5, "full"), (4, 1, "full")]
)
def test_a_masked_antenna_is_as_good_as_none(variance, gain, m, masked, noise, path):
    y, h, s = draw(4, m, 20, 0.1 * gain**2, gain=gain, noise=noise, dtype=complex).inputs
    s = np.broadcast_to(s, (20, m, m)).copy()
    without = y[:, masked:], h[:, masked:], s[:, masked:, masked:].copy()
    s[:, range(masked), range(masked)] = variance
    x_hat, no_eff = lmmse_equalizer(*map(tensor, without), precision="double")
    found = make("ode")(y, h, s)
    assert_close(found[0], x_hat, 1e-3)
    np.testing.assert_allclose(found[1], no_eff, 1e-3)


@pytest.mark.parametrize("case", [x for x in CASES if x not in LINEAR])
def test_a_masked_antenna_costs_the_other_layers_no_more_than_its_loss(case):
    data = received(impairments.masked_antennas, variance=1e9)
    without = data._replace(y=data.y[:, 1:], h=data.h[:, 1:], s=data.s[:, 1:, 1:])
    masked, dropped = (data.cross_entropy(llrs(case, x)) for x in (data, without))
    assert masked == pytest.approx(dropped, rel=0.1)


@pytest.mark.parametrize("variance", [0, 1e-12])
def test_a_noiseless_antenna_does_not_round_the_others_away(variance, path):
    y, h, s = draw(4, 8, 200, 0.3, dtype=complex).inputs
    s[0, 0] = 1e-10
    expected = lmmse_equalizer(*map(tensor, (y, h, s)), precision="double")[1]
    s[0, 0] = variance
    assert np.mean(make("ode")(y, h, s)[1]) == pytest.approx(np.mean(expected), rel=0.05)
