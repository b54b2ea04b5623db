"""Detectors on the two public bases, written as a user would: in the framework itself."""

import copy
import pickle
import subprocess
import sys

import cloudpickle
import keras
import numpy as np
import pytest
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import LinearDetector, MaximumLikelihoodDetector

from benchmarks.modulations import draw_mixed
from benchmarks.samples import draw, scenario, with_condition
from sionna_odemmse import Cost, Detector, MIMOLink, SolverDetector, sweep
from sionna_odemmse.backend import ops

from ..line import TORCH, gradient_of, in_mode, tensor, tensorflow_only, variable
from ..table import assert_close, make
from .test_keras import INPUTS, functional
from .test_priors import prior_for
from .test_special_points import assert_slopes, weighed

if TORCH:
    import torch

    def product(a, x):
        return x @ a.mT

    def dot(u, v):
        return (u.conj() * v).sum(-1, keepdim=True)

    def diagonal(a):
        return a.diagonal(dim1=-2, dim2=-1)[:, None]

    inverse = torch.linalg.inv
else:
    import tensorflow as tf

    def product(a, x):
        return tf.matmul(x, a, transpose_b=True)

    def dot(u, v):
        return tf.reduce_sum(tf.math.conj(u) * v, -1, keepdims=True)

    def diagonal(a):
        return tf.linalg.diag_part(a)[:, None]

    def inverse(a):
        """XLA has no `tf.linalg.inv` for complex matrices. It alone raises for a singular one."""
        if tf.executing_eagerly():
            return tf.linalg.inv(a)
        return tf.linalg.cholesky_solve(tf.linalg.cholesky(a), tf.eye(a.shape[-1], dtype=a.dtype))


class SteepestDescent(SolverDetector):
    """It has no guard against 0/0, and under PyTorch it changes its input in place."""

    def solve(self, a, b):
        x, r = 0 * b, b
        yield x
        for _ in range(self.num_iter):
            q = product(a, r)
            step = dot(r, r) / dot(r, q)
            x += step * r
            if TORCH and not step.requires_grad:
                r -= step * q
            else:
                r = r - step * q
            yield x


@keras.saving.register_keras_serializable("tests")
class Jacobi(SolverDetector):
    linear = True

    def __init__(self, *args, start=0.5, **kwargs):
        super().__init__(*args, **kwargs)
        self.start = start
        self.steps = self.add_weight((self.num_iter,), "zeros")
        self.steps.assign(np.full(self.num_iter, start))

    def solve(self, a, b):
        x = 0 * b
        for k in range(self.num_iter):
            x = x + ops.times(b - product(a, x), self.steps[k]) / diagonal(a)
        return x

    def own_cost(self, n, m, num_iter):
        return Cost(n, num_iter * 4 * n * n)


class Inverse(SolverDetector):
    linear = True

    def solve(self, a, b):
        return product(inverse(a), b)


class ZeroForcing(Detector):
    def detect(self, system):
        p = inverse(system.gram)
        return product(p, system.matched), system.no[:, None, None] * ops.real(diagonal(p))


class Exhaustive(Detector):
    """The exact posterior of two streams, from y and h."""

    def detect(self, system):
        points = system.points + ops.zeros([2, 1], system.h.dtype)
        first, second = (system.h[:, None, :, k, None] * points[k] for k in (0, 1))
        misfit = system.y[..., None, None] - first[..., None] - second[..., None, :]
        joint = -ops.sum(ops.abs2(misfit), 2) / system.no[:, None, None, None]
        return ops.stack([ops.logsumexp(joint, -1), ops.logsumexp(joint, -2)], 2)


OWN = {"descent": SteepestDescent, "jacobi": Jacobi, "zf": ZeroForcing, "exhaustive": Exhaustive}
DATA = draw(2, 5, 12, 0.3, noise="full", dtype=complex)
each_own = pytest.mark.parametrize("name", OWN)
each_mode = pytest.mark.parametrize("mode", ["eager", "graph", "xla"])


def own(name, output="bit", bits=4, **options):
    return OWN[name](output, num_bits_per_symbol=bits, **{"num_iter": 3, **options})


def flat(x):
    return np.reshape(x, (len(x), -1))


@each_mode
@pytest.mark.parametrize(
    ("output", "hard_out"), [("bit", False), ("symbol", False), ("symbol", True)]
)
def test_they_give_what_sionnas_detectors_give(output, hard_out, mode):
    shared = {"num_bits_per_symbol": 4, "hard_out": hard_out, "precision": "double"}
    shared["constellation_type"] = "qam"
    for kind, sionnas in [
        (Inverse, LinearDetector("lmmse", output, "app", **shared)),
        (ZeroForcing, LinearDetector("zf", output, "app", **shared)),
        (Exhaustive, MaximumLikelihoodDetector(output, "app", 2, **shared)),
    ]:
        y, h, s = DATA.inputs
        s = np.broadcast_to(0.3 * np.eye(5) + 0j, s.shape) if kind is ZeroForcing else s
        found = in_mode(kind(output, **shared), mode)(y, h, s)
        expected = in_mode(sionnas, "eager")(y, h, s)
        if (output, hard_out) == ("symbol", False):  # Sionna's ML does not normalise its logits.
            expected = ops.log_softmax(expected)
        assert_close(flat(found), flat(expected), 1e-7)


@pytest.mark.parametrize("kind", ["pam", "custom"])
def test_logits_on_another_constellation(kind):
    ring = np.exp(2j * np.pi * np.arange(8) / 8) if kind == "custom" else None
    shared = {
        "constellation": Constellation(kind, 3, ring, precision="double"),
        "precision": "double",
    }
    sionnas = MaximumLikelihoodDetector("bit", "app", 2, kind, 3, **shared)
    assert_close(Exhaustive(**shared)(*DATA.inputs), in_mode(sionnas, "eager")(*DATA.inputs), 1e-7)


def test_logits_with_a_modulation_for_each_stream():
    data = draw_mixed([2, 4], 3, 20, 0.3, dtype=complex)
    layer = own("exhaustive", "symbol", [2, 4], precision="double")
    first, second = (np.asarray(Constellation("qam", x, precision="double")()) for x in (2, 4))
    sent = data.h[..., 0, None, None] * first[:, None] + data.h[..., 1, None, None] * second
    joint = np.exp(-np.sum(np.abs(data.y[..., None, None] - sent) ** 2, 1) / 0.3)
    found, joint = np.exp(layer(*data.inputs)), joint / joint.sum((1, 2), keepdims=True)
    np.testing.assert_allclose(found[:, 0], np.pad(joint.sum(2), ((0, 0), (0, 12))), atol=1e-9)
    np.testing.assert_allclose(found[:, 1], joint.sum(1), atol=1e-9)
    assert_close(layer.estimate(*data.inputs)[:, 1:], joint.sum(1) @ second[:, None], 1e-7)


def test_the_parts_have_the_callers_unit_unless_that_is_extreme():
    class Curious(Detector):
        def detect(self, system):
            seen.append(system)
            return system.matched, system.no[:, None, None]

    seen, (y, h, _) = [], DATA.inputs
    for gain in (1.0, 1e-7):
        Curious("equalized", precision="double")(gain * y, gain * h[0], 0.3 * gain**2)
    peak = np.sum(np.abs(h[0]) ** 2, 0).max()
    for system, unit in zip(seen, (1, peak), strict=True):
        assert_close(system.y, y[None] / unit**0.5, 1e-12)
        assert_close(system.h, h[:1] / unit**0.5, 1e-12)
        assert_close(system.gram, (h[0].conj().T @ h[0])[None] / unit, 1e-12)
        assert_close(system.matched, y[None] @ h[0].conj() / unit, 1e-12)
        assert_close(system.no, [0.3 / unit], 1e-12)
        assert system.points is None


@each_own
@each_mode
def test_shared_channels_path_loss_and_a_bad_sample(name, mode):
    """Neither an inverse nor a quotient without a guard sees the bad sample."""
    layer, (y, h, _) = in_mode(own(name), mode), draw(2, 5, 12, 0.3).inputs
    y, h, no = y.reshape(4, 3, 5), h[:4, None], np.float32(0.3)
    expected = flat(own(name)(y.reshape(12, 5), h.repeat(3, 1).reshape(12, 5, 2), no))
    y[0, 1, 0], h[2, 0, 1, 1] = np.nan, np.inf
    found = np.reshape(layer(1e-7 * y, 1e-7 * h, np.float32(1e-14 * no)), (12, -1))
    bad = [1, 6, 7, 8]
    assert np.isnan(found[bad]).all()
    assert_close(np.delete(found, bad, 0), np.delete(expected, bad, 0), 5e-3)


def test_a_solver_that_divides_by_the_size_of_b_never_gets_0():
    y, h, s = DATA.inputs
    assert not np.asarray(own("descent").estimate(0 * y, h, s)).any()
    assert np.abs(own("descent")(y, 0 * h, s)).max() < 1e-5


@pytest.mark.parametrize(
    ("n", "m", "no", "channel"),
    [
        (1, 2, 0.1, "Rayleigh"),
        (2, 2, 0.02, "Rayleigh"),
        (3, 12, 0.01, "line of sight"),
        (6, 4, 0.3, "Rayleigh"),
        (12, 24, 0.1, "Kronecker"),
        (40, 64, 2.0, "Rayleigh"),
    ],
)
@pytest.mark.parametrize("with_prior", [False, True])
def test_the_soft_output_of_a_nonlinear_solver_is_calibrated(n, m, no, channel, with_prior):
    data = draw(n, m, 8000 // n, no, h=scenario(channel, 8000 // n, n, m))
    layers = [make("cg", num_iter=2), own("descent", "equalized", num_iter=1 if n < 3 else 4)]
    for layer in layers:
        x_hat, no_eff = layer(*data.inputs, *[prior_for(data)] * with_prior)
        assert 0.8 < np.mean(np.abs(x_hat - data.x) ** 2 / no_eff) < 1.25


def test_a_nonlinear_solver_gets_each_received_vector_itself():
    layer = own("descent", "equalized", precision="double")
    gains = np.asarray(layer.estimate(DATA.y, DATA.h[0], 0.3) / layer(DATA.y, DATA.h[0], 0.3)[0])
    assert_close(gains, np.tile(gains[0], (12, 1)), 1e-9)
    with pytest.raises(ValueError, match='`soft_output` "exact" needs a solver that is linear'):
        own("descent", soft_output="exact")(*DATA.inputs)


def test_a_solver_takes_a_prior_and_a_detector_refuses_it():
    given = (*DATA.inputs, prior_for(DATA))
    layer = Inverse(num_bits_per_symbol=4, precision="double")
    assert_close(layer(*given), make("ode", "bit", precision="double")(*given), 1e-7)
    with pytest.raises(ValueError, match="`prior` is not supported by ZeroForcing"):
        own("zf")(*given)
    with pytest.raises(ValueError, match="must take a `prior`"):
        MIMOLink(own("zf"), 2, 4, 4, coderate=0.5, passes=2)


class Claimed(SteepestDescent):
    linear = True


class Clipped(Inverse):
    def solve(self, a, b):
        x = super().solve(a, b)
        return ops.complex(*(ops.clip(part(x), -1.0, 1.0) for part in (ops.real, ops.imag)))


@each_mode
@pytest.mark.parametrize("kind", [Claimed, Clipped])
def test_a_wrong_claim_of_linearity_is_refused(kind, mode):
    with pytest.raises(ValueError, match=f"`linear` is True, but {kind.__name__}.solve is not"):
        in_mode(kind("equalized", num_iter=2), mode)(*draw(4, 8, 50, 0.3).inputs)


@tensorflow_only
def test_a_graph_gives_nan_where_only_its_data_refute_that_claim():
    class Limited(Inverse):
        def solve(self, a, b):
            x = super().solve(a, b)
            return ops.where(ops.abs(x) < 1e4, x, 0)

    y, h, s = draw(2, 8, 3, 0.3).inputs
    y[1] *= 1e6
    x_hat, _ = in_mode(Limited("equalized"), "graph")(y, h, s)
    assert np.isnan(x_hat).mean(1).tolist() == [0, 1, 0]


@pytest.mark.parametrize("decibels", [20, 40, 55, 70, 120])
@pytest.mark.filterwarnings("ignore:.*too far apart")
def test_rounding_refutes_no_true_claim(decibels):
    data = draw(6, 6, 2000, 1e-7, h=with_condition(decibels, 2000, 6, 6))
    far = data.h * np.float32(np.geomspace(1, 10 ** (decibels / 40), 6))
    for layer in (Inverse("equalized"), make("gs", num_iter=50), make("neumann", num_iter=200)):
        for h in (data.h, far):
            assert np.isfinite(layer(data.y, h, data.s)[0]).all()


def test_a_channel_beyond_single_precision_is_reported():
    data = draw(4, 4, 20, 1e-7, h=with_condition(80, 20, 4, 4))
    with pytest.warns(RuntimeWarning, match='precision="double"'):
        Inverse("equalized")(*data.inputs)


@pytest.mark.parametrize("mode", ["eager", "graph"])
@pytest.mark.parametrize(
    ("base", "method", "message"),
    [
        (SolverDetector, lambda a, b: ops.swap(b), r"solve returns .* \[C, K, n\].* is the shape"),
        (SolverDetector, lambda a, b: b[:, 0], r"solve returns .* is the shape \(12, 2\)"),
        (SolverDetector, lambda a, b: ops.real(b), "of complex64 .* but is one of float32"),
        (SolverDetector, lambda a, b: None, "but is a NoneType"),
        (SolverDetector, lambda a, b: (yield a), "solve yields must be"),
        (Detector, lambda x: x.matched, "Unless it is a pair .* float32 .*num_points"),
        (Detector, lambda x: ops.real(x.matched)[..., None], r"here \(12, 1, 2, 16\), but is the"),
        (Detector, lambda x: (x.matched, x.no), r"The no_eff that Mine.detect .* shape \(12,\)"),
        (Detector, lambda x: (x.matched, x.matched), "The no_eff .* but is one of complex64"),
        (Detector, lambda x: (x.y, x.no), "The x_hat that Mine.detect returns"),
    ],
)
def test_a_result_of_the_wrong_shape_or_type_is_refused(base, method, message, mode):
    name = method.__name__ = "solve" if base is SolverDetector else "detect"
    layer = type("Mine", (base,), {name: staticmethod(method)})(num_bits_per_symbol=4)
    with pytest.raises(ValueError, match=message):
        in_mode(layer, mode)(*DATA.inputs)


def test_what_is_missing_is_named():
    with pytest.raises(NotImplementedError, match=r"must define the method solve\(a, b\)"):
        SolverDetector("equalized")(*DATA.inputs)
    with pytest.raises(NotImplementedError, match=r"must define the method detect\(system\)"):
        Detector("equalized")(*DATA.inputs)
    with pytest.raises(ValueError, match=r"must be a pair \(x_hat, no_eff\)"):
        own("exhaustive", "equalized")(*DATA.inputs)
    with pytest.raises(ValueError, match=r"ZeroForcing has no cost.*own_cost"):
        own("zf").cost(2, 4)
    with pytest.raises(TypeError, match=r"no argument `strat`. Did you mean 'start'"):
        own("jacobi", strat=1)


@tensorflow_only
def test_a_loop_that_depends_on_the_data_runs_in_a_graph():
    class Settling(SolverDetector):
        def solve(self, a, b):
            x = 0 * b
            while tf.reduce_max(tf.abs(b - product(a, x))) > 1e-4:
                x = x + 0.5 * (b - product(a, x)) / diagonal(a)
            return x

    found = in_mode(Settling("equalized").estimate, "graph")(*DATA.inputs)
    assert_close(found, make("ode").estimate(*DATA.inputs), 1e-3)


def test_what_a_method_yields_is_its_trajectory():
    layer, (y, h, _) = own("descent", precision="double"), DATA.inputs
    a, b = h[0].conj().T @ h[0] + 0.3 * np.eye(2), h[0].conj().T @ y[0]
    expected = [0 * b]
    for _ in range(3):
        r = b - a @ expected[-1]
        expected.append(expected[-1] + np.vdot(r, r) / np.vdot(r, a @ r) * r)
    np.testing.assert_allclose(layer.trajectory(y[0], h[0], 0.3), expected, 1e-9)
    assert int(layer.convergence(y[0], h[0], 0.3).iterations) == 3
    start, end = own("zf").trajectory(*DATA.inputs)
    assert not np.asarray(start).any()
    np.testing.assert_array_equal(end, own("zf", "equalized")(*DATA.inputs)[0])


@each_own
def test_gradients(name):
    y, h, s = (x[:3] for x in DATA.inputs)
    loss = weighed(own(name, precision="double"))
    assert_slopes(loss, [y, h, s], [(0, y[::-1]), (1, h[::-1]), (2, s[::-1])])


def test_a_bad_sample_spoils_no_gradient_of_the_others():
    y, h, _ = DATA.inputs
    layer, y = own("descent", "equalized", precision="double"), np.vstack([np.nan * y[:1], y[1:]])
    (found,) = gradient_of(lambda no: ops.sum(ops.abs2(layer(y, h, no=no)[0][1:])))(
        tensor(np.full(12, 0.3))
    )
    assert np.isfinite(found).all()


def test_weights_train_and_are_saved_with_the_settings(tmp_path):
    data, layer = draw(3, 6, 512, 0.2), own("jacobi", start=0.1, num_iter=2, eta=0.3)
    model, given = functional(layer), [data.y, data.h, np.full((512, 1), 0.2)]
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(0.05), loss, jit_compile=False)
    losses = model.fit(given, data.bits, 128, epochs=5, verbose=0).history["loss"]
    assert losses[-1] < 0.9 * losses[0]
    model.save(tmp_path / "mine.keras")
    loaded = keras.saving.load_model(tmp_path / "mine.keras")
    assert (loaded.layers[-1].start, loaded.layers[-1].eta) == (0.1, 0.3)
    np.testing.assert_array_equal(loaded(INPUTS), model(INPUTS))
    np.testing.assert_array_equal(copy.deepcopy(layer)(*data.inputs), layer(*data.inputs))


def with_constructor(construct):
    return type("Mine", (Inverse,), {"__init__": construct})


def forgetful(self, *args, depth=2, **kwargs):
    Inverse.__init__(self, *args, **kwargs)
    self.levels = depth


def popping(self, *args, **kwargs):
    depth = kwargs.pop("depth", 2)
    Inverse.__init__(self, *args, **kwargs)
    self.depth = depth


def halving(self, *args, depth=2, **kwargs):
    Inverse.__init__(self, *args, **kwargs)
    self.depth = depth / 2


def with_a_raw_variable(self, *args, **kwargs):
    depth = kwargs.pop("depth", 2)
    Inverse.__init__(self, *args, **kwargs)
    self.raw = variable(np.float32(depth))


def fixing(self, output, depth, **kwargs):
    Inverse.__init__(self, output, num_iter=depth, **kwargs)
    self.depth = depth


@pytest.mark.parametrize(
    ("construct", "message"),
    [
        (forgetful, "`levels` would come back with another value"),
        (popping, "`depth` would come back"),
        (halving, "`depth` would come back"),
        (with_a_raw_variable, "`raw` would come back"),
        (fixing, "its config fails .*multiple values"),
    ],
)
def test_a_layer_that_would_come_back_changed_is_not_saved_or_sent(construct, message, tmp_path):
    layer = with_constructor(construct)("equalized", depth=3)
    for store in (
        lambda: functional(layer).save(tmp_path / "a.keras"),
        lambda: copy.deepcopy(layer),
    ):
        with pytest.raises(ValueError, match=message):
            store()
    functional(layer).save_weights(tmp_path / "a.weights.h5")


def test_arrays_and_a_config_of_ones_own_come_back(tmp_path):
    class Careful(with_constructor(forgetful)):
        def get_config(self):
            return super().get_config() | {"depth": self.levels}

    assert pickle.loads(cloudpickle.dumps(Careful("equalized", depth=3))).levels == 3
    functional(own("jacobi", start=np.array([0.3, 0.5, 0.6]))).save(tmp_path / "a.keras")
    loaded = keras.saving.load_model(tmp_path / "a.keras").layers[-1]
    np.testing.assert_array_equal(loaded.start, [0.3, 0.5, 0.6])


@keras.saving.register_keras_serializable("tests")
class Net(Detector):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.dense = keras.layers.Dense(16)

    def detect(self, system):
        return self.dense(ops.stack([ops.real(system.matched), ops.imag(system.matched)], -1))


@keras.saving.register_keras_serializable("tests")
class Sized(Detector):
    def build(self, y_shape, h_shape):
        self.variances = self.add_weight(h_shape[-1:], keras.initializers.RandomUniform(1, 2))

    def detect(self, system):
        return system.matched, system.no[:, None, None] * self.variances[None, None]


@pytest.mark.parametrize("kind", [Net, Sized])
def test_inner_layers_and_weights_of_build_are_there_and_come_back(kind, tmp_path):
    model = functional(layer := kind(num_bits_per_symbol=4))
    assert model.trainable_weights
    model.save(tmp_path / "a.keras")
    np.testing.assert_array_equal(
        keras.saving.load_model(tmp_path / "a.keras")(INPUTS), model(INPUTS)
    )
    again = pickle.loads(pickle.dumps(layer))
    np.testing.assert_array_equal(*(x(*INPUTS[:2], 0.2) for x in (again, layer)))
    assert kind(num_bits_per_symbol=4).estimate(*INPUTS[:2], 0.2).shape == (20, 3)


def test_a_new_method_does_not_inherit_a_cost():
    class Renamed(Jacobi):
        pass

    class Changed(Jacobi):
        solve = Inverse.solve

    assert Renamed("equalized").cost(2, 4) == Jacobi("equalized").cost(2, 4)
    with pytest.raises(ValueError, match="Changed has no cost"):
        Changed("equalized").cost(2, 4)


def test_a_finished_sweep_is_not_shown_for_a_changed_detector(tmp_path, without_plots, monkeypatch):
    def run(**options):
        link = {"num_streams": 2, "num_rx_ant": 3, "ebno_db": [0], "max_frames": 100}
        return sweep(
            {"mine": own("jacobi", **options)}, **link, out=tmp_path, progress=False
        ).rows()

    assert run() == run()
    with pytest.raises(ValueError, match="the weights or settings of 'mine' were"):
        run(eta=0.0)
    monkeypatch.setattr(Jacobi, "solve", lambda self, a, b: b)
    with pytest.raises(ValueError, match="the detector 'mine' has changed"):
        run()


@pytest.mark.slow
def test_a_class_of_a_script_reaches_another_process():
    """As it must reach a worker of a cluster."""

    class Local(Detector):
        def detect(self, system):
            return system.matched, system.no[:, None, None]

    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)([2.0], [[3.0]], 0.1)[0])"
    sent = cloudpickle.dumps(Local("equalized"))
    assert b"6." in subprocess.check_output([sys.executable, "-c", script], input=sent)


def test_an_assigned_setting_is_checked_and_takes_effect():
    layer = own("descent")
    layer.num_iter, layer.hard_out = 1, True
    expected = own("descent", num_iter=1, hard_out=True)(*DATA.inputs)
    np.testing.assert_array_equal(layer(*DATA.inputs), expected)
    with pytest.raises(ValueError, match="`num_iter` must be at least 1"):
        layer.num_iter = 0


def test_in_a_coded_sweep_with_passes():
    detectors = {"lmmse": "lmmse", "zf": "zf", "pic": "pic", "mine": own("zf", bits=2)}
    detectors |= {"inverse": Inverse(num_bits_per_symbol=2), "jacobi": own("jacobi", bits=2)}
    link = {"num_streams": 2, "num_rx_ant": 2, "modulation": "qpsk", "code_length": 200}
    result = sweep(
        detectors, **link, coderate=0.5, passes=2, ebno_db=[0], max_frames=60, progress=False
    )
    rows = {row["detector"]: row for row in result.rows()}
    errors = {label: row["block_errors"] for label, row in rows.items()}
    assert errors["mine"] == pytest.approx(errors["zf"], abs=1)
    assert errors["inverse"] == pytest.approx(errors["pic"], abs=1)
    assert errors["inverse"] < errors["lmmse"]
    assert rows["mine"]["multiplications"] is None
    assert rows["jacobi"]["multiplications"] == 2 * sum(detectors["jacobi"].cost(2, 2))
