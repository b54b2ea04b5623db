"""The layers where Sionna's detectors go, in every mode and with every form of input."""

import itertools

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.mapping import Constellation, Mapper
from sionna.phy.mimo import LinearDetector, lmmse_equalizer

from benchmarks.samples import draw, gaussian
from sionna_odemmse.backend import ops

from ..line import tensor, tensorflow_only, variable
from ..table import LAYERS, LINEAR, assert_close, having, in_mode, make, parts

equalize = in_mode(lmmse_equalizer, "eager")
DATA = draw(3, 8, 12, 0.4)
each_layer = pytest.mark.parametrize("name", LAYERS)


def constellations(precision):
    ring = np.exp(2j * np.pi * np.arange(8) / 8)
    return [
        {"constellation_type": "qam", "num_bits_per_symbol": 4},
        {"constellation_type": "pam", "num_bits_per_symbol": 1},
        {"constellation_type": "pam", "num_bits_per_symbol": 3},
        {
            "constellation_type": "custom",
            "constellation": Constellation("custom", 3, ring, precision=precision),
        },
    ]


@each_layer
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("output", "method", "hard_out"),
    [
        ("bit", "app", False),
        ("bit", "maxlog", True),
        ("symbol", "app", False),
        ("symbol", "app", True),
    ],
)
def test_outputs_are_those_of_linear_detector(name, precision, output, method, hard_out):
    for points in constellations(precision):
        shared = {**points, "hard_out": hard_out, "precision": precision}
        own = LAYERS[name]("equalized", **shared) if name in having("as-published") else None
        sionnas = LinearDetector(own or "lmmse", output, method, **shared)
        options = {"num_iter": 1} if name == "oamp" else {}  # it begins with LMMSE
        y, h, s = DATA.inputs
        if name == "list":  # It is LMMSE for one stream, in noise that has room for the others.
            h, s = h[..., :1], 10 * s
        expected, found = (
            sionnas(y, h, s),
            LAYERS[name](output, method, **shared, **options)(y, h, s),
        )
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if hard_out:
            np.testing.assert_array_equal(found, expected)
        else:
            assert_close(np.reshape(found, (12, -1)), np.reshape(expected, (12, -1)), 5e-3)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("noise", ["white", "diagonal", "coloured"])
def test_equalized_output_is_that_of_lmmse_equalizer(name, noise):
    data = draw(3, 8, 12, 0.4, noise=noise, dtype=complex)
    found = LAYERS[name]("equalized", precision="double")(*data.inputs)
    for ours, sionnas in zip(found, equalize(*data.inputs, precision="double"), strict=True):
        assert ours.dtype == sionnas.dtype
        assert_close(ours, sionnas, 1e-5)


@pytest.mark.enough(name=["ode"])
@pytest.mark.both_precisions
@tensorflow_only
@pytest.mark.parametrize("mode", ["graph", "xla"])
@pytest.mark.parametrize(
    ("name", "precision"), list(zip(LAYERS, itertools.cycle(["double", "single"])))
)
def test_compiled_with_a_dynamic_batch(name, mode, precision):
    layer, dtype = (
        make(name, "bit", precision=precision),
        {"single": "complex64"}.get(precision, "complex128"),
    )
    signature = [([None, *core], dtype) for core in ([8], [8, 3], [8, 8])]
    function = in_mode(lambda y, h, s: layer(y, h, s), mode, signature)
    for noise in ("white", "diagonal", "coloured"):
        y, h, s = draw(3, 8, 70, 0.4, noise=noise, dtype=dtype).inputs
        s = np.broadcast_to(s, (70, 8, 8))
        found, expected = (np.reshape(f(y, h, s), (70, -1)) for f in (function, layer))
        assert_close(found, expected, 5e-3 if precision == "single" else 1e-6)


BATCHES = [
    ((), (), ()),
    ((), (4,), ()),
    ((2, 5), (2, 1), ()),
    ((2, 5), (5,), (2, 1)),
    ((5,), (), ()),
    ((2, 1, 3), (1, 4, 1), (3,)),
]


@pytest.mark.parametrize(
    ("name", "y_batch", "h_batch", "s_batch"),
    [(name, *x) for name in LAYERS for x in (BATCHES if name == "ode" else BATCHES[-2:])],
)
def test_batch_dimensions_broadcast(name, y_batch, h_batch, s_batch):
    rng, layer = np.random.default_rng(0), make(name, precision="double")
    y, h, root = (
        gaussian(rng, *y_batch, 6),
        gaussian(rng, *h_batch, 6, 2),
        gaussian(rng, *s_batch, 6, 9),
    )
    s = root @ root.conj().swapaxes(-1, -2) / 9
    batch = np.broadcast_shapes(y_batch, h_batch, s_batch)
    flat = [
        np.broadcast_to(x, batch + core).reshape(-1, *core)
        for x, core in ((y, (6,)), (h, (6, 2)), (s, (6, 6)))
    ]
    for found, expected in zip(parts(layer(y, h, s)), parts(layer(*flat)), strict=True):
        assert_close(found, np.reshape(expected, (*batch, -1)), 1e-5)
    assert layer.estimate(y, h, s).shape == (*batch, 2)
    assert layer.convergence(y, h, s).converged.shape == batch


@each_layer
def test_every_way_to_give_the_noise_agrees(name):
    layer, (y, h, s) = make(name), DATA.inputs
    expected = layer(tensor(y), tensor(h), tensor(s))
    for found in (
        layer(y, h, 0.4),
        layer(y, h, s=np.float64(0.4)),
        layer(y, h, tensor(np.array(0.4 + 0j))),
        layer(y, h, no=0.4),
        layer(y, h, no=variable(0.4)),
        layer(y, h, no=np.full(12, 0.4)),
        layer(y, h, no=np.full((12, 1), 0.4)),
        layer(y, h, s.real),
        layer(y, h, np.tile(s, (12, 1, 1))),
        layer(y.astype(complex), h.astype(complex), s.astype(complex)),
        layer(y.tolist(), h.tolist(), s.tolist()),
    ):
        for ours, wanted in zip(parts(found), parts(expected), strict=True):
            assert ours.dtype in (np.complex64, np.float32)
            assert_close(ours, wanted, 1e-3)


@each_layer
def test_a_variance_for_each_sample_and_a_real_channel(name):
    layer, no, h = make(name, precision="double"), np.geomspace(0.01, 10, 12), DATA.h.real
    found = parts(layer(DATA.y, h, no=no))
    for k in (0, 11):
        for ours, alone in zip(found, parts(layer(DATA.y[k], h[k] + 0j, no[k])), strict=True):
            assert_close(ours[k], alone, 1e-6)


def test_a_float64_variance_keeps_its_digits():
    y, h, no = np.ones(1), np.ones((1, 1)), 1 / 3
    for given in (no, np.array(no), tensor(np.array(no))):
        no_eff = make("ode", precision="double")(y, h, no=given)[1]
        np.testing.assert_allclose(no_eff, [no], 1e-14)


@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_one_small_entry_off_the_diagonal_counts(mode):
    y, h, s = draw(3, 8, 12, 0.4, noise="diagonal", dtype=complex).inputs
    s[7, 1, 6], s[7, 6, 1] = 1e-7j, -1e-7j
    found = in_mode(make("ode", precision="double"), mode)(y, h, s)[0]
    assert_close(found, equalize(y, h, s, precision="double")[0], 1e-11)


def test_precision_follows_sionnas_configuration(monkeypatch):
    monkeypatch.setattr(config, "precision", "double")
    assert make("rkcd", "bit")(*DATA.inputs).dtype == ops.float64


@each_layer
def test_a_normalised_constellation_is_demapped_as_the_mapper_sends_it(name):
    points = Constellation(
        "custom", 2, np.array([5, 9, 5 + 6j, 20 + 3j]), normalize=True, center=True
    )
    bits = np.random.default_rng(0).integers(0, 2, (12, 6)).astype(np.float32)
    y = (DATA.h @ Mapper(constellation=points)(bits).numpy()[..., None])[..., 0]
    steps = {"num_iter": 60} if name == "neumann" else {}
    decided = LAYERS[name]("bit", constellation=points, hard_out=True, **steps)(y, DATA.h, no=1e-3)
    np.testing.assert_array_equal(np.reshape(decided, (12, 6)), bits)
