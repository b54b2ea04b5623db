"""What only Sionna 2 has: PyTorch's modules, devices, compiler and settings."""

import copy
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import torch
from sionna.phy import Block, nr, ofdm
from sionna.phy.channel import FlatFadingChannel
from sionna.phy.mapping import BinarySource, Constellation, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.utils import ebnodb2no, sim_ber
from torch.utils.checkpoint import checkpoint

from benchmarks.samples import draw
from sionna_odemmse import Circuit, MIMOLink, RKCDDetector, cli, sweep, theory
from sionna_odemmse.backend import ops
from sionna_odemmse.backend.torch import optimizers
from sionna_odemmse.solvers import messages

from ..table import DETECTORS, LAYERS, assert_close, having, make, portable

DATA = draw(4, 4, 512, 0.3, bits=2, noise="full")
INPUTS = [torch.from_numpy(x) for x in DATA.inputs]
BITS = torch.from_numpy(DATA.bits.astype(np.float32))
LEARNABLE = [("oamp", {"num_iter": 4}), ("rkcd", {"num_iter": 3})]


def cross_entropy(llr):
    return torch.nn.functional.binary_cross_entropy_with_logits(llr, BITS.to(llr.dtype))


def train(module, loss, steps=30):
    optimizer = torch.optim.Adam(module.parameters(), 0.03)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.parametrize(("name", "options"), LEARNABLE)
@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_plain_training_loop_and_its_checkpoint(name, options, precision):
    def build():
        layer = make(name, "bit", 2, learnable=True, precision=precision, **options)
        return torch.nn.ModuleDict({"detector": layer})

    model, fresh = build(), build()
    before = cross_entropy(model.detector(*INPUTS))
    train(model, lambda: cross_entropy(model.detector(*INPUTS)))
    assert cross_entropy(model.detector(*INPUTS)) < before - 1e-3
    assert {x.dtype for x in model.parameters()} == {before.dtype}
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, copy.deepcopy(model)):
        assert torch.equal(other.detector(*INPUTS), model.detector(*INPUTS))


@pytest.mark.parametrize("name", LAYERS)
def test_a_constellation_that_a_mapper_shares_is_one_parameter(name):
    points = Constellation("custom", 2, DATA.points * np.exp(0.5j))
    points.points = torch.nn.Parameter(points.points)
    model = torch.nn.ModuleList([Mapper(constellation=points), LAYERS[name](constellation=points)])
    assert [x is points.points for x in model.parameters()] == [True]
    train(model, lambda: cross_entropy(model[1](*INPUTS)))
    assert np.abs(np.angle(points.points.detach().numpy() / DATA.points)).max() < 0.2


@pytest.mark.parametrize("name", [*DETECTORS, "tode"])
def test_every_tensor_is_made_on_the_layers_device(name, path):
    """With another default device, one that is not would fail to meet the inputs."""
    options = {"circuit": Circuit(weight_error=1e-3), "t": 1.0} if name == "tode" else {}
    layer = make(name, "bit", 2, device="cpu", **options)
    y, h, s = (x[:8].clone().requires_grad_(name != "sor") for x in INPUTS)
    with torch.device("meta"):
        llr = layer(y, h, s, None if name in having("no-prior") else BITS[:8])
        if llr.requires_grad:
            llr.sum().backward()
    assert (layer.device, llr.device.type) == ("cpu", "cpu")
    assert llr.isfinite().all()
    with pytest.raises(ValueError, match=r"`device` must be one of .*cpu"):
        RKCDDetector("bit", "app", "qam", 2, None, False, "single", "tpu")


@pytest.mark.parametrize("name", DETECTORS)
def test_no_input_is_changed_and_no_setting_costs_digits(name, path):
    given = INPUTS if name in having("no-prior") else (*INPUTS, BITS)
    layer, inputs = make(name, "bit", 2), [x.clone() for x in given]
    expected = layer(*inputs)
    with torch.autocast("cpu"), torch.inference_mode():
        assert torch.equal(layer(*inputs), expected)
    assert all(map(torch.equal, inputs, given))
    lazy = inputs[1].conj_physical().conj()
    assert torch.equal(layer(inputs[0], lazy, *inputs[2:]), expected)


def test_products_stay_whole_when_pytorch_may_round_them(monkeypatch, request):
    seen, product = set(), torch.Tensor.__matmul__
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    for owner, name in ((torch.Tensor, "__matmul__"), (torch, "bmm")):
        monkeypatch.setattr(owner, name, lambda a, b: seen.add(a.dtype) or product(a, b))
    with portable():
        assert make("rkcd", num_iter=3)(*INPUTS)[0].dtype == torch.complex64
    assert seen == {torch.float64, torch.complex128}


@pytest.mark.parametrize(("device", "widened"), [("cuda", True), ("mps", False)])
def test_only_a_gpu_that_rounds_is_asked_for_double_precision(device, widened, monkeypatch):
    class OnDevice(torch.Tensor):
        is_cpu, is_cuda = False, device == "cuda"

        def __matmul__(self, other):
            seen.append(self.dtype)
            return super().__matmul__(other)

    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(fp32_precision="tf32"))
    seen, x = [], torch.eye(2).as_subclass(OnDevice)
    ops.matmul(x, x)
    assert seen == [torch.float64 if widened else torch.float32]


def test_a_keras_that_keeps_its_values_elsewhere_is_named(monkeypatch):
    def moved(self, value):
        self._elsewhere = value

    moved = property(lambda self: self._elsewhere, moved)
    monkeypatch.setattr(keras.Variable, "_value", moved, raising=False)
    layer = RKCDDetector(constellation=shared_points(), num_iter=2)
    cross_entropy(layer(*INPUTS)).backward()
    assert layer.weights[0].value.grad.any()
    with pytest.raises(NotImplementedError, match=r"Keras .* `learnable=True`"):
        learnable()


def test_a_tangent_is_never_dropped_by_the_kernel():
    layer, (y, h, s) = make("ode"), INPUTS
    with torch.autograd.forward_ad.dual_level():
        x_hat, _ = layer(torch.autograd.forward_ad.make_dual(y, y), h, s)
        value, tangent = torch.autograd.forward_ad.unpack_dual(x_hat)
    assert_close(tangent, value, 1e-3)  # the estimate is linear in y


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("ridges", "columns"), [(2, 2), (1, 2)])
def test_the_short_way_back_through_a_solve_equals_finite_differences(dtype, ridges, columns):
    def solve(h, ridge, column):
        return tuple(ops.as_solve(messages._by_cholesky, h.mH @ h, ridge, column))

    h, column = torch.randn(2, 1, 4, 3, dtype=dtype), torch.randn(2, columns, 3, 1, dtype=dtype)
    inputs = [x.requires_grad_() for x in (h, torch.rand(2, ridges, 3).double() + 0.1, column)]
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_a_tiny_gain_keeps_its_slope_in_single_precision():
    """With a diagonal G, the gain is G/(G + ridge), of which 1 − ridge·A⁻¹ keeps no digit."""
    power, ridge = torch.tensor([1.0, 1e-8]), torch.tensor([0.3, 0.7], requires_grad=True)
    gain = ops.as_solve(messages._by_cholesky, power.diag(), ridge, torch.ones(2, 1))[2]
    (slope,) = torch.autograd.grad(gain.sum(), ridge)
    torch.testing.assert_close(slope, -power / (power + ridge) ** 2, rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", ["ode", "list"])
def test_an_array_may_be_refilled_before_the_way_back(name):
    layer, y, h = make(name, "bit", 2), INPUTS[0].clone().requires_grad_(), DATA.h.copy()
    (expected,) = torch.autograd.grad(cross_entropy(layer(y, h, 0.3)), y)
    loss = cross_entropy(layer(y, h, 0.3))
    h[:] = h[::-1].copy()
    assert torch.equal(torch.autograd.grad(loss, y)[0], expected)


def test_a_checkpoint_has_the_right_gradient_or_warns_of_new_draws():
    def gradient(call):
        y = INPUTS[0].clone().requires_grad_()
        return torch.autograd.grad(cross_entropy(call(y, *INPUTS[1:])), y)[0]

    def checkpointed(layer):
        return lambda *inputs: checkpoint(layer, *inputs, use_reentrant=False)

    noisy = make("ode", "bit", 2, analog_noise=0.1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*during backward")
        for layer in (make("ode", "bit", 2), make("tode", "bit", 2, t=0.3)):
            assert torch.equal(gradient(checkpointed(layer)), gradient(layer))
            with portable():
                assert torch.equal(gradient(checkpointed(layer)), gradient(layer))
        gradient(noisy)
        gradient(torch.compile(noisy, fullgraph=True, backend="aot_eager"))
    with pytest.warns(UserWarning, match="outside the checkpoint"):
        gradient(checkpointed(noisy))


class Chain(Block):
    """A user's own link, which the compiler traces on both sides of the layer."""

    def __init__(self, detector):
        super().__init__()
        self.source, self.mapper, self.detector = BinarySource(), Mapper("qam", 2), detector
        self.channel = FlatFadingChannel(2, 4, return_channel=True)

    def call(self, batch_size, ebno_db):
        bits, no = self.source([batch_size, 2, 2]), ebnodb2no(ebno_db, 2, 1.0)
        y, h = self.channel(self.mapper(bits)[..., 0], no)
        return bits, (self.detector(y, h, no=no) > 0).float()


@pytest.mark.parametrize(
    ("name", "own"),
    [
        *((name, False) for name in LAYERS),
        *(pytest.param(x, True, marks=pytest.mark.slow) for x in ("rkcd", "list")),
    ],
)
def test_sim_ber_with_a_compile_mode(name, own):
    torch.compiler.reset()
    link = Chain(make(name, "bit", 2)) if own else MIMOLink(make(name, "bit", 2), 2, 4, 2)
    rates = [
        sim_ber(link, [-4.0], 20_000, 1, compile_mode=mode, verbose=False)[0]
        for mode in (None, "default")
    ]
    # Two runs of 20,000 vectors, in each of which at most all bits fail together.
    assert abs(rates[0] - rates[1]) < 4.5 * (2 * rates[0] / 20_000) ** 0.5 < rates[0] / 2


@pytest.mark.parametrize("name", LAYERS)
def test_in_a_pusch_receiver(name):
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig(num_antenna_ports=2, num_layers=2))
    grid, streams = transmitter.resource_grid, StreamManagement(np.ones((1, 1), int), 2)
    detector = ofdm.OFDMDetector(make(name, "bit"), "bit", grid, streams)
    x, bits = transmitter(2)
    y = torch.einsum("mn,bunsf->bumsf", INPUTS[1][0, :, :2], x)
    assert torch.equal(nr.PUSCHReceiver(transmitter, mimo_detector=detector)(y, 1e-2), bits)


def test_a_sweep_of_the_other_line_is_refused_with_the_reason(tmp_path, monkeypatch, capsys):
    stored = Path(__file__).parents[1] / "stored" / "format-1-unfinished"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    assert cli.main(Path("command.txt").read_text().split()) == 2
    assert "Sionna 1.2.2 draws other random samples than Sionna 2" in capsys.readouterr().err


def test_a_module_enters_a_sweep_which_notices_its_weights(tmp_path):
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain, self.inner = torch.nn.Parameter(torch.ones(())), make("ode", "bit")

        def forward(self, y, h, s):
            return self.gain * self.inner(y, h, s)

    module, options = Scaled(), {"ebno_db": [-4], "max_frames": 500, "out": tmp_path}
    rows = sweep({"mine": module, "ODE": make("ode", "bit")}, **options).rows()
    assert rows[0]["bit_errors"] == rows[1]["bit_errors"] > 0
    assert [row["unconverged"] for row in rows] == [0, 0]
    module.gain.data += 1
    with pytest.raises(ValueError, match="the weights or settings of 'mine' were"):
        sweep({"mine": module, "ODE": make("ode", "bit")}, **options)


def test_no_variable_is_needed_and_tensorflow_stays_out(monkeypatch):
    monkeypatch.delenv("KERAS_BACKEND")
    program = (
        "import sys; from sionna_odemmse import RKCDDetector; "
        "assert 'torch' in sys.modules and 'tensorflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_module_in_a_sweep_gets_its_prior_and_does_not_train():
    class Recorder(torch.nn.Module):
        def forward(self, y, h, s, prior=None):
            seen.add((self.training, torch.is_grad_enabled(), prior is not None))
            return make("ode", "bit")(y, h, s, prior)

    seen, module = set(), Recorder()
    sweep({"mine": module}, coderate=0.5, passes=2, ebno_db=[0], max_frames=1, progress=False)
    assert seen == {(False, False, False), (False, False, True)}
    assert module.training


def test_a_cell_takes_any_batch_size():
    link = MIMOLink(make("ode", "bit"), 2, 4, 4, channel="umi")
    assert [len(link(size, 0.0)[1]) for size in (2, 5)] == [2, 5]


def test_the_weight_follows_a_replaced_parameter():
    points = Constellation("custom", 2, torch.nn.Parameter(torch.tensor(DATA.points).cfloat()))
    layer = RKCDDetector(constellation=points)
    points.points = torch.nn.Parameter(2 * points.points.detach())
    assert_close(layer.get_weights()[0] @ [1, 1j], 2 * DATA.points, 1e-6)
    for _ in range(2):
        layer.zero_grad()
        cross_entropy(layer(*INPUTS)).backward()
    assert torch.equal(layer.weights[0].value.grad, torch.view_as_real(points.points.grad))


def learnable(name="rkcd", scale=1.0):
    layer = make(name, "bit", 2, num_iter=3, learnable=True)
    layer.set_weights([scale * x for x in layer.get_weights()])
    return layer


def shared_points():
    points = Constellation("custom", 2, DATA.points * np.exp(0.5j))
    points.points = torch.nn.Parameter(points.points)
    return points


each_learnable = pytest.mark.parametrize("name", ["rkcd", "oamp"])


@each_learnable
def test_assigned_and_borrowed_parameters_are_the_weights(name, path):
    layer, other = learnable(name), learnable(name, 0.8)
    with torch.no_grad():
        own, expected = layer(*INPUTS), other(*INPUTS)
        assert not torch.equal(own, expected)
        borrowed = torch.func.functional_call(layer, other.state_dict(), tuple(INPUTS))
        assert torch.equal(borrowed, expected)
        assert torch.equal(layer(*INPUTS), own)
        layer.load_state_dict(other.state_dict(), assign=True)
        assert torch.equal(layer(*INPUTS), expected)
    np.testing.assert_array_equal(layer.get_weights(), other.get_weights())


def test_gradients_reach_the_parameters_of_a_functional_call():
    layer, other = learnable(), learnable(scale=0.8)
    given = {name: x.detach().requires_grad_() for name, x in other.named_parameters()}
    cross_entropy(torch.func.functional_call(layer, given, tuple(INPUTS))).backward()
    cross_entropy(other(*INPUTS)).backward()
    assert all(torch.equal(given[name].grad, x.grad) for name, x in other.named_parameters())
    assert all(x.grad is None for x in layer.parameters())


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_keeps_its_optimizer_its_mapper_and_what_is_frozen(copied):
    points = shared_points()
    layer = RKCDDetector(constellation=points, num_iter=3, learnable=True)
    layer.momentum_weights.value.requires_grad_(False)
    model = torch.nn.ModuleList([Mapper(constellation=points), layer]).eval()
    pairs = [(model, torch.optim.Adam(model.parameters(), 0.03))]
    pairs.append(copied(pairs[0]))
    before = layer(*INPUTS)
    for own, optimizer in pairs:
        cross_entropy(own[1](*INPUTS)).backward()
        optimizer.step()
    mapper, twin = pairs[1][0]
    assert torch.equal(twin(*INPUTS), layer(*INPUTS))
    assert not torch.equal(twin(*INPUTS), before)
    assert twin.constellation is mapper.constellation is not points
    assert {x.name for x in twin.trainable_weights} == {"points", "step_weights"}
    assert not twin.training
    assert torch.equal(copied(make("ode", "bit"))(*INPUTS), make("ode", "bit")(*INPUTS))
    frozen = copied(layer.requires_grad_(False))
    assert not frozen.trainable_weights
    assert not frozen(*INPUTS).requires_grad


class Subclassed(keras.Model):
    def __init__(self, detector):
        super().__init__()
        self.detector = detector

    def call(self, inputs):
        return self.detector(*inputs)


def holder(kind, points):
    """A model of the points, and the parameters that a user would give to an optimizer."""
    layer = RKCDDetector(constellation=points, num_iter=2)
    if kind == "module":
        return lambda x: layer(*x), list(layer.parameters())
    given = [keras.Input(x.shape[1:], dtype="complex64") for x in INPUTS]
    model = Subclassed(layer) if kind == "subclassed" else keras.Model(given, layer(*given))
    model(INPUTS)
    beside = Mapper(constellation=points).parameters() if kind == "beside a mapper" else ()
    return model, [*model.parameters(), *beside]


class Descent(torch.optim.Optimizer):
    """Its step takes the loss, as that of some libraries does."""

    def __init__(self, parameters):
        super().__init__(parameters, {})

    def step(self, loss):
        self.zero_grad()
        loss.backward()
        for x in self.param_groups[0]["params"]:
            if x.grad is not None:
                x.data -= 0.1 * x.grad
        return loss


def closure_of(optimizer, model):
    def closure():
        optimizer.zero_grad()
        loss = cross_entropy(model(INPUTS))
        loss.backward()
        return loss

    return closure


def assert_descends_once(points, model, step):
    for _ in range(2):
        start = points.points.detach().clone()
        (slope,) = torch.autograd.grad(cross_entropy(model(INPUTS)), points.points)
        step()
        assert_close(points.points.detach() - start, -0.1 * slope, 1e-4)


@pytest.mark.parametrize("kind", ["module", "functional", "subclassed", "beside a mapper"])
def test_points_are_stepped_once(kind):
    points = shared_points()
    model, parameters = holder(kind, points)
    optimizer, other = torch.optim.SGD(parameters, 0.1), Descent(parameters)
    closure = closure_of(optimizer, model)
    for step in (
        lambda: (closure(), optimizer.step()),
        lambda: optimizer.step(closure),
        lambda: optimizer.step(closure=closure),
        lambda: other.step(cross_entropy(model(INPUTS))),
    ):
        assert_descends_once(points, model, step)
    assert list(map(id, optimizer.param_groups[0]["params"])) == list(map(id, parameters))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (torch.optim.LBFGS, {"max_iter": 2, "line_search_fn": "strong_wolfe"}),
        (torch.optim.Adagrad, {}),
        (torch.optim.AdamW, {"weight_decay": 1.0, "foreach": True}),
    ],
)
def test_an_optimizer_resumes_and_moves_a_keras_models_points_as_a_modules(method, options):
    def trained(kind, resumed):
        points = shared_points()
        model, parameters = holder(kind, points)
        optimizer = method(parameters, 0.1, **options)
        for _ in range(2):
            optimizer.step(closure_of(optimizer, model))
            if resumed:
                state, optimizer = optimizer.state_dict(), method(parameters, 0.1, **options)
                optimizer.load_state_dict(state)
        return points.points.detach()

    assert_close(trained("beside a mapper", True), trained("module", False), 1e-5)


@pytest.mark.parametrize("kind", ["functional", "subclassed"])
def test_fit_steps_the_points_once_also_after_a_failed_step(kind):
    points = shared_points()
    model, parameters = holder(kind, points)
    optimizer = torch.optim.SGD(parameters, 0.1)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    model.compile(keras.optimizers.SGD(0.1), keras.losses.BinaryCrossentropy(from_logits=True))
    assert_descends_once(points, model, lambda: model.fit(INPUTS, BITS, len(BITS), verbose=0))
    assert_descends_once(points, model, lambda: optimizer.step(closure_of(optimizer, model)))


def test_another_optimizer_is_left_alone():
    _model, _ = holder("subclassed", shared_points())
    x = torch.nn.Parameter(torch.ones(()))
    optimizer, loss = Descent([x]), x**2
    before = {name: copy.copy(value) for name, value in vars(optimizer).items()}
    assert optimizer.step(loss) is loss
    assert x.item() == pytest.approx(0.8)
    assert vars(optimizer) == before


def test_only_a_keras_model_needs_the_hook(monkeypatch):
    watched = []
    monkeypatch.setattr(optimizers, "_watch_optimizers", lambda: watched.append(True))
    layer = RKCDDetector(constellation=shared_points(), num_iter=2)
    train(layer, lambda: cross_entropy(layer(*INPUTS)), 1)
    layer.zero_grad()
    assert not watched
    Subclassed(layer)(INPUTS)
    assert watched


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_device_that_keras_prefers_is_not_used(precision):
    """On a Mac, Keras prefers the GPU, which Sionna does not offer."""

    def trained():
        points = Constellation("custom", 2, DATA.points, precision=precision)
        points.points = torch.nn.Parameter(points.points)
        layer = RKCDDetector(constellation=points, num_iter=2, learnable=True, precision=precision)
        train(layer, lambda: cross_entropy(layer(*DATA.inputs)), 1)
        assert {x.value.device.type for x in layer.weights} == {"cpu"}
        return layer(*INPUTS)

    with keras.device("mps"):
        found = trained()
    assert torch.equal(found, trained())


def test_any_tensor_serves_where_an_array_does():
    h = INPUTS[1][:20]

    def errors(channel, ebno_db=(0,)):
        options = {"ebno_db": ebno_db, "max_frames": 200, "progress": False}
        return sweep(["ode"], channel=channel, **options).rows()[0]["bit_errors"]

    expected, zero = errors(h.numpy()), torch.zeros(1, requires_grad=True)
    for form in (h.conj_physical().conj(), h + zero, h.mT.contiguous().mT, h.to_sparse(), list(h)):
        assert errors(form, zero) == expected
        np.testing.assert_array_equal(theory.mmse(form, zero + 1), theory.mmse(h.numpy(), 1))
    assert errors(h.real.bfloat16()) == errors(h.real.bfloat16().float().numpy())
    assert RKCDDetector("equalized", eta=zero[0] + 2).eta == 2
