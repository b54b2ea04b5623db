"""Which calls the kernel serves, and that Sionna's own loop serves the rest."""

import numpy as np
import pytest
from sionna.phy.fec import ldpc

from sionna_odemmse.backend import ops

from ..line import gradient_of, in_mode, tensor, tensorflow_only
from .words import LLR, SOFT, both, ours, received, run


def halved(messages, *_):
    return messages * 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"cn_schedule": "layered"},
        {"v2c_callbacks": [halved]},
        {"c2v_callbacks": [halved]},
        {"cn_update": lambda *x: 0.75 * ldpc.cn_update_minsum(*x)},
        {"vn_update": "identity"},
    ],
    ids=lambda x: " ".join(x),
)
def test_other_algorithms_are_sionnas_own(options, decodings):
    assert np.array_equal(*(run(x, LLR) for x in both(num_iter=2, **options, **SOFT)))
    assert not decodings


def test_the_switch_turns_the_kernel_off(monkeypatch, decodings):
    monkeypatch.setenv("SIONNA_ODEMMSE_KERNEL", "0")
    assert np.array_equal(*(run(x, LLR) for x in both(num_iter=2, **SOFT)))
    assert not decodings


@pytest.mark.parametrize("mode", ["eager", "graph", "xla"])
def test_the_gradient_is_sionnas(mode):
    found, expected = (
        in_mode(gradient_of(lambda llr, x=x: ops.sum(x(llr))), mode)(tensor(LLR))[0]
        for x in both(num_iter=2, **SOFT)
    )
    assert np.abs(ops.to_numpy(expected) - 1).max() > 0.1
    np.testing.assert_allclose(ops.to_numpy(found), ops.to_numpy(expected), atol=1e-5)


@pytest.mark.parametrize("mode", ["eager", "graph"])
def test_the_gradient_of_an_early_stop_ends_there_too(mode):
    _, llr = received(count=1, noise=0.7, precision="double")
    decoder, sionnas = both(precision="double", **SOFT)
    decoder.early_stop = True
    stopped = run(decoder, llr)
    (count,) = (k for k in range(8) if np.allclose(run(sionnas, llr, num_iter=k), stopped))
    sionnas.num_iter = count
    found, expected = (
        in_mode(gradient_of(lambda llr, x=x: ops.sum(x(llr))), mode)(tensor(llr))[0]
        for x in (decoder, sionnas)
    )
    np.testing.assert_allclose(ops.to_numpy(found), ops.to_numpy(expected), atol=1e-9)


@tensorflow_only
@pytest.mark.parametrize("early_stop", [False, True])
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_a_graph_has_the_kernel_and_xla_has_sionnas_loop(mode, early_stop, decodings):
    decoder = ours(cn_update="minsum", num_iter=5, return_state=True, early_stop=early_stop, **SOFT)

    def twice(llr):
        return decoder(llr, msg_v2c=decoder(llr)[1])

    found = in_mode(twice, mode, [([None, 200], "float32")])(LLR)
    assert decodings == ([5, 5] if mode == "graph" else [])
    for a, b in zip(found, twice(LLR), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)


@tensorflow_only
def test_a_graph_may_learn_the_iterations_as_it_runs():
    decoder = ours(cn_update="minsum", **SOFT)
    graph = ops.FRAMEWORK.function(lambda llr, count: decoder(llr, num_iter=count))
    found = graph(LLR, ops.constant(3, ops.int32))
    np.testing.assert_allclose(found, run(decoder, LLR, num_iter=3), atol=1e-4)


@tensorflow_only
@pytest.mark.slow
def test_a_saved_model_runs_it(tmp_path):
    tf, decoder = ops.FRAMEWORK, ours(cn_update="minsum", num_iter=3, **SOFT)
    module = tf.Module()
    module.decode = tf.function(decoder, [tf.TensorSpec([None, 200])])
    tf.saved_model.save(module, tmp_path)
    np.testing.assert_allclose(tf.saved_model.load(tmp_path).decode(LLR), decoder(LLR), atol=1e-4)
