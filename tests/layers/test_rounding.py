"""Nearly singular channels, on which single precision gives the results of double."""

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

from benchmarks import impairments
from benchmarks.samples import draw, gaussian, with_condition
from sionna_odemmse import Circuit, OpticalCircuit
from sionna_odemmse.backend import ops

from ..kernels.test_backward import assert_same, gradients
from ..line import gradient_of, in_mode, tensor, without_gradients
from ..selection import Without
from ..table import MAKERS, assert_close, make, portable, with_report, without

pytestmark = [
    pytest.mark.both_precisions,
    pytest.mark.filterwarnings("error:.*too far apart"),
    pytest.mark.filterwarnings("ignore:.*reached max_iter"),
]
CASES = {
    **{name: (name, {}) for name in without("own-base")},
    "sor": ("sor", {"max_iter": 100}),
    "flow": ("ode", {"t": 1e5}),
    "zero forcing": ("ode", {"eta": 0.0}),
    "OAMP-Net2": ("oamp", {"learnable": True}),
}


def layer_of(case, bits, **options):
    return make(CASES[case][0], "bit", bits, **CASES[case][1], **options)


def lmmse(y, h, no, eta=None):
    """From the singular values, which lose no digit to HᴴH."""
    u, values, vh = np.linalg.svd(h.astype(complex), full_matrices=False)
    gains = values / (values**2 + (no if eta is None else eta))
    filters = vh.conj().swapaxes(-1, -2) * gains[..., None, :] @ u.conj().swapaxes(-1, -2)
    response = filters @ h
    gain = np.einsum("...ii->...i", response)
    others = np.abs(response * (1 - np.eye(h.shape[-1]))) ** 2
    variance = others.sum(-1) + no * np.sum(np.abs(filters) ** 2, -1)
    return (filters @ y[..., None])[..., 0] / gain, variance / np.abs(gain) ** 2


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("n", "bits", "decibels", "no"), [(4, 8, 57, 1e-6), (8, 4, 120, 1e-4), (3, 10, 50, 1e-5)]
)
def test_the_errors_are_those_of_double_precision(case, n, bits, decibels, no, path):
    count = 100 if case == "list" else 400
    data = draw(n, n, count, no, bits=bits, h=with_condition(decibels, count, n, n))
    with without_gradients():
        single, double = (
            layer_of(case, bits, precision=x)(*data.inputs) for x in ("single", "double")
        )
    assert np.asarray(single).dtype == np.float32
    assert data.llr_ser(single) <= 1.1 * data.llr_ser(double)
    assert data.cross_entropy(single) <= 1.1 * data.cross_entropy(double) + 1e-9


def test_two_users_90_db_up_on_correlated_channels_lose_nothing(path):
    clean = draw(4, 4, 500, 0.03, rho=0.7, dtype=complex)
    data = impairments.strong_users(clean, 0.03, np.random.default_rng(0), 90, users=2)
    single, double = (
        with_report(make("ode", "bit", precision=x), *data.inputs) for x in ("single", "double")
    )
    strongest = np.sum(np.abs(data.h) ** 2, 1).max(-1)
    assert not np.asarray(single[1].imprecise)[strongest < 0.03 * 10**11.8].any()  # 118 dB
    assert data.cross_entropy(single[0]) <= 1.01 * data.cross_entropy(double[0])


@pytest.mark.parametrize("mode", ["eager", "graph", "xla"])
def test_every_method_gives_the_estimate_that_the_singular_values_do(mode, path):
    h = np.concatenate([with_condition(x, 5, 4, 6) for x in (10, 120)])
    y, h, s = draw(4, 6, 10, 1e-6, h=h).inputs
    layer, (x_hat, no_eff) = make("ode"), lmmse(y, h, 1e-6)
    found = in_mode(layer, mode)(y, h, s)
    assert_close(found[0], x_hat, 1e-4)
    np.testing.assert_allclose(found[1], no_eff, 1e-4)
    wide = h.astype(complex)
    adjoint = wide.conj().swapaxes(1, 2)
    raw = np.linalg.solve(adjoint @ wide + 1e-6 * np.eye(4), adjoint @ y[..., None])[..., 0]
    assert_close(in_mode(layer.estimate, mode)(y, h, s), raw, 1e-4)
    assert_close(in_mode(lambda *x: layer.trajectory(*x, times=[1e9]), mode)(y, h, s)[0], raw, 1e-4)


@pytest.mark.enough(mode=["graph"])
@pytest.mark.parametrize("mode", ["eager", "graph", "xla"])
def test_a_trajectory_takes_the_steps_that_double_precision_needs(mode):
    y, h, s = draw(2, 3, 3, 1e-8, h=with_condition(36, 3, 2, 3)).inputs
    found = in_mode(make("rkcd", max_iter=2000).trajectory, mode)(y, h, s)
    assert_close(found[-1], make("ode", precision="double").estimate(y, h, s), 1e-2)


@pytest.mark.enough(options=[{}])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"t": 1e4, "analog_noise": 1e-12},
        {"circuit": Circuit("channel", relative_error=1e-5)},
        {"circuit": OpticalCircuit(phase_error=1e-9)},
    ],
)
@pytest.mark.parametrize(
    ("y", "h", "no", "prior"),
    [
        ((6,), (6,), (), None),
        ((6, 5), (6, 1), (6, 1), None),
        ((5, 1), (1, 6), (), (6,)),
        ((), (1, 6), (2, 1), None),
    ],
)
def test_the_second_launch_takes_each_samples_own_inputs(options, y, h, no, prior, launches):
    rng = np.random.default_rng(0)
    mixed = np.concatenate([with_condition(x, 2, 3, 4) for x in (5, 100, 10)]).reshape(*h, 4, 3)
    inputs = {"y": gaussian(rng, *y, 4), "h": mixed, "no": rng.uniform(1e-6, 2e-6, no)}
    inputs |= {} if prior is None else {"prior": rng.normal(size=(*prior, 3, 4))}
    layer = make("ode", **options)

    def detect():
        with ops.seeded(np.array([1, 2, 3])):
            return layer(**inputs)

    found = detect()
    assert len(launches) == 2
    with portable():
        for a, b in zip(found, detect(), strict=True):
            assert_close(a, b, 1e-3)


def test_an_ordinary_sample_is_computed_once_and_ignores_its_neighbours(launches):
    y, h, _ = draw(4, 8, 40, 1e-6).inputs
    layer = make("ode", "bit")
    alone = np.asarray(layer(y, h, 1e-6))
    assert len(launches) == 1
    h[0] = with_condition(100, 1, 4, 8)[0]
    np.testing.assert_array_equal(np.asarray(layer(y, h, 1e-6))[1:], alone[1:])
    assert len(launches) == 3


def test_a_silent_stream_and_nan_keep_their_results_beside_a_singular_channel(path):
    y, h, _ = draw(3, 4, 4, 1e-6, h=with_condition(100, 4, 3, 4)).inputs
    h[1, :, 2], y[2, 0] = 0, np.nan
    x_hat, no_eff = map(np.asarray, make("ode")(y, h, 1e-6))
    assert (x_hat[1, 2], no_eff[1, 2]) == (0, np.float32(1e18))
    assert np.isnan(no_eff).any(1).tolist() == [False, False, True, False]


@pytest.mark.parametrize("name", without("own-base"))
def test_it_warns_where_the_inputs_cannot_hold_the_noise(name, path):
    h = np.concatenate([with_condition(x, 3, 3, 4) for x in (40, 160)])
    y, layer = h.sum(-1), make(name, **{"num_iter": 2} if name not in ("ode", "list") else {})
    for no, expected in ((1e-9, [0] * 6), (1e-14, [0] * 3 + [1] * 3), (0.0, [0] * 6)):
        assert np.asarray(with_report(layer, y, h, no)[1].imprecise).tolist() == expected
    for method in (layer, layer.estimate):
        with pytest.warns(RuntimeWarning, match='nearly singular.* precision="double"'):
            method(y, h, 1e-14)


def test_the_inputs_rounding_counts_as_noise(path):
    data = draw(4, 4, 500, 0.0, h=with_condition(160, 500, 4, 4))
    x_hat, no_eff = map(np.asarray, make("ode")(*data.inputs))
    assert np.mean(np.abs(x_hat - data.x) ** 2 / no_eff) < 1 + 4.5 / 500**0.5


@pytest.mark.enough(eta=[0.0], precision=["double"])
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("eta", [0.0, 1e-10, 1e-4])
def test_a_small_eta_with_too_few_antennas_gives_the_pseudo_inverse(precision, eta, path):
    y, h, _ = draw(4, 3, 20, 0.1).inputs
    layer, (x_hat, no_eff) = make("ode", eta=eta, precision=precision), lmmse(y, h, 0.1, eta)
    found = layer(y, h, 0.1)
    assert_close(found[0], x_hat, 1e-3)
    np.testing.assert_allclose(found[1], no_eff, 1e-3)

    direction = gaussian(np.random.default_rng(0), *h.shape)
    ahead, behind = (lmmse(y, h + x * direction, 0.1, eta) for x in (1e-6, -1e-6))
    slope = sum(np.sum(a.real - b.real) for a, b in zip(ahead, behind, strict=True)) / 2e-6

    def loss(h):
        x_hat, no_eff = layer(tensor(y), h, 0.1)
        return ops.sum(ops.real(x_hat) + no_eff)

    (gradient,) = gradient_of(loss)(tensor(h))
    assert np.vdot(gradient, direction).real == pytest.approx(slope, rel=1e-2)


@pytest.mark.parametrize("options", [{"eta": 0.1}, {"t": 0.3, "eta": 0.1}])
@pytest.mark.parametrize(("variance", "masked"), [(1e4, 1), (1e9, 1), (1e12, 3), (1e30, 1)])
def test_a_masked_antenna_changes_neither_eta_nor_the_time(options, variance, masked, path):
    """The gradients of the others are those without it, which central differences confirm."""
    y, h, s = draw(4, 4, 5, 0.1, noise="diagonal", dtype=complex).inputs
    layer, kept = make("ode", "bit", precision="double", **options), slice(masked, None)
    expected = gradients(layer, y[:, kept], h[:, kept], s[:, kept, kept].copy())
    s[:, range(masked), range(masked)] = variance
    found = gradients(layer, y, h, s)
    found = found[0][:, kept], found[1][:, kept], found[2][:, kept, kept]
    assert_same(found, expected, 1e-8 + 100 / variance, 5)


@pytest.mark.enough(case=["ode"], kind=Without("80 dB up"))
@pytest.mark.parametrize("case", ["ode", "flow", "OAMP-Net2"])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", ["60 dB up", "80 dB up", "nearly singular"])
def test_the_gradients_are_those_of_double_precision(case, shared, kind, path):
    amplitude = 1e4 if kind == "80 dB up" else 1e3  # of the signal, over that of the noise
    if kind == "nearly singular":
        h = np.concatenate([with_condition(x, 4, 4, 6) for x in (10, 80)])
        y, h, s = draw(4, 6, 8, 1e-5, h=h, noise="full").inputs
    else:
        clean = draw(4, 6, 8, 1.0, noise="full", dtype=complex)
        y, h, s = impairments.strong_users(clean, 1, np.random.default_rng(0), int(kind[:2])).inputs
    inputs = [np.complex64(x) for x in (y, h, s[0] if shared else s)]
    options = {"ode": {}, "flow": {"t": 30.0}, "OAMP-Net2": {"learnable": True, "num_iter": 2}}
    single, double = (
        gradients(make(CASES[case][0], precision=x, **options[case]), *inputs)
        for x in ("single", "double")
    )
    for a, b in zip(single, double, strict=True):
        assert_close(a.ravel(), b.ravel(), 30 * np.finfo(np.float32).eps * amplitude)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_a_graph_has_the_gradient_of_the_precision_that_it_took(mode):
    """It reaches a constellation's points too, which a graph has computed."""
    points = Constellation("custom", 2, np.complex64([1, 1j, -1, -1j]))
    layer = MAKERS["oamp"](constellation=points, num_iter=2)

    def loss(y, h, places):
        points.points = places
        return ops.sum(ops.tanh(layer(y, h, 1e-5) / 20))

    compiled = in_mode(gradient_of(loss), mode)
    for decibels in (42, 100):
        data = draw(
            2, 3, 4, 1e-5, bits=2, h=with_condition(decibels, 4, 2, 3) * (decibels > 50 or 0.01)
        )
        inputs = [*map(tensor, (data.y, data.h, np.complex64(data.points)))]
        for a, b in zip(compiled(*inputs), gradient_of(loss)(*inputs), strict=True):
            assert_close(np.ravel(a), np.ravel(b), 1e-2)
