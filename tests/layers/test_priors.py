"""Priors, against Sionna's MMSEPICDetector, and in iterative detection and decoding."""

import numpy as np
import pytest
from sionna.phy import config, nr, ofdm
from sionna.phy.mapping import LLRs2SymbolLogits, SymbolLogits2LLRs
from sionna.phy.mimo import EPDetector, MMSEPICDetector, StreamManagement

from benchmarks.samples import draw, gaussian
from sionna_odemmse import Circuit, MIMOLink, sweep
from sionna_odemmse.backend import ops
from sionna_odemmse.layers.legacy import as_in_version_0_2

from ..line import tensor, traced, without_gradients
from ..table import (
    LINEAR,
    SOLVERS,
    WITH_PRIOR,
    WITHOUT_KERNEL,
    assert_close,
    assert_mean,
    brief,
    in_mode,
    in_modes,
    make,
    portable,
)
from .test_special_points import assert_slopes, weighed

DATA = draw(3, 4, 40, 0.3, noise="full", rho=0.5, dtype=complex)
each_detector = pytest.mark.parametrize("name", WITH_PRIOR)


def prior_for(data, strength=2.0):
    """LLRs that are as reliable as they claim."""
    return np.random.default_rng(0).normal(strength * (2 * data.bits - 1), (2 * strength) ** 0.5)


def flat(x):
    return np.reshape(x, (len(x), -1))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("method", ["app", "maxlog"])
def test_the_llrs_are_those_of_mmse_pic(name, method, path):
    for hard in (False, True):
        theirs = MMSEPICDetector("bit", method, 1, "qam", 4, hard_out=hard, precision="double")
        ours = make(name, "bit", demapping_method=method, hard_out=hard, precision="double")
        assert_close(*(flat(f(*DATA.inputs, prior_for(DATA))) for f in (ours, theirs)), 1e-5)


def test_symbol_logits_carry_what_mmse_pics_do(path):
    logits = np.random.default_rng(0).normal(size=(40, 3, 4)) * 3
    theirs = MMSEPICDetector("symbol", "app", 1, "qam", 2, precision="double")
    ours = make("ode", "symbol", 2, precision="double")
    assert_close(*(f(*DATA.inputs, logits) for f in (ours, theirs)), 1e-9)


@pytest.mark.enough(name=["ode", "oamp", "ep", "list"])
@each_detector
@pytest.mark.parametrize(("output", "size"), [("bit", 4), ("symbol", 16), (None, 4)])
def test_both_paths_agree_and_a_zero_prior_is_none(name, output, size, launches):
    layer, prior = (
        make(name, output, precision="double", **brief(name)),
        3 * gaussian(np.random.default_rng(0), 40, 3, size).real,
    )
    found = layer(*DATA.inputs, prior)
    assert len(launches) == (name not in WITHOUT_KERNEL)
    assert_close(layer(*DATA.inputs, prior=np.zeros((3, size))), layer(*DATA.inputs), 1e-6)
    with portable():
        assert_close(layer(*DATA.inputs, prior), found, 1e-5)
        assert_close(layer(*DATA.inputs, prior=np.zeros((3, size))), layer(*DATA.inputs), 1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [("rkcd", {}), ("rkcd", {"num_iter": 2}), ("sor", {"num_iter": 1}), ("tode", {"t": 0.05})],
)
def test_no_eff_stays_calibrated(name, options):
    data = draw(4, 6, 6000, 0.1, rho=0.5)
    x_hat, no_eff = make(name, **options)(*data.inputs, prior_for(data, 4))
    assert np.median(no_eff / make(name, **options)(*data.inputs)[1]) < 0.8
    assert_mean(np.mean(np.abs(x_hat - data.x) ** 2 / no_eff, -1), 1.0)


@pytest.mark.enough(mode=["eager"])
@pytest.mark.parametrize(
    ("name", "mode"), in_modes(WITH_PRIOR, graph=["ode", "ep"], xla=["rkcd", "oamp", "ep", "list"])
)
def test_certain_priors_leave_each_stream_alone_in_the_noise(name, mode):
    data, layer = draw(3, 4, 40, 0.3), in_mode(make(name, "bit", 4), mode)
    sure = np.float32(2 * data.bits - 1)
    found = [layer(*data.inputs, sure * size).numpy() for size in (1e4, np.inf, -np.inf)]
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found[0], found[1])
    if name in LINEAR:
        alone = data.y - (data.h[..., 1:] @ data.x[:, 1:, None])[..., 0]
        expected = make("ode", "bit")(alone, data.h[..., :1], data.s, 1e4 * sure[:, :1])
        np.testing.assert_allclose(found[0][:, :1], expected, 5e-3, 1e-2)
    sure[7, 1, 2] = np.nan
    assert np.flatnonzero(np.isnan(layer(*data.inputs, sure)).any((1, 2))).tolist() == [7]


def disturbed(name, options, output="bit", bits=2):
    layer, rng = make(name, output, bits, **options), np.random.default_rng(0)
    layer.set_weights([x + rng.uniform(-0.3, 0.3, x.shape) for x in layer.get_weights()])
    return layer


NET = ("oamp", {"num_iter": 4, "learnable": True})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in WITH_PRIOR),
        NET,
        ("rkcd", {"num_iter": 3, "learnable": True}),
        ("rkcd", {"num_iter": 2, "soft_output": "fast"}),
        ("sor", {"num_iter": 1}),
        ("sor", {"num_iter": 1, "soft_output": "fast"}),
        ("tode", {"t": 0.05}),
        ("ode", {"t": 0.2, "circuit": Circuit(weight_bits=5)}),
    ],
)
def test_a_bits_own_prior_does_not_move_its_errors(name, options):
    assert_extrinsic(disturbed(name, options))


def assert_extrinsic(layer):
    data = draw(4, 4, 8000, 1.0, bits=2)
    signs = np.float32(2 * data.bits - 1)
    flipped = 4 * signs
    flipped[:, 0, 0] *= -1
    with without_gradients():
        found = [np.asarray(layer(*data.inputs, x))[:, 0, 0] for x in (4 * signs, flipped)]
    right, wrong = (x * signs[:, 0, 0] < 0 for x in found)
    assert right.sum() > 100
    assert_mean(np.float64(wrong) - right, 0)


def test_oamp_net2_gives_each_stream_the_output_of_a_run_without_its_prior(path):
    layer, prior = disturbed(*NET, bits=4), prior_for(DATA)
    with without_gradients():
        found = layer(*DATA.inputs, prior)
        for i in range(3):
            others = np.where(np.arange(3)[:, None] == i, 0, prior)
            with as_in_version_0_2():  # one run with the prior that it is given
                logits = disturbed(*NET, "symbol", 4)(
                    *DATA.inputs, LLRs2SymbolLogits(4)(tensor(np.float32(others)))
                )
            own = tensor(np.float32(prior))
            expected = SymbolLogits2LLRs("app", 4)(logits, own) - own
            assert_close(found[:, i], expected[:, i], 5e-3)


def test_logits_may_rule_points_out(path):
    logits = np.where(DATA.points == DATA.x[..., None], 0, -np.inf)
    found = make("rkcd", "symbol")(*DATA.inputs, logits)
    assert np.isfinite(found).all()
    assert_close(found, make("rkcd", "symbol")(*DATA.inputs, np.maximum(logits, -50)), 1e-3)


@pytest.mark.enough(name=["ode", "oamp"])
@pytest.mark.parametrize("name", [x for x in WITH_PRIOR if x not in ("rkcd", "sor")])
def test_gradients_reach_the_prior_also_at_zero(name):
    """The linear layers share the code that applies a prior."""
    inputs, prior = [x[:2] for x in DATA.inputs], prior_for(DATA)[:2]
    loss = weighed(make(name, "bit", precision="double", **brief(name)))
    for at in (prior, 0 * prior):
        assert_slopes(loss, [*inputs, at], [(3, prior[::-1]), (1, inputs[1][::-1])], step=1e-4)


@pytest.mark.enough(name=["ode", "list"])
@pytest.mark.parametrize("name", [*WITH_PRIOR, "tode"])
def test_the_other_methods_take_it_too(name):
    layer, given = (
        make(name, **{"t": 9.0} if name in ("ode", "tode") else {}),
        (*DATA.inputs, prior_for(DATA, 4)),
    )
    errors = (np.mean(np.abs(layer.estimate(*x) - DATA.x) ** 2) for x in (given, DATA.inputs))
    assert next(errors) < 0.7 * next(errors)
    states = layer.trajectory(*given, **{"times": [9.0]} if name in ("ode", "tode") else {})
    assert_close(states[-1], layer.estimate(*given), 1e-4)
    assert layer.convergence(DATA.y[0], DATA.h[0], no=0.3, prior=given[3]).converged.shape == (40,)


@each_detector
def test_a_wrong_prior_is_refused(name):
    for output, shape, message in [
        ("bit", (40, 12), r"`prior` must have shape \[..., 3, 4\], with LLRs .* \(40, 12\)"),
        ("symbol", (40, 3, 4), r"`prior` must have shape \[..., 3, 16\], with logits"),
        ("bit", (7, 3, 4), r"batch shape \(7,\) of `prior` must broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(name, output)(*DATA.inputs, np.zeros(shape))
    with pytest.raises(ValueError, match="`prior` needs a constellation"):
        make("ode", bits=None)(*DATA.inputs, np.zeros((3, 4)))


@pytest.mark.enough(name=["ode"])
@pytest.mark.parametrize(("name", "mode"), in_modes(WITH_PRIOR, graph=["rkcd"], xla=[]))
def test_in_ofdm_detector_with_prior(name, mode):
    grid = nr.PUSCHTransmitter(
        nr.PUSCHConfig(num_antenna_ports=2, num_layers=2, n_size_bwp=1)
    ).resource_grid
    streams, rng = StreamManagement(np.ones((1, 1), int), 2), np.random.default_rng(0)
    h = gaussian(rng, 2, 1, 8, 1, 2, 14, 12)
    prior = rng.normal(size=(2, 1, 2, 4 * int(grid.num_data_symbols)))
    given = (
        h.sum((3, 4)) * 0.3 + gaussian(rng, 2, 1, 8, 14, 12),
        h,
        prior,
        np.float32(0.01),
        np.float32(1),
    )
    ours = ofdm.OFDMDetectorWithPrior(make(name, "bit"), "bit", grid, streams, "qam", 4)
    found = (traced(ours) if mode == "graph" else in_mode(ours, mode))(*given)

    def mmse_pic(y, h, s, prior):
        """With one batch axis, since oneDNN refuses its softmax on those of a resource grid."""
        cores = zip((y, h, s, prior), (1, 2, 2, 2), strict=True)
        inputs = (ops.reshape(x, [-1, *x.shape[-rank:]]) for x, rank in cores)
        return ops.reshape(MMSEPICDetector("bit", "app", 1, "qam", 4)(*inputs), prior.shape)

    expected = ofdm.OFDMDetectorWithPrior(mmse_pic, "bit", grid, streams, "qam", 4)(*given)
    if name in LINEAR:
        assert_close(found, expected, 2e-3)
    assert np.corrcoef(np.ravel(found), np.ravel(expected))[0, 1] > 0.9


@pytest.mark.stood_in_by("test_trained_oamp_net2_gains_from_passes")
def test_passes_gain_as_they_do_for_mmse_pic():
    link = {
        "num_streams": 4,
        "num_rx_ant": 4,
        "modulation": "qpsk",
        "coderate": 0.5,
        "code_length": 200,
    }

    def wrong(passes):
        names = ["lmmse", "pic", "rkcd", "oamp", "oamp:variant=ep", "list"]
        result = sweep(names, **link, passes=passes, ebno_db=[-3], max_frames=75, progress=False)
        return np.array([row["block_errors"] for row in result.rows()])

    once, thrice = wrong(1), wrong(3)
    assert thrice[0] == once[0] > 100
    assert np.all(thrice[1:] < 0.6 * once[1:])
    assert abs(thrice[2] - thrice[1]) <= 2


@pytest.mark.enough(output=["equalized"])
@pytest.mark.parametrize("output", ["symbol", "equalized"])
def test_a_link_iterates_with_any_output(output):
    def decided(output):
        config.seed = 1
        return MIMOLink(make("ode", output), 2, 2, 4, coderate=0.5, code_length=200, passes=2)(
            20, 3.0
        )[1]

    assert np.mean(decided(output) != decided("bit")) < 1e-3


def test_passes_need_a_decoder_and_a_prior():
    with pytest.raises(ValueError, match="`passes` is 2, which needs a decoder"):
        MIMOLink(make("ode", "bit"), 2, 2, 4, passes=2)
    with pytest.raises(ValueError, match="`detector` must take a `prior`"):
        MIMOLink(EPDetector("bit", 4), 2, 2, 4, coderate=0.5, passes=2)


def test_a_named_prior_is_not_taken_for_the_call_of_an_ofdm_detector():
    """Although y and h have the ranks of a resource grid."""
    y, h = np.ones((1, 1, 1, 1, 3), np.complex64), np.eye(3, 2, dtype=np.complex64)
    layer, prior = make("ode", "bit"), np.ones((2, 4), np.float32)
    found = layer(y, h.reshape(1, 1, 1, 1, 1, 3, 2), 0.1, prior=prior)
    np.testing.assert_allclose(np.ravel(found), np.ravel(layer(y, h, 0.1, prior)), 1e-5, 1e-5)
