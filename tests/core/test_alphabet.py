"""The constellation in groups, against sums over all of its points."""

import numpy as np
import pytest
from scipy import special
from sionna.phy.mapping import qam

from benchmarks.samples import gaussian
from sionna_odemmse.core.alphabet import Alphabet, bit_table, join, labels, split

from ..line import tensor

POINTS = qam(4, precision="double")
BITS = np.array([[int(x) for x in f"{label:04b}"] for label in range(16)])
each_grouping = pytest.mark.parametrize("groups", [1, 2])


def alphabet(groups):
    """16-QAM as one group of 16 points, or as two axes, on which the bits take turns."""
    whole = np.stack([POINTS.real, POINTS.imag], -1)[None]
    axes = np.stack([POINTS.real[[0, 2, 8, 10]], POINTS.imag[[0, 1, 4, 5]]])[..., None]
    return Alphabet(tensor(whole if groups == 1 else axes))


def moments(weights):
    """The complex mean and variance of the points."""
    mean = weights @ POINTS
    return mean, weights @ np.abs(POINTS) ** 2 - np.abs(mean) ** 2


def test_the_labels_begin_with_the_highest_bit_and_the_groups_take_turns():
    np.testing.assert_array_equal(bit_table(4), BITS)
    np.testing.assert_array_equal(labels(4, 1), [range(16)])
    np.testing.assert_array_equal(labels(4, 2), [BITS[:, ::2] @ [2, 1], BITS[:, 1::2] @ [2, 1]])


@each_grouping
def test_the_posterior_in_gaussian_noise(groups):
    r, points = gaussian(np.random.default_rng(0), 7), alphabet(groups)
    mean, variance = points.moments(points.likelihood(split(tensor(r)), tensor(np.full(2, 0.3))))
    expected = moments(special.softmax(-(np.abs(r[:, None] - POINTS) ** 2) / 0.3, -1))
    assert (points.groups, points.bits) == (groups, 4)
    np.testing.assert_allclose(join(mean), expected[0], 1e-12)
    np.testing.assert_allclose(np.asarray(variance).mean(-1), expected[1], 1e-10)


@each_grouping
def test_a_prior_is_the_product_of_its_bits_chances(groups):
    llrs = np.random.default_rng(0).normal(0, 3, (7, 4))
    prior = alphabet(groups).prior(tensor(llrs))
    expected = moments(special.expit((2 * BITS - 1) * llrs[:, None]).prod(-1))
    np.testing.assert_allclose(np.exp(np.asarray(prior.logits)).sum(-1), 1, 1e-12)
    np.testing.assert_allclose(join(prior.mean), expected[0], 1e-12)
    np.testing.assert_allclose(np.asarray(prior.variance).mean(-1), expected[1], 1e-10)


@each_grouping
def test_a_certain_prior_is_its_point_with_a_variance_to_divide_by(groups):
    prior = alphabet(groups).prior(tensor(np.where(BITS, np.inf, -np.inf)))
    np.testing.assert_allclose(join(prior.mean), POINTS, 1e-15)
    assert 0 < np.asarray(prior.variance).min() <= np.asarray(prior.variance).max() < 1e-15
