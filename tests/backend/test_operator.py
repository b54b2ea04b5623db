"""A layer as a PyTorch operator: compiled as one graph, exported, and traced."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from sionna.phy import config
from sionna.phy.mapping import Constellation
from torch.fx.experimental.proxy_tensor import make_fx

from benchmarks.samples import draw
from sionna_odemmse import Circuit, ExponentialSchedule, MIMOLink, ODEMMSEDetector, RKCDDetector

from ..kernels.test_detectors import Wavy
from ..table import MAKERS, assert_close, brief, having, make, portable

NOISY = {"t": 1.0, "analog_noise": 0.01, "circuit": Circuit(weight_error=1e-3)}
CASES = {
    **{name: (name, "bit", brief(name)) for name in MAKERS},
    # A call without a gradient takes the kernel, and the two paths differ by the tolerance.
    **{name: (name, "bit", {"precision": "double"}) for name in ("rkcd", "sor")},
    "equalized": ("ode", "equalized", {"t": 0.3}),
    "logits": ("rkcd", "symbol", {"num_iter": 3, "learnable": True, "bounds": (0.1, 40.0)}),
    "OAMP-Net2": ("oamp", "bit", {"num_iter": 3, "learnable": True, "precision": "double"}),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def samples(batch=6, seed=0, prior=False):
    found = [
        torch.from_numpy(x) for x in draw(3, 4, batch, 0.3, bits=2, noise="full", seed=seed).inputs
    ]
    return (*found, *[found[1].real[:, :3, :2].clone()] * prior)


class Receiver(torch.nn.Module):
    """A user's model, with a weight of its own in front of the layer."""

    def __init__(self, detector):
        super().__init__()
        self.gain, self.detector = torch.nn.Parameter(torch.tensor(0.9)), detector

    def forward(self, y, h, s, prior=None):
        found = self.detector(y * self.gain, h, s, prior)
        return torch.cat([found[0].real, found[1]], -1) if isinstance(found, tuple) else found


def receiver(case):
    name, output, options = CASES[case]
    return Receiver(make(name, output, 2, **options))


def whole(function, **options):
    return torch.compile(function, fullgraph=True, **{"backend": "aot_eager", **options})


def exported(model, inputs, strict=False):
    batch = torch.export.Dim("batch")
    shapes = [{0: batch} for _ in inputs]
    return torch.export.export(model, inputs, dynamic_shapes=shapes, strict=strict)


def output_and_gradients(call, parameters, inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    output = call(*inputs)
    return output, *torch.autograd.grad(output.sin().sum(), [*inputs, *parameters])


def assert_same_step(call, parameters, model, inputs):
    found = output_and_gradients(call, parameters, inputs)
    for a, b in zip(found, output_and_gradients(model, model.parameters(), inputs), strict=True):
        assert a.dtype == b.dtype
        assert_close(*(x.detach().resolve_conj().flatten() for x in (a, b)), 1e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize("tool", ["compile", "export", "strict export"])
def test_outputs_and_gradients_on_other_inputs_and_batches(case, prior, tool):
    model, prior = receiver(case), prior and case not in ("logits", *having("no-prior"))
    if tool == "compile":
        call = whole(model)
    else:
        call = exported(model, samples(prior=prior), tool == "strict export").module()
    for batch in (6, 9):
        assert_same_step(call, call.parameters(), model, samples(batch, batch, prior))


@pytest.mark.parametrize("case", ["equalized", "ep", "list"])
def test_the_portable_path_keeps_its_conjugates_in_a_compilers_first_call(case):
    model = receiver(case)
    with portable():
        assert_same_step(whole(model), model.parameters(), model, samples())


def test_it_trains_after_a_first_call_in_inference_mode():
    model = Receiver(make("oamp", "bit", 2, num_iter=2, learnable=True))
    call = whole(model)
    with torch.inference_mode(), portable():
        assert torch.equal(call(*samples()), model(*samples()))
    with portable():
        assert_same_step(call, model.parameters(), model, samples())


@pytest.mark.slow
def test_the_default_compiler_trains_through_it():
    model = receiver("logits")
    assert_same_step(whole(model, backend="inductor"), model.parameters(), model, samples())


@pytest.mark.parametrize("case", ["equalized", "logits", "list", "noisy", "hard"])
def test_opcheck(case):
    more = {"noisy": ("tode", "bit", NOISY), "hard": ("sor", "symbol", {"hard_out": True})}
    name, output, options = (CASES | more)[case]
    layer, calls = make(name, output, 2, **options), []

    class Recorder(torch.fx.Interpreter):
        def call_function(self, target, args, kwargs):
            if target is torch.ops.sionna_odemmse.detect.default:
                calls.append(args)
            return super().call_function(target, args, kwargs)

    Recorder(make_fx(layer)(*samples())).run(*samples())
    ((*texts, inputs),) = calls
    inputs = [x.detach().requires_grad_(case != "hard" and x.dtype != torch.int64) for x in inputs]
    passed = torch.library.opcheck(torch.ops.sionna_odemmse.detect.default, (*texts, inputs))
    assert set(passed.values()) == {"SUCCESS"}


@pytest.mark.parametrize("no", [0.3, torch.tensor(0.3), torch.full((6, 1), 0.3)])
@pytest.mark.parametrize(
    ("output", "options", "precision"),
    [("equalized", {}, "double"), ("symbol", {"hard_out": True}, None), ("bit", {}, "double")],
)
def test_every_kind_of_call(no, output, options, precision):
    layer, (y, h, _) = make("ode", output, 2, **options), samples()

    def call(y, h):
        return layer(y, h=h[0], no=no, precision=precision)

    torch.testing.assert_close(whole(call)(y, h), call(y, h), rtol=0, atol=0)


def test_a_modulation_for_each_stream():
    model = Receiver(make("list", "bit", [2, 6, 4]))
    torch.testing.assert_close(whole(model)(*samples()), model(*samples()), rtol=1e-3, atol=1e-3)


def test_a_hard_decision_has_no_gradient_to_stop_training():
    model = Receiver(make("ode", "bit", 2, hard_out=True))
    step = whole(lambda *x: (model(*x) * model.gain).sum())
    (found,) = torch.autograd.grad(step(*samples()), model.gain)
    assert found == model(*samples()).sum()


def test_it_follows_new_weights_settings_and_noise_levels():
    layer, (y, h, _) = make("rkcd", "bit", 2, num_iter=2, learnable=True), samples()
    call, seen = whole(lambda no: layer(y, h, no=no)), []
    for no, change in [
        (0.3, lambda: None),
        (0.3, lambda: layer.step_weights.assign([0.5, 2.0])),
        (0.3, lambda: setattr(layer, "eta", 2.0)),
        *((x, lambda: None) for x in (0.4, 0.5)),
    ]:
        change()
        seen.append(call(no))
        assert torch.equal(seen[-1], layer(y, h, no=no))
    assert len({x.sum().item() for x in seen}) == len(seen)


def test_equal_layers_share_a_graph_and_keep_their_hooks():
    call, inputs = whole(lambda layer, *x: layer(*x)), samples()
    for _ in range(torch._dynamo.config.recompile_limit + 1):
        layer = make("ode", "bit", 2)
        assert torch.equal(call(layer, *inputs), layer(*inputs))
    torch.compiler.reset()
    plain = layer(*inputs)
    layer.register_forward_hook(lambda module, given, output: -output)
    assert torch.equal(call(layer, *inputs), -plain)


@pytest.mark.parametrize("name", ["ode", "list"])
@pytest.mark.parametrize("tool", ["compile", "export"])
def test_a_constellation_trains_through_it(name, tool):
    start = torch.nn.Parameter(torch.tensor([1, 2j, -1, 0.5 - 1j]))
    points = Constellation("custom", 2, start, normalize=True, center=True)
    model = Receiver(MAKERS[name](constellation=points))
    call = whole(model) if tool == "compile" else exported(model, samples()).module()
    assert len(list(call.parameters())) == 2
    assert_same_step(call, call.parameters(), model, samples(seed=1))


@pytest.mark.parametrize("tool", ["compile", "export"])
def test_draws_are_new_for_each_call_and_the_same_for_its_gradient(tool):
    model = Receiver(make("ode", "bit", 2, precision="double", **NOISY)).double()
    y, h, s = (x.to(torch.complex128) for x in samples())
    call = whole(model) if tool == "compile" else exported(model, (y, h, s)).module()

    def loss(factor):
        config.seed = 1
        return call(y * factor, h, s).sum()

    assert not torch.equal(call(y, h, s), call(y, h, s))
    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    difference = (loss(one + 1e-6) - loss(one - 1e-6)).item() / 2e-6
    assert torch.autograd.grad(loss(one), one)[0].item() == pytest.approx(difference, rel=1e-6)


LOAD = """
import {}, sys
inputs, expected = torch.load(sys.argv[1] + "/data.pt")
assert torch.equal(torch.export.load(sys.argv[1] + "/model.pt2").module()(*inputs), expected)
"""


@pytest.mark.parametrize("imports", ["torch, sionna_odemmse", "sionna_odemmse, torch"])
def test_an_exported_program_runs_in_another_process(imports, tmp_path):
    model, inputs = receiver("logits"), samples(9, 1)
    model.detector.step_weights.assign([0.5, 2.0, 1.0])
    torch.export.save(exported(model, samples()), tmp_path / "model.pt2")
    torch.save((inputs, model(*inputs).detach()), tmp_path / "data.pt")
    subprocess.run([sys.executable, "-c", LOAD.format(imports), tmp_path], check=True)


def test_the_description_in_a_released_program_still_runs():
    text = (Path(__file__).parents[1] / "stored/operator-1/description.json").read_text()
    options = {"schedule": ExponentialSchedule(5.0, 3.0), "circuit": Circuit(weight_bits=6)}
    (found,) = torch.ops.sionna_odemmse.detect(text, "single", "y h s", list(samples()))
    assert torch.equal(found, make("tode", "bit", 2, t=0.5, **options)(*samples()))


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("trace", [torch.jit.trace, lambda model, x: make_fx(model)(*x)])
def test_a_trace_holds_the_operator_and_not_its_result(trace):
    model = receiver("sor")
    assert torch.equal(trace(model, samples())(*samples(seed=1)), model(*samples(seed=1)))


def test_bad_input_is_still_named():
    call, (y, h, s) = whole(receiver("ode")), samples()
    with pytest.raises(ValueError, match="must not be negative"):
        call(y, h, -s)
    with pytest.raises(ValueError, match="It looks transposed"):
        call(y, h.mT, s)
    layer = make("ode", "bit")
    with pytest.raises(TypeError, match="`no`"):
        torch.compile(lambda: layer(y, h, no=True), backend="eager")()


def test_other_derivatives_of_a_recorded_layer_are_refused():
    call, (y, h, s) = exported(receiver("ode"), samples()).module(), samples()
    (slope,) = torch.autograd.grad(call(y, h, s).sum(), call.gain, create_graph=True)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        slope.backward()
    with torch.autograd.forward_ad.dual_level(), torch.no_grad():
        dual = torch.autograd.forward_ad.make_dual(y, y)
        with pytest.raises(NotImplementedError, match="Forward-mode"):
            call(dual, h, s)


class Halved(ODEMMSEDetector):
    def call(self, y, h, s):
        return super().call(y, h, s) / 2


@pytest.mark.parametrize(
    "function",
    [
        lambda: Halved(num_bits_per_symbol=2),
        lambda: make("tode", "bit", 2, t=0.5, schedule=Wavy()),
        lambda: make("ode").estimate,
    ],
)
def test_what_is_not_plain_data_breaks_the_graph_or_is_refused(function):
    function = function()
    model = Receiver(lambda y, h, s, prior: function(y, h, s))
    assert torch.equal(torch.compile(model, backend="eager")(*samples()), model(*samples()))
    for record in (lambda: whole(model)(*samples()), lambda: exported(model, samples())):
        torch.compiler.reset()
        with pytest.raises(Exception, match=r"not supported for .* Use torch.compile without"):
            record()


@pytest.mark.parametrize(
    "record",
    [
        torch.jit.script,
        torch.fx.symbolic_trace,
        lambda model: torch.func.vmap(model)(*samples()),
        lambda model: torch.func.grad(lambda y: model(y, *samples()[1:]).sum())(samples()[0]),
        lambda _: whole(MIMOLink(RKCDDetector("equalized"), 2, 4, 2))(4, 0.0),
    ],
)
def test_the_other_tools_are_refused(record):
    with pytest.raises(Exception, match=r"not supported (for|by) .* Use (torch.compile|backward)"):
        record(receiver("ode"))
