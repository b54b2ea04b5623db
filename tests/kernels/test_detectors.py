"""The paper's dynamics in the kernel: against the portable path, and both against dense NumPy."""

import functools
from itertools import product

import numpy as np
import pytest
from scipy import linalg
from sionna.phy import config

from benchmarks.samples import channels, draw, steering
from sionna_odemmse import Circuit, ExponentialSchedule, Schedule
from sionna_odemmse.backend import ops

from .. import reference
from ..line import in_mode, tensor, without_gradients
from ..table import make, portable, with_report

pytestmark = pytest.mark.filterwarnings("ignore:.*(reached max_iter|is unstable)")


class Wavy(Schedule):
    """A user's own, which neither falls all the time nor fades to 0."""

    def __init__(self, height=3.0):
        self.height = height

    def excess(self, t):
        return 0.2 + self.height * np.exp(-t) * (1 + np.cos(9 * t))

    def integral(self, t):
        wave = (1 + np.exp(-t) * (9 * np.sin(9 * t) - np.cos(9 * t))) / 82
        return 0.2 * t + self.height * (wave - np.expm1(-t))


KINDS = (
    "Rayleigh",
    "high SNR",
    "repeated",
    "duplicate",
    "line of sight",
    "silent",
    "spread",
    "NaN",
)


@functools.cache
def hard_channels(n, m):
    """One of each of the `KINDS`, with ‖H‖² of about 10."""
    h = channels(np.random.default_rng(0), len(KINDS), n, m)
    u, _, v = np.linalg.svd(h[2], full_matrices=False)
    h[2], h[3, :, 1], h[5, :, 1] = u @ v, h[3, :, 0], 0
    h[4] = steering(np.array([0, 0.5, 30, -40, 55][:n]), m)
    h[6] *= np.geomspace(1, 1e-2, n)
    h *= 10**0.5 / np.linalg.norm(h, 2, (1, 2), keepdims=True)
    no = np.where(np.array(KINDS) == "high SNR", 1e-4, 0.2)
    clean, noisy = (draw(n, m, len(h), x, h=h, dtype=complex).y for x in (0, 1))
    h[-1, 0, 0] = np.nan
    return clean + (noisy - clean) * no[:, None] ** 0.5, h, no


def preconditioned(solve):
    def scaled(a, b):
        w = np.diag(a).real ** -0.5
        return w * solve(w[:, None] * a * w, w * b, b / w)

    return scaled


def algorithm_1(count, damping, *more):
    return lambda a, b: reference.rkcd(a, b, damping, count, b, *more)[0][-1]


STEPPED = {"solver": "rk4", "t": 1.505, "step_size": 0.01}  # 150 steps and a half
PAPER = {"bounds": "exact", "init": "matched_filter", "precondition": False}
# A layer, its arguments, and its raw estimate for A = G + σ²I and b.
DENSE = {
    "flow": ("ode", {"t": 0.4}, lambda a, b: reference.flow(a, b, 0.4, b)),
    "flow from 0": ("ode", {"t": 9, "init": "zeros"}, lambda a, b: reference.flow(a, b, 9, 0 * b)),
    "own schedule": (
        "tode",
        {"t": 0.7, "schedule": Wavy()},
        lambda a, b: reference.commuting_flow(a, b, 0.7, b, Wavy().integral),
    ),
    "Euler": (
        "ode",
        {"t": 3.0, "solver": "euler", "step_size": 0.1},
        lambda a, b: reference.euler(a, b, 0.1, 30, b)[-1],
    ),
    "RK4": (
        "tode",
        {"schedule": ExponentialSchedule(5.0, 3.0), **STEPPED},
        lambda a, b: reference.lawson_rk4(
            a, b, 0.01, 1.505, b, ExponentialSchedule(5.0, 3.0).integral
        ),
    ),
    "Algorithm 1": (
        "rkcd",
        {"num_iter": 25, "damping": 2.3, "num_stages": 7, "step_size": 0.9, **PAPER},
        algorithm_1(25, 2.3, None, 7, 0.9),
    ),
    "its own stages": ("rkcd", {"num_iter": 25, "damping": 2.3, **PAPER}, algorithm_1(25, 2.3)),
    "preconditioned RKCD": (
        "rkcd",
        {
            "num_iter": 6,
            "damping": 3.0,
            "num_stages": 4,
            "step_size": 2.0,
            "init": "matched_filter",
        },
        preconditioned(lambda a, b, x: reference.rkcd(a, b, 3.0, 6, x, None, 4, 2.0)[0][-1]),
    ),
    **{
        f"{count} sweeps": (
            "sor",
            {"num_iter": count, "omega": 1.2, "symmetric": both},
            lambda a, b, x=(1.2, count, both): reference.jacobi_sor(a, b, *x)[-1],
        )
        for count, both in ((0, False), (3, True), (13, True), (45, False))
    },
}


@functools.cache
def dense_output(case, n, m):
    """x_hat and no_eff of the channels without NaN, from the filter's columns."""
    found = []
    for y, h, no in zip(*(x[:-1] for x in hard_channels(n, m)), strict=True):
        a, _ = reference.normal_equations(y, h, no)
        w = np.stack([DENSE[case][2](a, b) for b in np.eye(n, dtype=complex)], 1) @ h.conj().T
        gain = np.where(np.any(h, 0), np.diag(w @ h), np.nan)
        error = np.sum(np.abs(w @ h * (1 - np.eye(n))) ** 2, 1) + no * np.sum(np.abs(w) ** 2, 1)
        found.append((w @ y / gain, error / np.abs(gain) ** 2))
    return tuple(map(np.array, zip(*found, strict=True)))


def assert_same_output(found, expected, precision):
    """x_hat is judged in its own deviations. A stream whose expected output is NaN is left out.

    Single precision has ε = 1e-7, which 45 sweeps and the root of an SNR of 1e5 make 2e-3.
    """
    (x_hat, no_eff), (x, variance) = (map(np.asarray, x) for x in (found, expected))
    used, tolerance = ~np.isnan(variance), 2e-3 if precision == "single" else 1e-8
    assert np.max((np.abs(x_hat - x) / np.sqrt(variance))[used]) < tolerance
    np.testing.assert_allclose(no_eff[used], variance[used], tolerance)


@pytest.mark.enough(precision=["double"])
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize(
    ("case", "precision"),
    # The number of stages follows from the least eigenvalue. At 50 dB, single precision knows that
    # to 1 %, and so either path takes other, equally valid steps than the reference.
    [x for x in product(DENSE, ["single", "double"]) if x != ("its own stages", "single")],
)
def test_the_dense_solution_on_hard_channels(case, precision, launches):
    layer = make(DENSE[case][0], precision=precision, **DENSE[case][1])
    for n, m in ((4, 6), (5, 3)):
        y, h, no = hard_channels(n, m)
        outputs = [layer(y, h, no=no)]
        if (precision, n) == ("double", 5):
            with portable():
                outputs.append(layer(y, h, no=no))
        for x_hat, no_eff in outputs:
            assert_same_output((x_hat[:-1], no_eff[:-1]), dense_output(case, n, m), precision)
            assert np.isnan(no_eff[-1]).all()
            assert no_eff[KINDS.index("silent"), 1] > 1e17
    assert len(launches) == 2


FLAWED = {"weight_error": 0.02, "relative_error": 0.01, "input_bits": 6, "output_bits": 7}
# What has no dense reference in this file: steps and bounds that a channel chooses, and circuits.
OTHERS = {
    "own steps": ("tode", {"t": 2.0, "solver": "rk4"}),
    "own steps, no schedule": ("ode", {"t": 0.3, "solver": "euler", "eta": 0.5}),
    "no time": ("tode", {"t": 0.0, "solver": "euler"}),
    "long settled": ("ode", {"t": 300.0}),
    "settling": ("ode", {"solver": "euler", "eta": 1.0}),
    "not settling": ("tode", {"solver": "rk4", "max_iter": 20}),
    "estimated bounds": ("rkcd", {"num_iter": 12}),
    "given bounds": ("rkcd", {"num_iter": 9, "bounds": (0.1, 90.0), "eta": 0.4}),
    "learned": ("rkcd", {"num_iter": 5, "learnable": True}),
    "OAMP-Net2": ("oamp", {"num_iter": 4, "learnable": True}),
}
CIRCUITS = {
    "analog noise": ("ode", {"analog_noise": 0.1}),
    "stores G": ("ode", {"circuit": Circuit("gram", 5, **FLAWED), "soft_output": "fast"}),
    "growing": ("tode", {"t": 2.0, "analog_noise": 0.1, "circuit": Circuit("gram", 3)}),
    "stores H": ("ode", {"t": 0.3, "solver": "euler", "circuit": Circuit("channel", 5, **FLAWED)}),
}


def disturbed(layer):
    rng = np.random.default_rng(1)
    layer.set_weights([x + rng.uniform(-0.1, 0.1, x.shape) for x in layer.get_weights()])
    return layer


@pytest.mark.enough(precision=["double"])
@pytest.mark.parametrize(
    ("case", "precision"),
    [(case, "double") for case in OTHERS]
    + [(case, "single") for case in ("own steps", "learned", "OAMP-Net2")],
)
def test_both_paths_agree(case, precision, launches):
    assert_both_paths_agree(*OTHERS[case], precision, launches)


@pytest.mark.enough(precision=["single"])
@pytest.mark.parametrize(
    ("case", "precision"),
    [(case, "double") for case in CIRCUITS] + [("analog noise", "single"), ("stores G", "single")],
)
def test_both_paths_agree_on_a_circuit(case, precision, launches):
    assert_both_paths_agree(*CIRCUITS[case], precision, launches)


def assert_both_paths_agree(name, options, precision, launches):
    """With coloured noise, a prior, and channels that three vectors share."""
    layer = disturbed(make(name, precision=precision, **options))
    y, h, s = draw(5, 6, 51, 0.3, rho=0.3, noise="full", dtype=complex).inputs
    h[2, :, 3], y[4, 0] = 0, np.nan
    inputs = y.reshape(3, 17, 6), h[:17], s[:17], np.random.default_rng(0).normal(0, 2, (17, 5, 4))

    def run():
        config.seed = 1
        with without_gradients():
            return with_report(layer, *inputs)

    found, report = run()
    with portable():
        expected, expected_report = run()
    assert len(launches) == 1
    np.testing.assert_array_equal(np.isnan(found[1]), np.isnan(expected[1]))
    assert 0 < np.isnan(found[1]).mean() < 0.5
    assert_same_output(found, expected, precision)
    for ours, theirs in zip(report, expected_report, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_dynamic_batch_has_the_same_draws():
    circuit, (y, h, s) = Circuit(weight_error=0.01), draw(2, 5, 9, 0.3).inputs
    layer, outputs = make("ode", circuit=circuit, analog_noise=0.1), []
    signature = [(x, "complex64") for x in ([None, 5], [None, 5, 2], [5, 5])]
    for detect in (in_mode(lambda y, h, s: layer(y, h, s), "graph", signature), layer):
        config.seed = 1
        outputs.append(detect(y, h, s))
    np.testing.assert_array_equal(*outputs)


@pytest.mark.enough(name=["rkcd"])
@pytest.mark.parametrize("name", ["rkcd", "oamp"])
def test_a_graph_reads_the_weights_at_each_call(name, launches):
    layer, inputs = make(name, "bit", num_iter=3, learnable=True), draw(3, 4, 9, 0.3).inputs
    detect = in_mode(layer, "graph")
    with without_gradients():
        before = detect(*inputs)
        np.testing.assert_array_equal(disturbed(layer)(*inputs), detect(*inputs))
        assert np.abs(detect(*inputs) - before).max() > 0.1
        assert len(launches) == 4
        vars(layer)["num_iter"] = 4  # past the check of an assignment
        with pytest.raises(ValueError, match="`num_iter` is 4"):
            layer(*inputs)


def test_a_changed_schedule_is_noticed():
    layer, inputs = make("tode", t=0.5, schedule=Wavy()), draw(3, 4, 9, 0.3).inputs
    layer(*inputs)
    layer.schedule.height = 8.0
    expected = make("tode", t=0.5, schedule=Wavy(8.0))(*inputs)
    np.testing.assert_array_equal(layer(*inputs), expected)


def test_a_schedule_has_settled_after_any_length_of_time(path):
    inputs = draw(3, 5, 9, 0.3, dtype=complex).inputs
    late, settled = (make("tode", t=t, precision="double")(*inputs) for t in (1e20, None))
    assert_same_output(late, settled, "single")


@pytest.mark.enough(name=["ode", "rkcd"])
@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ode", {"t": 1.0, "solver": "euler", "step_size": 0.05}, "unstable on 1 channel"),
        ("tode", {"solver": "rk4", "step_size": 0.05, "max_iter": 9}, "unstable on 1 channel"),
        ("ode", {"t": 1.0, "solver": "rk4", "max_iter": 99}, "more than `max_iter` = 99"),
        ("rkcd", {"num_iter": 4, "bounds": (0, 30), "precondition": False}, "Raise the upper end"),
    ],
)
def test_settings_that_fail_on_one_channel(name, options, message, launches):
    y, h, s = draw(3, 4, 9, 0.3).inputs
    h[5] *= 10
    with pytest.raises(ValueError, match=message):
        make(name, **options)(y, h, s)
    no_eff = ops.traced(make(name, **options))(*map(tensor, (y, h, s)))[1]
    np.testing.assert_array_equal(np.isnan(no_eff).all(-1), np.arange(9) == 5)
    assert len(launches) == 2


@pytest.mark.parametrize("n", [1, 2, 37, 128])
def test_the_eigensolver_at_any_size_and_scale(n):
    """G is diagonal, a multiple of I, of rank 1, tiny against σ², and random."""
    h = channels(np.random.default_rng(0), 5, n, n + 1)
    h[0], h[1] = np.eye(n + 1, n) * np.arange(1, n + 1) / n, np.eye(n + 1, n)
    h[2], h[3] = h[2, :, :1], 1e-8 * h[3]
    y, t = draw(n, n + 1, 5, 0.1, h=h, dtype=complex).y, 1 / n
    x_hat, _ = make("ode", t=t, precision="double")(y, h, 0.1)
    for k in range(5):
        a, b = reference.normal_equations(y[k], h[k], 0.1)
        p = linalg.expm(-a * t) + np.linalg.solve(a, np.eye(n) - linalg.expm(-a * t))
        np.testing.assert_allclose(x_hat[k], p @ b / np.diag(p @ h[k].conj().T @ h[k]), 1e-8)


def test_auto_is_exact_on_both_paths_for_many_streams(path):
    inputs = draw(66, 80, 1, 1.0).inputs
    auto, exact = (make("sor", num_iter=1, soft_output=x)(*inputs) for x in ("auto", "exact"))
    np.testing.assert_array_equal(auto, exact)
