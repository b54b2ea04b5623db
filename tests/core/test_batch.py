"""The layout of a batch, against NumPy's broadcasting."""

import numpy as np
import pytest

from sionna_odemmse.core.batch import Layout, broadcast

from ..line import tensor


@pytest.mark.parametrize(
    ("of_channel", "of_vector", "channels", "vectors"),
    [
        ([], [], 1, 1),
        ([], [5], 1, 5),
        ([4], [], 4, 1),
        ([5], [2, 5], 5, 2),
        ([1, 4, 1], [2, 1, 3], 4, 6),
        ([3, 1], [3, 0], 3, 0),
    ],
)
def test_each_vector_meets_its_channel_which_is_never_copied(
    of_channel, of_vector, channels, vectors
):
    rng, layout = np.random.default_rng(0), Layout(of_channel, of_vector)
    h, y = rng.normal(size=(*of_channel, 3, 2)), rng.normal(size=(*of_vector, 3))
    assert tuple(broadcast(of_channel, of_vector)) == np.broadcast_shapes(of_channel, of_vector)
    rows, matrices = layout.fold(tensor(y)), layout.fold_channels(tensor(h), 2)
    assert (tuple(rows.shape), tuple(matrices.shape)) == ((channels, vectors, 3), (channels, 3, 2))
    expected = np.einsum("...m,...mn->...n", y, h)
    np.testing.assert_allclose(layout.unfold(rows @ matrices), expected, 1e-12)
    shared = layout.unfold(matrices[:, None])
    np.testing.assert_array_equal(shared, np.broadcast_to(h, (*expected.shape[:-1], 3, 2)))
