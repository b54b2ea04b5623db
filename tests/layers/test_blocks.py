"""The list detector's portable path in blocks, against the same batch in one piece."""

from unittest import mock

import numpy as np
import pytest

from benchmarks.samples import draw
from sionna_odemmse.layers import list_detector
from sionna_odemmse.solvers import list_search

from ..line import in_mode, output_and_gradients, tensor, tensorflow_only
from ..table import assert_close, make, portable

LIMIT = 8


@pytest.fixture(autouse=True)
def without_kernel():
    with portable():
        yield


def small_blocks(limit=LIMIT):
    """Of `limit` vectors, for 2 streams of QPSK."""
    return mock.patch.object(list_detector, "_BLOCK_ENTRIES", limit * 2 * (2 + 4))


def inputs(y_batch, h_batch, s_batch, prior_batch=None):
    def batched(part, batch):
        x = draw(2, 3, 70, 0.3, bits=2, noise="full", dtype=complex).inputs[part]
        return x[: np.prod(batch, dtype=int)].reshape(*batch, *x.shape[1:])

    s = np.array(0.3) if s_batch is None else batched(2, s_batch)
    given = [batched(0, y_batch), batched(1, h_batch), s]
    if prior_batch is not None:
        given.append(np.random.default_rng(0).normal(0, 2, (*prior_batch, 2, 2)))
    return given


@pytest.mark.enough(batches=[((11, 3), (3,), (1, 3), (11, 1))])
@pytest.mark.parametrize(
    "batches",
    [
        ((19,), (19,), ()),
        ((19,), (), (1,), (19,)),
        ((11, 3), (3,), (1, 3), (11, 1)),
        ((5,), (7, 1), None),
        ((1,), (4, 1), (4, 1), (3,)),
    ],
)
@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_blocks_are_small_and_change_nothing(batches, output):
    layer, given = make("list", output, 2, precision="double"), inputs(*batches)
    if output == "symbol":
        given = given[:3]
    whole = np.asarray(layer(*given))
    with (
        small_blocks(),
        mock.patch.object(list_search, "logits", wraps=list_search.logits) as search,
    ):
        assert_close(layer(*given), whole, 1e-9)
    assert max(np.prod(call.args[0].valid.shape) for call in search.call_args_list) <= 2 * LIMIT


def test_each_vector_keeps_its_own_variance():
    layer, (y, h, _) = make("list", bits=2, precision="double"), inputs((7, 5), (7, 1), ())
    whole = np.asarray(layer(y, h, no=np.linspace(0.1, 1, 5)))
    with small_blocks():
        assert_close(layer(y, h, no=np.linspace(0.1, 1, 5)), whole, 1e-9)


@pytest.mark.parametrize("mode", ["eager", pytest.param("xla", marks=pytest.mark.slow)])
def test_gradients_pass_through_blocks(mode):
    """XLA compiles them for a batch of unknown size.

    Where the stated noise is too low, each block searches again, under XLA two vectors at a time.
    """
    both = output_and_gradients(make("list", bits=2, precision="double"), lambda llr: llr**2)
    y, h, s, prior = inputs((13, 3), (13, 1), (), (13, 3))
    true, low = ([tensor(x) for x in (y, h, stated, prior)] for stated in (s, s / 20))
    signature = [([None, *x.shape[1:]] if x.ndim > 2 else x.shape, x.dtype) for x in true]
    whole, whole_again, run = both(*true), both(*low), in_mode(both, mode, signature)
    with small_blocks(21):
        for pair in zip(run(*true), whole, strict=True):
            # A stream's own prior all but cancels in its LLRs, so one stream gives no scale.
            assert_close(*(np.reshape(x, (len(x), -1)) for x in pair), 1e-9)
        for found, expected in zip(run(*low), whole_again, strict=True):
            assert_close(np.ravel(found), np.ravel(expected), 1e-6)


@pytest.mark.stood_in_by("test_blocks_are_small_and_change_nothing")
@tensorflow_only
@pytest.mark.parametrize("mode", ["graph", pytest.param("xla", marks=pytest.mark.slow)])
def test_blocks_serve_a_batch_of_unknown_size(mode):
    """The layer itself is the function that takes the signature."""
    layer, (y, h, s) = make("list", bits=2, precision="double"), inputs((5, 11), (5, 1), ())
    signature = [([None, None, 3], y.dtype), ([None, 1, 3, 2], y.dtype), ([3, 3], y.dtype)]
    whole, detect = np.asarray(layer(y, h, s)), in_mode(layer, mode, signature)
    with small_blocks():
        assert_close(detect(y, h, s), whole, 1e-9)
        assert detect(y[:0], h[:0], s).shape == (0, 11, 2, 2)
