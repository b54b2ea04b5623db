"""Decisions from logits in groups, against sums over all points."""

import numpy as np
import pytest
from scipy import special

from sionna_odemmse.soft import decisions

from ..line import tensor


@pytest.mark.parametrize(("groups", "bits"), [(1, 1), (1, 3), (2, 2), (2, 6)])
def test_llrs_logits_and_symbols(groups, bits):
    logits = np.random.default_rng(0).normal(0, 5, (7, groups, 2 ** (bits // groups)))
    words = [f"{label:0{bits}b}" for label in range(2**bits)]
    joint = sum(logits[:, k, [int(x[k::groups], 2) for x in words]] for k in range(groups))
    ones = np.array([[x == "1" for x in word] for word in words])
    for method, reduce in (("app", special.logsumexp), ("maxlog", np.max)):
        one, zero = (reduce(np.where(x, joint[..., None], -np.inf), 1) for x in (ones, ~ones))
        np.testing.assert_allclose(decisions.llrs(tensor(logits), method), one - zero, 1e-11)
    found = decisions.symbol_logits(tensor(logits))
    np.testing.assert_allclose(found, special.log_softmax(joint, -1), 1e-12, 1e-12)
    np.testing.assert_array_equal(decisions.symbols(tensor(logits)), joint.argmax(-1))
