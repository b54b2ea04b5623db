"""Gradients exactly where a value selects a branch."""

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

from benchmarks.samples import draw, gaussian
from sionna_odemmse.backend import ops

from ..line import gradient_of, tensor, traced
from ..table import DETECTORS, SOLVERS, brief, in_mode, in_modes, make, without


def assert_slopes(loss, inputs, directions, mode="eager", step=1e-5):
    gradients = in_mode(gradient_of(loss), mode)(*map(tensor, inputs))
    for k, direction in directions:
        moved = ([*inputs[:k], inputs[k] + x * direction, *inputs[k + 1 :]] for x in (step, -step))
        ahead, behind = (float(loss(*map(tensor, each))) for each in moved)
        slope = (ahead - behind) / (2 * step)
        assert abs(slope) > 1e-4
        assert np.vdot(gradients[k], direction).real == pytest.approx(slope, rel=2e-3)


def weighed(layer):
    def loss(*inputs):
        llr = layer(*inputs)
        return ops.sum(llr * tensor(np.random.default_rng(1).normal(size=llr.shape)))

    return loss


@pytest.mark.enough(mode=["eager"], name=["rkcd"])
@pytest.mark.parametrize(("name", "mode"), in_modes(SOLVERS, graph=["ode"], xla=["sor"]))
def test_the_gradient_of_a_white_or_diagonal_s_by_hand(name, mode):
    layer = make(name, precision="double")
    gradient = in_mode(gradient_of(lambda s: ops.real(layer([1, 0], [[1], [1]], s)[0])), mode)
    (at_white,) = gradient(tensor(np.eye(2) + 0j))
    np.testing.assert_allclose(np.diag(at_white), [-0.25, 0.25], 1e-5)
    (at_diagonal,) = gradient(tensor(np.diag([1, 2 + 0j])))
    np.testing.assert_allclose(at_diagonal[0, 1] + at_diagonal[1, 0], 1 / 9, 1e-5)


@pytest.mark.enough(name=["ode", "oamp"])
@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("noise", ["white", "diagonal"])
def test_at_a_white_or_diagonal_s(name, noise):
    inputs = draw(2, 4, 3, 1.0, noise=noise, dtype=complex).inputs
    root = gaussian(np.random.default_rng(0), *inputs[2].shape)
    directions = [(2, root + root.conj().swapaxes(-1, -2)), (2, root.real * np.eye(4))]
    assert_slopes(weighed(make(name, "bit", precision="double", **brief(name))), inputs, directions)


@pytest.mark.enough(mode=["eager"], name=["ode", "sor"])
@pytest.mark.parametrize(
    ("name", "mode", "output"),
    [(*case, "bit") for case in in_modes(SOLVERS, graph=["rkcd"], xla=["ode"])]
    + [("ode", "eager", "symbol")],
)
def test_a_precoder_at_a_stream_that_is_switched_off(name, output, mode):
    rng, data = np.random.default_rng(0), draw(3, 5, 4, 0.5, dtype=complex)
    ring = Constellation("custom", 2, np.exp(1j * np.arange(4.0)), precision="double")
    points = {"constellation": ring} if output == "symbol" else {}
    detect = weighed(make(name, output, 2, precision="double", **points))

    def loss(precoder):
        h = tensor(data.h) @ precoder
        return detect(tensor(data.y) + (h @ tensor(data.x[..., None]))[..., 0], h, data.s)

    direction = gaussian(rng, 3, 3)
    directions = [(0, direction * [0, 1, 0]), (0, direction)]
    assert_slopes(loss, [gaussian(rng, 3, 3) * [1, 0, 1]], directions, mode, 1e-4)


@pytest.mark.parametrize(("name", "options"), [("oamp", brief("oamp")), ("rkcd", {"num_iter": 2})])
def test_other_detectors_can_switch_a_stream_on_again(name, options):
    """Their output has a kink there, so the gradient is that of the MMSE estimate's formula."""
    data = draw(3, 12, 200, 0.5, bits=2, dtype=complex)
    layer = make(name, "bit", 2, precision="double", **options)

    def loss(gains):
        h = full * ops.to_complex(gains)
        return (
            ops.mean(layer(y + ((h - full) @ x[..., None])[..., 0], h, 0.5)[:, 1] * signs[:, 1]) / 3
        )

    full, x, signs = map(tensor, (data.h, data.x, np.float64(2 * data.bits - 1)))
    y = tensor(data.y) + full[..., 1] * x[:, 1:2]
    (gradient,) = gradient_of(loss)(tensor(np.float64([1, 0, 1])))
    assert np.isfinite(gradient).all()
    assert gradient[1] > 1


@pytest.mark.enough(name=["ode", "rkcd", "oamp"])
@pytest.mark.parametrize("name", without("probes"))  # A nonlinear solver has no slope at b = 0.
def test_where_nothing_was_received(name):
    y, h, s = draw(2, 4, 3, 8.0, dtype=complex).inputs
    assert_slopes(
        weighed(make(name, "bit", precision="double", **brief(name))), [0 * y, h, s], [(0, y)]
    )


@pytest.mark.parametrize(("name", "options"), [*((x, {}) for x in SOLVERS), ("ode", {"t": 1.0})])
def test_without_noise(name, options):
    y, h, _ = draw(2, 4, 3, 1.0, dtype=complex).inputs
    layer = make(name, precision="double", **options)
    gradient = gradient_of(lambda no: ops.sum(ops.real(layer(y, h, no=no)[0])))
    at_zero, nearby = (float(gradient(tensor(np.array(no)))[0]) for no in (0.0, 1e-6))
    assert at_zero == pytest.approx(nearby, rel=1e-3)


def test_where_the_large_system_formula_serves():
    inputs = draw(12, 48, 2, 4.0, dtype=complex).inputs
    loss = weighed(make("rkcd", "bit", precision="double", soft_output="fast"))
    assert_slopes(loss, inputs, [(1, gaussian(np.random.default_rng(0), 2, 48, 12))], step=1e-3)


@pytest.mark.stood_in_by("test_at_a_white_or_diagonal_s")
def test_a_variance_for_each_antenna_is_learnt_from_an_equal_start():
    data, true = draw(2, 4, 2000, 1.0, bits=2), np.array([0.05, 0.05, 0.05, 8.0])
    signal = (data.h @ data.x[..., None])[..., 0]
    y, layer = signal + (data.y - signal) * true**0.5, make("rkcd", "bit", 2)

    signs = tensor(np.float32(2 * data.bits - 1))

    def llr(log_no):
        return layer(y, data.h, ops.diag(ops.exp(tensor(log_no))))

    gradient = traced(gradient_of(lambda x: -ops.mean(ops.log_sigmoid(llr(x) * signs))))
    log_no = np.zeros(4, np.float32)
    for _ in range(25):
        log_no -= 0.15 * np.sign(gradient(log_no)[0])
    best = data.cross_entropy(llr(np.log(true)))
    assert (
        data.cross_entropy(llr(log_no))
        < 1.2 * best
        < 0.1 * data.cross_entropy(llr(np.zeros(4, np.float32)))
    )
