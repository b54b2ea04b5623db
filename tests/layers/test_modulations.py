"""A modulation for each stream, against Sionna's demappers and an exhaustive search."""

import functools
from itertools import product

import keras
import numpy as np
import pytest
from sionna.phy import nr, ofdm
from sionna.phy.mapping import Constellation, Demapper, SymbolDemapper
from sionna.phy.mimo import StreamManagement, lmmse_equalizer

from benchmarks.modulations import draw_mixed
from benchmarks.samples import gaussian
from sionna_odemmse import Circuit, OpticalCircuit

from ..line import tensor, without_gradients
from ..table import (
    DETECTORS,
    LAYERS,
    LINEAR,
    MAKERS,
    assert_close,
    brief,
    in_mode,
    make,
    portable,
)
from .test_keras import INPUTS, functional
from .test_special_points import assert_slopes, weighed

ORDERS = [2, 6, 4]
DATA = draw_mixed(ORDERS, 4, 20, 0.05, dtype=complex)
CASES = {name: (name, brief(name)) for name in ("ode", "oamp", "ep", "list")}
CASES |= {
    "OAMP-Net2": ("oamp", {"num_iter": 3, "learnable": True}),
    "rkcd": ("rkcd", {"num_iter": 3}),
}


def double(case, output="bit", bits=ORDERS, **options):
    name, own = CASES.get(case, (case, {}))
    return make(name, output, bits, precision="double", **own, **options)


def random_prior(*shape):
    return np.random.default_rng(0).normal(0, 2, shape)


@functools.cache
def sionnas(kind, *method, hard_out=False):
    """Each stream's output from Sionna's equalizer and a demapper of its own."""
    s = np.tile(DATA.no * np.eye(4, dtype=complex), (20, 1, 1))
    x_hat, no_eff = lmmse_equalizer(*map(tensor, (DATA.y, DATA.h, s)), precision="double")
    demappers = [kind(*method, "qam", k, hard_out=hard_out, precision="double") for k in ORDERS]
    return [
        np.asarray(x(x_hat[:, i : i + 1], no_eff[:, i : i + 1])).reshape(20, -1)
        for i, x in enumerate(demappers)
    ]


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize("hard_out", [False, True])
def test_linear_llrs_are_those_of_sionnas_demapper_for_each_stream(name, method, hard_out, path):
    layer = make(
        name, "bit", ORDERS, demapping_method=method, hard_out=hard_out, precision="double"
    )
    found = np.asarray(layer(*DATA.inputs))
    assert_close(found[:, DATA.own], np.hstack(sionnas(Demapper, method, hard_out=hard_out)), 1e-4)
    assert not found[:, ~DATA.own].any()


def test_symbols_are_those_of_each_streams_own_constellation(path):
    logits, indices = (
        np.asarray(double("ode", "symbol", hard_out=x)(*DATA.inputs)) for x in (False, True)
    )
    for i, (k, expected) in enumerate(zip(ORDERS, sionnas(SymbolDemapper), strict=True)):
        np.testing.assert_array_equal(indices[:, i], expected.argmax(-1))
        assert_close(logits[:, i, : 2**k], expected, 1e-8)
        assert not np.exp(logits[:, i, 2**k :]).any()


@pytest.mark.parametrize("name", DETECTORS)
def test_equal_entries_give_what_the_number_gives(name):
    listed, single = (make(name, "bit", x)(*DATA.inputs) for x in (np.array([4, 4, 4]), 4))
    np.testing.assert_array_equal(listed, single)


@pytest.mark.enough(case=["ode", "ep", "list"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("output", "size"), [("bit", None), ("bit", 6), ("symbol", 64)])
def test_both_paths_agree_and_a_priors_padding_is_ignored(case, output, size, launches):
    layer, prior, spoilt = double(case, output), None, None
    if size:
        prior = random_prior(20, 3, size)
        own = DATA.own if output == "bit" else np.arange(64) < 2 ** np.array(ORDERS)[:, None]
        spoilt = np.where(own, prior, np.nan)
    with without_gradients():
        found = np.asarray(layer(*DATA.inputs, spoilt))
        with portable():
            expected = np.asarray(layer(*DATA.inputs, prior))
    assert len(launches) == 1
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, 1e-5, 1e-6)
    if output == "bit":
        assert not found[:, ~DATA.own].any()
        assert not expected[:, ~DATA.own].any()


@pytest.mark.parametrize("case", ["ode", "oamp", "ep", "list", "OAMP-Net2"])
def test_on_orthogonal_channels_each_stream_is_detected_as_if_alone(case):
    """With a prior, which the output leaves out for a bit itself, but not for the others."""
    h, prior = np.eye(4, 3) * np.ones((20, 1, 1)), random_prior(20, 3, 6)
    y = 0.5 * gaussian(np.random.default_rng(1), 20, 4)
    with without_gradients():
        found = np.asarray(double(case)(y, h, 0.4, prior))
    for i, k in enumerate(ORDERS):
        alone = double("ode", bits=k)(y, h[..., i : i + 1], 0.4, prior[:, i : i + 1, :k])
        if case != "OAMP-Net2":  # whose τ² is an estimate
            assert_close(found[:, i, :k], alone[:, 0], 1e-6)
        assert np.corrcoef(found[:, i, :k].ravel(), np.ravel(alone))[0, 1] > 0.99


@pytest.mark.parametrize(
    ("orders", "m", "no", "kind"),
    [
        ([2, 6, 4], 3, 0.03, "Rayleigh"),
        pytest.param([6, 6, 2, 2], 4, 0.01, "Kronecker", marks=pytest.mark.slow),
        pytest.param([6, 6, 2, 2], 4, 0.005, "line of sight", marks=pytest.mark.slow),
        pytest.param([10, 2], 2, 0.002, "line of sight", marks=pytest.mark.slow),
    ],
)
def test_the_nonlinear_layers_keep_their_gain_and_their_honesty(orders, m, no, kind):
    data = draw_mixed(orders, m, 2000, no, kind)
    llrs = {x: make(x, "bit", orders)(*data.inputs) for x in ("ode", "oamp", "ep", "list")}
    ser, entropy = ({x: f(llr) for x, llr in llrs.items()} for f in (data.ser, data.cross_entropy))
    assert ser["list"] <= 1.2 * data.exhaustive_ser()
    assert max(entropy.values()) <= 1.02 * entropy["ode"]
    if kind != "line of sight":
        assert ser["ep"] < 0.6 * ser["ode"]
        assert ser["oamp"] < 0.9 * ser["ode"]


@pytest.mark.enough(case=["ode", "OAMP-Net2"], path=["kernel"])
@pytest.mark.parametrize(
    ("case", "mode", "path"),
    [
        *product(CASES, ["eager"], ["kernel", "portable"]),
        ("rkcd", "graph", "kernel"),
        ("ep", "xla", "kernel"),
        ("list", "xla", "kernel"),
    ],
    indirect=["path"],
)
def test_gradients_are_central_differences(case, mode, path):
    inputs = [DATA.y[:3], DATA.h[:3], np.float64(0.3)]
    directions = [(0, DATA.y[3:6]), (1, DATA.h[3:6])]
    assert_slopes(weighed(double(case)), inputs, directions, mode, 1e-6)


@pytest.mark.parametrize("name", ["ode", "oamp"])
def test_the_equalized_output_and_the_estimate_are_calibrated(name):
    data = draw_mixed(ORDERS, 5, 2000, 0.1)
    layer = make(name, "equalized", ORDERS)
    x = np.stack(
        [Constellation("qam", k).points.numpy()[data.indices[:, i]] for i, k in enumerate(ORDERS)],
        1,
    )
    x_hat, no_eff = map(np.asarray, layer(*data.inputs))
    np.testing.assert_allclose(np.mean(np.abs(x_hat - x) ** 2 / no_eff, 0), 1, atol=0.3)
    assert np.mean(np.abs(layer.estimate(*data.inputs) - x) ** 2) < np.mean(np.abs(x_hat - x) ** 2)


@pytest.mark.parametrize("case", ["ode", "ep", "list"])
@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_hard_input_on_a_shared_channel(case, output, path):
    """One vector has NaN, and one stream is silent. A batch may also be empty."""
    layer, y, h = double(case, output), DATA.y.copy(), DATA.h[0] * [1, 0, 1]
    y[3, 0] = np.nan
    found = np.asarray(layer(y, h, 0.5))
    assert np.isnan(found).all((1, 2)).tolist() == np.isnan(found).any((1, 2)).tolist()
    assert np.flatnonzero(np.isnan(found[:, 0, 0])).tolist() == [3]
    np.testing.assert_allclose(found[4:, 1], 0 if output == "bit" else -np.log(64), atol=1e-9)
    assert_close(found[5].ravel(), np.ravel(layer(y[5], h, 0.5)), 1e-9)
    assert tuple(layer(y[:0], h, 0.5).shape) == (0, *found.shape[1:])


@pytest.mark.parametrize("with_prior", [False, True])
def test_in_the_ofdm_detectors(with_prior):
    settings = nr.PUSCHConfig(num_antenna_ports=2, num_layers=2, n_size_bwp=1)
    grid, rng = nr.PUSCHTransmitter(settings).resource_grid, np.random.default_rng(0)
    streams, count = StreamManagement(np.ones((1, 1), int), 2), int(grid.num_data_symbols)
    h = np.zeros((1, 1, 2, 1, 2, 14, 12), np.complex64)
    h[:, :, 0, :, 0] = h[:, :, 1, :, 1] = 1
    y, prior = (
        np.complex64(gaussian(rng, 1, 1, 2, 14, 12)),
        np.float32(random_prior(1, 1, 2, count, 6)),
    )

    def detect(bits, size):
        layer, noise = make("list", "bit", bits), (np.float32(0), np.float32(2))
        if not with_prior:
            return in_mode(ofdm.OFDMDetector(layer, "bit", grid, streams), "eager")(y, h, *noise)
        block = ofdm.OFDMDetectorWithPrior(layer, "bit", grid, streams, "qam", size)
        return in_mode(block, "eager")(y, h, prior[..., :size].reshape(1, 1, 2, -1), *noise)

    found = np.reshape(detect([6, 2], 6), (2, count, 6))
    for i, k in enumerate([6, 2]):
        assert_close(found[i, :, :k], np.reshape(detect(k, k), (2, count, k))[i], 2e-3)
    assert not found[1, :, 2:].any()


def test_it_is_saved(tmp_path):
    layers = [make(name, "bit", ORDERS) for name in LAYERS]
    layers.append(make("ode", "symbol", ORDERS, hard_out=True, circuit=OpticalCircuit(loss_db=0.1)))
    functional(*layers).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert [x.get_config()["num_bits_per_symbol"] for x in loaded.layers[3:]] == [ORDERS] * len(
        layers
    )
    for found, layer in zip(loaded(INPUTS), layers, strict=True):
        np.testing.assert_array_equal(found, layer(*INPUTS[:2], no=INPUTS[2]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_bits_per_symbol": [4, 3]}, "must list an even number from 2"),
        ({"num_bits_per_symbol": [12, 2]}, r"to 10 \(1024-QAM\)"),
        ({"num_bits_per_symbol": []}, "for each stream, but got"),
        ({"num_bits_per_symbol": [4.0, 2]}, "must be an integer"),
        ({"num_bits_per_symbol": [[4, 2]]}, "must be an integer"),
        ({"constellation_type": "pam"}, "gives each stream a QAM"),
        ({"constellation": "a custom one"}, "Leave `constellation` out"),
        ({"circuit": Circuit(saturation=1.0)}, "one limit for all streams"),
    ],
)
def test_a_bad_list(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MAKERS["ode"](**{"num_bits_per_symbol": ORDERS, **options})


@pytest.mark.parametrize("bits", [[4, 2], [4, 4]])
@pytest.mark.parametrize("method", ["__call__", "estimate", "convergence"])
def test_a_list_of_the_wrong_length(bits, method):
    with pytest.raises(ValueError, match="has 2 entries, but there are 3 streams"):
        getattr(make("oamp", "bit", bits), method)(*DATA.inputs)
