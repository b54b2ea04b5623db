"""Layers, links, sweeps and the manual's examples on an emulated second device."""

import json
from unittest import mock

import keras
import numpy as np
import pytest
import torch
from sionna.phy import config
from sionna.phy.mapping import Constellation

from benchmarks.samples import draw, with_condition
from sionna_odemmse import Circuit, MIMOLink, OAMPDetector, OpticalCircuit, cli, sweep
from sionna_odemmse.backend import ops
from sionna_odemmse.backend.torch import linalg
from sionna_odemmse.experiments.training import qpsk_mean, train

from .. import test_docs, test_reference
from ..table import MAKERS, assert_close, brief, having, make, portable
from .second_device import DEVICE, emulated, is_there

NOISY = {"t": 1.0, "analog_noise": 0.01}
CASES = {
    **{name: (name, brief(name)) for name in MAKERS},
    "steps": ("rkcd", {"num_iter": 3, "learnable": True}),
    "OAMP-Net2": ("oamp", {"num_iter": 2, "learnable": True}),
    "flow": ("tode", {"t": 0.5}),
    "Euler": ("tode", {"t": 0.2, "solver": "euler", "step_size": 0.02}),
    "probes": ("rkcd", {"num_iter": 3, "soft_output": "fast"}),
    "circuit": ("ode", {"circuit": Circuit("channel", 6, input_bits=8, read_back=False)}),
    "saturation": ("ode", {"circuit": Circuit(saturation="constellation")}),
    "optics": ("ode", {"circuit": OpticalCircuit(loss_db=0.1)}),
}
INPUTS = draw(3, 4, 6, 0.3, bits=2, noise="full").inputs


def layer_of(case, **options):
    return make(CASES[case][0], "bit", 2, **CASES[case][1], **options)


def test_the_emulation_refuses_what_cuda_does():
    with emulated() as device:
        there, here = torch.ones(2, device=DEVICE), torch.ones(2, requires_grad=True)
        assert (str((there * 2)[1:].device), str(there.cpu().device)) == (DEVICE, "cpu")
        (gradient,) = torch.autograd.grad((here.to(DEVICE) * there).sum(), here)
        assert not is_there(gradient)
        assert device.trips == {"up": 1, "down": 1}
        with pytest.raises(RuntimeError, match="one device"):
            there + here
        with pytest.raises(TypeError, match="to numpy"):
            there.numpy()
        with pytest.raises(RuntimeError, match="generator"):
            torch.rand(2, device=DEVICE, generator=config.torch_rng("cpu"))


def step(layer, inputs, prior):
    inputs = [torch.from_numpy(x).requires_grad_() for x in inputs]
    llr = layer(*inputs, inputs[1].real[:, :3, :2] if prior else None)
    return llr, *torch.autograd.grad(llr.tanh().sum(), [*inputs, *layer.parameters()])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["ordinary", "prior", "nearly singular"])
def test_a_layer_computes_there_what_it_does_on_the_cpu(case, kind):
    prior, inputs = kind == "prior" and case not in ("saturation", *having("no-prior")), INPUTS
    if kind == "nearly singular":
        inputs = draw(3, 4, 6, 1e-5, bits=2, h=with_condition(70, 6, 3, 4)).inputs
    options = {"max_iter": 50} if case == "sor" else {}
    with portable():
        expected = step(layer_of(case, **options), inputs, prior)
    with emulated():
        layer = layer_of(case, **options)
        found = step(layer, inputs, prior)
        times = {"times": [0.1]} if CASES[case][0] in ("ode", "tode") else {}
        others = layer.estimate(*inputs), layer.trajectory(*inputs, **times)
        assert all(map(is_there, (found[0], *others, *layer.convergence(*inputs))))
        assert [is_there(x) for x in found[1:]] == [False] * 3 + [True] * len(layer.weights)
    for a, b in zip(found, expected, strict=True):
        assert_close(*(ops.to_numpy(x).ravel() for x in (a, b)), 1e-4)


@pytest.mark.parametrize("case", ["ode", "flow", "steps", "ep", "OAMP-Net2"])
def test_a_call_with_a_fixed_amount_of_work_waits_once_and_uploads_nothing(case):
    with emulated() as device:
        layer = layer_of(case)
        inputs = [*map(ops.as_tensor, draw(3, 4, 6, 0.3, noise="diagonal").inputs)]
        layer(*inputs)
        device.trips.clear()
        layer(*inputs)
        assert device.trips == {"down": 1}


@pytest.mark.parametrize("case", ["steps", "noisy"])
def test_the_operator_runs_there(case, monkeypatch):
    with emulated():
        layer = make("ode", "bit", 2, **NOISY) if case == "noisy" else layer_of(case)
        eager = step(layer, INPUTS, False)
        monkeypatch.setattr(
            "sionna_odemmse.backend.torch.layer.recorder", iter([1] + [0] * 9).__next__
        )
        found = step(layer, INPUTS, False)
        assert "sionna_odemmse_detect" in found[0].grad_fn.name()
        assert [*map(is_there, found)] == [*map(is_there, eager)]
    for name in ("detect", "detect_backward"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.sionna_odemmse, name).default.tags


LINKS = {
    "Rayleigh": {"csi_error": 0.01},
    "Kronecker": {"rx_corr": 0.5},
    "Rician": {"channel": "rician"},
    "UMi": {"channel": "umi"},
    "CDL": {"channel": "cdl-c"},
    "stored": {"channel": draw(3, 8, 5, 0.1).h},
    "coded": {"coderate": 0.5, "code_length": 96, "passes": 2},
}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("own", "detectors"), [(DEVICE, DEVICE), (DEVICE, "cpu"), ("cpu", DEVICE)])
def test_a_link_takes_a_detector_on_either_device(link, own, detectors):
    with emulated(own):
        layer = make("ode", "bit", 2, device=detectors)
        sent, decided = MIMOLink(layer, 2, 8, 2, **LINKS[link])(4, 30.0)
        assert torch.equal(sent, decided)
        assert str(decided.device) == own


@pytest.mark.parametrize("output", ["equalized", "symbol"])
def test_every_kind_of_output_returns_to_the_links_device(output):
    with emulated():
        sent, decided = MIMOLink(make("ode", output, 2, device="cpu"), 2, 8, 2)(4, 30.0)
        assert torch.equal(sent, decided)
        assert is_there(decided)


@pytest.mark.usefixtures("without_plots")
@pytest.mark.parametrize("link", LINKS)
def test_a_sweep_runs_there_and_repeats_itself(link, tmp_path):
    def dithered(y, h, s):
        return make("ode")(y + torch.randn(y.shape, device=y.device), h, s)

    options = {"num_streams": 2, "num_rx_ant": 8, "ebno_db": [-3], "max_frames": 20, **LINKS[link]}
    with emulated() as device:
        detectors = {x: x for x in ("lmmse", "list", "ode:t=1,analog_noise=1")}
        detectors |= {"on the CPU": make("ode", "bit", device="cpu", **NOISY), "own": dithered}
        first = sweep(detectors, **options, progress=False, out=tmp_path)
        config.seed = 1
        device.generator.manual_seed(1)
        state = device.generator.get_state()
        assert sweep(detectors, **options, progress=False).rows() == first.rows()
        assert torch.equal(device.generator.get_state(), state)
    assert not first.notes
    assert all(row["symbol_errors"] for row in first.rows())


@pytest.mark.parametrize(("own", "for_keras"), [("cpu", DEVICE), (DEVICE, DEVICE), (DEVICE, "cpu")])
@pytest.mark.parametrize("kind", ["functional", "subclassed"])
def test_fit_trains_wherever_keras_keeps_its_state(own, for_keras, kind):
    data = draw(3, 4, 16, 0.3, bits=2)

    class Subclassed(keras.Model):
        def __init__(self, detector):
            super().__init__()
            self.detector = detector

        def call(self, inputs):
            return self.detector(*inputs, no=0.3)

    def fitted():
        layer = OAMPDetector(num_bits_per_symbol=2, num_iter=2, learnable=True)
        y, h = keras.Input((4,), dtype="complex64"), keras.Input((4, 3), dtype="complex64")
        functional = kind == "functional"
        model = keras.Model([y, h], layer(y, h, no=0.3)) if functional else Subclassed(layer)
        model.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True))
        model.fit([data.y, data.h], np.float32(data.bits), 8, 2, verbose=0, shuffle=False)
        assert str(layer(*data.inputs).device) == config.device
        return np.stack(layer.get_weights())

    expected = fitted()
    assert np.all(expected[:2] != 1)
    with emulated(own, for_keras):
        np.testing.assert_allclose(fitted(), expected, atol=1e-4)


def test_the_experiments_train_beside_sionna_whatever_keras_sees():
    data = draw(3, 4, 16, 0.3, bits=2)
    with emulated("cpu"):
        layer = layer_of("OAMP-Net2")
        samples = data.x, data.y, data.h
        train(lambda y, h: qpsk_mean(layer(y, h, 0.3)), layer.weights, lambda _: samples, 2)
        assert np.all(layer.gamma.numpy() != 1)


@pytest.mark.parametrize("own", ["cpu", DEVICE])
def test_a_constellation_of_another_device_trains(own):
    with emulated(own):
        start = torch.nn.Parameter(torch.tensor([1, 2j, -1, 0.5 - 1j], device=own))
        other = "cpu" if own == DEVICE else DEVICE
        layer = MAKERS["list"](constellation=Constellation("custom", 2, start), device=other)
        (gradient,) = torch.autograd.grad(layer(*INPUTS).tanh().sum(), start)
        assert str(gradient.device) == own
        assert gradient.abs().min() > 0


def test_large_batches_reach_the_solvers_in_pieces(monkeypatch):
    seen = []

    def spy(name, axis, which):
        function = getattr(torch.linalg, name)

        def run(*x, **options):
            seen.append((name, x[which].shape[axis]))
            return function(*x, **options)

        monkeypatch.setattr(torch.linalg, name, run)

    layer = make("ode", "bit", 2, t=0.5, circuit=Circuit(weight_bits=8))
    inputs = draw(3, 4, 23, 0.3, noise="coloured").inputs
    with portable():
        expected = step(layer, inputs, False)
        monkeypatch.setattr(linalg, "_MAX_MATRICES", 5)
        monkeypatch.setattr(linalg, "_MAX_COLUMNS", 5)
        for arguments in (("eigh", 0, 0), ("eigvalsh", 0, 0), ("solve_triangular", -1, 1)):
            spy(*arguments)
        found = step(layer, inputs, False)
    assert {name for name, size in seen if size == 5} == {"eigh", "eigvalsh", "solve_triangular"}
    assert max(size for _, size in seen) == 5
    for a, b in zip(found, expected, strict=True):
        assert_close(*(ops.to_numpy(x).ravel() for x in (a, b)), 1e-4)


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    """The compiler and the exporter cannot see through the emulation, and so are left out."""
    monkeypatch.chdir(tmp_path)
    with emulated(), mock.patch("torch.export.export"), mock.patch("torch.export.save"):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder")
class TestTheManual:
    @test_docs.pages(*test_docs.WITHOUT_EXAMPLES)
    def test_its_examples(self, page, tmp_path, monkeypatch):
        test_docs.test_examples(page, tmp_path, monkeypatch)

    @pytest.mark.parametrize(
        "name", [x for x in test_reference.DISTINCT.values() if "theory" not in x]
    )
    def test_the_docstrings(self, name, tmp_path, monkeypatch):
        test_reference.test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch)

    def test_the_notebook(self):
        (file,) = test_docs.ROOT.glob("tutorials/sionna2/*.ipynb")
        cells, names = json.loads(file.read_text("utf-8"))["cells"], {}
        for cell in cells:
            if cell["cell_type"] == "code":
                exec("".join(x for x in cell["source"] if x[0] != "%"), names)
        assert is_there(names["y"])

    @pytest.mark.parametrize("name", ["ode", "rkcd-theory"])
    def test_an_experiment(self, name):
        assert cli.main(["reproduce", name, "--quiet"]) == 0
