"""The decoder's results, against those of Sionna's on the same LLRs."""

import copy
import inspect
import pickle
import tracemalloc

import numpy as np
import pytest
import sionna
from sionna.phy.fec import ldpc

from sionna_odemmse import LDPC5GDecoder
from sionna_odemmse.backend import ops
from sionna_odemmse.kernels.decoding import Settings, edge_table, launch

from ..line import TORCH, tensor
from .words import CODES, RULES, SOFT, both, by_codeword, encoder_of, ours, received, run

torch_only = pytest.mark.skipif(not TORCH, reason="only Sionna 2 has this argument")
UNCLIPPED = tuple(map(int, sionna.__version__.split(".")[:2])) >= (2, 2)
unclipped = pytest.mark.skipif(not UNCLIPPED, reason="an older Sionna fails with llr_max=None")
# Sionna's box-plus subtracts nearly equal numbers, and so has an error of about ε·e^|message|.
# That is 1e-6 at 20 in double precision, and 1e-3 at 8 in single.
DOUBLE, SINGLE = 1e-5, 1e-2


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("code", CODES)
def test_it_loses_the_codewords_that_sionna_loses(code, rule, decodings):
    bits, llr = received(code, noise=np.linspace(0.8, 1.15, 40)[:, None])
    found, expected = ((run(x, llr) != bits).any(1) for x in both(code, cn_update=rule))
    assert 2 < expected.sum() < len(bits) - 2
    assert (
        np.sum(found != expected) <= 1
    )  # Rounding may decide one that ends at the last iteration.
    assert decodings == [len(bits)]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("code", CODES)
def test_the_llrs_are_sionnas_in_double_precision(code, rule):
    _, llr = received(code, 9, 0.9, "double")
    found, expected = (run(x, llr) for x in both(code, cn_update=rule, precision="double", **SOFT))
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, expected, atol=DOUBLE)


@pytest.mark.parametrize("rule", RULES)
def test_the_llrs_are_sionnas_in_single_precision(rule):
    _, llr = received()
    found, expected = (run(x, llr) for x in both(cn_update=rule, num_iter=6, **SOFT))
    below = np.abs(expected) < 8
    assert found.dtype == np.float32
    assert below.mean() > 0.5
    np.testing.assert_allclose(found[below], expected[below], atol=SINGLE)


@pytest.mark.parametrize("rule", RULES[:2])
@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_check_saturates_where_sionnas_does(precision, rule):
    """The last parity bit has one check, which must overrule its input or fail to."""
    llr = np.full((1, 200), -1e3)
    llr[0, -1] = 25
    options = {"cn_update": rule, "precision": precision, "llr_max": 50.0, **SOFT}
    found, expected = (run(x, llr)[0, -1] for x in both(**options))
    # Below its limit, Sionna's φ still rounds each of the other inputs up to 1e-12.
    assert found == pytest.approx(expected, abs=2 if found < 0 else 1e-4)
    assert (found < 0) == (expected < 0) == ((rule, precision) == ("boxplus-phi", "double"))


@pytest.mark.parametrize(
    "options",
    [
        {"hard_out": True},
        {"return_infobits": True},
        {"num_iter": 1},
        {"num_iter": 0},
        {"llr_max": 3.5},
        {"llr_max": 0},
        {"prune_pcm": False},
        {"cn_update": "min"},
        {"cn_update": ldpc.cn_update_tanh, "vn_update": ldpc.decoding.vn_update_sum},
        pytest.param({"llr_max": None, "cn_update": "minsum", "num_iter": 5}, marks=unclipped),
    ],
    ids=lambda x: " ".join(x),
)
def test_each_argument(options, decodings):
    llr = received(count=6, precision="double")[1].reshape(2, 3, -1)
    found, expected = (run(x, llr) for x in both(**SOFT | options, precision="double"))
    np.testing.assert_allclose(found, expected, atol=DOUBLE)
    assert decodings == ([] if options.get("num_iter") == 0 else [6])


def test_the_arguments_are_sionnas_in_their_order():
    own, sionnas = (inspect.signature(x).parameters for x in (LDPC5GDecoder, ldpc.LDPC5GDecoder))
    shared = [(x.name, x.default) for x in own.values() if x.kind == x.POSITIONAL_OR_KEYWORD]
    assert shared == [(x.name, x.default) for x in sionnas.values()][: len(shared)]
    rest = [x.default for x in sionnas.values()][1 : list(sionnas).index("precision")]
    assert LDPC5GDecoder(encoder_of("graph 2"), *rest, "double").precision == "double"
    assert isinstance(ours(), ldpc.LDPC5GDecoder)


def test_settings_may_change_between_calls(decodings):
    _, llr = received(count=4, precision="double")
    found = []
    for decoder in both(precision="double", **SOFT):
        decoder(tensor(llr))
        decoder.num_iter, decoder.llr_max = 3, 4.0
        found.append([run(decoder, llr), run(decoder, llr, num_iter=2)])
    np.testing.assert_allclose(*found, atol=DOUBLE)
    assert decodings == [4, 4, 4]


@torch_only
def test_harq_combines_redundancy_versions():
    encoder, rng = encoder_of("graph 2"), np.random.default_rng(0)
    sent = ops.to_numpy(encoder(tensor(received(count=5)[0]), rv=[0, 2]))
    llr = 2 * sent - 1 + 1.5 * rng.normal(size=sent.shape)
    decoders = both(harq_mode=True, precision="double", **SOFT)
    np.testing.assert_allclose(*(run(x, llr, rv=[0, 2]) for x in decoders), atol=DOUBLE)


def test_a_code_that_sends_all_its_parity_bits():
    encoder, bits = ldpc.LDPC5GEncoder(720, 3600), np.ones((2, 720), np.float32)
    assert encoder.n == encoder.n_ldpc - 2 * encoder.z
    assert np.array_equal(run(LDPC5GDecoder(encoder), 4 * encoder(tensor(bits)) - 2), bits)


@pytest.mark.parametrize("rule", ["minsum", "boxplus"])
def test_the_state_is_sionnas_and_goes_on_with_new_llrs(rule, decodings):
    _, llr = received(count=21, precision="double")
    found = []
    for decoder in both(cn_update=rule, num_iter=2, return_state=True, precision="double", **SOFT):
        first = run(decoder, llr)
        found.append([*first, *run(decoder, 1.1 * llr, msg_v2c=tensor(first[1]))])
    for a, b in zip(*found, strict=True):
        np.testing.assert_allclose(a, b, atol=DOUBLE)
    assert decodings == [21, 21]


def test_a_state_of_another_batch_is_refused():
    decoder, (_, llr) = ours(return_state=True), received(count=3)
    with pytest.raises(ValueError, match=r"`msg_v2c` must have \d+ messages for each of 2 codew"):
        decoder(tensor(llr[:2]), msg_v2c=decoder(tensor(llr))[1])


@pytest.mark.parametrize("early_stop", [False, True])
@pytest.mark.parametrize("rule", ["boxplus-phi", "minsum"])
def test_no_result_depends_on_the_neighbours_or_the_threads(rule, early_stop, monkeypatch):
    decoder = ours(cn_update=rule, early_stop=early_stop, return_state=True, **SOFT)
    _, llr = received(count=101)
    state = by_codeword(run(decoder, llr, num_iter=1)[1])

    def results(rows):
        soft, new = run(decoder, llr[rows], msg_v2c=tensor(by_codeword(state[rows])))
        return np.hstack([soft, by_codeword(new)])

    expected, order = results(np.arange(101)), np.random.default_rng(0).permutation(101)
    assert np.array_equal(results([57]), expected[[57]])
    monkeypatch.setattr(f"{ops.decode.__module__}.threads", lambda: 3)
    assert np.array_equal(results(order), expected[order])


@pytest.mark.parametrize("rule", ["boxplus-phi", "minsum"])
def test_an_early_stop_is_sionnas_result_after_the_first_iteration_that_gives_a_codeword(
    rule, path
):
    _, llr = received("no filler bits", 19, np.linspace(0.6, 0.95, 19)[:, None], "double")
    options = {"cn_update": rule, "precision": "double", "return_state": True, "num_iter": 9}
    found = run(ours("no filler bits", early_stop=True, **options, **SOFT), llr)
    pcm, z = ours("no filler bits").pcm, encoder_of("no filler bits").z
    step = ldpc.LDPCBPDecoder(pcm, hard_out=False, **options | {"num_iter": 1})
    padded, state, ends = np.pad(llr, [(0, 0), (2 * z, 0)]), None, {}
    for iteration in range(9):
        soft, state = run(step, padded, msg_v2c=None if state is None else tensor(state))
        for k in np.flatnonzero(~((pcm @ (soft >= 0).T) % 2).any(0) | (iteration == 8)):
            ends.setdefault(k, (iteration, soft[k, 2 * z :], by_codeword(state)[k]))
    iterations, *expected = zip(*(ends[k] for k in range(19)), strict=True)
    assert len(set(iterations)) > 2
    np.testing.assert_allclose(found[0], expected[0], atol=DOUBLE)
    np.testing.assert_allclose(by_codeword(found[1]), expected[1], atol=DOUBLE)


@pytest.mark.parametrize(
    "options",
    [{"cn_schedule": "layered"}, {"c2v_callbacks": [lambda x, _: x]}, {"vn_update": "identity"}],
    ids=lambda x: " ".join(x),
)
def test_an_early_stop_of_another_algorithm_is_refused(options):
    with pytest.raises(ValueError, match="`early_stop` needs the flooding schedule"):
        ours(early_stop=True, **options)
    with pytest.raises(ValueError, match="`early_stop` needs the flooding schedule"):
        ours(**options).early_stop = True
    with pytest.raises(TypeError, match="`early_stop`"):
        ours(early_stop="no")


@pytest.mark.parametrize("early_stop", [False, True])
@pytest.mark.parametrize("rule", RULES)
def test_infinite_llrs_and_zeros(rule, early_stop):
    bits, _ = received(count=3)
    llr = np.inf * (2 * ops.to_numpy(encoder_of("graph 2")(tensor(bits))) - 1)
    llr[1, ::7] = llr[2] = 0
    limits = [20.0, None] if UNCLIPPED else [20.0]
    for llr_max in limits:
        options = {"cn_update": rule, "hard_out": False, "llr_max": llr_max}
        soft = run(ours(early_stop=early_stop, **options), llr)
        assert np.array_equal(soft[:2] > 0, bits[:2])
        assert not soft[2].any()


@pytest.mark.parametrize("rule", RULES)
def test_a_bit_that_cannot_be_known_keeps_an_llr_of_exactly_0(rule):
    """So its decision is Sionna's too, and a stored sweep of such a code keeps its counts."""
    _, llr = received()
    llr[:, 60:] = 0
    found, expected = (run(x, llr) == 0 for x in both(cn_update=rule, hard_out=False))
    assert expected.mean() > 0.3
    assert np.array_equal(found, expected)


def test_an_empty_batch_and_a_single_codeword():
    bits, llr = received(noise=0.5)
    assert run(ours(), llr[:0]).shape == (0, 100)
    assert np.array_equal(run(ours(early_stop=True), llr[0]), bits[0])


@pytest.mark.parametrize(
    "options", [{}, SOFT, {"early_stop": True}, {"cn_update": "minsum"}], ids=str
)
def test_nan_spoils_its_own_codeword_and_no_other(options, path):
    decoder, (_, llr) = ours(num_iter=4, **options), received()
    expected = run(decoder, llr).copy()
    llr[3, 17] = expected[3] = np.nan
    assert np.array_equal(run(decoder, llr), expected, equal_nan=True)


def test_nan_in_a_state_spoils_its_own_codeword(path):
    decoder, (_, llr) = ours(num_iter=1, return_state=True), received(count=3)
    state = by_codeword(run(decoder, llr)[1]).copy()
    state[1, 5] = np.nan
    bits, state = run(decoder, llr, msg_v2c=tensor(by_codeword(state)))
    for x in (bits, by_codeword(state)):
        assert np.isnan(x).mean(1).tolist() == [0, 1, 0]


def test_the_memory_beyond_the_result_does_not_grow_with_the_batch():
    table = edge_table(*ours().pcm.nonzero())
    settings, extra = Settings(False, 0, 16, 20, 2, True, False, False), []
    for count in (16, 16, 4096):
        llr = np.zeros((count, table[0].max() + 1), np.float32)
        tracemalloc.start()
        launch.run(settings, table.tobytes(), 1, llr)
        extra.append(tracemalloc.get_traced_memory()[1] - llr.nbytes)
        tracemalloc.stop()
    assert extra[2] < 1.1 * extra[1]


def test_the_kernel_refuses_too_few_llrs():
    settings, table = (
        Settings(False, 0, 16, 20, 2, True, False, False),
        edge_table(*np.indices((2, 3)).reshape(2, -1)),
    )
    with pytest.raises(ValueError, match="has 3 variables, but got 2"):
        launch.run(settings, table.tobytes(), 1, np.zeros((1, 2)))


def test_a_copy_decodes_alike():
    decoder, (_, llr) = ours(early_stop=True, **SOFT), received(count=3)
    for twin in (copy.deepcopy(decoder), pickle.loads(pickle.dumps(decoder))):
        assert np.array_equal(run(twin, llr), run(decoder, llr))
